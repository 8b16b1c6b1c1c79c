"""An asset of one's own is solved as it is written, in any units, or refused by name."""

import math
from dataclasses import dataclass
from pathlib import Path

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

import bilevel
from bilevel import Asset, InputError, Storage
from bilevel.leaders.portfolio import Portfolio

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")

TWO = Path(__file__).parent / "cases/networks/two.m"
DAY = [0.5, 0.4, 0.45, 0.7, 0.9, 1, 0.95, 0.6]
ENGINES = [
    {"market": "ac"},
    {"market": "dc", "certify": True},
    {"market": "dc", "engine": "full"},
]


def solve(asset, **options):
    result = bilevel.solve(TWO, asset, **{"profile": DAY} | (options or ENGINES[0]))
    assert result.solved, result.message
    return result


@dataclass
class Store(Asset):
    bus: int
    per_mwh: float

    def build(self, m):
        m.p.setlb(-50), m.p.setub(50)
        m.level = pyo.Var(m.periods, bounds=(0, 100 * self.per_mwh))

        @m.Constraint(m.periods)
        def balance(m, t):
            return m.level[t] == m.level[m.periods.prevw(t)] + self.per_mwh * m.hours * m.p[t]


@dataclass
class Dam(Asset):
    bus: int
    unit: float  # m³

    def build(self, m):
        start = 5e8 / self.unit
        m.lake = pyo.Var(m.periods, bounds=(2e8 / self.unit, 9e8 / self.unit))
        m.flow, m.spill = (pyo.Var(m.periods, bounds=(0, most)) for most in (120, None))
        m.turbine = pyo.Constraint(m.periods, rule=lambda m, t: m.p[t] == -0.8 * m.flow[t])
        m.end = pyo.Constraint(expr=m.lake[m.periods.last()] >= start)

        @m.Constraint(m.periods)
        def water(m, t):
            gain = 3600 / self.unit * m.hours * (40 - m.flow[t] - m.spill[t])
            return m.lake[t] == (m.lake[t - 1] if t else start) + gain


@pytest.mark.slow
@pytest.mark.parametrize("options", ENGINES)
@pytest.mark.parametrize(
    ("asset", "profit"),
    [(Store(2, x), 864.64) for x in (1, 1e6, 3.6e6, 1e-6)]
    + [(Dam(2, x), 7889.42) for x in (1, 1e6)],
)
def test_units_do_not_matter(asset, profit, options):
    assert solve(asset, **options).actual_profit == pytest.approx(profit, abs=0.02)


@dataclass
class Rescaled(Asset):
    """Every shape of rule, with a unit for each variable and a factor on each constraint."""

    bus: int
    powers: tuple = (0,) * 8

    def build(self, m):
        a, b, c, d, e, f, g, h = (10.0**power for power in self.powers)
        m.x, m.y = pyo.Var(m.periods, bounds=(0, 60 * a)), pyo.Var(m.periods)
        m.z, m.w = pyo.Var(m.periods), pyo.Var(bounds=(0, None))
        level, flow, loss = ([v / k for v in x.values()] for x, k in ((m.x, a), (m.y, b), (m.z, c)))
        rating, m.rules = m.w / d, pyo.ConstraintList()
        for t in m.periods:
            m.rules.add(e * level[t] == e * (level[t - 1] + flow[t]))
            m.rules.add(f * (m.p[t] - flow[t] - loss[t]) == 0)
            m.rules.add(g * flow[t] ** 2 / 500 <= g * loss[t])
            m.rules.add(h * m.p[t] ** 2 <= h * rating**2)
        m.rules.add(e * rating <= e * 40)
        return 2 * rating + 0.01 * ((flow[0] - level[2]) ** 2 + level[2] ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("options", [*ENGINES, {"technique": "centralized"}, {"technique": "PD"}])
@settings(max_examples=4)
@given(st.tuples(*[st.sampled_from([9, -9, 6, -6, 3, -1])] * 8))
def test_any_rescaling_gives_the_same_schedule(options, powers):
    plain, other = (
        solve(x, profile=DAY[1:6:2], **options) for x in (Rescaled(2), Rescaled(2, powers))
    )
    assert plain.actual_profit > 100
    assert list(other.schedule.p_mw) == pytest.approx(list(plain.schedule.p_mw), abs=0.02)
    assert other.sizes[0]["w"] / 10.0 ** powers[3] == pytest.approx(plain.sizes[0]["w"], abs=0.02)


@pytest.mark.parametrize("per_mwh", [1e-9, 1e9])
def test_a_plan_that_breaks_its_assets_model_is_not_called_solved(monkeypatch, per_mwh):
    settled = Portfolio.settled

    def spoilt(portfolio, z):
        z = settled(portfolio, z)
        z[portfolio.names.index("asset[0].level[3]")] -= 0.01
        return z

    monkeypatch.setattr(Portfolio, "settled", spoilt)
    result = bilevel.solve(TWO, Store(2, per_mwh), profile=DAY, market="ac")
    assert result.status == "failed"
    assert "Store at bus 2 breaks balance[3]" in result.message


def with_rule(add):
    class Unit(Asset):
        def build(self, m):
            m.p.setlb(0), m.p.setub(60)
            add(m)
            return -36 * sum(m.p.values())

    return Unit(2)


def arc(m, top):
    m.a, m.b = Port(initialize={"x": top.p[0]}), Port(initialize={"x": top.p[1]})
    return Arc(source=m.a, destination=m.b)


def piecewise(m, top):
    m.water = pyo.Var(bounds=(0, 20))
    curve = {"pw_pts": [0, 10, 60], "f_rule": [0, 2, 20], "pw_constr_type": "EQ"}
    return pyo.Piecewise(m.water, top.p[0], **curve)


KINDS = {
    "Disjunction": lambda _, m: Disjunction(expr=[[m.p[0] == 0], [m.p[0] >= 50]]),
    "Complementarity": lambda _, m: Complementarity(expr=complements(m.p[0] >= 0, m.p[1] >= 0)),
    "LogicalConstraint": lambda _, m: pyo.LogicalConstraint(expr=pyo.lor(m.p[0] <= 1, m.p[1] <= 1)),
    "SOSConstraint": lambda _, m: pyo.SOSConstraint(var=m.p, sos=1),
    "Arc": arc,
    "SOS": piecewise,
}


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_other_kinds_of_component_are_refused_by_name(kind, nested):
    def add(m):
        m.inner = pyo.Block()
        block = m.inner if nested else m
        block.odd = KINDS[kind](block, m)

    name = "inner.odd" if nested else "odd"
    with pytest.raises(
        InputError, match=f"Unit at bus 2: {name}.* is a component of the kind {kind}"
    ):
        solve(with_rule(add))


@pytest.mark.parametrize("name", ["q", "p", "p_mw", "load_factor", "either", "hours", "hour"])
def test_our_names_are_refused(name):
    with pytest.raises(InputError, match=f"the name '{name}' is one that the library uses"):
        solve(with_rule(lambda m: setattr(m, name, pyo.Var(m.periods, bounds=(30, 150)))))


OTHER = pyo.ConcreteModel()
OTHER.x = pyo.Var(initialize=3)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda m: m.p[1].fix(70), r"p\[1\] is fixed at 70, outside its bounds"),
        (lambda m: m.p[1].fix(None), r"p\[1\] is fixed without a value"),
        (lambda m: m.p[1].setub(math.nan), r"p\[1\] has a bound that is no number"),
        (lambda m: setattr(m, "c", pyo.Constraint(expr=m.p[0] <= OTHER.x)), "c uses x of another"),
        (lambda m: setattr(m, "c", pyo.Constraint(expr=m.p[0] <= math.nan)), "c has a limit"),
        (lambda m: setattr(m, "c", pyo.Constraint(expr=math.nan * m.p[0] <= 1)), "c holds a miss"),
        (lambda m: setattr(m, "c", m.p[0] <= 1), "c is no component"),
        (lambda m: setattr(m, "c", pmo.constraint(m.p[0] <= 1)), "c is no component"),
        (lambda m: setattr(m, "c", pyo.Objective(expr=m.p[0])), "remove the objective c"),
    ],
)
def test_what_cannot_be_meant_is_refused(add, message):
    with pytest.raises(InputError, match=message):
        solve(with_rule(add))


@pytest.mark.parametrize("options", ENGINES)
def test_rules_that_say_nothing_change_nothing(options):
    def add(m):
        m.zero, m.dual = pyo.Param(initialize=0, mutable=True), pyo.Suffix()
        m.flat = pyo.Constraint(expr=m.zero * m.p[0] ** 2 + m.p[0] <= 100)
        m.open = pyo.Constraint(expr=m.p[0] ** 2 <= math.inf)
        m.far = pyo.Constraint(expr=m.p[0] + m.p[1] <= 1e20)
        m.unused = pyo.Var()
        m.off = pyo.SOSConstraint(var=m.p, sos=1)
        m.off.deactivate()

    plain = solve(with_rule(lambda m: None))
    assert solve(with_rule(add), **options).actual_profit == pytest.approx(
        plain.actual_profit, abs=0.01
    )


def test_equal_names_in_sub_blocks_get_a_column_each():
    def add(m):
        m.tank = pyo.Block([1, 2])
        for k, tank in m.tank.items():
            tank.level, tank.size = pyo.Var(m.periods, bounds=(k, k)), pyo.Var(bounds=(k, k))
        m.tank[1].alone = pyo.Var(m.periods, bounds=(7, 7))

    result = solve(with_rule(add))
    first = result.schedule.loc[1, ["tank[1].level", "tank[2].level", "alone"]]
    assert list(first) == pytest.approx([1, 2, 7])
    assert result.sizes == [pytest.approx({"tank[1].size": 1, "tank[2].size": 2})]


@pytest.mark.parametrize("options", ENGINES)
def test_a_storages_subclass_keeps_its_own_balance(options):
    class Fed(Storage):
        def build(self, m):
            cost = super().build(m)
            for t in m.periods:
                stored = 0.9 * m.charge[t] - m.discharge[t] / 0.9
                m.energy_balance[t] = m.soe[t] == (m.soe[t - 1] if t else 50) + stored + 1
            return cost

    table = solve(Fed(2), **options).schedule
    stored = 0.9 * table.charge_mw - table.discharge_mw / 0.9 + 1
    assert list(table.soe_mwh) == pytest.approx(list(50 + stored.cumsum()), abs=1e-4)
