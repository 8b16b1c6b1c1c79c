"""How Ipopt, bundled or named, is led to a solution of a nonconvex single-level model."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import pyomo.environ as pyo

from bilevel.runtime.progress import progress
from bilevel.solvers import check
from bilevel.solvers.status import Deadline, Outcome, Status
from bilevel.techniques.smoothing import Smoothing, move_onto_hyperbolas
from bilevel.techniques.technique import Technique

Settings = dict[str, Any]

# Or a large penalty is paid for crossing a cone's edge.
INTERIOR: Settings = {"bound_relax_factor": 0.0}
_CAREFUL = INTERIOR | {"mumps_pivtol": 1e-2}
_CLOSE: Settings = {
    "mu_init": 1e-4,
    "bound_push": 1e-8,
    "bound_frac": 1e-8,
    "bound_mult_init_method": "mu-based",
}
# Tried in turn until one converges. Each may use half of the time that is left, and the last all.
NONCONVEX = [INTERIOR | _CLOSE, _CAREFUL | {"mu_strategy": "adaptive"}, _CAREFUL | _CLOSE]
LITERAL_SMOOTHING = [{"mu_init": 10.0}]
RETRIES = 3
EPSILONS = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)


class Solver(Protocol):
    """A solver that starts from the values that its model holds, and leaves its point there."""

    model: Any
    is_ipopt: bool

    def solve(self, seconds: float, warm: bool = False, **settings: Any) -> Outcome: ...


def solve(solver: Solver, technique: Technique, until: Deadline) -> Outcome:
    """Solve a technique's model from the values that it holds."""
    judge = partial(judged, technique, solver.model)
    if not isinstance(technique, Smoothing):
        return in_turn(solver, NONCONVEX, judge, until)
    if technique.literal:
        return in_turn(solver, LITERAL_SMOOTHING, judge, until)
    return in_stages(solver, technique.epsilon, until)


def judged(technique: Technique, model: Any, outcome: Outcome) -> Outcome:
    """By what holds at every feasible point, and breaks first at one that only nearly is."""
    if not outcome.has_point:
        return outcome
    # The gap is never negative, so no objective is above what the model's prices pay. A penalty
    # multiplies the smallest breach of that into profit.
    paid, claimed = -model.payment(), (model.profit() + model.own_cost()) / model.unit
    duality = check.Violation((claimed - paid) / max(10.0, 10 * abs(paid)), "weak duality")
    return check.judged(outcome, duality, technique.violation(model))


def in_turn(
    solver: Solver, choices: list[Settings], judged: Callable[[Outcome], Outcome], until: Deadline
) -> Outcome:
    """Try each choice of settings from the same start, until one converges and passes the check."""
    start, choices = snapshot(solver.model), choices if solver.is_ipopt else choices[:1]

    def tries() -> Iterable[Outcome]:
        for settings in choices:
            start()
            seconds = until.remaining / (1 if settings is choices[-1] else 2)
            outcome = judged(solver.solve(seconds, **settings))
            yield outcome
            if outcome.status is Status.SOLVED:
                return

    return best_of(solver.model, tries())


def in_stages(solver: Solver, last: float, until: Deadline) -> Outcome:
    """Lower ε, the model's parameter, and start each stage where the one before it ended.

    A stage that fails is tried again from there, by way of an ε in between.
    """
    model, iterations, retries = solver.model, 0, RETRIES
    waiting = [last, *(each for each in reversed(EPSILONS) if each > 1.5 * last)]
    reached, start, warm = None, None, False
    for _ in progress(range(len(waiting) + 2 * RETRIES), "lowering ε"):
        epsilon = waiting[-1]
        model.mu = mu = epsilon**2 / model.unit
        if not reached:
            move_onto_hyperbolas(model)
        # Ipopt's usual tolerance is larger than the products themselves.
        settings = INTERIOR | {"mu_init": mu, "constr_viol_tol": max(mu / 100, 1e-11)}
        if reached and not warm:
            settings = _CLOSE | _CAREFUL | settings
        outcome = solver.solve(until.remaining, warm=warm, **settings)
        iterations += outcome.iterations or 0
        if warm := outcome.status is Status.SOLVED:
            reached, start = waiting.pop(), snapshot(model)
            if not waiting:
                break
        elif reached and start and retries and not until.passed:
            start()
            waiting.append((reached * epsilon) ** 0.5)
            retries -= 1
        else:
            message = f"{outcome.message}, at epsilon = {epsilon:g}"
            outcome = replace(outcome, message=message, has_point=False)
            break
    return replace(outcome, iterations=iterations or outcome.iterations)


def best_of(model: Any, tries: Iterable[Outcome]) -> Outcome:
    """Leave the best point in the model. One that converged goes before one that did not."""
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    outcomes, kept = [], []
    for outcome in tries:
        outcomes.append(outcome)
        if outcome.has_point:
            merit = outcome.status is Status.SOLVED, -objective.sense * objective()
            kept.append((merit, outcome, snapshot(model)))
    if kept:
        _, outcome, restore = max(kept, key=lambda each: each[0])
        restore()
    return replace(outcome, iterations=sum(each.iterations or 0 for each in outcomes) or None)


def snapshot(model: Any) -> Callable[[], None]:
    values = [(variable, variable.value) for variable in model.component_data_objects(pyo.Var)]

    def restore() -> None:
        for variable, value in values:
            variable.set_value(value, skip_validation=True)

    return restore
