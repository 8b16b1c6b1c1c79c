"""A storage's data and its constraints, (1.2)–(1.7)."""

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import pyomo.environ as pyo

from bilevel.conic.labels import rows_of
from bilevel.conic.program import cone_constraints
from bilevel.errors import InputError, flag, positive, whole
from bilevel.leaders.asset import Asset, Range, Size, add_size, largest, offers_reserve


@dataclass(frozen=True)
class Storage(Asset):
    """A battery at one bus. The defaults are the paper's.

    :param bus: the bus, by the case file's own number.
    :param energy: capacity in MWh, or a :class:`Size` for the solve to choose.
    :param power: the converter's rating in MVA, or a :class:`Size`.
    :param efficiency: of charging and of discharging, each way.
    :param charge_efficiency: replaces ``efficiency`` for charging.
    :param discharge_efficiency: replaces ``efficiency`` for discharging.
    :param initial_energy: MWh held at the start; half the capacity if not given.
    :param final_energy: MWh held at the end; free if not given.
    :param cycle_cost: wear, in dollars for each MWh discharged.
    :param cyclic: it ends with the energy that it starts with, and the solve chooses that level
        unless it is given. The default is True if ``energy`` is a :class:`Size` and no level is
        given, since half of a chosen capacity would be energy for free. Such a storage cannot
        have a ``final_energy`` alone.
    :param self_discharge: the share of its energy that it loses in an hour.
    :param minimum_energy: the MWh that it must always hold.
    :param minimum_final_energy: the least MWh that it ends with; ``final_energy`` means exactly.
    """

    bus: int
    _: KW_ONLY
    energy: float | Size = 100.0
    power: float | Size = 60.0
    efficiency: float = 0.9
    charge_efficiency: float | None = None
    discharge_efficiency: float | None = None
    initial_energy: float | None = None
    final_energy: float | None = None
    cycle_cost: float = 0.0
    cyclic: bool | None = None
    self_discharge: float = 0.0
    minimum_energy: float = 0.0
    # Stored cases of earlier releases keep their inputs as long as it is not given.
    minimum_final_energy: float | None = field(default=None, metadata={"optional": True})

    reactive = True
    reserve = True

    def build(self, model: Any) -> Any:
        """Add (1.2)–(1.7) to a block, and return the cost of the wear and of any chosen size."""
        self._refuse_final_out_of_reach(len(model.periods) * model.hours)
        size_cost = self._add_variables(model)
        at_start = self._at_start(model.capacity.expr, model.soe[model.periods.last()])

        @model.Constraint(model.periods)
        def energy_balance(m: Any, t: int) -> Any:
            """SoEₜ = SoEₜ₋₁ + ηᶜʰ·pᶜʰ − pᵈⁱˢ/ηᵈⁱˢ."""
            before = m.soe[t - 1] if t else at_start
            return m.soe[t] == self._energy_after(before, m.charge[t], m.discharge[t], m.hours)

        @model.Constraint(model.periods)
        def net_power(m: Any, t: int) -> Any:
            """p = pᶜʰ − pᵈⁱˢ."""
            return m.p[t] == m.charge[t] - m.discharge[t]

        @cone_constraints(model, model.reactive_periods)
        def apparent_power(m: Any, t: int) -> tuple:
            """p² + q² ≤ S²."""
            return m.rating.expr, m.p[t], m.q[t]

        # (1.4)–(1.5) allow only one flow of each pair. The round trip tells which is larger.
        model.either = [
            (model.charge[t], model.discharge[t], self.round_trip) for t in model.periods
        ]
        if offers_reserve(self) and model.reserve_periods:
            self._limit_reserve(model, model.rating.expr)
        self._limit_by_sizes(model)
        return size_cost + self.cycle_cost * model.hours * sum(model.discharge.values())

    def _energy_after(self, before: Any, charge: Any, discharge: Any, hours: float) -> Any:
        """The energy that it holds after a period, with its losses and its self-discharge."""
        eta_charge, eta_discharge = self._efficiencies
        stored = eta_charge * charge - discharge / eta_discharge
        return (1 - self.self_discharge) ** hours * before + hours * stored

    def _add_variables(self, model: Any) -> Any:
        """Add the sizes, the two flows and the state of energy. Returns the cost of the sizes."""
        capacity, energy_cost = add_size(model, "energy", self.energy)
        rating, power_cost = add_size(model, "power", self.power)
        model.capacity, model.rating = (pyo.Expression(expr=x) for x in (capacity, rating))
        flow, held = (0, largest(self.power)), (self.minimum_energy, largest(self.energy))
        model.charge = pyo.Var(model.periods, bounds=flow, initialize=0)
        model.discharge = pyo.Var(model.periods, bounds=flow, initialize=0)
        level = max(pyo.value(self._at_start(capacity)), self.minimum_energy)
        model.soe = pyo.Var(model.periods, bounds=held, initialize=level)
        if (final := self.ends_at) is not None:
            model.soe[model.periods.last()].bounds = final, final
        elif self.minimum_final_energy is not None:
            model.soe[model.periods.last()].setlb(self.minimum_final_energy)
        return energy_cost + power_cost

    def _limit_by_sizes(self, model: Any) -> None:
        """Keep the energy and the flows within any size that the solve chooses."""
        rows: dict[tuple, Any] = {}
        if isinstance(self.energy, Size):
            rows["soe", "start"] = (self.initial_energy or 0.0) <= model.energy
            rows |= {("soe", t): level <= model.energy for t, level in model.soe.items()}
        if isinstance(self.power, Size):
            for flow in (model.charge, model.discharge):
                rows |= {(flow.local_name, t): each <= model.power for t, each in flow.items()}
        model.within_size = rows_of(rows)

    def _limit_reserve(self, model: Any, rating: Any) -> None:
        """Limit its reserve by its rating and energy. If it were called, it would draw p − r."""

        @model.Constraint(model.periods)
        def reserve_power(m: Any, t: int) -> Any:
            return m.r[t] - m.p[t] <= rating

        @cone_constraints(model, model.reactive_periods)
        def apparent_power_if_called(m: Any, t: int) -> tuple:
            return rating, m.p[t] - m.r[t], m.q[t]

        @model.Constraint(model.periods)
        def reserve_energy(m: Any, t: int) -> Any:
            return (
                m.r[t] * m.reserve_hours / self._efficiencies[1] <= m.soe[t] - self.minimum_energy
            )

    def __post_init__(self) -> None:
        whole("the storage's bus", self.bus, 0)
        energy = positive("the storage's energy", largest(self.energy))
        positive("the storage's power", largest(self.power))
        positive("cycle_cost", self.cycle_cost, or_zero=True)
        for name in ("efficiency", "charge_efficiency", "discharge_efficiency"):
            value = getattr(self, name)
            if (value is not None or name == "efficiency") and positive(name, value) > 1:
                raise InputError(f"{name} is {value:g}; give a share of at most 1, such as 0.9")
        if positive("self_discharge", self.self_discharge, or_zero=True) >= 1:
            raise InputError(f"self_discharge is {self.self_discharge:g}; give a share below 1")
        for name in ("minimum_energy", "initial_energy", "final_energy", "minimum_final_energy"):
            value = getattr(self, name)
            if value is None and name != "minimum_energy":
                continue
            if positive(name, value, or_zero=True) > energy:
                raise InputError(f"{name} is {value:g} MWh, above the capacity of {energy:g}")
            if value < self.minimum_energy:
                raise InputError(f"{name} is {value:g} MWh, below minimum_energy; mend one")
        if self.cyclic is not None and flag("cyclic", self.cyclic) and len(self._levels) > 1:
            raise InputError("a cyclic storage ends where it starts; drop final_energy or cyclic")
        if self.minimum_final_energy is not None and (self.final_energy is not None or self.cyclic):
            raise InputError("minimum_final_energy cannot go with final_energy or cyclic; drop one")
        if self._free_charge and (self.cyclic is None or self.minimum_energy):
            raise InputError(
                "a storage that chooses its energy needs a first level; give initial_energy, or "
                "cyclic=True to start where it ends"
            )

    @property
    def _free_charge(self) -> bool:
        """Whether it starts with half of a capacity that it chooses."""
        return isinstance(self.energy, Size) and self.initial_energy is None and not self._is_cyclic

    def input_warnings(self) -> list[str]:
        said = f"the storage at bus {self.bus} starts half full, so a larger one gets energy free"
        return [f"{said}; give initial_energy, or drop cyclic=False"] if self._free_charge else []

    @property
    def _levels(self) -> set[float]:
        """The first and the last energy, as far as they are given."""
        return {each for each in (self.initial_energy, self.final_energy) if each is not None}

    @property
    def _is_cyclic(self) -> bool:
        """Whether it ends where it starts."""
        by_default = isinstance(self.energy, Size) and not self._levels
        by_default &= self.minimum_final_energy is None
        return by_default if self.cyclic is None else bool(self.cyclic)

    @property
    def ends_at(self) -> float | None:
        """The MWh that it must end with, if that is given."""
        return min(self._levels, default=None) if self._is_cyclic else self.final_energy

    @property
    def chooses_first_level(self) -> bool:
        """Whether the solve chooses the energy that it starts with."""
        return self._is_cyclic and not self._levels

    @property
    def energy_at_start(self) -> float:
        """MWh held before the first hour, at the largest capacity if that is a :class:`Size`.

        A cyclic storage that is given no level chooses its own instead.
        """
        return self._at_start(largest(self.energy), self.ends_at)

    def _at_start(self, capacity: Any, at_end: Any = None) -> Any:
        """The energy before the first period, for a capacity and the energy after the last."""
        if self._is_cyclic and at_end is not None:
            return at_end
        if self.initial_energy is not None:
            return self.initial_energy
        if isinstance(self.energy, Size):
            return capacity / 2
        return max(capacity / 2, self.minimum_energy)

    @property
    def _efficiencies(self) -> tuple[float, float]:
        both = self.efficiency
        return float(self.charge_efficiency or both), float(self.discharge_efficiency or both)

    @property
    def round_trip(self) -> float:
        """The share of what it buys that it can sell again."""
        return math.prod(self._efficiencies)

    def _refuse_final_out_of_reach(self, hours: float) -> None:
        """Refuse a final energy that its power cannot reach in so many hours."""
        start, final, power = self.energy_at_start, self.final_energy, largest(self.power)
        eta_charge, eta_discharge = self._efficiencies
        if (self.minimum_final_energy or 0) > start:
            final = self.minimum_final_energy
        if final is None or self._free_charge or self._is_cyclic or self.self_discharge:
            return
        if not -1 / eta_discharge <= (final - start) / (hours * power) <= eta_charge:
            raise InputError(
                f"the storage cannot go from {start:g} to {final:g} MWh in {hours:g} hours at "
                f"{power:g} MW; change its final energy or its power"
            )

    def draw_ranges(self) -> tuple[Range, Range]:
        either_way = -largest(self.power), largest(self.power)
        return either_way, either_way

    def settle_values(self, model: Any) -> None:
        """Set the charge, the discharge and the energy from each period's net power."""
        capacity = pyo.value(model.capacity)
        level = self._at_start(capacity, model.soe[model.periods.last()].value)
        for t, p in model.p.items():
            charge, discharge = max(0.0, p.value), max(0.0, -p.value)
            level = self._energy_after(level, charge, discharge, model.hours)
            model.charge[t].set_value(charge, skip_validation=True)
            model.discharge[t].set_value(discharge, skip_validation=True)
            model.soe[t].set_value(
                min(max(level, self.minimum_energy), capacity), skip_validation=True
            )

    def energy_held(self, schedule: Any, sizes: dict[str, float]) -> list[float]:
        first_day = schedule.loc[1] if schedule.index.nlevels > 1 else schedule
        return [self._at_start(sizes["energy"], first_day.soe_mwh.iloc[-1]), *schedule.soe_mwh]

    def chosen_in_words(self, sizes: dict[str, float]) -> str:
        chosen = isinstance(self.energy, Size) or isinstance(self.power, Size)
        return "{energy:.4g} MWh, {power:.4g} MVA".format(**sizes) if chosen else ""

    def chosen_sizes(self, model: Any) -> dict[str, float]:
        own = {"energy": float(model.capacity()), "power": float(model.rating())}
        return own | super().chosen_sizes(model)

    def schedule_columns(self, model: Any) -> dict[str, list[float]]:
        names = {"charge": "charge_mw", "discharge": "discharge_mw", "soe": "soe_mwh"}
        return {names.get(name, name): x for name, x in super().schedule_columns(model).items()}
