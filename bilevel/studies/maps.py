"""Draw a network. Case files hold no coordinates, so buses are placed by their distances."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path

from bilevel.grid.network import Network
from bilevel.results.plots import BLACK, BLUE, GREEN, GREY, ORANGE


def layout(network: Network) -> np.ndarray:
    """A point for each bus, such that distances follow the number of branches between them."""
    count = len(network.buses)
    joined = np.zeros((count, count))
    for branch in network.branches:
        joined[branch.pair] = 1
    hops = shortest_path(joined, directed=False)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    points = np.zeros((count, 2))
    points[:, :count] = (vectors * np.sqrt(values.clip(1e-6)))[:, ::-1][:, :2]
    points += np.random.default_rng(0).normal(0, 0.01, points.shape)  # parts buses that are alike
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    for _ in range(300):  # stress majorisation, from classical scaling
        apart = points[:, None] - points
        wanted = points + hops[..., None] * apart / (np.hypot(*apart.T).T[..., None] + 1e-9)
        pull = (weights[..., None] * (wanted - points[:, None])).sum(axis=1)
        points += pull / (1 + weights.sum(axis=1, keepdims=True))
    return points


def draw_branches(axes: Any, network: Network, points: np.ndarray) -> None:
    for branch in network.branches:
        axes.plot(*points[list(branch.pair)].T, color=GREY, lw=1.5, zorder=1)
    axes.set_axis_off()
    axes.set_aspect("equal")


def one_line(axes: Any, network: Network, storage_bus: int, prices: Mapping[int, float]) -> None:
    """A small network's buses, with their generators, loads and prices, and the storage."""
    points, base = layout(network), network.base_mva
    draw_branches(axes, network, points)
    for i, (bus, point) in enumerate(zip(network.buses, points)):
        supply = base * sum(unit.p_max for unit in network.generators if unit.bus == i)
        things = [
            (f"G {supply:.0f}", GREEN, "round") if supply else None,
            (f"L {base * bus.p_load:.0f}", ORANGE, "square") if bus.p_load else None,
            ("Storage", BLUE, "square") if bus.number == storage_bus else None,
        ]
        up = 1 if point[1] > points[:, 1].mean() else -1
        axes.plot(*point, "_", ms=34, mew=5, color=BLACK)
        place = {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": 10}
        label = rf"Bus {bus.number}: \${prices[bus.number]:.1f}"
        plate = {"fc": "white", "ec": "none", "pad": 0.5}
        axes.annotate(label, point, (0, -11 * up), bbox=plate, weight="bold", **place)
        present = list(filter(None, things))
        for k, (text, colour, shape) in enumerate(present):
            box = {"boxstyle": f"{shape},pad=0.25", "fc": "white", "ec": colour, "lw": 1.8}
            lead = {"arrowstyle": "-", "color": colour, "lw": 1.5, "shrinkA": 0, "shrinkB": 0}
            offset = 52 * (k - (len(present) - 1) / 2), 24 * up
            axes.annotate(text, point, offset, bbox=box, arrowprops=lead, **place)
    axes.set_aspect("auto")
    axes.margins(0.2, 0.35)
    axes.set_title(network.name, loc="left", parse_math=False)
