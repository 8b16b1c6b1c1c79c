"""Binary and unary expansions, (4.18)–(4.37): on a grid of sizes, π·u is linear in binaries."""

from functools import partial
from typing import Any

import pyomo.environ as pyo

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
    step, bids, ways = model.power / top, list(model.u), [DRAW, SUPPLY]
    low = {key: parameters.price_low[key] / model.unit for key in bids}
    high = {key: parameters.price_high[key] / model.unit for key in bids}

    model.draws = pyo.Var(bids, domain=pyo.Binary, initialize=0)
    model.digit = pyo.Var(bids, weights, domain=pyo.Binary, initialize=0)
    model.digit_price = pyo.Var(bids, weights, initialize=0)  # digit·π
    model.paid = pyo.Var(bids, ways, initialize=0)  # size·π, in the direction in use
    model.reactive_size = pyo.Var(model.hours, ways, bounds=(0, model.power), initialize=0)

    def size(t: int, k: int, way: int) -> Any:
        active = model.charge if way == DRAW else model.discharge
        return model.reactive_size[t, way] if k else active[t]

    def in_use(t: int, k: int, way: int) -> Any:
        return model.draws[t, k] if way == DRAW else 1 - model.draws[t, k]

    @model.Constraint(bids, ways)
    def one_direction(m: Any, t: int, k: int, way: int) -> Any:  # (1.4)–(1.5), (4.18)–(4.19)
        return size(t, k, way) <= m.power * in_use(t, k, way)

    @model.Constraint([t for t, k in bids if k])
    def net_reactive_power(m: Any, t: int) -> Any:  # (4.20)
        return m.u[t, 1] == size(t, 1, DRAW) - size(t, 1, SUPPLY)

    @model.Constraint(bids if unary else [])
    def one_digit(m: Any, t: int, k: int) -> Any:  # (4.33)
        return sum(m.digit[t, k, w] for w in weights) <= 1

    @model.Constraint(bids)
    def on_grid(m: Any, t: int, k: int) -> Any:  # (4.22)–(4.24), (4.31)–(4.34)
        level = sum(w * m.digit[t, k, w] for w in weights)
        return sum(size(t, k, way) for way in ways) == step * level

    @model.Constraint(bids)
    def paid_on_grid(m: Any, t: int, k: int) -> Any:  # (4.25), (4.35)
        level = sum(w * m.digit_price[t, k, w] for w in weights)
        return sum(m.paid[t, k, way] for way in ways) == step * level

    @model.Constraint(bids, ways, [1, -1])
    def paid_one_way(m: Any, t: int, k: int, way: int, side: int) -> Any:  # (4.26)–(4.27)
        most = max(0.0, high[t, k] if side > 0 else -low[t, k])  # the bounds must admit zero
        return side * m.paid[t, k, way] <= most * m.power * in_use(t, k, way)

    @model.Constraint(bids, weights, [0, 1], [1, -1])
    def product(m: Any, t: int, k: int, w: int, on: int, side: int) -> Any:  # (4.28)–(4.29)
        """digit·π and (1 − digit)·π each stay within the band times their own factor."""
        factor = m.digit[t, k, w] if on else 1 - m.digit[t, k, w]
        value = m.digit_price[t, k, w] if on else m.price[t, k] - m.digit_price[t, k, w]
        return side * value <= side * (high if side > 0 else low)[t, k] * factor

    gap = -model.convexified - sum(way * model.paid[key, way] for key in bids for way in ways)
    # On the grid the gap is never negative. Saying so keeps the relaxations' bounds finite.
    model.allowed_gap = pyo.Var(bounds=(0, None if penalised else 0), initialize=0)
    model.strong_duality = pyo.Constraint(expr=gap <= model.allowed_gap)  # (4.21)
    if penalised:
        model.objective.expr = model.convexified - parameters.penalty * model.allowed_gap  # (4.30)


TECHNIQUES = {
    name: Technique(
        partial(expansion, unary="UE" in name, penalised="PF" in name),
        "integer",
        {"steps": 32, **PRICE_BANDS} | ({"penalty": 100.0} if "PF" in name else {}),
    )
    for name in ("BE-SD", "BE-PF", "UE-SD", "UE-PF")
}
