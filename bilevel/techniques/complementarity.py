"""Complementary slackness, pair by pair or summed, exact or relaxed: (4.12)–(4.15)."""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from bilevel.techniques.model import by_pair, inner, products, vanishes
from bilevel.techniques.technique import Technique


@dataclass(frozen=True)
class Complementarity(Technique):
    """CS: sᵀy = 0 for each pair."""

    literal: bool = False

    def build(self, model: Any) -> None:
        model.complementary = by_pair(model, lambda s, y: vanishes(inner(s, y), self.literal))


@dataclass(frozen=True)
class Relaxed(Technique):
    """CS-R: sᵀy ≤ ε for each pair."""

    epsilon: float = 0.01

    def build(self, model: Any) -> None:
        allowed = self.epsilon / model.unit
        model.complementary = by_pair(model, lambda s, y: inner(s, y) <= allowed)


class Summed(Complementarity):
    """CS-A: Σ sᵀy = 0."""

    def build(self, model: Any) -> None:
        model.complementary = pyo.Constraint(expr=vanishes(products(model), self.literal))


class RelaxedSum(Relaxed):
    """CS-AR: Σ sᵀy ≤ ε·|ξ|."""

    def build(self, model: Any) -> None:
        allowed = len(model.pairs) * self.epsilon / model.unit
        model.complementary = pyo.Constraint(expr=products(model) <= allowed)
