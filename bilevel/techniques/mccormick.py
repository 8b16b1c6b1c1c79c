"""Strong duality with each payment π·u relaxed to its McCormick envelope, (4.5)–(4.9)."""

from typing import Any

import pyomo.environ as pyo

from bilevel.techniques.model import Parameters, Technique, add_cones

PRICE_BANDS = {"price_band": 10.0, "reactive_price_band": 3.0}


def mccormick(model: Any, parameters: Parameters) -> None:
    add_cones(model)
    model.paid = pyo.Var(model.periods, model.ports, initialize=0)
    model.strong_duality = pyo.Constraint(
        expr=-model.convexified <= sum(model.hours[t] * model.paid[t, k] for t, k in model.u)
    )

    @model.Constraint(model.periods, model.ports, [1, -1], [1, -1])
    def envelope(m: Any, t: int, k: int, power_side: int, price_side: int) -> Any:
        """(u − u₀)(π − π₀) has a known sign at each corner (u₀, π₀) of the box."""
        power = power_side * m.rating[k]
        price = (parameters.price_high if price_side > 0 else parameters.price_low)[t, k] / m.unit
        product = m.paid[t, k] - power * m.price[t, k] - price * m.u[t, k] + power * price
        return power_side * price_side * product >= 0


TECHNIQUES = {"MC": Technique(mccormick, "conic", PRICE_BANDS)}
