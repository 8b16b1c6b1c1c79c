"""The search for bid curves, which may set the price."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bilevel.clearing.bids import Bid, clear_bids
from bilevel.leaders.leader import Plan
from bilevel.leaders.storage import Storage
from bilevel.problem.optimality import scale_of
from bilevel.problem.problem import Solution
from bilevel.search.bid_steps import Steps, with_limit_prices
from bilevel.search.budget import Budget
from bilevel.search.curve_master import CurveMaster, Order
from bilevel.search.envelope import Axes, envelopes_of
from bilevel.search.exact_search import ExactSearch
from bilevel.search.global_search import Gaps, global_search
from bilevel.search.master import Candidate
from bilevel.search.price_curve import APART, PriceCurve
from bilevel.search.verification import HOLDS, Verified
from bilevel.search.wide import FINE, ROUGH
from bilevel.solvers.status import Outcome, Status, Unsolved


class CurveSearch:
    """The search for a leader with one port, on a day whose scenarios follow one another."""

    def __init__(self, search: ExactSearch) -> None:
        self.day, self.leader, self.local = search.day, search.leader, search.local
        self._budget = Budget(search.periods, self.local.until, times=0.6)
        idle, axes = self.leader.plan(self.leader.nearest()), Axes(self.leader, [[0]])
        self._curves = envelopes_of(PriceCurve, search.periods, axes, 0 * idle.u, self._budget)
        self._order, self._paid = Order(), dict[Plan, Verified]()
        outcome = Outcome(Status.SOLVED, "highs", has_point=True)
        self._nothing = Solution(outcome, "reduced", idle, 0 * idle.u, -np.inf, None, -np.inf)

    def best(self) -> Verified:
        """The best curves, as the market takes and pays them."""
        master = CurveMaster(self.leader, self._curves, self._order)
        found = global_search(
            master, self._nothing, self._nearby, Gaps(ROUGH / 4, ROUGH), self._budget
        )
        known = found.optimality
        if known.bound - found.profit > FINE.closed * scale_of(
            found.profit
        ):  # one schedule may do better
            flat = Order(flat=set(range(self.day.horizon.periods_a_day)))
            found = self._search(CurveMaster(self.leader, self._curves, flat), found)
        if found.plan not in self._paid:
            raise Unsolved(Status.FAILED, "no curves were found that the market takes as planned")
        best = self._paid[found.plan]
        margins = self._price_of_margins(best)
        tolerance = known.tolerance + margins + self.local.price_of_margin(found)
        known = replace(known, bound=known.bound + margins, tolerance=tolerance)
        return replace(
            best,
            solution=found,
            optimality=replace(known, value=best.profit),
            remarks=self._why_flat(best.plan),
        )

    def _search(self, master: CurveMaster, incumbent: Solution) -> Solution:
        """A search of fewer curves than all, to a fine gap, with the budget anew."""
        self._budget.used = 0
        return global_search(
            master, incumbent, self._cleared, Gaps(FINE.closed / 2, FINE.closed), self._budget
        )

    def _nearby(self, candidate: Candidate) -> Solution:
        """The best curves whose draws are near a candidate's.

        A period in which the market takes other draws than were planned is then given one draw.
        """
        leader, cuts = self.leader, [curve.cuts[:] for curve in self._curves]
        if any(curve.sampled[1].min() <= APART for curve in self._curves):  # waste may pay
            leader = leader.closing(candidate.plan.lesser_sides)
        for reach, own in ((0.02, leader), (0.2, self.leader), (2, self.leader)):
            windows, flat = candidate.plan.u / leader.ratings + [-reach, reach], None
            while flat != self._order.flat:
                flat = set(self._order.flat)
                found = self._search(
                    CurveMaster(own, self._curves, self._order, windows), self._nothing
                )
                for curve, own_cuts in zip(self._curves, cuts):
                    curve.cut_only_at(own_cuts)
                if found.plan in self._paid:
                    return found
        return self._nothing

    def _cleared(self, candidate: Candidate) -> Solution:
        """A candidate's curves, as the market pays them."""
        if candidate.profit == -np.inf:
            raise Unsolved(Status.FAILED, "its scenarios are not in order")
        steps = Steps(self.leader, candidate.crossings, self.local.margin)
        one_way = self.leader.closing(candidate.plan.unused_sides)
        plan = self.leader.plan(steps.keeping(one_way, margins=True).nearest(steps.safe[:, None]))
        with suppress(Unsolved):
            start = candidate._replace(plan=plan, profit=-np.inf)
            peak = self.local.finish(steps.keeping(self.leader, margins=False), start)
            prices = np.where(steps.setting, steps.prices, peak.prices[:, 0])
            found = self._taken(peak.plan, steps.bids(peak.plan, prices), prices, set())
            if found.profit > candidate.profit - FINE.aim * scale_of(candidate.profit):
                return found
        return self._taken(plan, steps.bids(plan, steps.prices), steps.prices, self._order.flat)

    def _taken(self, plan: Plan, bids: list[Bid], prices: np.ndarray, astray: set[int]) -> Solution:
        """What the market takes of these curves, with limit prices, and what it pays.

        If it takes other draws than were planned, their periods are added to `astray`.
        """
        leader, horizon = self.leader, self.day.horizon
        bids = with_limit_prices(bids, Plan(leader, plan.z), prices)
        _, clearings, accepted = clear_bids(
            self.day.network, horizon, {int(leader.ports.buses[0]): bids}
        )
        wrong = np.flatnonzero(np.abs(accepted - plan.u)[:, 0] > HOLDS * leader.ratings[0])
        if wrong.size:
            astray |= set((wrong % horizon.periods_a_day).tolist())
            raise Unsolved(Status.FAILED, "the market takes other draws than were planned")
        z = plan.z.copy()
        z[leader.u] = accepted
        plan, paid = Plan(leader, z), self.day.prices(leader.ports, clearings)
        profit = plan.profit(each.prices for each in clearings)
        self._paid[plan] = Verified(plan, clearings, profit, profit, bids=bids)
        return replace(self._nothing, plan=plan, prices=paid, profit=profit, merit=profit)

    def _price_of_margins(self, best: Verified) -> float:
        """The most that the steps lose by keeping their margins from the scenarios' prices."""
        horizon, steps = self.day.horizon, [len(bid.draws) - 1 for bid in best.bids or ()]
        ordered = [curve.ordered for curve in self._curves]
        energy = (
            horizon.hours * np.abs(best.plan.u[:, 0]) * np.resize(steps, len(horizon)) * ordered
        )
        return APART * self.day.network.price_unit * float(energy.sum())

    def _why_flat(self, plan: Plan) -> tuple[str, ...]:
        """A remark, if every scenario has the same schedule."""
        by_scenario = plan.u.reshape(-1, self.day.horizon.periods_a_day)
        if np.ptp(by_scenario, axis=0).max() > HOLDS * self.leader.ratings[0]:
            return ()
        why = "no other falling curve was found that earns more"
        if any(
            isinstance(x, Storage) and x.ends_at is not None for x in self.leader.portfolio.assets
        ):
            why = "each must end with the same energy; minimum_final_energy would leave them freer"
        return (f"the curves give every scenario the same schedule, since {why}",)
