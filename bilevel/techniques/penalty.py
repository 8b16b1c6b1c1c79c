"""Penalty factors on the duality gap (4.16), or on complementary slackness (4.17)."""

from dataclasses import dataclass
from typing import Any

from bilevel.techniques.model import products
from bilevel.techniques.technique import Technique


@dataclass(frozen=True)
class PenalisedGap(Technique):
    """PF-SD: the objective loses ρ·(Ωp − Ωd)."""

    penalty: float = 100.0
    shared_dispatch = False

    def build(self, model: Any) -> None:
        model.objective.expr -= self.penalty * model.gap


@dataclass(frozen=True)
class PenalisedProducts(Technique):
    """PF-CS: the objective loses ρ·Σ sᵀy."""

    penalty: float = 10.0

    def build(self, model: Any) -> None:
        model.objective.expr -= self.penalty * products(model)
