"""Binary and unary expansions, (4.18)–(4.37): on a grid of sizes, π·u is linear in binaries."""

from functools import partial
from typing import Any

import pyomo.environ as pyo

from bilevel.leaders.leader import add_binaries
from bilevel.techniques.mccormick import PRICE_BANDS
from bilevel.techniques.model import Parameters, Technique, add_cones

DRAW, SUPPLY = 1, -1


def expansion(model: Any, parameters: Parameters, *, unary: bool, penalised: bool) -> None:
    add_cones(model)
    if unary:
        weights, top = list(range(1, parameters.steps)), parameters.steps - 1
    else:
        weights = [2**bit for bit in range((parameters.steps - 1).bit_length())]
        top = sum(weights)
    step, bids, ways = [rating / top for rating in model.rating], list(model.u), [DRAW, SUPPLY]
    low = {key: parameters.price_low[key] / model.unit for key in bids}
    high = {key: parameters.price_high[key] / model.unit for key in bids}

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

    @model.Constraint(bids if unary else [])
    def one_digit(m: Any, t: int, k: int) -> Any:  # (4.33)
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
    model.allowed_gap = pyo.Var(bounds=(0, None if penalised else 0), initialize=0)
    model.strong_duality = pyo.Constraint(expr=gap <= model.allowed_gap)  # (4.21)
    if penalised:
        model.objective.expr -= parameters.penalty * model.allowed_gap  # (4.30)


TECHNIQUES = {
    name: Technique(
        partial(expansion, unary="UE" in name, penalised="PF" in name),
        "integer",
        {"steps": 32, **PRICE_BANDS} | ({"penalty": 100.0} if "PF" in name else {}),
    )
    for name in ("BE-SD", "BE-PF", "UE-SD", "UE-PF")
}
