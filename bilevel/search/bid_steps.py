"""The steps of bid curves that pass through given points, and the limit prices at their ends."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bilevel.clearing.bids import Bid
from bilevel.leaders.leader import Leader, Plan
from bilevel.search.envelope import FINEST
from bilevel.search.price_curve import APART, Crossing
from bilevel.solvers.status import Unsolved


class Steps:
    """Curves that meet each scenario at its crossing, in p.u.

    A step's draw keeps a margin from any cliff. Where that would leave a scenario's price on the
    wrong side of the next step, the market goes on to the cliff, and that step sets the price.
    """

    def __init__(self, leader: Leader, crossings: Sequence[Crossing], margin: float) -> None:
        draws, self._wanted, self._low, self._high, *_, edges = np.transpose(crossings)
        self.leader, self._draws = leader, leader.ratings[0] * draws
        self._furthest = np.sign(edges) * (leader.ratings[0] * np.abs(edges) - margin).clip(0)
        self.safe = np.sign(draws) * np.minimum(np.abs(self._draws), np.abs(self._furthest))
        self._at_cliff = self._high - self._low > 2 * APART
        # By period: its scenarios in groups that draw the same, from the largest draw down.
        self._groups = []
        for scenarios in np.arange(len(draws)).reshape(-1, leader.horizon.periods_a_day).T:
            order = scenarios[np.argsort(-draws[scenarios], kind="stable")]
            self._groups.append(
                np.split(order, np.flatnonzero(np.diff(draws[order]) < -10 * FINEST) + 1)
            )

        short_of_cliff = np.where(draws > 0, self._low, self._high)
        unbidden = np.where(self._at_cliff, short_of_cliff, self._wanted)
        self.prices = unbidden.copy()
        for groups in self._groups:
            steps = _step_prices(groups, self._wanted, self._low, self._high)
            for group, least, most in zip(groups, [-np.inf, *steps], [*steps, np.inf]):
                self.prices[group] = unbidden[group].clip(least, most)
        self.setting = self._at_cliff & (
            self.prices != unbidden
        )  # the scenarios whose price is set
        self.prices *= leader.network.price_unit

    def keeping(self, leader: Leader, margins: bool) -> Leader:
        """A leader whose plans keep these steps in order, and with `margins`, short of cliffs."""
        limits = {(t, 0): (self._draws[t],) * 2 for t in np.flatnonzero(self.setting).tolist()}
        spreads = dict[tuple[int, int], float]()
        for groups in self._groups:
            for group in groups:
                free, ends = group[~self.setting[group]].tolist(), self._furthest[group]
                spreads |= dict.fromkeys(pairwise(free), 0.0)
                if margins or self.setting[group].any():
                    within = ends[ends < 0].max(initial=-np.inf), ends[ends > 0].min(initial=np.inf)
                    limits |= {(t, 0): within for t in free}
            for above, below in pairwise(groups):
                # Where their prices nearly meet, the draws cannot move further apart.
                a, b = above[0], below[0]
                tight = self._wanted[below].min() - self._wanted[above].max() < 10 * APART
                spreads[a, b] = self._draws[a] - self._draws[b] if tight and not margins else np.inf
        return replace(leader, spreads=spreads).limited(limits)

    def bids(self, plan: Plan, prices: np.ndarray) -> list[Bid]:
        """The curves for a plan that keeps these steps, and has these prices."""
        unit = self.leader.network.price_unit
        levels = np.where(self.setting, self.safe, plan.u[:, 0])
        wanted, low, high = (
            np.where(self._at_cliff, x, prices / unit)
            for x in (self._wanted, self._low, self._high)
        )
        bids = []
        for groups in self._groups:
            draws = np.array([levels[group[self.setting[group].argmin()]] for group in groups])
            bids.append(
                _tidied(np.r_[unit * _step_prices(groups, wanted, low, high), np.inf], draws)
            )
        return bids


def _step_prices(
    groups: list[np.ndarray], wanted: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The price of the step between each group of scenarios and the next, which draws less."""
    steps = []
    for k in range(1, len(groups)):
        below, above = np.concatenate(groups[:k]), np.concatenate(groups[k:])
        least, most = low[below].max(), high[above].min()
        margin = min(APART, (most - least) / 2)
        steps.append(
            np.clip((wanted[below].max() + wanted[above].min()) / 2, least + margin, most - margin)
        )
    return np.maximum.accumulate(steps)


def _tidied(prices: np.ndarray, draws: np.ndarray) -> Bid:
    """A curve without steps that have no width or no height."""
    wide = np.diff(prices, prepend=-np.inf) > 0
    prices, draws = prices[wide], np.minimum.accumulate(draws[wide])
    tall = np.diff(draws, append=-np.inf) < 0
    return Bid(prices[tall], draws[tall])


def with_limit_prices(bids: list[Bid], plan: Plan, prices: np.ndarray) -> list[Bid]:
    """These curves, with a step to zero where they would buy or sell at any price.

    It lies at what the energy is worth to the plan, but beyond all the scenarios' prices.
    """
    leader, u = plan.leader, plan.u[:, 0]
    shrinking = leader.limited({(t, 0): (min(x, 0), max(x, 0)) for t, x in enumerate(u)})
    whole, beyond = (
        _price_takers_profit(shrinking, prices),
        np.sqrt(APART) * leader.network.price_unit,
    )

    def worth(t: int) -> float:
        """The price at which the plan would earn as much without this draw."""
        for others in (shrinking, leader):
            with suppress(Unsolved):
                loss = whole - _price_takers_profit(others.limited({(t, 0): (0, 0)}), prices)
                return prices[t] + loss / (leader.horizon.hours[t] * u[t])
        return np.inf * u[t]  # the assets cannot idle then

    limited = []
    for period, (steps, draws) in enumerate(bids):
        own = np.arange(period, len(u), len(bids))
        dearest, cheapest = own[prices[own].argmax()], own[prices[own].argmin()]
        if draws[-1] > 0:
            steps, draws = (
                np.insert(steps, -1, max(worth(dearest), prices[dearest] + beyond)),
                np.r_[draws, 0],
            )
        if draws[0] < 0:
            steps, draws = (
                np.r_[min(worth(cheapest), prices[cheapest] - beyond), steps],
                np.r_[0, draws],
            )
        with np.errstate(invalid="ignore"):
            limited.append(_tidied(steps, draws))
    return limited


def _price_takers_profit(leader: Leader, prices: np.ndarray) -> float:
    """The most that a leader earns at fixed prices."""
    c = leader.program.c.copy()
    c[leader.u[:, 0]] += leader.horizon.hours * prices
    program = replace(leader.program, c=c)
    point = program.solve(leader.network.price_unit)
    if not point.outcome.has_point:
        raise Unsolved.by(point.outcome)
    return -program.cost(point.x)
