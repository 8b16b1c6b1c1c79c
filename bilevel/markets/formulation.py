"""What a convex market is: its branches' flows. All else is the same in each."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from bilevel.conic.admission import admit, admit_linear
from bilevel.conic.convexity import standardised
from bilevel.errors import InputError
from bilevel.grid.network import Network
from bilevel.grid.records import Branch
from bilevel.grid.topology import topology
from bilevel.markets import parts
from bilevel.markets.horizon import Conditions


class Formulation(ABC):
    """The base of a convex market of your own. Make it a dataclass, and write :meth:`build`.

    The library adds the generators, the balances, reserve, closed switches, and the limits on
    flows, voltages and angles. A market that does not use the angles has no limits on them.
    """

    #: Whether it has reactive power.
    reactive = False
    #: Whether it is built around the operating point, and so again in each iteration.
    expanded = False

    @abstractmethod
    def build(self, model: Any) -> Mapping[int, Sequence]:
        """Add variables and constraints to one period's Pyomo block, and return the flows.

        For each line ``e``, give the power that enters it at its start and at its end, in p.u.
        With reactive power, each of the two is a pair ``(p, q)``. Flows must be linear in the
        variables. Constraints may be linear, convex quadratic or cones, as an asset's may.

        ``model.lines[e]`` has its buses ``start`` and ``end``, its series admittance ``g`` and
        ``b``, ``half_charging``, ``tap``, ``shift`` and ``rating``. ``model.buses`` is the list of
        those buses, ``model.angle[i]`` is a bus's angle, and ``model.delta[e]`` is the angle across
        a line, less its shift. If the market is ``expanded``, ``model.around.voltage[i]`` and
        ``model.around.angle[i]`` are the numbers of the exact market.
        """

    def v_squared(self, model: Any, i: int) -> Any:
        """The square of bus i's voltage, linear in the variables, for its shunt and its limits.

        Unless you write this method, every voltage is 1 and has no limits.
        """
        return 1

    def add_voltages(self, model: Any) -> None:
        parts.add_angles(model, model.network)
        model.delta = {e: _delta(model, line) for e, line in model.lines.items()}

    def across(self, model: Any, switch: Branch) -> Sequence:
        """What a closed switch holds at zero."""
        start, end = (self.v_squared(model, i) for i in (switch.start, switch.end))
        return [start / switch.tap**2 - end] + ([_delta(model, switch)] if model.has_angles else [])

    def add_limits(self, market: Any, model: Any) -> None:
        network = model.network
        parts.add_thermal_limits(market, network, self.reactive)
        limits = {}
        for i, bus in zip(model.buses, network.buses):
            if not pyo.is_fixed(square := self.v_squared(model, i)):
                limits[i] = bus.v_min**2, square, bus.v_max**2
        market.voltage_limit = pyo.Constraint(list(limits), rule=limits)
        if model.has_angles:
            parts.add_angle_limits(market, network, lambda i: model.angle[i])
            market.angle_limit.deactivate()  # until a solution breaks one


def _delta(model: Any, branch: Branch) -> Any:
    shift = parts.nearest_shift(topology(model.network).angles, branch)
    return model.angle[branch.start] - model.angle[branch.end] - shift


def is_ours(formulation: Formulation) -> bool:
    """Whether a market is built in. Then it needs no check, and one model serves many periods."""
    return type(formulation).__module__.startswith("bilevel.markets.")


def market_of(
    formulation: Formulation, network: Network, conditions: Sequence[Conditions], exact: Sequence
) -> Any:
    """The whole Pyomo model of these markets, which have these exact solutions."""
    market = model = parts.empty_model()
    if not is_ours(formulation):
        market.own = model = pyo.Block()  # so that its names are its own
    model.network, model.buses = network, parts.buses(network)
    model.lines, model.has_angles = dict(parts.lines(network)), True
    if formulation.expanded:
        model.around = parts.Around.of(exact) if is_ours(formulation) else exact[0]
    formulation.add_voltages(model)
    parts.add_generators(market, network, conditions, formulation.reactive)
    ends = formulation.build(model) if model is market else _admitted(formulation, model)
    kinds, v_squared = 1 + formulation.reactive, partial(formulation.v_squared, model)
    flows = {(e, side): x if kinds > 1 else [x] for e in ends for side, x in enumerate(ends[e])}
    parts.add_flows(market, network, flows, partial(formulation.across, model), v_squared, kinds)
    parts.add_balances(market, network, conditions, v_squared, kinds)
    formulation.add_limits(market, model)
    return market


def _admitted(formulation: Formulation, model: Any) -> Mapping[int, Sequence]:
    given = {name: getattr(model, name) for name in ("network", "buses", "lines", "angle", "delta")}
    ends = formulation.build(model)
    try:
        admit(model, given)
        terms = _terms(ends, model.lines, formulation.reactive)
        terms += [(f"v_squared({i})", formulation.v_squared(model, i)) for i in model.buses]
        for what, term in terms:
            admit_linear(model, what, term)
        standardised(model)
    except InputError as error:
        raise InputError(f"{type(formulation).__name__}: {error}") from None
    rules = list(model.component_data_objects(pyo.Constraint, active=True))
    used = [term for _, term in terms] + [rule.expr for rule in rules]
    variables = (x for each in used for x in identify_variables(each))
    model.has_angles = any(x.parent_component() is model.angle for x in variables)
    model.model().relaxations = [rule for rule in rules if rule.expr.polynomial_degree() == 2]
    return ends


def _terms(ends: Any, lines: Mapping, reactive: bool) -> list[tuple[str, Any]]:
    def pair(what: str, given: Any) -> list:
        if not isinstance(given, list | tuple) or len(given) != 2:
            shape = "((p, q), (p, q))" if reactive else "(p at its start, p at its end)"
            raise InputError(f"{what} has the wrong shape; give {shape}")
        return [(what, each) for each in given]

    if not isinstance(ends, Mapping) or set(ends) != set(lines):
        raise InputError("build must return a dict with the flows of each key of model.lines")
    terms = [term for e in ends for term in pair(f"the flow of line {e}", ends[e])]
    if not reactive and any(isinstance(term, list | tuple) for _, term in terms):
        raise InputError("the flows are pairs (p, q); say reactive = True, or give p alone")
    return [term for each in terms for term in pair(*each)] if reactive else terms
