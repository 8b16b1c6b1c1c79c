"""Clear the exact AC market, compiled once for all conditions and every leader."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from bilevel.grid.network import Network
from bilevel.markets import ac, reserves
from bilevel.markets.horizon import Conditions
from bilevel.markets.parts import SMALLEST_LOAD
from bilevel.runtime.progress import progress
from bilevel.solvers import ipopt
from bilevel.solvers.status import Status

TOLERANCE = 1e-9
SAME = 1e-7  # costs this close belong to one solution
NEGATIVE = 1e-4  # of a typical price: one that is nearer to zero may be rounding
REMEMBERED = 500  # clearings from two starts, which a search and its check both ask for
CLOSE, FAR = 1e-4, 5.0  # p.u.; the further away a start is, the more room it needs to move
_QUICK = {"warm_start_init_point": "yes", "mumps_pivot_order": 0, "mumps_permuting_scaling": 0}
# With negative offers most clearings take two cold starts, which these make a third quicker.
_LEAN = {
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 0,
    "fast_step_computation": "yes",
}
_STRATEGIES: dict[str, dict[str, Any]] = {
    "close": dict.fromkeys(ipopt.WARM, 1e-7) | _QUICK | {"mu_init": 1e-9, "max_iter": 20},
    # It steps a little way inside the bounds, so that Ipopt can leave the old binding set.
    "warm": dict.fromkeys(ipopt.WARM, 1e-4) | _QUICK | {"mu_init": 1e-6, "max_iter": 100},
    "far": dict.fromkeys(ipopt.WARM, 1e-3) | _QUICK | {"mu_init": 1e-3, "max_iter": 100},
    "flat": {"max_iter": 120},
    # From a flat start far from feasible, a fixed barrier can crawl for hundreds of steps.
    # Uncapped, the perturbation grows on an infeasible market until each step takes a second.
    "adaptive": {"max_iter": 300, "mu_strategy": "adaptive", "max_hessian_perturbation": 1e8},
    "patient": {"max_iter": 500},
}

# By the name of a component of the model, and its index: the column or the row. −1 if it is fixed.
Places = dict[str, dict[Any, int]]


@dataclass(frozen=True)
class Clearing:
    """One hour's exact solution; arrays go by bus, or by branch and side."""

    point: ipopt.Point
    voltage: np.ndarray
    angle: np.ndarray
    prices: np.ndarray  # by kind, in $ per p.u. and hour
    thermal_multipliers: np.ndarray  # of P² + Q² ≤ S², zero or more
    powers: np.ndarray  # its demands and generators' limits, to tell how near another market is
    places: Places
    several: bool = False  # whether another local solution was found too

    def values(self, variable: str, keys: Iterable) -> np.ndarray:
        """The values of the model's variable of that name. Zero where it is fixed, or absent."""
        columns = [self.places.get(variable, {}).get(key, -1) for key in keys]
        return np.append(self.point.x, 0.0)[columns]


class ExactMarket:
    """A network's AC market. With `settings` for Ipopt, every clearing starts flat."""

    def __init__(self, network: Network, **settings: Any) -> None:
        self.network, self._settings = network, settings
        with PauseGC():  # Pyomo makes many objects and frees none
            model = self._model()
            self.nlp = ipopt.Nlp(model)
        self.balance_rows = self.nlp.rows(chain(*model.balances)).reshape(len(network.buses), -1)
        offers = [(x.p_cost.linear, *(slope for slope, _ in x.p_cost.lines)) for x in network.units]
        self.has_negative_offers = min(map(min, offers), default=0) < 0
        self._solvers: dict[str, ipopt.Ipopt] = {}
        self._ipopt("flat")
        self._twice_cleared: dict[Conditions, Clearing] = {}
        self.outputs = self.nlp.columns(model.output[:, 0])
        self.following = [g for g, unit in enumerate(network.units) if unit.follows]
        self._voltages = self.nlp.columns(model.voltage.values())
        self._angles = self.nlp.columns(model.angle.values())
        self._fixed_angles = np.array([angle.value for angle in model.angle.values()])
        self._rated = np.array([2 * e + side for e, side in model.thermal_limit], dtype=int)
        self._thermal_rows = self.nlp.rows(model.thermal_limit.values())
        reactive = np.r_[self._voltages, self.nlp.columns(model.output[:, 1])]
        limited = np.flatnonzero((self.nlp.x_low > -np.inf) & (self.nlp.x_high < np.inf))
        self._mirrored = np.intersect1d(reactive, limited)
        self._lossy = [i for branch in network.branches if branch.g > 0 for i in branch.pair]
        self._places: Places = {
            each.name: dict(zip(each, find(each.values()).tolist()))
            for kind, find in ((pyo.Var, self.nlp.columns), (pyo.Constraint, self.nlp.rows))
            for each in model.component_objects(kind)
        }

    def _model(self) -> Any:
        return ac.build(self.network, Conditions(load=0.0))  # loads enter as right-hand sides

    def shift(self, conditions: Conditions) -> np.ndarray:
        """What these conditions add to the right-hand sides."""
        shift = np.zeros(len(self.nlp.g_low))
        shift[self.balance_rows] = conditions.demand(self.network)
        if headroom := self._places.get("headroom"):
            own, built = (reserves.ceilings(self.network, x) for x in (conditions, Conditions(0.0)))
            shift[list(headroom.values())] = (own - built)[list(headroom)]
        for row in self._places.get("load_factor_is", {}).values():
            shift[row] = max(conditions.load - SMALLEST_LOAD, 0.0)
        return shift

    def _sides(self, conditions: Conditions) -> tuple[np.ndarray, np.ndarray]:
        """All that sets one market apart: its right-hand sides, and its bounds."""
        bounds = np.array([self.nlp.x_low, self.nlp.x_high])
        if conditions.available or self.following:
            bounds[:, self.outputs] = conditions.outputs(self.network).T
        return self.shift(conditions), bounds

    def _powers(self, shift: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        return np.r_[
            shift[self.balance_rows].ravel(),
            np.ptp(bounds[:, self.outputs].clip(-1e3, 1e3), axis=0),
        ]

    def _ipopt(self, strategy: str) -> ipopt.Ipopt:
        if strategy not in self._solvers:
            usual: dict[str, Any] = {"tol": TOLERANCE * (10 if strategy == "adaptive" else 1)}
            usual |= _LEAN if self.has_negative_offers else {}
            settings = usual | _STRATEGIES[strategy] | self._settings
            self._solvers[strategy] = ipopt.Ipopt(self.nlp, **settings)
        return self._solvers[strategy]

    def rewards_losses(self, prices: np.ndarray) -> bool:
        """Whether these active prices, by bus, pay the market to waste power in a branch.

        It can do that in several ways, with voltages high here or there, and each is a local
        solution.
        """
        return bool(np.any(prices[self._lossy] < -NEGATIVE * self.network.price_unit))

    def clear(self, conditions: Conditions, near: Clearing | None = None) -> Clearing:
        """One market's solution. A clearing `near` it makes that quicker to find."""
        found = None
        if near and not self._settings and not self.rewards_losses(near.prices[:, 0]):
            found = self.follow(conditions, near)
        if found and not self.rewards_losses(found.prices[:, 0]):
            return found
        draws = tuple((bus, kind, round(power, 9)) for bus, kind, power in conditions.draws)
        if (key := conditions._replace(draws=draws)) in self._twice_cleared:
            return self._twice_cleared[key]
        flat = self._from_flat(conditions)
        if not flat.point.outcome.has_point:
            return found or flat
        if not self.rewards_losses(flat.prices[:, 0]):
            return flat
        if len(self._twice_cleared) >= REMEMBERED:
            del self._twice_cleared[next(iter(self._twice_cleared))]
        return self._twice_cleared.setdefault(key, self._or_mirrored(conditions, flat))

    def follow(self, conditions: Conditions, near: Clearing) -> Clearing | None:
        """The solution that Ipopt reaches from another market's, if it reaches one."""
        shift, bounds = self._sides(conditions)
        apart = np.abs(near.powers - self._powers(shift, bounds)).sum()
        warm = ["close", "warm"] if apart < CLOSE else ["warm"] if apart < FAR else ["far"]
        for strategy in warm:
            point = self._ipopt(strategy).solve(near.point.x, shift, near.point, bounds)
            if point.outcome.has_point:
                return self._clearing(point, shift, bounds)
        return None

    def _from_flat(self, conditions: Conditions) -> Clearing:
        """The solution that Ipopt reaches from a flat start, or its failure."""
        shift, bounds = self._sides(conditions)
        refusal = None  # Ipopt's verdicts are local, so one always gets a second opinion
        for strategy in ("flat", "adaptive", "patient"):
            point = self._ipopt(strategy).solve(None, shift, None, bounds)
            if point.outcome.has_point:
                break
            if point.outcome.status is Status.INFEASIBLE:
                refusal = point
            if refusal and strategy == "adaptive":
                point = refusal
                break
        return self._clearing(point, shift, bounds)

    def _or_mirrored(self, conditions: Conditions, flat: Clearing) -> Clearing:
        """The cheaper of a flat start's solution and the one reached from its mirror image.

        In that image each voltage and reactive output is as near one limit as it was to the other.
        Both starts follow from the market alone, so every caller gets the same solution.
        """
        shift, bounds = self._sides(conditions)
        start, turned = self.nlp.start.copy(), self._mirrored
        start[turned] = bounds[:, turned].sum(axis=0) - flat.point.x[turned]
        point = self._ipopt("far").solve(start, shift, None, bounds)
        saving = flat.point.cost - point.cost
        if not point.outcome.has_point or abs(saving) <= SAME * max(1.0, abs(point.cost)):
            return flat
        return replace(self._clearing(point, shift, bounds) if saving > 0 else flat, several=True)

    def _clearing(self, point: ipopt.Point, shift: np.ndarray, bounds: np.ndarray) -> Clearing:
        """Ipopt's point as a market's solution."""
        thermal = np.zeros(2 * len(self.network.branches))
        thermal[self._rated] = -point.multipliers[self._thermal_rows]
        return Clearing(
            point,
            voltage=np.where(self._voltages < 0, 1.0, point.x[self._voltages]),
            angle=np.where(self._angles < 0, self._fixed_angles, point.x[self._angles]),
            prices=point.multipliers[self.balance_rows],
            thermal_multipliers=thermal.reshape(-1, 2),
            powers=self._powers(shift, bounds),
            places=self._places,
        )

    def clear_in_turn(self, markets: Mapping[Conditions, Clearing | None]) -> list[Clearing]:
        """Each market's solution, from the nearer of the clearing it maps to and the one before.

        A market with several solutions could lead such a chain astray. So its end is cleared from
        a flat start too, and if that finds another solution then all of them are.
        """
        found: dict[Conditions, Clearing] = {}
        last = end = None
        for conditions, own in progress(markets.items(), "clearing the exact market"):
            powers, known = self._powers(*self._sides(conditions)), filter(None, (own, last))
            near = min(known, key=lambda each: np.abs(each.powers - powers).sum(), default=None)
            found[conditions] = clearing = self.clear(conditions, near)
            last = clearing if clearing.point.outcome.has_point else None
            end = conditions if near and last else end
        if end is not None:
            flat, chained = self.clear(end).point, found[end].point
            same = math.isclose(flat.cost, chained.cost, rel_tol=SAME, abs_tol=SAME)
            if flat.outcome.has_point and not same:
                return [self._afresh(each) for each in progress(markets, "clearing afresh")]
        return list(found.values())

    def _afresh(self, conditions: Conditions) -> Clearing:
        """The cheapest solution that both starts find, whatever the prices."""
        flat = self._from_flat(conditions)
        return self._or_mirrored(conditions, flat) if flat.point.outcome.has_point else flat
