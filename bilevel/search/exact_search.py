"""The search of the exact AC market: locally, then globally, and then checked by Ipopt."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from bilevel.clearing.day import Day
from bilevel.leaders.leader import Leader, Plan
from bilevel.markets.horizon import ACTIVE, REACTIVE
from bilevel.problem.optimality import Optimality, scale_of
from bilevel.problem.options import Options
from bilevel.problem.problem import Solution
from bilevel.reduced.exact_periods import ExactPeriods
from bilevel.search.certify import certify
from bilevel.search.exact_local import ExactLocalSearch
from bilevel.search.local_search import WIDE_EPSILON
from bilevel.search.verification import HOLDS, Verified, Verifier
from bilevel.search.wide import WideSearch
from bilevel.solvers.status import Deadline, Status, Unsolved


class ExactSearch:
    """The search of one day's exact markets for one leader."""

    def __init__(self, day: Day, leader: Leader, options: Options) -> None:
        self.day, self.leader, self.options = day, leader, options
        margin, exact = options.margin_kw / 1000 / day.network.base_mva, ExactPeriods(day)
        self.verifier = Verifier(day, exact, margin)
        self.periods = exact.starting_at(leader.ports, day.idle)
        self.local = ExactLocalSearch(self.periods, margin, Deadline(options.time_limit))

    def best(self, given: list[Verified]) -> Verified:
        """The best of the given schedules, and of what is found from the best of them or idle."""
        best, known = max(given, key=lambda each: each.worst_profit, default=None), Optimality()
        try:
            solutions, known = self._solutions(best)
            found = self._verified(solutions)
            if best is None or found.worst_profit > best.worst_profit:
                best = found
        except Unsolved as lost:
            if best is None:
                message = f"no schedule was found on the exact market: {lost}"
                raise Unsolved(lost.status, message) from None
            remark = "refinement found nothing better than the schedule it was given"
            best = replace(best, remarks=(*best.remarks, remark))
        if self.local.until.passed:
            known = replace(known, limit="the time limit passed")
        return replace(best, optimality=replace(known, value=best.profit))

    def _solutions(self, given: Verified | None) -> tuple[list[Solution], Optimality]:
        """The best plans, with active bids alone and with any reactive ones, and their bound."""
        leader, local = self.leader, self.local
        start, floor = (given.plan, given.worst_profit) if given else (None, -np.inf)
        if self.options.search == "local":
            return [local.peak(leader, start, floor)], Optimality()
        reactive = leader.ports.kinds == REACTIVE
        active = self._widely(
            leader.holding(leader.tidy(leader.nearest()[leader.u]), reactive), start
        )
        known, found = active.optimality, [active]
        if reactive.any():
            for plan, least in [(active.plan, active.merit)] + [(start, floor)] * bool(given):
                with suppress(Unsolved):
                    found.append(local.peak(leader, plan, least))
            note = f"reactive bids were added by a local search; active ones alone are {known}"
            known = Optimality(limit=known.limit, note=note)
        return found, known

    def _widely(self, leader: Leader, start: Plan | None) -> Solution:
        """The best plan that a local search and then the global search find."""
        local, kinds = self.local, leader.ports.kinds
        # Negative prices mislead a local search, by waste and other solutions, so it only begins.
        misleading = any(
            np.any(x.idle_price[kinds == ACTIVE] < 0) or x.several for x in self.periods
        )
        try:
            first = local.descend(
                leader, leader.nearest(start), WIDE_EPSILON, 1 if misleading else 30
            )
        except Unsolved:
            first = local.peak(leader, start)
        found = WideSearch(self.periods, leader, partial(local.finish, leader), local.until).from_(
            first
        )
        known = found.optimality
        misleading |= known.value < first.merit - HOLDS * scale_of(first.merit)
        if misleading and (known.kind != "global" or found.plan is first.plan):
            with suppress(Unsolved):
                if (careful := local.peak(leader, found.plan)).merit > known.value:
                    found, known = careful, replace(known, value=careful.merit)
        if found.plan.clash is not None:
            raise Unsolved(Status.FAILED, "every schedule found charges and discharges at once")
        return replace(found, optimality=self._with_margin(known, found))

    def _with_margin(self, known: Optimality, solution: Solution) -> Optimality:
        """A bound holds for schedules with no margin too, so the gap may keep what that costs."""
        return replace(known, tolerance=known.tolerance + self.local.price_of_margin(solution))

    def _verified(self, solutions: list[Solution]) -> Verified:
        """The solution that Ipopt's clearing pays most. Those that cannot be it are not cleared."""
        best, lost = None, None
        for solution in sorted(solutions, key=lambda each: -each.merit):
            if best and best.worst_profit > solution.merit - HOLDS * abs(solution.merit):
                break
            try:
                found = self.verifier.of_solution(solution)
                best = found if best is None or found.worst_profit > best.worst_profit else best
            except Unsolved as failure:
                lost = failure
        if best is None:
            assert lost
            raise lost
        return best

    def certified(self, best: Verified, solution: Solution) -> Verified:
        """The better of a schedule and the certificate's own, with the bound if it is proven."""
        leader, day = self.leader, self.day

        def refused(t: int, draw: float) -> bool:
            markets = (each.drawing(leader.ports, draw) for each in day.horizon.periods[t])
            return any(
                day.exact.clear(x).point.outcome.status is Status.INFEASIBLE for x in markets
            )

        for period in self.periods:
            period.checked.thorough = True
        self.local.until = until = Deadline(self.options.time_limit)
        incumbent = replace(solution, plan=best.plan, optimality=best.optimality)
        finish = partial(self.local.finish, leader)
        found = certify(self.periods, incumbent, finish, refused, self.options.gap_percent, until)
        sampled, known = best.optimality, found.optimality
        with suppress(Unsolved):
            if found.plan is not best.plan:
                best = max(best, self.verifier.of_solution(found), key=lambda x: x.worst_profit)
        if known.proven and known.bound < best.profit:
            known = sampled.unproven("the schedule is paid more than the samples allow")
        elif known.proven:
            known = self._with_margin(known, found)
        return replace(best, optimality=replace(known, value=best.profit))
