"""Strong duality as a constraint: exact (4.3), or relaxed (4.4)."""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from bilevel.techniques.model import vanishes
from bilevel.techniques.technique import Technique


@dataclass(frozen=True)
class StrongDuality(Technique):
    """SD: Ωp = Ωd."""

    literal: bool = False
    shared_dispatch = False

    def build(self, model: Any) -> None:
        model.strong_duality = pyo.Constraint(expr=vanishes(model.gap, self.literal))


@dataclass(frozen=True)
class RelaxedDuality(Technique):
    """SD-R: Ωp − Ωd ≤ ε."""

    epsilon: float = 10.0
    shared_dispatch = False

    def build(self, model: Any) -> None:
        model.strong_duality = pyo.Constraint(expr=model.gap <= self.epsilon / model.unit)
