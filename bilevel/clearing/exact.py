"""Clear the exact AC market, compiled once for all conditions and every leader."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.gc_manager import PauseGC

from bilevel.grid.network import Network
from bilevel.markets import ac
from bilevel.markets.horizon import Conditions, Ports
from bilevel.runtime.progress import progress
from bilevel.solvers import ipopt
from bilevel.solvers.status import Status

TOLERANCE = 1e-9
SAME = 1e-7  # costs this close belong to one solution
CLOSE = 1e-4  # p.u.; a start that is this near needs no room to move
_QUICK = {"warm_start_init_point": "yes", "mumps_pivot_order": 0, "mumps_permuting_scaling": 0}
_STRATEGIES: dict[str, dict[str, Any]] = {
    "close": dict.fromkeys(ipopt.WARM, 1e-7) | _QUICK | {"mu_init": 1e-9, "max_iter": 20},
    # It steps a little way inside the bounds, so that Ipopt can leave the old binding set.
    "warm": dict.fromkeys(ipopt.WARM, 1e-4) | _QUICK | {"mu_init": 1e-6, "max_iter": 100},
    "flat": {"max_iter": 120},
    # From a flat start far from feasible, a fixed barrier can crawl for hundreds of steps.
    # Uncapped, the perturbation grows on an infeasible market until each step takes a second.
    "adaptive": {"max_iter": 300, "mu_strategy": "adaptive", "max_hessian_perturbation": 1e8},
    "patient": {"max_iter": 500},
}


@dataclass(frozen=True)
class Clearing:
    """One hour's exact solution; arrays go by bus, or by branch and side."""

    point: ipopt.Point
    voltage: np.ndarray
    angle: np.ndarray
    prices: np.ndarray  # active and reactive, $ per p.u. and hour
    thermal_multipliers: np.ndarray  # of P² + Q² ≤ S², zero or more
    powers: np.ndarray  # its demands and generators' limits, to tell how near another market is


class Order(NamedTuple):
    """The arguments of `ExactMarket.clear`."""

    conditions: Conditions
    ports: Ports | None = None
    draw: Any = 0.0
    near: Clearing | None = None


class ExactMarket:
    def __init__(self, network: Network, tolerance: float = TOLERANCE) -> None:
        self.network = network
        with PauseGC():  # Pyomo makes many objects and frees none
            model = ac.build(network, Conditions(load=0.0))  # loads enter as right-hand sides
            self.nlp = ipopt.Nlp(model)
        self.balance_rows = self.nlp.rows(model.balance.values()).reshape(-1, 2)
        self._tolerance = tolerance
        self._solvers: dict[str, ipopt.Ipopt] = {}
        self._ipopt("flat")
        self.outputs = self.nlp.columns(model.output[:, 0])
        self._voltages = self.nlp.columns(model.voltage.values())
        self._angles = self.nlp.columns(model.angle.values())
        self._fixed_angles = np.array([angle.value for angle in model.angle.values()])
        self._rated = np.array([2 * e + side for e, side in model.thermal_limit], dtype=int)
        self._thermal_rows = self.nlp.rows(model.thermal_limit.values())

    def demand(self, conditions: Conditions) -> np.ndarray:
        """The right-hand sides."""
        shift = np.zeros(len(self.nlp.g_low))
        shift[self.balance_rows] = conditions.demand(self.network)
        return shift

    def _sides(self, order: Order) -> tuple[np.ndarray, np.ndarray]:
        """All that sets one market apart: its right-hand sides, and its bounds."""
        shift, bounds = self.demand(order.conditions), np.array([self.nlp.x_low, self.nlp.x_high])
        if order.ports is not None:
            shift[self.balance_rows[order.ports]] += order.draw
        if order.conditions.available:
            bounds[:, self.outputs] = order.conditions.outputs(self.network).T
        return shift, bounds

    def _powers(self, shift: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        return np.r_[shift[self.balance_rows].ravel(), bounds[1, self.outputs].clip(max=1e3)]

    def _ipopt(self, strategy: str) -> ipopt.Ipopt:
        if strategy not in self._solvers:
            tolerance = self._tolerance * (10 if strategy == "adaptive" else 1)
            self._solvers[strategy] = ipopt.Ipopt(self.nlp, tol=tolerance, **_STRATEGIES[strategy])
        return self._solvers[strategy]

    def clear(
        self,
        conditions: Conditions,
        ports: Ports | None = None,
        draw: Any = 0.0,
        near: Clearing | None = None,
    ) -> Clearing:
        """Clear one market with a leader's draw, from another clearing or else a flat start."""
        shift, bounds = self._sides(Order(conditions, ports, draw))
        refusal = None  # Ipopt's verdicts are local, so one always gets a second opinion
        powers, strategies = self._powers(shift, bounds), ["flat", "adaptive", "patient"]
        if near:
            close = np.abs(near.powers - powers).sum() < CLOSE
            strategies = (["close", "warm"] if close else ["warm"]) + strategies
        for strategy in strategies:
            start = near.point if near and strategy in ("close", "warm") else None
            point = self._ipopt(strategy).solve(start.x if start else None, shift, start, bounds)
            if point.outcome.has_point:
                break
            if point.outcome.status is Status.INFEASIBLE and not start:
                refusal = point
            if refusal and strategy == "adaptive":
                point = refusal
                break
        thermal = np.zeros(2 * len(self.network.branches))
        thermal[self._rated] = -point.multipliers[self._thermal_rows]
        return Clearing(
            point,
            voltage=np.where(self._voltages < 0, 1.0, point.x[self._voltages]),
            angle=np.where(self._angles < 0, self._fixed_angles, point.x[self._angles]),
            prices=point.multipliers[self.balance_rows],
            thermal_multipliers=thermal.reshape(-1, 2),
            powers=powers,
        )

    def clear_all(self, orders: Sequence[Order]) -> list[Clearing]:
        """By rising load, each from the nearer of its own `near` and the one before.

        A market with several solutions could lead such a chain astray. So its end is cleared from
        a flat start too, and if that finds another solution then all of them are.
        """
        powers = [self._powers(*self._sides(order)) for order in orders]
        rising = sorted(range(len(orders)), key=lambda n: powers[n][: self.balance_rows.size].sum())
        found: dict[int, Clearing] = {}
        last = end = None
        for n in progress(rising, "clearing the exact market"):
            known = filter(None, (orders[n].near, last))
            near = min(known, key=lambda each: np.abs(each.powers - powers[n]).sum(), default=None)
            found[n] = self.clear(*orders[n][:3], near)
            last = found[n] if found[n].point.outcome.has_point else None
            end = n if near and last else end
        if end is not None:
            flat, chained = self.clear(*orders[end][:3]).point, found[end].point
            same = math.isclose(flat.cost, chained.cost, rel_tol=SAME, abs_tol=SAME)
            if flat.outcome.has_point and not same:
                return [self.clear(*order[:3]) for order in progress(orders, "clearing afresh")]
        return [found[n] for n in range(len(orders))]
