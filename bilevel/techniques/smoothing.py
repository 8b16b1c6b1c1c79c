"""Smoothing, (4.38)–(4.44): one equation replaces a pair's two cones and its complementarity."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pyomo.environ as pyo

from bilevel.techniques.model import Parameters, Technique, add_shared_dispatch, inner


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
    return [left + right - root for left, right, root in zip(s, y, spectral(pyo.sqrt, head, tail))]


def smoothing(model: Any, parameters: Parameters, *, equation: Callable) -> None:
    add_shared_dispatch(model)
    epsilon = parameters.epsilon / math.sqrt(model.unit)  # s ∘ y = ε² is an amount of money
    residuals = [each for s, y in model.pairs for each in equation(s, y, epsilon)]

    @model.Constraint(range(len(residuals)))
    def smoothed(_: Any, k: int) -> Any:
        return residuals[k] == 0


TECHNIQUES = {
    "SM1": Technique(partial(smoothing, equation=chks), "smoothing", {"epsilon": 1e-3}),
    "SM2": Technique(partial(smoothing, equation=kanzow), "smoothing", {"epsilon": 1e-3}),
}
