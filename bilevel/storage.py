"""The upper level: the storage's data and its constraints, (1.2)–(1.7)."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel.conic import cone_constraints
from bilevel.errors import InputError, positive, whole


@dataclass(frozen=True)
class Storage:
    """A battery at one bus. The defaults are the paper's.

    :param bus: the bus, by the case file's own number.
    :param energy: capacity in MWh.
    :param power: the converter's rating in MVA.
    :param efficiency: of charging and of discharging, each way.
    :param charge_efficiency: replaces ``efficiency`` for charging.
    :param discharge_efficiency: replaces ``efficiency`` for discharging.
    :param initial_energy: MWh held at the start; half the capacity if not given.
    :param final_energy: MWh held at the end; free if not given.
    """

    bus: int
    _: KW_ONLY
    energy: float = 100.0
    power: float = 60.0
    efficiency: float = 0.9
    charge_efficiency: float | None = None
    discharge_efficiency: float | None = None
    initial_energy: float | None = None
    final_energy: float | None = None

    def __post_init__(self) -> None:
        whole("the storage's bus", self.bus, 0)
        positive("the storage's energy", self.energy)
        positive("the storage's power", self.power)
        for name in ("efficiency", "charge_efficiency", "discharge_efficiency"):
            value = getattr(self, name)
            if (value is not None or name == "efficiency") and positive(name, value) > 1:
                raise InputError(f"{name} is {value:g}; give a share of at most 1, such as 0.9")
        for name in ("initial_energy", "final_energy"):
            value = getattr(self, name)
            if value is not None and positive(name, value, or_zero=True) > self.energy:
                raise InputError(f"{name} is {value:g} MWh, above the capacity of {self.energy:g}")

    @property
    def energy_at_start(self) -> float:
        """MWh held before the first hour."""
        return self.energy / 2 if self.initial_energy is None else self.initial_energy


@dataclass(frozen=True)
class Bidder:
    """A storage in p.u. over a horizon. It draws u = (p, q), or p alone, each hour."""

    hours: int
    reactive: bool
    energy: float
    power: float
    eta_charge: float
    eta_discharge: float
    initial: float
    final: float | None
    withdrawn: set[int] = field(default_factory=set)  # hours that lost their reactive bid

    @classmethod
    def of(cls, storage: Storage, base: float, hours: int, reactive: bool) -> "Bidder":
        initial = storage.energy_at_start
        eta_charge = float(storage.charge_efficiency or storage.efficiency)
        eta_discharge = float(storage.discharge_efficiency or storage.efficiency)
        final, reach = storage.final_energy, hours * storage.power
        if final is not None and not -1 / eta_discharge <= (final - initial) / reach <= eta_charge:
            raise InputError(
                f"the storage cannot go from {initial:g} to {final:g} MWh in {hours} hours at "
                f"{storage.power:g} MW; change final_energy or power"
            )
        return cls(
            hours, reactive, storage.energy / base, storage.power / base,
            eta_charge, eta_discharge, initial / base, None if final is None else final / base,
        )  # fmt: skip

    @property
    def bids(self) -> int:
        return 2 if self.reactive else 1

    @property
    def caps(self) -> np.ndarray:
        return np.full((self.hours, 2), self.power)

    def tidy(self, u: np.ndarray) -> np.ndarray:
        """Without the specks that interior-point methods leave in idle hours."""
        return np.where(np.abs(u) < 1e-7 * min(self.power, self.energy), 0.0, u)

    def state_of_energy(self, flows: np.ndarray) -> np.ndarray:
        """After each hour of charging flows[t, 0] and discharging flows[t, 1]."""
        return self.initial + np.cumsum(flows @ [self.eta_charge, -1 / self.eta_discharge])

    def can_follow(self, p: np.ndarray) -> bool:
        """Whether these net powers need no energy burnt by charging and discharging at once."""
        soe, tolerance = self.state_of_energy(one_way(p)), max(1e-5 * self.energy, 1e-8)
        ends_right = self.final is None or abs(soe[-1] - self.final) <= tolerance
        return bool(ends_right and -tolerance <= soe.min() and soe.max() <= self.energy + tolerance)


def add_storage(model: Any, bidder: Bidder, caps: np.ndarray) -> None:
    """Give the model `u[t, k]`, the active (k = 0) and reactive (k = 1) power drawn.

    `caps[t]` holds the most that hour t may charge and discharge.
    """
    model.hours = pyo.RangeSet(0, bidder.hours - 1)
    model.bids = pyo.RangeSet(0, bidder.bids - 1)
    model.u = pyo.Var(model.hours, model.bids, initialize=0)
    model.charge = pyo.Var(model.hours, bounds=lambda _, t: (0, caps[t, 0]), initialize=0)
    model.discharge = pyo.Var(model.hours, bounds=lambda _, t: (0, caps[t, 1]), initialize=0)
    model.soe = pyo.Var(model.hours, bounds=(0, bidder.energy), initialize=bidder.initial)
    for t in bidder.withdrawn:
        model.u[t, 1].bounds = 0, 0
    if bidder.final is not None:
        model.soe[bidder.hours - 1].fix(bidder.final)

    @model.Constraint(model.hours)
    def energy_balance(m: Any, t: int) -> Any:
        before = m.soe[t - 1] if t else bidder.initial
        stored = bidder.eta_charge * m.charge[t] - m.discharge[t] / bidder.eta_discharge
        return m.soe[t] == before + stored

    @model.Constraint(model.hours)
    def net_power(m: Any, t: int) -> Any:
        return m.u[t, 0] == m.charge[t] - m.discharge[t]

    @cone_constraints(model, model.hours if bidder.reactive else [])
    def apparent_power(m: Any, t: int) -> tuple:
        return bidder.power, m.u[t, 0], m.u[t, 1]


def one_way(p: np.ndarray) -> np.ndarray:
    """The charge and discharge that give these net powers, with one of them zero."""
    return np.outer(p, [1, -1]).clip(0) + 0.0


def schedule_of(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """A solved model's draws u, and its charge and discharge, an hour to a row."""
    u = [[model.u[t, k].value for k in model.bids] for t in model.hours]
    flows = [[model.charge[t].value, model.discharge[t].value] for t in model.hours]
    return np.array(u, dtype=float), np.array(flows, dtype=float)
