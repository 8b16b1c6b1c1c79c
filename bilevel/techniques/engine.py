"""The full engine: build a technique's whole model, and hand it to a solver of its class."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel.conic import Compiler
from bilevel.problem import PrimalDual, Problem, Solution
from bilevel.progress import Stopwatch, progress
from bilevel.solvers import clarabel, ipopt, pyomo_solvers
from bilevel.solvers.status import Deadline, Outcome, Status, Unsolved
from bilevel.storage import schedule_of
from bilevel.techniques import outer
from bilevel.techniques.model import Parameters, Technique, get_point, set_point, shared_model

IPOPT_SETTINGS: dict[str, dict[str, Any]] = {
    "nonconvex": {"bound_relax_factor": 0.0, "max_iter": 3000},
    "smoothing": {"max_iter": 3000},
}


@dataclass(frozen=True)
class FullEngine:
    technique: Technique
    parameters: Parameters
    solver: str | None = None
    starts: int = 1
    seed: int = 0

    def build(self, problem: Problem, caps: np.ndarray) -> Any:
        model = shared_model(problem, caps)
        self.technique.add(model, self.parameters)
        model.profit = pyo.Expression(expr=model.unit * model.objective.expr)
        return model

    def solve(
        self, problem: Problem, until: Deadline, watch: Stopwatch, caps: np.ndarray
    ) -> Solution:
        with watch.step("starting_point"):
            start = starting_point(problem)
        with watch.step("single_level"):
            model = self.build(problem, caps)
            set_point(model, problem, *start)
            outcome = self._run(model, problem, until)
            if not outcome.has_point:
                raise Unsolved(outcome.status, f"no schedule was found ({outcome.message})", outcome)
            u, flows = schedule_of(model)
            u, profit = problem.bidder.tidy(u), pyo.value(model.profit)
            solution = problem.solution(outcome, "full", u, flows, get_point(model), profit)
        rough = (outcome.message,) if outcome.message == clarabel.ROUGH else ()
        return replace(solution, warnings=rough + self._band_warnings(solution.prices))

    def _run(self, model: Any, problem: Problem, until: Deadline) -> Outcome:
        if self.solver:
            return pyomo_solvers.named(self.solver, model, until.remaining)
        if self.technique.kind in IPOPT_SETTINGS:
            return self._ipopt(model, problem, until)
        linear = not problem.bidder.reactive and all(
            not market.program.H.any() and np.all(market.program.cones.sizes == 1)
            for market in problem.markets
        )
        if linear:
            return pyomo_solvers.highs(model, until.remaining, mip_rel_gap=1e-6)[0]
        if self.technique.kind == "integer":
            outer.add_first_planes(model)
            outer.add_box(model)
            return pyomo_solvers.scip(model, until.remaining)
        compiler = Compiler(model)
        point = compiler.program.solve(time_limit=until.remaining)
        for variable, value in zip(compiler.variables, point.x.tolist()):
            variable.set_value(value, skip_validation=True)
        return point.outcome

    def _ipopt(self, model: Any, problem: Problem, until: Deadline) -> Outcome:
        """From steps 3 and 4, then from the markets cleared at random schedules."""
        nlp, random = ipopt.Nlp(model), np.random.default_rng(self.seed)
        points: list[ipopt.Point] = []
        for attempt in progress(range(self.starts), "Ipopt's starts"):
            if attempt:
                set_point(model, problem, *starting_point(problem, random))
            share = until.remaining / (self.starts - attempt)
            solver = ipopt.Ipopt(nlp, max_wall_time=share, **IPOPT_SETTINGS[self.technique.kind])
            points.append(solver.solve(nlp.values()))
        best = min((p for p in points if p.outcome.has_point), key=lambda p: p.cost, default=points[0])
        nlp.load(best.x)
        return replace(best.outcome, iterations=sum(p.outcome.iterations or 0 for p in points))

    def _band_warnings(self, prices: np.ndarray) -> tuple[str, ...]:
        low, high = self.parameters.price_low, self.parameters.price_high
        touching = np.minimum(prices - low, high - prices) < 1e-4 * (high - low)
        hours = np.flatnonzero(touching.any(axis=1)) + 1
        if not hours.size:
            return ()
        return (
            f"the price reaches its band in hour {', '.join(map(str, hours))}, so the answer may "
            "be wrong; widen the price bands",
        )


def starting_point(
    problem: Problem, random: np.random.Generator | None = None
) -> tuple[np.ndarray, list[PrimalDual]]:
    """Steps 3 and 4: the convex markets' primal and dual, idle or at a random schedule."""
    bidder, hours = problem.bidder, []
    u = np.zeros((bidder.hours, bidder.bids))
    if random is not None:
        u = random.uniform(-0.5, 0.5, u.shape) * min(bidder.power, bidder.energy)
    for t, market in enumerate(problem.markets):
        point = market.clear(problem.bus, u[t])
        if point.outcome.status is Status.INFEASIBLE and u[t].any():
            u[t], point = 0.0, market.clear()
        if point.outcome.status is Status.INFEASIBLE:
            message = f"the convex market is infeasible in hour {t + 1}; try another market"
            raise Unsolved(Status.INFEASIBLE, message)
        hours.append(PrimalDual(point.x, point.x, point.pi, point.y))
    return u, hours
