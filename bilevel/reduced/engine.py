"""SM1 and SM2 by the central path: (4.1) is −Σ π_t(u_t)·u_t − ε²·(number of pairs)."""

from typing import cast

import numpy as np

from bilevel.problem import PrimalDual, Problem, Solution
from bilevel.progress import Stopwatch
from bilevel.reduced.climb import BOLD, SHORT, Climber, Hour, Stride
from bilevel.reduced.lagrangian import ConicLagrangian
from bilevel.reduced.path import CentralPath, Point
from bilevel.reduced.step import StepProblem
from bilevel.solvers.status import Deadline, Outcome, Status, Unsolved

# Smoothing this heavy blurs the cliffs, so the first climb picks its side of each freely.
FIRST_EPSILON = 1.0

_ENDINGS = {
    Status.SOLVED: "",
    Status.TIME_LIMIT: "the time limit passed before the schedule was optimal",
    Status.ITERATION_LIMIT: "the trust region ran out of steps",
    Status.FAILED: "the trust region's step could not be solved",
}


def smoothed_hours(problem: Problem) -> list[Hour]:
    paths = {
        market: CentralPath(ConicLagrangian(market.program, problem.price_unit))
        for market in dict.fromkeys(problem.markets)
    }
    return [Hour(paths[market], problem.rows(t)) for t, market in enumerate(problem.markets)]


def primal_dual(hour: Hour, point: Point) -> PrimalDual:
    x, pi, y = cast(ConicLagrangian, hour.path.lagrangian).conic_point(point.v)
    return PrimalDual(x, x, pi, y)


def solve(
    problem: Problem,
    epsilon: float,
    search: str,
    until: Deadline,
    watch: Stopwatch,
    caps: np.ndarray,
) -> Solution:
    first, stride = (epsilon, SHORT) if search == "near" else (max(FIRST_EPSILON, epsilon), BOLD)
    with watch.step("starting_point"):
        climber = _start(problem, caps, first, stride, until)
    with watch.step("single_level"):
        return finish(problem, climber, first, epsilon)


def _start(
    problem: Problem, caps: np.ndarray, epsilon: float, stride: Stride, until: Deadline
) -> Climber:
    hours, steps = smoothed_hours(problem), StepProblem(problem.bidder, caps)
    try:
        climber = Climber(hours, steps, steps.start(), until, stride)
        climber.centre(epsilon)
    except Unsolved:  # a final state of energy can ask more of an hour than its market has
        room = np.empty_like(caps)
        for t, market in enumerate(problem.markets):
            problem.idle_point(t)  # raises if the hour is infeasible by itself
            least, most = market.power_range(problem.bus, 2 * problem.bidder.power)
            room[t] = 0.99 * max(most, 0.0), 0.99 * max(-least, 0.0)
        start = StepProblem(problem.bidder, np.minimum(caps, room)).start()
        climber = Climber(hours, steps, start, until, stride)
        climber.centre(epsilon)
    return climber


def finish(problem: Problem, climber: Climber, first: float, epsilon: float) -> Solution:
    """Lower ε to its target, and state the result as a point of the full model."""
    status = climber.descend(first, epsilon)
    climber.centre(epsilon)
    hours = list(map(primal_dual, climber.hours, climber.points))
    pairs = sum(len(market.program.cones.sizes) for market in problem.markets)
    profit = sum(point.profit for point in climber.points) - epsilon**2 * pairs
    outcome = Outcome(status, "central path", _ENDINGS[status], True, climber.steps)
    return problem.solution(outcome, "reduced", climber.u, climber.flows, hours, profit)
