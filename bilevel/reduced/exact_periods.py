"""A day's exact markets as central paths, which may have several local solutions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from bilevel.clearing.day import Day
from bilevel.clearing.exact import Clearing, ExactMarket
from bilevel.markets.horizon import Conditions, Ports
from bilevel.reduced.ac_lagrangian import ExactLagrangian
from bilevel.reduced.kkt import Kkt
from bilevel.reduced.path import CentralPath, Guess
from bilevel.reduced.period import Period, PeriodPoint


@dataclass
class Checked:
    """What Ipopt has found in a period: one solution between two draws, or several somewhere."""

    low: np.ndarray
    high: np.ndarray
    several: bool
    thorough: bool = False  # whether it is asked even about draws that have ruined their own price


@dataclass(frozen=True, eq=False)
class ExactPeriod(Period):
    market: ExactMarket
    conditions: Sequence[Conditions]  # by market, without the leader
    ports: Ports
    idle_price: np.ndarray
    checked: Checked

    @property
    def several(self) -> bool:
        return self.checked.several

    def sample(self, u: np.ndarray, mu: float, near: PeriodPoint | None) -> PeriodPoint | None:
        """The point at which the markets really clear: of several, the one that Ipopt takes.

        Ipopt takes fifty times as long as following a solution, so it is asked only where there
        may be several.
        """
        followed = super().sample(u, mu, near)
        if followed is None:  # a local solution can end where another goes on
            return self.afresh(u, mu) if self.market.has_negative_offers else None
        checked = self.checked
        between = np.all((checked.low <= u) & (u <= checked.high)) and not checked.several
        if between or self._ruined(followed) or not self.rewards_losses(followed):
            return followed
        real = self.afresh(u, mu) or followed
        checked.low, checked.high = np.minimum(checked.low, u), np.maximum(checked.high, u)
        checked.several |= not real.priced_as(followed)
        return real

    def _ruined(self, point: PeriodPoint) -> bool:
        """Whether a draw has worsened its own price so much that no solution would make it pay."""
        if self.checked.thorough or (self.market.has_negative_offers and point.price.min() < 0):
            return False
        typical = self.weights.sum() * self.market.network.price_unit
        worsened = (point.price - self.idle_price) @ point.u
        return worsened > typical * np.abs(point.u).sum() / 2

    def afresh(self, u: np.ndarray, mu: float) -> PeriodPoint | None:
        """The point at Ipopt's own clearing of these draws, if there is one."""
        if not u.any():  # its guesses are those clearings
            return self.at(u, mu)
        clearings = [self.market.clear(each.drawing(self.ports, u)) for each in self.conditions]
        for path, clearing in zip(self.paths, clearings):
            path.steps += clearing.point.outcome.iterations or 0
        if not all(each.point.outcome.has_point for each in clearings):
            return None
        self.checked.several |= any(each.several for each in clearings)
        return replace(self, guesses=_guesses(self.paths, clearings)).at(u, mu)

    def rewards_losses(self, point: PeriodPoint) -> bool:
        """Whether any of the markets may have another local solution than this one."""
        lagrangians = (cast(ExactLagrangian, path.lagrangian) for path in self.paths)
        prices = (own.active_prices(each.v) for own, each in zip(lagrangians, point.points))
        return any(map(self.market.rewards_losses, prices))


class ExactPeriods:
    """The central paths of a day's exact markets, which all its periods share."""

    def __init__(self, day: Day) -> None:
        network, self._day = day.network, day
        varying = sorted(
            {*map(network.generator_at, day.horizon.generator_rows), *day.exact.following}
        )
        shared = ExactLagrangian(day.exact, network.price_unit, varying)
        factors: list[Kkt] = []  # all markets have one pattern, so one for each core is enough
        self._paths = {x: CentralPath(shared.under(x), factors) for x in set(day.horizon.markets)}
        self._rows = shared.balance_rows

    def starting_at(self, ports: Ports, clearings: list[Clearing]) -> list[ExactPeriod]:
        """Each period, with these solutions as its guesses. Equal ones are the same object."""
        horizon, periods = self._day.horizon, []
        known: dict[tuple, ExactPeriod] = {}
        for t, markets in enumerate(horizon.periods):
            own, weights = clearings[horizon.within(t)], horizon.weights[horizon.within(t)]
            demands = [hash(each.powers[: self._rows.size].round(5).tobytes()) for each in own]
            if (key := (markets, horizon.hours[t], *demands)) not in known:
                paths, rows = [self._paths[x] for x in markets], [self._rows[ports]] * len(markets)
                exact, idle = self._day.exact, np.zeros(len(ports.buses))
                price = weights @ [each.prices[ports] for each in own]
                guesses, checked = (
                    _guesses(paths, own),
                    Checked(idle, idle, any(x.several for x in own)),
                )
                known[key] = ExactPeriod(
                    paths, weights, rows, guesses, exact, markets, ports, price, checked
                )
            periods.append(known[key])
        return periods


def _guesses(paths: Sequence[CentralPath], clearings: Sequence[Clearing]) -> list[Guess]:
    """Ipopt's solutions, as starts for these paths."""
    lagrangians = (cast(ExactLagrangian, path.lagrangian) for path in paths)
    return [partial(own.adopt, each) for own, each in zip(lagrangians, clearings)]
