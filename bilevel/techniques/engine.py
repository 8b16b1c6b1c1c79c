"""The full engine: build a technique's whole model, and hand it to a solver of its class."""

import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel.conic import solve_model
from bilevel.problem import PrimalDual, Problem, Solution
from bilevel.progress import Stopwatch, progress
from bilevel.reduced.engine import primal_dual, smoothed_hours
from bilevel.solvers import clarabel, ipopt, pyomo_solvers
from bilevel.solvers.status import Deadline, Outcome, Unsolved
from bilevel.storage import schedule_of
from bilevel.techniques import outer
from bilevel.techniques.model import Parameters, Technique, get_point, set_point, shared_model

_INTERIOR = {"bound_relax_factor": 0.0}  # the dual cones divide by their heads
_CAREFUL = _INTERIOR | {"mumps_pivtol": 1e-2}
_WARM = {
    "mu_init": 1e-4,
    "bound_push": 1e-8,
    "bound_frac": 1e-8,
    "bound_mult_init_method": "mu-based",
}
# Tried in turn until one converges. Each may use half of the time that is left, and the last all.
IPOPT_SETTINGS: dict[str, list[dict[str, Any]]] = {
    "nonconvex": [_INTERIOR | _WARM, _CAREFUL | {"mu_strategy": "adaptive"}, _CAREFUL | _WARM],
    "smoothing": [{"mu_init": 10.0}],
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
            start = self.starting_point(problem)
        with watch.step("single_level"):
            model = self.build(problem, caps)
            set_point(model, problem, *start)
            outcome = self._run(model, problem, until)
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
        if self.technique.kind == "conic":
            return solve_model(model, time_limit=until.remaining)
        outer.add_first_planes(model)
        outer.add_box(model)
        outcome = pyomo_solvers.scip(model, until.remaining)
        if outcome.has_point:
            outer.settle(model)
        return outcome

    def _ipopt(self, model: Any, problem: Problem, until: Deadline) -> Outcome:
        """From steps 3 and 4, then from the markets cleared at random schedules."""
        nlp, random = ipopt.Nlp(model), np.random.default_rng(self.seed)
        points: list[ipopt.Point] = []
        for attempt in progress(range(self.starts), "Ipopt's starts"):
            if attempt:
                set_point(model, problem, *self.starting_point(problem, random))
            start, choices = nlp.values(), IPOPT_SETTINGS[self.technique.kind]
            share = Deadline(until.remaining / (self.starts - attempt))
            for settings in choices:
                seconds = share.remaining / (1 if settings is choices[-1] else 2)
                points.append(ipopt.Ipopt(nlp, max_wall_time=seconds, **settings).solve(start))
                if points[-1].outcome.has_point:
                    break
        best = min(
            (p for p in points if p.outcome.has_point), key=lambda p: p.cost, default=points[-1]
        )
        nlp.load(best.x)
        return replace(best.outcome, iterations=sum(p.outcome.iterations or 0 for p in points))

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

        Ipopt starts inside the cones, so for it they are solved only as far as the central path.
        """
        bidder, hours = problem.bidder, []
        mu = {"nonconvex": 1.0, "smoothing": self.parameters.epsilon**2}.get(self.technique.kind)
        u = np.zeros((bidder.hours, bidder.bids))
        if random is not None:
            u = random.uniform(-0.5, 0.5, u.shape) * min(bidder.power, bidder.energy)
        for t, hour in enumerate(smoothed_hours(problem)):
            if mu and (point := hour.at(u[t], mu)):
                hours.append(primal_dual(hour, point))
            else:
                u[t] = 0.0
                hours.append(problem.idle_point(t))
        return u, hours
