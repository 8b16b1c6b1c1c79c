"""One solve: Algorithm 1, the search of the exact market or both, and perhaps a certificate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from bilevel.algorithm import Iteration, Steps, algorithm_1
from bilevel.clearing.day import Day
from bilevel.clearing.exact import Clearing
from bilevel.errors import InputError
from bilevel.grid.network import Network
from bilevel.leaders.asset import Asset
from bilevel.leaders.leader import Leader
from bilevel.leaders.portfolio import NO_SCHEDULE, Portfolio
from bilevel.leaders.storage import Storage
from bilevel.markets.horizon import REACTIVE
from bilevel.method import Method
from bilevel.problem.options import Options
from bilevel.problem.problem import Problem
from bilevel.runtime.progress import Stopwatch
from bilevel.search.bid_curves import CurveSearch
from bilevel.search.certify import certify_convex
from bilevel.search.exact_search import ExactSearch
from bilevel.search.verification import Verified
from bilevel.solvers import named
from bilevel.solvers.status import Deadline, Status, Unsolved, machine_failures
from bilevel.techniques.baselines import BASELINES, sides_for

LOOSE = 1e-5  # p.u.; the slack above which a relaxed term has left the physics


@dataclass(frozen=True)
class Reached:
    """All that a solve reached. A failure keeps what came before it."""

    idle: list[Clearing] | None = None
    iterations: tuple[Iteration, ...] = ()
    improved_by_certificate: bool | None = None
    verified: Verified | None = None  # by a search of the exact market
    failure: Unsolved | None = None
    seconds: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Run:
    """A day, a leader and a method that have been checked against each other."""

    day: Day  # without the case's own units that lead
    leader: Leader
    method: Method
    whole: Network  # with them

    @classmethod
    def of(cls, whole: Network, day: Day, assets: tuple[Asset, ...], method: Method) -> "Run":
        """The run of these inputs, or an error if they do not go together."""
        options = method.options
        for row in day.horizon.generator_rows:
            if row in (getattr(asset, "row", None) for asset in assets):
                raise InputError(f"gen row {row} leads; move its availability to Generator.of")
        if options.solver and method.technique:
            named.find(options.solver, method.technique.integers)
        leader = Leader(Portfolio(assets, day.network, day.horizon, method.reactive))
        if options.certify and leader.u.shape[1] > 1:
            raise InputError(
                "certify needs all assets at one bus and no offer of reserve, because several "
                "prices are not one monotone curve; drop certify"
            )
        try:
            leader.nearest()
        except Unsolved:
            raise InputError(NO_SCHEDULE) from None
        run = cls(day, leader, method, whole)
        return run._for_curves() if options.curves else run

    def _for_curves(self) -> "Run":
        """This run with a schedule for each scenario, or an error if curves cannot describe it."""
        horizon, assets = self.day.horizon, self.leader.portfolio.assets
        if horizon.days or len(horizon.probabilities) < 2:
            raise InputError("curves need two or more scenarios, and no foresight; mend the day")
        if self.leader.u.shape[1] > 1:
            raise InputError(
                "curves are for active power at one bus, with no offer of reserve; drop curves, or "
                "keep the assets to that"
            )
        if any(isinstance(each, Storage) and each.chooses_first_level for each in assets):
            raise InputError("with curves, a cyclic storage needs an initial_energy; give one")
        day = self.day.as_days()
        leader = Leader(Portfolio(assets, day.network, day.horizon, False))
        return replace(self, day=day, leader=leader)

    @property
    def options(self) -> Options:
        return self.method.options

    def idle_problem(self) -> Problem:
        """The convex problem around the idle market, from steps 1 and 2."""
        return Steps(self.day, self.method, Stopwatch()).convex_problem(self.leader, self.day.idle)

    def execute(self) -> Reached:
        """All that the method reaches, up to its failure if it has one."""
        found, watch = Reached(), Stopwatch()
        try:
            with machine_failures():
                for stage in self._stages(Steps(self.day, self.method, watch)):
                    found = stage
            plan = (found.verified or found.iterations[-1].solution).plan
            if breach := plan.leader.portfolio.breach(plan.z):
                raise Unsolved(Status.FAILED, breach)
        except Unsolved as failure:
            found = replace(found, failure=failure if found.idle else self._pivotal(failure))
        return replace(found, seconds=watch.seconds)

    def _stages(self, steps: Steps) -> Iterator[Reached]:
        """What has been reached after each stage of the method."""
        found = Reached(steps.clear_idle_market())
        yield found
        if not self.method.exact:
            iterate = self._baseline if self.method.baseline else algorithm_1
            for iteration in iterate(steps, self.leader):
                found = replace(found, iterations=(*found.iterations, iteration))
                yield found
            found = self._or_near_search(steps, found)
            yield found
        if self.method.exact or self.options.refine:
            yield self._searched(steps.watch, found)
            return
        if self.options.certify:
            found = self._certified(steps, found)
            yield found
        self._refuse_unusable(found.iterations[-1])

    def _searched(self, watch: Stopwatch, found: Reached) -> Reached:
        """What is reached once the exact market is searched, from any of Algorithm 1's plans."""
        leader, day = self.leader, self.day
        if leader.portfolio.reactive != self.options.reactive:  # the convex market had none
            leader = Leader(Portfolio(leader.portfolio.assets, day.network, day.horizon, True))
        with watch.step("refinement" if found.iterations else "search"):
            search = ExactSearch(day, leader, self.options)
            given = [
                search.verifier.of_plan(each.solution.plan, each.clearings)
                for each in found.iterations
                if each.clearings and each.solution.plan.clash is None
            ]
            best = CurveSearch(search).best() if self.options.curves else search.best(given)
        if self.options.certify:
            with watch.step("certificate"):
                plan, solution = best.plan, best.solution or found.iterations[-1].solution
                best = search.certified(best, solution)
                found = replace(found, improved_by_certificate=best.plan is not plan)
        if not found.iterations:
            assert best.solution
            own = Iteration(None, best.solution, best.clearings)
            found = replace(found, iterations=(own,))
        return replace(found, verified=best)

    def _certified(self, steps: Steps, found: Reached) -> Reached:
        """What is reached once the convex market has a bound, and any better schedule from it."""
        *earlier, last = found.iterations
        assert last.problem
        with steps.watch.step("certificate"):
            until, gap = Deadline(self.options.time_limit), self.options.gap_percent
            solution = certify_convex(last.problem, last.solution, gap, until)
        improved = solution.plan is not last.solution.plan
        best = (
            steps.clear_exact_market(last.problem, solution)
            if improved
            else replace(last, solution=solution)
        )
        if best.refusal and not last.refusal:
            known = replace(solution.optimality, value=last.solution.worth)
            best, improved = replace(last, solution=replace(last.solution, optimality=known)), False
        return replace(found, iterations=(*earlier, best), improved_by_certificate=improved)

    def _refuse_unusable(self, last: Iteration) -> None:
        """Raise Unsolved for a schedule that the market or a storage cannot follow."""
        if last.refusal:
            raise last.refusal
        clash = last.solution.plan.clash
        if clash is not None and last.solution.outcome.status is Status.SOLVED:
            when = self.day.horizon.name(clash % len(self.day.horizon))
            message = f"the schedule charges and discharges at once in {when}; use exclusive"
            raise Unsolved(Status.SIMULTANEOUS, message)

    def _or_near_search(self, steps: Steps, found: Reached) -> Reached:
        """The wide search's result or, if reactive bids misled it, a near search's if better."""
        options, wide = self.options, found.iterations[-1]
        late = wide.solution.outcome.status is Status.TIME_LIMIT
        searched = (options.engine, options.search) == ("reduced", "wide")
        withdrawn = wide.refusal or wide.solution.plan.leader.limits
        misled = withdrawn or (wide.solution.largest_slack or 0.0) > LOOSE
        if late or not (searched and misled) or REACTIVE not in self.leader.ports.kinds:
            return found
        method = replace(self.method, options=replace(options, search="near"))
        try:
            near = tuple(algorithm_1(replace(steps, method=method), self.leader))
        except Unsolved:
            return found
        return replace(found, iterations=near) if _merit(near[-1]) > _merit(wide) + 1e-3 else found

    def _baseline(self, steps: Steps, leader: Leader) -> Iterator[Iteration]:
        """The one iteration of a model with a single level."""
        assert self.options.technique
        until = Deadline(self.options.time_limit)
        solver = partial(BASELINES[self.options.technique], self.day, until)
        with steps.watch.step("single_level"):
            solution = steps.one_sided(solver, leader, until)
            while (plan := solution.plan).clash is not None:
                solution = solver(
                    plan.leader.closing(sides_for(self.options.technique, solution, until))
                )
        yield steps.clear_exact_market(None, solution)

    def _pivotal(self, failure: Unsolved) -> Unsolved:
        """The error for a failed idle market: 'pivotal' if it clears with the leader's units."""
        if self.whole == self.day.network or failure.status is not Status.INFEASIBLE:
            return failure
        try:
            _ = Day(self.whole, self.day.horizon).idle
        except Unsolved as anyway:
            return anyway
        cause = str(failure).rpartition("; ")[0]
        return Unsolved(
            Status.INFEASIBLE,
            f"the leader's unit is pivotal, so it could name any price: without it, {cause}; add "
            "other supply, or a dispatchable load that caps the price",
        )


def _merit(iteration: Iteration) -> float:
    """The objective that an iteration reached, or −∞ if it would not count as solved."""
    solution = iteration.solution
    solved = solution.outcome.status is Status.SOLVED and solution.plan.clash is None
    return solution.merit if solved and iteration.clearings else -math.inf
