"""The full engine: build a technique's whole model, and hand it to a solver of its class."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel.conic.compiler import solve_model
from bilevel.markets.horizon import REACTIVE
from bilevel.problem.options import Options
from bilevel.problem.problem import PrimalDual, Problem, Solution
from bilevel.reduced.convex_periods import primal_duals, smoothed_periods
from bilevel.runtime.progress import progress
from bilevel.solvers import check, clarabel, ipopt, pyomo_solvers
from bilevel.solvers.named import Named
from bilevel.solvers.status import Deadline, Outcome, Status, Unsolved
from bilevel.techniques import TECHNIQUES, nonlinear, outer
from bilevel.techniques.model import Parameters, Technique, get_point, set_point, shared_model

Start = tuple[np.ndarray, list[PrimalDual]]  # the leader's variables, and each market's


@dataclass(frozen=True)
class FullEngine:
    options: Options

    @property
    def technique(self) -> Technique:
        return TECHNIQUES[self.options.technique]

    def parameters(self, problem: Problem) -> Parameters:
        options, leader = self.options, problem.leader
        bands = np.array([options.price_band, options.reactive_price_band], dtype=float)
        band = bands[(leader.ports.kinds == REACTIVE).astype(int)] * leader.network.base_mva
        low, high = problem.centre - band, problem.centre + band
        epsilon, penalty = options.epsilon or np.nan, options.penalty or np.nan
        return Parameters(epsilon, penalty, options.steps or 0, low, high, options.literal)

    def build(self, problem: Problem, start: Start) -> Any:
        model = shared_model(problem)
        self.technique.add(model, self.parameters(problem))
        model.profit = pyo.Expression(expr=model.unit * model.objective.expr)
        set_point(model, problem, *start)
        return model

    def solve(self, problem: Problem, start: Start, until: Deadline) -> Solution:
        model = self.build(problem, start)
        outcome = self._judged(model, problem, self._run(model, problem, until))
        if outcome.status is Status.INFEASIBLE and self.technique.kind == "integer":
            advice = "the assets' limits may miss the grid of sizes, so try other steps"
            outcome = replace(outcome, message=f"{outcome.message}; {advice}")
        if not outcome.has_point:
            raise Unsolved.by(outcome)
        plan, profit = problem.leader.plan_in(model), pyo.value(model.profit)
        solution = problem.solution(outcome, "full", plan, get_point(model), profit)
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
        linear = problem.leader.program.is_linear and all(
            m.program.is_linear for m in problem.markets
        )

        def solve(polish: pyomo_solvers.Polish = None) -> Outcome:
            if self.options.solver:
                named = Named(self.options.solver, model, polish)
                return named.solve(until.remaining, **nonlinear.INTERIOR)
            if linear:
                return pyomo_solvers.highs(model, until.remaining, mip_rel_gap=1e-6)
            if kind == "conic":
                return solve_model(model, time_limit=until.remaining)
            return pyomo_solvers.scip(model, until.remaining, polish)

        if kind == "integer" and not linear:
            return outer.branch(model, problem.leader, solve)
        return solve()

    def _from_each_start(self, model: Any, problem: Problem, until: Deadline) -> Iterator[Outcome]:
        """From steps 3 and 4, then from the markets cleared at random schedules."""
        solver = Named(self.options.solver, model) if self.options.solver else ipopt.Bundled(model)
        random = np.random.default_rng(self.options.seed)
        judged = partial(self._judged, model, problem)
        for attempt in progress(range(self.options.starts), "starts"):
            if attempt:
                set_point(model, problem, *self.start(problem, random))
            share = Deadline(until.remaining / (self.options.starts - attempt))
            if self._staged:
                yield nonlinear.in_stages(solver, self.parameters(problem).epsilon, share)
            elif self.technique.kind == "smoothing":
                yield nonlinear.in_turn(solver, nonlinear.LITERAL_SMOOTHING, judged, share)
            else:
                yield nonlinear.in_turn(solver, nonlinear.NONCONVEX, judged, share)

    @property
    def _staged(self) -> bool:
        return self.technique.kind == "smoothing" and not self.options.literal

    def _judged(self, model: Any, problem: Problem, outcome: Outcome) -> Outcome:
        """By what holds at every feasible point, and breaks first at one that only nearly is."""
        if not outcome.has_point:
            return outcome
        # The gap is never negative, so no objective is above what the model's prices pay. A
        # penalty multiplies the smallest breach of that into profit.
        paid, claimed = -model.payment(), model.objective() + model.own_cost() / model.unit
        found = [check.Violation((claimed - paid) / max(10.0, 10 * abs(paid)), "weak duality")]
        if self.technique.residual:
            found.append(self.technique.residual(model, self.parameters(problem)))
        return check.judged(outcome, *found)

    def _band_warnings(self, problem: Problem, solution: Solution) -> tuple[str, ...]:
        if "price_band" not in self.technique.defaults:
            return ()
        # While a gap is open, the model's price can stay in a band that the market's has left.
        horizon, ports, parameters = problem.horizon, problem.leader.ports, self.parameters(problem)
        cleared = horizon.expected(
            market.clear(ports, solution.plan.u[t]).pi[market.balance_rows[ports]]
            for market, t in zip(problem.markets, horizon.period_of)
        )
        prices = np.array([solution.prices, cleared])
        low, high = parameters.price_low, parameters.price_high
        touching = np.minimum(prices - low, high - prices) < 1e-3 * (high - low)
        periods = ", ".join(map(horizon.name, np.flatnonzero(touching.any(axis=(0, 2))).tolist()))
        advice = "so the answer may be wrong; widen the price bands"
        return (f"the price reaches its band in {periods}, {advice}",) if periods else ()

    def start(self, problem: Problem, random: np.random.Generator | None = None) -> Start:
        """Steps 3 and 4: the convex markets' primal and dual, idle or at a random plan.

        Without stages Ipopt must start inside the cones, so it gets a point of the central path.
        """
        leader, horizon, points = problem.leader, problem.horizon, []
        epsilon = {"nonconvex": 1.0, "smoothing": self.options.epsilon}.get(self.technique.kind)
        z = leader.program.start
        if random is not None:
            low, high = leader.ranges.T
            z = leader.nearest(random.uniform(low, high, leader.u.shape) / 2)
        periods = smoothed_periods(problem) if epsilon and not self._staged else []
        for t, u in enumerate(z[leader.u]):
            if epsilon and periods and (point := periods[t].at(u, epsilon**2)):
                points += primal_duals(periods[t], point)
                continue
            for n in range(len(problem.markets))[horizon.within(t)]:
                moved = problem.markets[n].clear(leader.ports, u) if u.any() else None
                if moved and moved.outcome.has_point:
                    points.append(PrimalDual(moved.x, moved.x, moved.pi, moved.y))
                else:
                    points.append(problem.idle_point(n))
        return z, points
