"""Change a branch of a network, and see what an outage leaves."""

import math
from dataclasses import replace

from bilevel.errors import InputError, positive, whole
from bilevel.grid.network import Network, Standby, Unit
from bilevel.grid.topology import topology


def changed_branch(network: Network, row: int, rating: float | None, circuits: int) -> Network:
    if whole("a branch's row", row, 1) not in network.branch_rows:
        raise InputError(
            f"{network.name} has no branch in service in row {row}; rows count from 1 to "
            f"{max(network.branch_rows, default=0)}"
        )
    e, n = network.branch_rows.index(row), whole("circuits", circuits, 0)
    buses, branches = list(network.buses), list(network.branches)
    origins, old = list(network.branch_origins), branches[e]
    if rating is not None:
        most = rating if rating == math.inf else positive("rating", rating)
        old = old._replace(rating=most / network.base_mva)
    _, conductance = origins[e]
    for i, share in ((old.start, 0.5 / old.tap**2), (old.end, 0.5)):
        buses[i] = buses[i]._replace(g_shunt=buses[i].g_shunt + (n - 1) * share * conductance)
    if n:
        parallel = {name: n * getattr(old, name) for name in ("g", "b", "half_charging", "rating")}
        branches[e], origins[e] = old._replace(**parallel), (row, n * conductance)
    else:
        del branches[e], origins[e]
    words = [] if n == 1 else [f"has {n} circuits" if n else "is out"]
    words += [f"is rated {rating:g} MVA"] if n and rating is not None else []
    changed = replace(
        network,
        buses=tuple(buses),
        branches=tuple(branches),
        branch_origins=tuple(origins),
        changes=(*network.changes, *(f"branch {row} {each}" for each in words)),
    )
    return changed if n else _energised(changed, row)


def _energised(network: Network, row: int) -> Network:
    """An island with supply gets a reference angle. One with neither supply nor load goes."""
    buses, dead = list(network.buses), set()
    for island in topology(network).islands:
        units = [unit for unit in network.units if unit.bus in island]
        loaded = [buses[i] for i in island if buses[i].p_load or buses[i].q_load]
        if loaded and not any(unit.p_max > 0 for unit in units):
            raise InputError(
                f"without branch {row}, {network.name} has no supply for the "
                f"{network.base_mva * sum(bus.p_load for bus in loaded):.6g} MW of load at bus "
                f"{', '.join(str(bus.number) for bus in loaded[:8])}; keep that branch"
            )
        if not units:
            dead |= set(island)
        elif all(buses[i].reference_angle is None for i in island):
            buses[island[0]] = buses[island[0]]._replace(reference_angle=0.0)
    position = {i: k for k, i in enumerate(sorted(set(range(len(buses))) - dead))}

    def moved(unit: Unit) -> Unit:
        return unit._replace(bus=position[unit.bus])

    def waiting(each: Standby) -> Standby:
        if isinstance(each.unit, str):
            return each
        cut_off = each.unit.bus in dead
        return each._replace(unit=f"branch {row} is out" if cut_off else moved(each.unit))

    kept = {e: each for e, each in enumerate(network.branches) if each.start in position}
    return replace(
        network,
        buses=tuple(buses[i] for i in position),
        generators=tuple(map(moved, network.generators)),
        terminals=tuple(map(moved, network.terminals)),
        standby=tuple(map(waiting, network.standby)),
        branches=tuple(
            x._replace(start=position[x.start], end=position[x.end]) for x in kept.values()
        ),
        branch_origins=tuple(network.branch_origins[e] for e in kept),
    )
