"""Smoothing, (4.38)–(4.44): one equation replaces a pair's two cones and its complementarity."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any

import pyomo.environ as pyo

from bilevel.conic.labels import rows_of
from bilevel.solvers.check import Violation
from bilevel.techniques.model import inner
from bilevel.techniques.technique import Technique


def spectral(function: Callable, head: Any, tail: Sequence) -> list:
    """f(ψ₁)·u₁ + f(ψ₂)·u₂, for the spectral values ψ and vectors u of (head, tail)."""
    if not tail:
        return [function(head)]
    norm = pyo.sqrt(inner(tail, tail) + 1e-30)  # u is arbitrary where the tail is zero
    low, high = function(head - norm), function(head + norm)
    return [(high + low) / 2, *((high - low) / 2 * each / norm for each in tail)]


def chks(s: Sequence, y: Sequence, epsilon: float) -> list:
    """SM1, by Chen, Harker, Kanzow and Smale: s = ε·F((s − y)/ε)."""
    head, *tail = (left - right for left, right in zip(s, y))
    smoothed = spectral(lambda psi: (pyo.sqrt(psi**2 + 4 * epsilon**2) + psi) / 2, head, tail)
    return [left - right for left, right in zip(s, smoothed)]


def kanzow(s: Sequence, y: Sequence, epsilon: float) -> list:
    """SM2, by Kanzow: s + y = √(s² + y² + 2ε²)."""
    head = inner(s, s) + inner(y, y) + 2 * epsilon**2
    tail = [2 * (s[0] * left + y[0] * right) for left, right in zip(s[1:], y[1:])]
    return [left + right - root for left, right, root in zip(s, y, spectral(_root, head, tail))]


def _root(psi: Any) -> Any:
    """A square root that takes a number just below zero, as rounding leaves it, for zero."""
    return math.sqrt(max(psi, 0.0)) if isinstance(psi, float) else pyo.sqrt(psi)


@dataclass(frozen=True)
class Smoothing(Technique):
    """A smoothing equation. Both hold just where s ∘ y = ε²e inside the cones."""

    epsilon: float = 1e-3
    literal: bool = False  # the equation as the paper prints it, in place of polynomials
    cones = False
    equation = staticmethod(chks)

    def build(self, model: Any) -> None:
        # s ∘ y is an amount of money. The stages of a solve lower this parameter to its value here.
        model.mu = pyo.Param(initialize=self.epsilon**2 / model.unit, mutable=True)
        if not self.literal:
            return add_polynomials(model)
        rows, epsilon = {}, math.sqrt(model.mu.value)
        for label, (s, y) in zip(model.pair_labels, model.pairs):
            for entry, left in enumerate(self.equation(s, y, epsilon)):
                rows[(*label, entry) if s[1:] else label] = left == 0
        model.smoothed = rows_of(rows)

    def violation(self, model: Any) -> Violation:
        """The violation of the paper's own equation, which the polynomials stand for."""
        epsilon, worst = self.epsilon / math.sqrt(model.unit), 0.0
        for pair, each in product(model.pairs, [self.equation] if self.literal else [chks, kanzow]):
            s, y = map(_values, pair)
            worst = max(worst, *(abs(left) / max(1.0, s[0], y[0]) for left in each(s, y, epsilon)))
        return Violation(worst, "a smoothing equation")


class Chks(Smoothing):
    """SM1."""


class Kanzow(Smoothing):
    """SM2."""

    equation = staticmethod(kanzow)


def add_polynomials(model: Any) -> None:
    """s ∘ y = μe, which both equations say, without the square roots that bend too sharply.

    For a cone it is solved for y: y = ratio·(s₀, −s̄), with ratio·(s₀² − ‖s̄‖²) = μ. Bounds on those
    two factors keep Ipopt's iterates from settling outside the cone.
    """
    cones = [k for k, (s, _) in enumerate(model.pairs) if len(s) > 1]
    model._ratio, model._room = (pyo.Var(cones, bounds=(0, None), initialize=1) for _ in range(2))
    model._hyperbolas = rows = pyo.ConstraintList()
    for k, (s, y) in enumerate(model.pairs):
        for head in [s[0]] if s[1:] else [s[0], y[0]]:
            head.setlb(max(head.lb or 0, 0))
        if not s[1:]:
            rows.add(s[0] * y[0] == model.mu)
            continue
        rows.add(model._room[k] == s[0] ** 2 - inner(s[1:], s[1:]))
        rows.add(model._room[k] * model._ratio[k] == model.mu)
        for n in range(len(s)):
            rows.add(y[n] == (-1 if n else 1) * model._ratio[k] * s[n])


@contextmanager
def as_polynomials(model: Any) -> Iterator[None]:
    """For a while, a model that has the paper's equations holds the polynomials in their place."""
    mu, bounds = model.mu.value, [(x[0], x[0].lower) for pair in model.pairs for x in pair]
    model.smoothed.deactivate()
    add_polynomials(model)
    try:
        yield
    finally:
        for part in (model._hyperbolas, model._ratio, model._room):
            model.del_component(part)
        for head, least in bounds:
            head.setlb(least)
        model.mu = mu
        model.smoothed.activate()


def move_onto_hyperbolas(model: Any) -> None:
    """Keep each pair's s − y, and make s ∘ y what `model.mu` asks. Both end inside their cones."""
    for k, (s, y) in enumerate(model.pairs):
        if any(variable.fixed for variable in (*s, *y)):
            continue
        excess = chks(_values(s), _values(y), math.sqrt(model.mu.value))
        for variable, each in zip([*s, *y], 2 * excess):
            variable.set_value(variable.value - each, skip_validation=True)
        if k in model._ratio:
            model._ratio[k] = y[0].value / s[0].value
            model._room[k] = model.mu.value / model._ratio[k].value


def _values(member: Sequence) -> list[float]:
    return [float(each.value) for each in member]
