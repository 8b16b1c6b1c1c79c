"""The one-line diagram of a small network."""

from collections.abc import Collection, Mapping
from typing import Any

from bilevel.grid.network import Network
from bilevel.results.maps import draw_branches, layout
from bilevel.results.plots import BLACK, BLUE, GREEN, ORANGE, RED

__all__ = ["draw_branches", "layout", "one_line"]


def one_line(
    axes: Any,
    network: Network,
    storage_bus: int,
    prices: Mapping[int, float],
    full: Collection[int] = (),
) -> None:
    """A small network's buses, with their generators, loads and prices, and the storage.

    The branches in the rows `full` are marked.
    """
    points, base = layout(network), network.base_mva
    draw_branches(axes, network, points)
    for row, branch in zip(network.branch_rows, network.branches):
        if row in full:
            axes.plot(*points[list(branch.pair)].T, color=RED, lw=4, zorder=1)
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
    axes.margins(0.27, 0.35)
    axes.set_title(network.name, loc="left", parse_math=False)
