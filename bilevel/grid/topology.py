"""What follows from how branches join buses: islands, closed switches and unloaded angles."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

if TYPE_CHECKING:
    from bilevel.grid.network import Network

# Of a long branch's impedance. Below it, a flow is rounding noise times a huge admittance.
SWITCH = 2e-5


class Topology(NamedTuple):
    islands: list[list[int]]
    tree: set[int]  # the stiffest branches that join each island's buses without a loop
    switches: set[int]  # the branches whose impedance is taken as zero
    angles: list[float]  # by bus, when nothing flows: what transformers' shifts make of them


@lru_cache(maxsize=8)
def topology(network: "Network") -> Topology:
    branches, buses = network.branches, range(len(network.buses))
    impedances = np.array([1 / math.hypot(branch.g, branch.b) for branch in branches])
    switches = set(np.flatnonzero(impedances < SWITCH * _long(network, impedances)).tolist())
    # Unrated switches go first, so that a loop's last one is rated if any of them is.
    rated = [e not in switches or each.rating < math.inf for e, each in enumerate(branches)]
    joined, tree = DisjointSet(buses), set()
    neighbours: list[list[tuple[int, float]]] = [[] for _ in buses]
    for e in np.lexsort(np.array([impedances, rated])).tolist():
        start, end, shift = branches[e].start, branches[e].end, branches[e].shift
        if joined.merge(start, end):
            tree.add(e)
            neighbours[start].append((end, -shift))
            neighbours[end].append((start, shift))

    angles = {i: a for i, bus in enumerate(network.buses) if (a := bus.reference_angle) is not None}
    reached = list(angles)
    for i in reached:
        for j, turn in neighbours[i]:
            if j not in angles:
                angles[j] = angles[i] + turn
                reached.append(j)
    islands = sorted(map(sorted, joined.subsets()))
    return Topology(islands, tree, switches, [angles.get(i, 0.0) for i in buses])


def _long(network: "Network", impedances: np.ndarray) -> float:
    """A long branch's impedance: the network's own, or one that its load drops 3 % across."""
    load = sum(math.hypot(bus.p_load, bus.q_load) for bus in network.buses)
    own = np.quantile(impedances, 0.9) if len(impedances) else 0.0
    return max(min(own, 0.3), 0.03 / max(load, 0.1))
