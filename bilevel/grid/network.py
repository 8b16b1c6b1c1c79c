"""A network: the parts of a case that are in service, and the changes that a user can make."""

import os
import re
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path

from bilevel.errors import InputError, unknown, whole
from bilevel.grid.cases import edits, matpower, writer
from bilevel.grid.cases.case import Case
from bilevel.grid.records import Branch, Bus, Coupling, ReserveOffer, Unit
from bilevel.grid.topology import topology
from bilevel.runtime.digest import digest
from bilevel.runtime.files import write_atomically

ByRow = tuple[tuple[int, str], ...]


@dataclass(frozen=True, repr=False, kw_only=True)
class Network:
    """A power network with its loads and its generators' bids. `load_network` makes one.

    It never changes. Each ``with_`` method returns a copy, which a sweep's ``changes`` describes.
    """

    name: str
    case: Case = field(compare=False)  # the tables that all the rest is made from
    changes: tuple[str, ...] = ()  # since it was read, in words
    base_mva: float
    buses: tuple[Bus, ...]
    generators: tuple[Unit, ...]
    generator_rows: tuple[int, ...]  # in the gen table, from 1
    standby: ByRow  # a digest of each row of gen that is out of service
    branches: tuple[Branch, ...]
    branch_origins: tuple[int, ...]  # their rows in the branch table
    terminals: tuple[Unit, ...]  # the two ends of each DC line
    couplings: tuple[Coupling, ...]  # DC lines' losses, and capability curves
    bus_names: ByRow  # by number
    generator_names: ByRow
    generator_labels: ByRow  # the names that `with_generator` gave
    ten_minute_ramps: tuple[tuple[int, float], ...]  # MW by row
    # The case's own market: its requirement, and the cost and the most by row of gen. In MW.
    reserve: tuple[float, tuple, tuple] | None
    # A day adds these: an offer of reserve for each row of gen, and lost load and bids as units.
    reserve_offers: tuple[ReserveOffer, ...] = ()
    demands: tuple[Unit, ...] = ()

    @classmethod
    def of(cls, case: Case, name: str, changes: tuple[str, ...] = ()) -> "Network":
        """The network of a case's tables."""
        return cls(name=name, case=case, changes=changes, **matpower.parts_of(case))

    @cached_property
    def units(self) -> tuple[Unit, ...]:
        """Everything whose output a market sets."""
        return self.generators + self.terminals + self.demands

    @property
    def bus_numbers(self) -> list[int]:
        """The buses in service, by the file's own numbers."""
        return [bus.number for bus in self.buses]

    def position(self, number: int) -> int:
        numbers = self.bus_numbers
        if number not in numbers:
            near = sorted(sorted(numbers, key=lambda other: abs(other - number))[:4])
            raise InputError(
                f"{self.name} has no bus {number} in service; "
                f"the nearest are {', '.join(map(str, near))}"
            )
        return numbers.index(number)

    @property
    def gen_rows(self) -> list[int]:
        """The generators in service, by their rows in the file's gen table, from 1."""
        return list(self.generator_rows)

    @property
    def gen_labels(self) -> list[int | str]:
        """The label of each generator in service: the name that it was added by, or its row."""
        labels = dict(self.generator_labels)
        return [labels.get(row) or row for row in self.generator_rows]

    @property
    def last_gen_row(self) -> int:
        return len(self.case.matrix("gen"))

    @property
    def branch_rows(self) -> list[int]:
        """The branches in service, by their rows in the file's branch table, from 1."""
        return list(self.branch_origins)

    def generator_at(self, row: int) -> int:
        """The position of the unit in a row of the file's gen table."""
        if whole("a generator's row", row, 1) not in self.gen_rows:
            raise InputError(
                f"{self.name} has no generator in service in row {row}; rows count from 1 to "
                f"{self.last_gen_row}, and a unit can lead only once"
            )
        return self.gen_rows.index(row)

    def gen_row(self, unit: int | str) -> int:
        """The row of the gen table that a number or a name stands for."""
        if not isinstance(unit, str):
            if whole("a generator's row", unit, 1) > self.last_gen_row:
                raise InputError(
                    f"{self.name} has {self.last_gen_row} rows of gen, not {unit}; to add a unit, "
                    "give it a name"
                )
            return unit
        rows = [row for row, name in self.generator_names if name.lower() == unit.lower()]
        if rows[1:]:
            raise InputError(f"gen rows {rows[0]} and {rows[1]} are named {unit!r}; give a row")
        if not rows:
            raise unknown("generator", unit, [x for _, x in self.generator_names if x] or ["a row"])
        return rows[0]

    def with_generator(
        self,
        unit: int | str,
        *,
        bus: int | None = None,
        power: float | None = None,
        minimum: float | None = None,
        cost: float | None = None,
        quadratic_cost: float | None = None,
        reactive: float | tuple[float, float] | None = None,
        in_service: bool | None = None,
    ) -> "Network":
        """A copy in which a unit is added or changed. What is not given stays as it was.

        :param unit: a row of the ``gen`` table, from 1, or a name. A new name adds a unit, which
            needs a ``bus`` and a ``power``, and for which all else is zero unless it is given.
        :param power: the most that it produces, in MW.
        :param minimum: the least. Below zero and with a ``power`` of 0, it is a dispatchable load,
            which keeps its power factor unless ``reactive`` is given.
        :param cost: dollars for each MWh. It replaces the whole of a piecewise cost.
        :param quadratic_cost: dollars for each MW² and hour.
        :param reactive: the most MVAr that it gives or takes, or a pair of the least and the most.
        :param in_service: False takes it out, and True puts it in.
        """
        given = {"bus": bus, "power": power, "minimum": minimum, "cost": cost}
        given |= {"quadratic_cost": quadratic_cost, "reactive": reactive, "in_service": in_service}  # type: ignore[dict-item]
        given = {name: value for name, value in given.items() if value is not None}
        if not given:
            raise InputError(f"with_generator({unit!r}) changes nothing; give power, cost or so")
        if bus is not None:
            self.position(bus)
        if isinstance(unit, str) and unit.lower() not in (
            x.lower() for _, x in self.generator_names if x
        ):
            if bus is None or power is None:
                raise InputError(f"{unit!r} names no unit; to add one, give its bus and its power")
            if not re.fullmatch(r"\S+( \S+)*", unit) or not re.search(r"[^\W\d_]", unit):
                raise InputError(f"{unit!r} is no name for a unit; give words, such as 'wind 1'")
            case, row = edits.with_new_unit(self.case, unit), self.last_gen_row + 1
        else:
            case, row = self.case, self.gen_row(unit)
        words = ", ".join(f"{name} {value}" for name, value in given.items())
        changed = self._changed(edits.with_unit(case, row, given), f"generator {unit} has {words}")
        return changed.with_units_in_service([row] if in_service else [])

    def with_load(self, bus: int, mw: float) -> "Network":
        """A copy with that many MW at a bus, at a load factor of 1. It keeps its power factor."""
        self.position(bus)
        return self._changed(edits.with_load(self.case, bus, mw), f"bus {bus} has {mw} MW of load")

    def with_branch(self, row: int, *, rating: float | None = None, circuits: int = 1) -> "Network":
        """A copy in which the branch in that row of the ``branch`` table, from 1, is changed.

        :param rating: of each circuit, in MVA; ``math.inf`` for no limit.
        :param circuits: 2 adds a second one like it, and 0 takes it out of service. Parallel
            circuits stay one row of the market's tables, with their total flow.
        """
        if whole("a branch's row", row, 1) not in self.branch_rows:
            raise InputError(
                f"{self.name} has no branch in service in row {row}; rows count from 1 to "
                f"{max(self.branch_rows, default=0)}"
            )
        case = edits.with_circuits(self.case, row, rating, circuits)
        words = [] if circuits == 1 else [f"has {circuits} circuits" if circuits else "is out"]
        words += [f"is rated {rating:g} MVA"] if circuits and rating is not None else []
        return self._changed(case, *(f"branch {row} {each}" for each in words))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it, and all else that its case held, as a MATPOWER file that ends in ``.m``."""
        if Path(path).suffix != ".m":
            raise InputError(f"{path}: a network is saved as a MATPOWER file; end its name in .m")
        comments = [f"Made from {Path(self.case.source).name}.", *self.changes]
        case, row_of = self.case, {x: k for k, x in enumerate(self.case.matrix("bus")[:, 0], 1)}
        for old, new in self._references_to_move():
            case = edits.with_values(case, "bus", row_of[old], {"BUS_TYPE": 1})
            case = edits.with_values(case, "bus", row_of[new], {"BUS_TYPE": 3})
            comments.append(f"Bus {new} is the reference, since bus {old} has no unit in service.")
        write_atomically(Path(path), writer.as_text(case, Path(path).stem, comments))

    def _references_to_move(self) -> Iterator[tuple[int, int]]:
        """Each lone reference bus that lacks the unit which other tools need, and a better bus."""
        for island in map(set, topology(self).islands):
            references = [i for i in island if self.buses[i].reference_angle is not None]
            units = [x for x in self.generators if x.bus in island and x.p_max > 0]
            if units and not references[1:] and references[0] not in (x.bus for x in units):
                largest = max(units, key=lambda each: each.p_max)
                yield self.buses[references[0]].number, self.buses[largest.bus].number

    def _changed(self, case: Case, *words: str) -> "Network":
        """The network of this one's case after a change."""
        try:
            return Network.of(case, self.name, (*self.changes, *words))
        except InputError as error:
            raise InputError(f"once {' and '.join(words) or 'it is changed'}: {error}") from None

    def with_units_in_service(self, rows: Iterable[int]) -> "Network":
        """A copy with these rows of the gen table in service, or itself if they all are."""
        if not (waiting := sorted(set(rows) & dict(self.standby).keys())):
            return self
        case = edits.with_values(self.case, "gen", waiting, {"GEN_STATUS": 1})
        changed = Network.of(case, self.name, self.changes)
        for row in set(waiting) - set(changed.gen_rows):
            raise InputError(f"gen row {row} cannot be put in service: its bus is out of service")
        return changed

    def without_generator(self, row: int) -> "Network":
        """A copy without the generator in that row of the gen table."""
        g = self.generator_at(row)
        couplings = [_renumbered(each, g, -1) for each in self.couplings if each.terms[0][0] != g]
        if len(self.generators) == 1:
            raise InputError(f"{self.name}'s only generator is pivotal; add another, or a new unit")
        return replace(
            self,
            generators=self.generators[:g] + self.generators[g + 1 :],
            couplings=tuple(couplings),
            generator_rows=tuple(each for each in self.gen_rows if each != row),
        )

    @cached_property
    def price_unit(self) -> float:
        """A typical marginal cost. Solvers see money in this unit, so multipliers are near 1."""
        costs = [
            cost for unit in self.generators + self.terminals for cost in (unit.p_cost, unit.q_cost)
        ]
        slopes = [abs(cost.linear) + cost.quadratic for cost in costs]
        slopes += [max(abs(slope) for slope, _ in cost.lines) for cost in costs if cost.lines]
        return statistics.median([each for each in slopes if each] or [1.0])

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all its data, without its name and the words for its changes."""
        data = {x.name: getattr(self, x.name) for x in fields(self) if x.compare}
        return digest(data | {"name": None, "changes": None})

    def __repr__(self) -> str:
        load = self.base_mva * sum(bus.p_load for bus in self.buses)
        return (
            f"<Network {self.name}: {len(self.buses)} buses, {len(self.generators)} generators, "
            f"{len(self.branches)} branches, {load:.6g} MW of load>"
        )


def _renumbered(coupling: Coupling, first: int, by: int) -> Coupling:
    terms = tuple((g + by if g >= first else g, kind, a) for g, kind, a in coupling.terms)
    return coupling._replace(terms=terms)
