"""The full engine: build a technique's whole model, and hand it to a solver of its class."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel.conic import solve_model
from bilevel.problem import PrimalDual, Problem, Solution
from bilevel.progress import Stopwatch, progress
from bilevel.reduced.engine import primal_dual, smoothed_hours
from bilevel.solvers import check, clarabel, ipopt, pyomo_solvers
from bilevel.solvers.named import Named
from bilevel.solvers.status import Deadline, Outcome, Unsolved
from bilevel.storage import schedule_of
from bilevel.techniques import nonlinear, outer
from bilevel.techniques.model import Parameters, Technique, get_point, set_point, shared_model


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
            start = self.starting_point(problem)
        with watch.step("single_level"):
            model = self.build(problem, caps)
            set_point(model, problem, *start)
            outcome = self._run(model, problem, until)
            if outcome.has_point:
                outcome = check.judged(outcome, *self._implied(model))
            if not outcome.has_point:
                raise Unsolved.by(outcome)
            u, flows = schedule_of(model)
            u, profit = problem.bidder.tidy(u), pyo.value(model.profit)
            solution = problem.solution(outcome, "full", u, flows, get_point(model), profit)
        rough = (outcome.message,) if outcome.message == clarabel.ROUGH else ()
        return replace(solution, warnings=rough + self._band_warnings(problem, solution))

    def _run(self, model: Any, problem: Problem, until: Deadline) -> Outcome:
        size = model.nvariables()
        if size > 10_000 or self.technique.kind == "integer":  # these solvers block in silence
            limit = f"{until.remaining:.0f} s left" if until.remaining < 1e7 else "no time limit"
            print(f"Solving a full model of {size:,} variables; {limit}", file=sys.stderr)
        kind = self.technique.kind
        if kind in ("nonconvex", "smoothing"):
            return nonlinear.best_of(model, self._from_each_start(model, problem, until))
        linear = not problem.bidder.reactive and all(
            not market.program.H.any() and np.all(market.program.cones.sizes == 1)
            for market in problem.markets
        )
        polish = outer.prepare(model) if kind == "integer" and not linear else None
        if self.solver:
            return Named(self.solver, model, polish).solve(until.remaining, **nonlinear.INTERIOR)
        if linear:
            return pyomo_solvers.highs(model, until.remaining, mip_rel_gap=1e-6)[0]
        if kind == "conic":
            return solve_model(model, time_limit=until.remaining)
        return pyomo_solvers.scip(model, until.remaining, polish)

    def _from_each_start(self, model: Any, problem: Problem, until: Deadline) -> Iterator[Outcome]:
        """From steps 3 and 4, then from the markets cleared at random schedules."""
        solver = Named(self.solver, model) if self.solver else ipopt.Bundled(model)
        random = np.random.default_rng(self.seed)
        for attempt in progress(range(self.starts), "starts"):
            if attempt:
                set_point(model, problem, *self.starting_point(problem, random))
            share = Deadline(until.remaining / (self.starts - attempt))
            if self._staged:
                yield nonlinear.in_stages(solver, self.parameters.epsilon, share)
            elif self.technique.kind == "smoothing":
                yield nonlinear.in_turn(solver, nonlinear.LITERAL_SMOOTHING, share)
            else:
                yield nonlinear.in_turn(solver, nonlinear.NONCONVEX, share)

    @property
    def _staged(self) -> bool:
        return self.technique.kind == "smoothing" and not self.parameters.literal

    def _implied(self, model: Any) -> Iterator[check.Violation]:
        """What holds at every feasible point, and breaks first at one that only nearly is."""
        # The gap is never negative, so no objective is above what the model's prices pay. A
        # penalty multiplies the smallest breach of that into profit.
        paid, claimed = -pyo.value(model.payment), pyo.value(model.objective)
        yield check.Violation((claimed - paid) / max(10.0, 10 * abs(paid)), "weak duality")
        if self.technique.residual:
            yield self.technique.residual(model, self.parameters)

    def _band_warnings(self, problem: Problem, solution: Solution) -> tuple[str, ...]:
        if "price_band" not in self.technique.defaults:
            return ()
        # While a gap is open, the model's price can stay in a band that the market's has left.
        cleared = [
            market.clear(problem.bus, u).pi[problem.rows(t)]
            for t, (market, u) in enumerate(zip(problem.markets, solution.u))
        ]
        prices = np.array([solution.prices, cleared])
        low, high = self.parameters.price_low, self.parameters.price_high
        touching = np.minimum(prices - low, high - prices) < 1e-3 * (high - low)
        hours = np.flatnonzero(touching.any(axis=(0, 2))) + 1
        if not hours.size:
            return ()
        return (
            f"the price reaches its band in hour {', '.join(map(str, hours))}, so the answer may "
            "be wrong; widen the price bands",
        )

    def starting_point(
        self, problem: Problem, random: np.random.Generator | None = None
    ) -> tuple[np.ndarray, list[PrimalDual]]:
        """Steps 3 and 4: the convex markets' primal and dual, idle or at a random schedule.

        Without stages Ipopt must start inside the cones, so it gets a point of the central path.
        """
        bidder, hours = problem.bidder, []
        mu = {"nonconvex": 1.0, "smoothing": self.parameters.epsilon**2}.get(self.technique.kind)
        u = np.zeros((bidder.hours, bidder.bids))
        if random is not None:
            u = random.uniform(-0.5, 0.5, u.shape) * min(bidder.power, bidder.energy)
        paths = smoothed_hours(problem) if mu and not self._staged else []
        for t, market in enumerate(problem.markets):
            if mu and paths and (point := paths[t].at(u[t], mu)):
                hours.append(primal_dual(paths[t], point))
            elif u[t].any() and (moved := market.clear(problem.bus, u[t])).outcome.has_point:
                hours.append(PrimalDual(moved.x, moved.x, moved.pi, moved.y))
            else:
                u[t] = 0.0
                hours.append(problem.idle_point(t))
        return u, hours
