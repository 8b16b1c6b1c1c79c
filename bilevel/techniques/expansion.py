"""Binary and unary expansions, (4.18)–(4.37): on a grid of sizes, π·u is linear in binaries."""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from bilevel.leaders.leader import add_binaries
from bilevel.techniques.mccormick import Banded

DRAW, SUPPLY = 1, -1


@dataclass(frozen=True)
class Binary(Banded):
    """BE-SD: a size is any sum of powers of two, and the gap is zero."""

    steps: int = 32
    integers = True

    def build(self, model: Any) -> None:
        weights = [2**bit for bit in range((self.steps - 1).bit_length())]
        expand(model, weights, *self.bands(model), one_digit=False)


class Unary(Binary):
    """UE-SD: each size has a binary of its own."""

    def build(self, model: Any) -> None:
        expand(model, list(range(1, self.steps)), *self.bands(model), one_digit=True)


@dataclass(frozen=True)
class PenalisedBinary(Binary):
    """BE-PF: the gap is allowed, at a price (4.30)."""

    penalty: float = 100.0

    def build(self, model: Any) -> None:
        super().build(model)
        model.allowed_gap.setub(None)
        model.objective.expr -= self.penalty * model.allowed_gap


class PenalisedUnary(PenalisedBinary, Unary):
    """UE-PF."""


def expand(model: Any, weights: list[int], low: Any, high: Any, one_digit: bool) -> None:
    top = max(weights) if one_digit else sum(weights)
    step, bids, ways = [rating / top for rating in model.rating], list(model.u), [DRAW, SUPPLY]

    model.step, model.weights, model.top = step, weights, top
    model.draws = pyo.Var(bids, domain=pyo.Binary, initialize=0)
    model.digit = pyo.Var(bids, weights, domain=pyo.Binary, initialize=0)
    model.digit_price = pyo.Var(bids, weights, initialize=0)  # digit·π
    model.paid = pyo.Var(bids, ways, initialize=0)  # size·π, in the direction in use
    model.size = pyo.Var(bids, ways, bounds=(0, None), initialize=0)
    add_binaries(model)

    def in_use(t: int, k: int, way: int) -> Any:
        return model.draws[t, k] if way == DRAW else 1 - model.draws[t, k]

    @model.Constraint(bids, ways)
    def one_direction(m: Any, t: int, k: int, way: int) -> Any:  # (4.18)–(4.19)
        return m.size[t, k, way] <= m.rating[k] * in_use(t, k, way)

    @model.Constraint(bids)
    def net_power(m: Any, t: int, k: int) -> Any:  # (4.20)
        return m.u[t, k] == m.size[t, k, DRAW] - m.size[t, k, SUPPLY]

    @model.Constraint(bids if one_digit else [])
    def at_most_one(m: Any, t: int, k: int) -> Any:  # (4.33)
        return sum(m.digit[t, k, w] for w in weights) <= 1

    @model.Constraint(bids)
    def on_grid(m: Any, t: int, k: int) -> Any:  # (4.22)–(4.24), (4.31)–(4.34)
        level = sum(w * m.digit[t, k, w] for w in weights)
        return sum(m.size[t, k, way] for way in ways) == step[k] * level

    @model.Constraint(bids)
    def paid_on_grid(m: Any, t: int, k: int) -> Any:  # (4.25), (4.35)
        level = sum(w * m.digit_price[t, k, w] for w in weights)
        return sum(m.paid[t, k, way] for way in ways) == step[k] * level

    @model.Constraint(bids, ways, [1, -1])
    def paid_one_way(m: Any, t: int, k: int, way: int, side: int) -> Any:  # (4.26)–(4.27)
        most = max(0.0, high[t, k] if side > 0 else -low[t, k])  # the bounds must admit zero
        return side * m.paid[t, k, way] <= most * m.rating[k] * in_use(t, k, way)

    @model.Constraint(bids, weights, [0, 1], [1, -1])
    def product(m: Any, t: int, k: int, w: int, on: int, side: int) -> Any:  # (4.28)–(4.29)
        """digit·π and (1 − digit)·π each stay within the band times their own factor."""
        factor = m.digit[t, k, w] if on else 1 - m.digit[t, k, w]
        value = m.digit_price[t, k, w] if on else m.price[t, k] - m.digit_price[t, k, w]
        return side * value <= side * (high if side > 0 else low)[t, k] * factor

    payment = sum(model.hours[t] * way * model.paid[t, k, way] for t, k, way in model.paid)
    gap = -model.convexified - payment
    # On the grid the gap is never negative. Saying so keeps the relaxations' bounds finite.
    model.allowed_gap = pyo.Var(bounds=(0, 0), initialize=0)
    model.strong_duality = pyo.Constraint(expr=gap <= model.allowed_gap)  # (4.21)
