"""Each shortcut of the clearing gives what the plain way gives."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import network

import bilevel
from bilevel import Storage
from bilevel.clearing.convex import ConvexMarket
from bilevel.clearing.day import Day
from bilevel.clearing.exact import ExactMarket
from bilevel.markets import CONVEX_MARKETS
from bilevel.markets.horizon import Conditions, Ports
from bilevel.readers.inputs import horizon_of

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")


@pytest.mark.parametrize("market", CONVEX_MARKETS)
@pytest.mark.parametrize("case", ["5_pjm", "24_ieee_rts", "30_ieee__sad"])
def test_markets_built_together_equal_those_built_alone(case, market):
    grid = network(case)
    last = len(grid.generators)
    day = {"profile": [0.6, 0.8, 0.95], "availability": {last: [0, 200, 900]}}
    today = Day(grid, horizon_of(grid, **day))
    together = today.convex(CONVEX_MARKETS[market], today.idle)
    for own, conditions, exact in zip(together, today.horizon.markets, today.idle):
        (alone,) = ConvexMarket.of(CONVEX_MARKETS[market], grid, [conditions], [exact])
        for a, b in ((own.program.cones, alone.program.cones), (own.left_out, alone.left_out)):
            assert a.G.toarray() == pytest.approx(b.G.toarray())
            assert a.h == pytest.approx(b.h)
        assert own.program.A.toarray() == pytest.approx(alone.program.A.toarray())
        assert own.program.b == pytest.approx(alone.program.b)
        assert np.array_equal(own.balance_rows, alone.balance_rows)
        assert np.array_equal(own.relaxations, alone.relaxations)


@pytest.mark.parametrize(("case", "bus"), [("5_pjm", 4), ("24_ieee_rts", 3), ("57_ieee", 25)])
def test_the_verdict_is_that_of_flat_starts(case, bus):
    grid = network(case)
    result = bilevel.solve(grid, Storage(bus), reactive=True, profile=[0.59, 0.74, 0.96, 1.0])
    market, ports = ExactMarket(grid), Ports.at(grid.position(bus))
    for hour in result.schedule.itertuples():
        flat = market.clear(
            Conditions(hour.load_factor).drawing(ports, [hour.p_mw / 100, hour.q_mvar / 100])
        )
        prices = [hour.price_per_mwh, hour.price_per_mvarh]
        assert flat.prices[ports] / 100 == pytest.approx(prices, abs=1e-3)


def test_a_chain_that_strays_to_another_solution_is_dropped(monkeypatch):
    market, clear = ExactMarket(network("5_pjm")), ExactMarket.clear
    markets = dict.fromkeys(map(Conditions, (0.6, 0.8, 1.0)))
    flat = [market.clear(each).point.cost for each in markets]

    def astray(market, conditions, near=None):
        found = clear(market, conditions, near)
        return replace(found, point=replace(found.point, cost=found.point.cost + bool(near)))

    monkeypatch.setattr(ExactMarket, "clear", astray)
    assert [each.point.cost for each in market.clear_in_turn(markets)] == flat


@pytest.mark.slow
def test_prices_far_above_the_typical_one_do_not_lose_the_path():
    result = bilevel.solve("197_snem__api", Storage(2198), reactive=True, profile=[0.6, 1.0])
    assert result.solved, result.message


def test_a_flat_start_that_crawls_is_given_up_early():
    market = ExactMarket(network("240_pserc"))
    assert market.clear(Conditions(1.0)).point.cost == pytest.approx(3.3297e6, rel=5e-5)
    assert market._solvers["flat"]._solver.stats()["iter_count"] <= 120
