"""The DC market: active power alone, flat voltages and no losses."""

from typing import Any

from bilevel.markets.formulation import Formulation


class Dc(Formulation):
    def build(self, model: Any) -> dict:
        """F = −β·δ, where −β = x/(r² + x²)."""
        lines = model.lines.items()
        return {e: (-line.b * model.delta[e], line.b * model.delta[e]) for e, line in lines}
