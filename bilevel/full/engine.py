"""The full engine: build a technique's whole model, and hand it to a solver of its class."""

import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.expr import identify_variables

from bilevel.conic.admission import refuse_clashes, refuse_other_kinds
from bilevel.conic.compiler import Compiler, solve_model
from bilevel.conic.convexity import standardised
from bilevel.errors import InputError
from bilevel.full import nonlinear, outer
from bilevel.method import is_built_in
from bilevel.problem.options import Options
from bilevel.problem.problem import PrimalDual, Problem, Solution
from bilevel.reduced.convex_periods import primal_duals, smoothed_periods
from bilevel.runtime.progress import progress
from bilevel.solvers import clarabel, ipopt, pyomo_solvers
from bilevel.solvers.named import Named
from bilevel.solvers.status import Deadline, Outcome, Status, Unsolved
from bilevel.techniques.expansion import Binary
from bilevel.techniques.mccormick import Banded
from bilevel.techniques.model import add_cones, add_shared_dispatch, shared_model
from bilevel.techniques.smoothing import Smoothing
from bilevel.techniques.technique import Technique

Start = tuple[np.ndarray, list[PrimalDual]]  # the leader's variables, and each market's


@dataclass(frozen=True)
class FullEngine:
    technique: Technique
    options: Options

    @property
    def _nonconvex(self) -> bool:
        return not (self.technique.convex or self.technique.integers)

    def build(self, problem: Problem, start: Start) -> Any:
        model, technique = shared_model(problem), self.technique
        if technique.cones:
            quadratic = re.search("gurobi|xpress|cplex", self.options.solver or "")  # no division
            add_cones(model, interior=self._nonconvex and not quadratic)
        if technique.shared_dispatch:
            add_shared_dispatch(model)
        set_point(model, problem, *start)
        if is_built_in(technique):
            technique.build(model)
        else:
            self._build_own(model)
        model.profit = pyo.Expression(expr=model.unit * model.objective.expr)
        return model

    def _build_own(self, model: Any) -> None:
        given = {k: x for k, x in vars(model).items() if not k.startswith("_")} | {"profit": None}
        known = ComponentSet(model.component_data_objects(pyo.Constraint))
        returned = self.technique.build(model)  # type: ignore[func-returns-value]
        try:
            if returned is not None:
                raise InputError("build returns something; add a penalty to model.objective.expr")
            refuse_clashes(model, given)
            refuse_other_kinds(model, model.objective)
            for variable in model.component_data_objects(pyo.Var):
                if variable.is_integer() and not (variable.fixed or self.technique.integers):
                    raise InputError(f"{variable.name} is discrete; say integers = True")
                variable.set_value(variable.value or 0.0, skip_validation=True)
            if not self.technique.cones:
                _refuse_free_tails(model, known)
            if not self._nonconvex:
                _refuse_nonconvex(model, known)
        except InputError as error:
            raise InputError(f"{type(self.technique).__name__}: {error}") from None

    def solve(self, problem: Problem, start: Start, until: Deadline) -> Solution:
        model = self.build(problem, start)
        outcome = nonlinear.judged(self.technique, model, self._run(model, problem, until))
        if outcome.status is Status.INFEASIBLE and isinstance(self.technique, Binary):
            advice = "the assets' limits may miss the grid of sizes, so try other steps"
            outcome = replace(outcome, message=f"{outcome.message}; {advice}")
        if not outcome.has_point:
            raise Unsolved.by(outcome)
        plan, profit = problem.leader.plan_in(model), pyo.value(model.profit)
        solution = problem.solution(outcome, "full", plan, get_point(model), profit)
        rough = (outcome.message,) if outcome.message == clarabel.ROUGH else ()
        return replace(solution, warnings=rough + self._band_warnings(model, problem, solution))

    def _run(self, model: Any, problem: Problem, until: Deadline) -> Outcome:
        size = model.nvariables()
        if size > 10_000 or self.technique.integers:  # these solvers block in silence
            limit = f"{until.remaining:.0f} s left" if until.remaining < 1e7 else "no time limit"
            print(f"Solving a full model of {size:,} variables; {limit}", file=sys.stderr)
        if self._nonconvex:
            return nonlinear.best_of(model, self._from_each_start(model, problem, until))
        linear = problem.leader.program.is_linear and all(
            m.program.is_linear for m in problem.markets
        )
        linear = linear and (is_built_in(self.technique) or Compiler(model).program.is_linear)

        def solve(polish: pyomo_solvers.Polish = None) -> Outcome:
            if self.options.solver:
                named = Named(self.options.solver, model, polish)
                return named.solve(until.remaining, **nonlinear.INTERIOR)
            if linear:
                return pyomo_solvers.highs(model, until.remaining, mip_rel_gap=1e-6)
            if not self.technique.integers:
                return solve_model(model, time_limit=until.remaining)
            return pyomo_solvers.scip(model, until.remaining, polish)

        if self.technique.integers and not linear:
            return outer.branch(model, problem.leader, solve, isinstance(self.technique, Binary))
        return solve()

    def _from_each_start(self, model: Any, problem: Problem, until: Deadline) -> Iterator[Outcome]:
        """The outcome from steps 3 and 4, and then from each random schedule."""
        solver = Named(self.options.solver, model) if self.options.solver else ipopt.Bundled(model)
        random = np.random.default_rng(self.options.seed)
        for attempt in progress(range(self.options.starts), "starts"):
            if attempt:
                set_point(model, problem, *self.start(problem, random))
            share = Deadline(until.remaining / (self.options.starts - attempt))
            yield nonlinear.solve(solver, self.technique, share)

    def _band_warnings(self, model: Any, problem: Problem, solution: Solution) -> tuple[str, ...]:
        if not isinstance(self.technique, Banded):
            return ()
        # While a gap is open, the model's price can stay in a band that the market's has left.
        horizon, ports = problem.horizon, problem.leader.ports
        cleared = horizon.expected(
            market.clear(ports, solution.plan.u[t]).pi[market.balance_rows[ports]]
            for market, t in zip(problem.markets, horizon.period_of)
        )
        prices = np.array([solution.prices, cleared]) / model.unit
        low, high = self.technique.bands(model)
        touching = np.minimum(prices - low, high - prices) < 1e-3 * (high - low)
        periods = ", ".join(map(horizon.name, np.flatnonzero(touching.any(axis=(0, 2))).tolist()))
        advice = "so the answer may be wrong; widen the price bands"
        return (f"the price reaches its band in {periods}, {advice}",) if periods else ()

    def start(self, problem: Problem, random: np.random.Generator | None = None) -> Start:
        """Steps 3 and 4: the convex markets' primal and dual, idle or at a random plan.

        Without stages Ipopt must start inside the cones, so it gets a point of the central path.
        """
        leader, horizon, points = problem.leader, problem.horizon, []
        epsilon = 1.0 if self._nonconvex else None
        if isinstance(self.technique, Smoothing):
            epsilon = self.technique.epsilon if self.technique.literal else None
        z = leader.program.start
        if random is not None:
            low, high = leader.ranges.T
            z = leader.nearest(random.uniform(low, high, leader.u.shape) / 2)
        periods = smoothed_periods(problem) if epsilon else []
        for t, u in enumerate(z[leader.u]):
            if epsilon and (point := periods[t].at(u, epsilon**2)):
                points += primal_duals(periods[t], point)
                continue
            for n in range(len(problem.markets))[horizon.within(t)]:
                moved = problem.markets[n].clear(leader.ports, u) if u.any() else None
                if moved and moved.outcome.has_point:
                    points.append(PrimalDual(moved.x, moved.x, moved.pi, moved.y))
                else:
                    points.append(problem.idle_point(n))
        return z, points


def _refuse_free_tails(model: Any, known: ComponentSet) -> None:
    """An equation for plain pairs would leave a solver to wander in the cones' other entries."""
    added = (x for x in model.component_data_objects(pyo.Constraint) if x not in known)
    used = ComponentSet(variable for each in added for variable in identify_variables(each.expr))
    if any(variable not in used for _, y in model.pairs for variable in y[1:]):
        raise InputError(
            "with cones = False, its constraints must hold every entry of a cone's pair, and not "
            "just the first; write them so, or use the dc market, whose pairs are plain"
        )


def _refuse_nonconvex(model: Any, known: ComponentSet) -> None:
    try:
        standardised(model, known=known)
    except InputError as error:
        raise InputError(f"{error}; or drop convex = True") from None
    try:
        convex = Compiler(model).program.H.min(initial=0.0) >= 0
    except ValueError:
        convex = False
    if not convex:
        mend = "penalise a new variable that a constraint bounds, or drop convex = True"
        raise InputError(f"the objective may lose only linear terms and squares; {mend}")


def set_point(model: Any, problem: Problem, z: np.ndarray, points: list[PrimalDual]) -> None:
    """Put the leader's variables and each market's primal-dual point into the model."""

    def assign(variables: Any, values: np.ndarray) -> None:
        for variable, value in zip(variables.values(), values.tolist()):
            variable.set_value(value, skip_validation=True)

    problem.leader.load(z, model)
    for block, market, hour in zip(model.market.values(), problem.markets, points):
        assign(block.x, hour.x)
        assign(block.w, hour.w[market.program.H != 0])
        assign(block.s, market.program.cones.G @ hour.x + market.program.cones.h)
        assign(block.pi, hour.pi / model.unit)
        assign(block.y, hour.y / model.unit)


def get_point(model: Any) -> list[PrimalDual]:
    hours = []
    for block in model.market.values():
        x, pi, y = (
            np.array([v.value for v in var.values()]) for var in (block.x, block.pi, block.y)
        )
        w = np.array([block.w[j].value if j in block.w else 0.0 for j in block.x])
        hours.append(PrimalDual(x, w, pi * model.unit, y * model.unit))
    return hours
