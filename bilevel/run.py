"""One solve: the method that the options ask for, then a certificate and refinement if they do."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from bilevel.algorithm import Iteration, Steps, algorithm_1
from bilevel.clearing.day import Day
from bilevel.clearing.exact import Clearing
from bilevel.errors import InputError
from bilevel.full.engine import FullEngine
from bilevel.grid.network import Network
from bilevel.leaders.asset import Asset
from bilevel.leaders.leader import Leader
from bilevel.leaders.portfolio import NO_SCHEDULE, Portfolio
from bilevel.markets.horizon import REACTIVE
from bilevel.method import Method
from bilevel.problem.options import Options
from bilevel.problem.problem import Problem
from bilevel.runtime.progress import Stopwatch
from bilevel.search.certify import Certificate, certify_convex
from bilevel.search.exact_search import ExactSearch
from bilevel.search.verification import Verified
from bilevel.solvers import named
from bilevel.solvers.status import Deadline, Status, Unsolved, machine_failures
from bilevel.techniques.baselines import BASELINES


@dataclass(frozen=True)
class Reached:
    """All that a solve reached. A failure keeps what came before it."""

    idle: list[Clearing] | None = None
    iterations: tuple[Iteration, ...] = ()
    certificate: Certificate | None = None
    verified: Verified | None = None  # by a search of the exact market
    failure: Unsolved | None = None
    seconds: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Run:
    """Inputs that have been checked against each other."""

    day: Day  # without the case's own units that lead
    leader: Leader
    method: Method
    whole: Network  # with them

    @classmethod
    def of(cls, whole: Network, day: Day, assets: tuple[Asset, ...], method: Method) -> "Run":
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
        return cls(day, leader, method, whole)

    @property
    def options(self) -> Options:
        return self.method.options

    def idle_problem(self) -> Problem:
        """Steps 1 and 2."""
        return Steps(self.day, self.method, Stopwatch()).convex_problem(self.leader, self.day.idle)

    def check_model(self) -> None:
        """Build what step 5 would, to refuse now a user's market or technique that is bad."""
        problem, engine = self.idle_problem(), Steps(self.day, self.method, Stopwatch()).engine
        if isinstance(engine, FullEngine):
            engine.build(problem, engine.start(problem))

    def execute(self) -> Reached:
        found, watch = Reached(), Stopwatch()
        try:
            with machine_failures():
                for found in self._stages(Steps(self.day, self.method, watch)):  # noqa: B007
                    pass
            plan = (found.verified or found.iterations[-1].solution).plan
            if breach := plan.leader.portfolio.breach(plan.z):
                raise Unsolved(Status.FAILED, breach)
        except Unsolved as failure:
            found = replace(found, failure=failure if found.idle else self._pivotal(failure))
        return replace(found, seconds=watch.seconds)

    def _stages(self, steps: Steps) -> Iterator[Reached]:
        options = self.options
        yield (found := Reached(steps.clear_idle_market()))
        if self.method.exact:
            with steps.watch.step("single_level"):
                search = ExactSearch(self.day, self.leader, options)
                best, bound = search.best([]), None
            if options.certify:
                with steps.watch.step("certificate"):
                    best, bound = search.certified(best)
            assert best.solution
            iteration = Iteration(None, replace(best.solution, warnings=()), best.clearings)
            yield replace(found, iterations=(iteration,), verified=best, certificate=bound)
            return
        iterate = self._baseline if self.method.baseline else algorithm_1
        for last in iterate(steps, self.leader):
            yield (found := replace(found, iterations=(*found.iterations, last)))
        if nearer := self._better_by_near_search(steps, last):
            last = nearer[-1]
            yield (found := replace(found, iterations=nearer))
        if options.certify and last.problem:
            with steps.watch.step("certificate"):
                until = Deadline(options.time_limit)
                bound = certify_convex(last.problem, last.solution.plan, options.gap_percent, until)
            if bound.better:
                better = steps.clear_exact_market(last.problem, bound.better)
                kept = replace(bound, value=bound.given, better=None)
                last, bound = (
                    (last, kept) if better.refusal and not last.refusal else (better, bound)
                )
            iterations = (*found.iterations[:-1], last)
            yield (found := replace(found, iterations=iterations, certificate=bound))
        finished = last.solution.outcome.status is Status.SOLVED  # or that is the thing to say
        if options.refine:
            with steps.watch.step("refinement"):
                best = self._refined(found.iterations)
            yield replace(found, verified=best)
        elif last.refusal:
            raise last.refusal
        elif (clash := last.solution.plan.clash) is not None and finished:
            when = self.day.horizon.name(clash % len(self.day.horizon))
            message = f"the schedule charges and discharges at once in {when}; use exclusive"
            raise Unsolved(Status.SIMULTANEOUS, message)

    def _better_by_near_search(self, steps: Steps, wide: Iteration) -> tuple[Iteration, ...]:
        """No search is global in reactive bids, so there the wide one tries the near one's way."""
        options, late = self.options, wide.solution.outcome.status is Status.TIME_LIMIT
        searched = (options.engine, options.search) == ("reduced", "wide")
        if late or not searched or REACTIVE not in self.leader.ports.kinds:
            return ()
        near = replace(self.method, asked=replace(self.method.asked, search="near"))
        try:
            found = tuple(algorithm_1(replace(steps, method=near), self.leader))
        except Unsolved:
            return ()
        return found if _merit(found[-1]) > _merit(wide) + 1e-3 else ()

    def _baseline(self, steps: Steps, leader: Leader) -> Iterator[Iteration]:
        until = Deadline(self.options.time_limit)
        solver = partial(BASELINES[self.options.technique], self.day, until)
        with steps.watch.step("single_level"):
            solution = steps.one_sided(solver, leader, until)
        yield steps.clear_exact_market(None, solution)

    def _refined(self, iterations: tuple[Iteration, ...]) -> Verified:
        leader, day = self.leader, self.day
        if leader.portfolio.reactive != self.options.reactive:  # the convex market had none
            leader = Leader(Portfolio(leader.portfolio.assets, day.network, day.horizon, True))
        search = ExactSearch(day, leader, self.options)
        return search.best(
            [
                search.verifier.of_plan(each.solution.plan, each.clearings)
                for each in iterations
                if each.clearings and each.solution.plan.clash is None
            ]
        )

    def _pivotal(self, failure: Unsolved) -> Unsolved:
        """The idle market's failure, or else that a unit which left it is to blame."""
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
    """−∞ for a schedule that would not count as solved."""
    solution = iteration.solution
    solved = solution.outcome.status is Status.SOLVED and solution.plan.clash is None
    return solution.merit if solved and iteration.clearings else -math.inf
