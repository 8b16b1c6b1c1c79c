"""Algorithm 1. Each step takes values and returns one, and holds its own retries."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from bilevel.clearing.day import Day, NotCleared
from bilevel.clearing.exact import Clearing
from bilevel.full.engine import FullEngine
from bilevel.leaders.leader import Leader
from bilevel.markets.horizon import REACTIVE
from bilevel.method import Method
from bilevel.problem.exclusive import branch_and_bound, break_ties
from bilevel.problem.problem import Problem, Solution, Solver
from bilevel.runtime.progress import Stopwatch
from bilevel.search.reduced_engine import ReducedEngine
from bilevel.solvers.status import Deadline, Status, Unsolved


@dataclass(frozen=True)
class Iteration:
    """A model's solution, and the exact markets cleared with it, or why they could not be."""

    problem: Problem | None
    solution: Solution
    clearings: list[Clearing] | None
    refusal: NotCleared | None = None


class Engine(Protocol):
    def start(self, problem: Problem) -> Any: ...
    def solve(self, problem: Problem, start: Any, until: Deadline) -> Solution: ...


def algorithm_1(steps: "Steps", leader: Leader) -> Iterator[Iteration]:
    operating_point = steps.clear_idle_market()  # 1
    for _ in range(steps.method.options.iterations):
        problem = steps.convex_problem(leader, operating_point)  # 2
        start = steps.primal_and_dual(problem)  # 3 and 4, in one solve
        problem, solution = steps.single_level(problem, start)  # 5
        iteration = steps.clear_exact_market(problem, solution)  # 6
        yield iteration
        if iteration.clearings is None:
            return
        operating_point = iteration.clearings


@dataclass(frozen=True)
class Steps:
    day: Day
    method: Method
    watch: Stopwatch

    @property
    def engine(self) -> Engine:
        technique, options = self.method.technique, self.method.options
        assert technique
        return (
            FullEngine(technique, options) if options.engine == "full" else ReducedEngine(options)
        )

    def clear_idle_market(self) -> list[Clearing]:
        with self.watch.step("operating_point"):
            return self.day.idle

    def convex_problem(self, leader: Leader, around: list[Clearing]) -> Problem:
        with self.watch.step("convex_markets"):
            assert self.method.market
            markets = self.day.convex(self.method.market, around)
            return Problem(markets, leader, self.day.prices(leader.ports, around))

    def primal_and_dual(self, problem: Problem) -> Any:
        with self.watch.step("starting_point"):
            return self.engine.start(problem)

    def single_level(self, problem: Problem, start: Any) -> tuple[Problem, Solution]:
        """Solves again while the solution breaks a limit that step 2 left out."""
        until = Deadline(self.method.options.time_limit)

        def solve(leader: Leader) -> Solution:
            return self.engine.solve(replace(problem, leader=leader), start, until)

        while True:
            with self.watch.step("single_level"):
                solution = self.one_sided(solve, problem.leader, until)
            if (tighter := problem.with_broken_limits(solution)) is problem:
                return problem, solution
            if until.passed:
                message = "the time limit passed while adding broken limits"
                raise Unsolved(Status.TIME_LIMIT, message)
            problem, start = tighter, self.primal_and_dual(tighter)

    def one_sided(self, solve: Solver, leader: Leader, until: Deadline) -> Solution:
        """Solve so that a storage does not charge and discharge at once."""
        return (branch_and_bound if self.method.branches else break_ties)(solve, leader, until)

    def clear_exact_market(self, problem: Problem | None, solution: Solution) -> Iteration:
        """A slack cone can take reactive power that the network cannot. Such bids are withdrawn."""
        plan = solution.plan
        try:
            with self.watch.step("verification"):
                return Iteration(problem, solution, self.day.clear(plan.leader.ports, plan.u))
        except NotCleared as refusal:
            reactive = np.flatnonzero(plan.leader.ports.kinds == REACTIVE).tolist()
            withdrawn = {(t, k): (0.0, 0.0) for t in refusal.periods for k in reactive}
            if problem is None or set(withdrawn) <= set(problem.leader.limits):
                return Iteration(problem, solution, None, refusal)
        problem = replace(problem, leader=problem.leader.limited(withdrawn))
        return self.clear_exact_market(*self.single_level(problem, self.primal_and_dual(problem)))
