import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from conftest import two_buses

import bilevel
from bilevel import Generator, InputError, Reserve, Scenario, Size, Storage, clear, solve
from bilevel.techniques import TECHNIQUES

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")
PJM = Reserve(200, most=100, cost=[2, 3, 6, 8, 1])
RTS = Reserve(400, most=40, cost=3)
DAY = [0.6, 1.0, 0.8]


def bench():
    """A cheap unit of 100 MW and a dear one. The cheap one's reserve costs it sales."""
    case = two_buses(load=100)
    case["gen"] = [[1, 0, 0, 300, -300, 1, 100, 1, most, 0] for most in (100, 200)]
    return case | {"gencost": [[2, 0, 0, 3, 0.05, 10, 0], [2, 0, 0, 3, 0.1, 30, 0]]}


BENCH = {"profile": [0.5, 1.2], "reserve": Reserve(40, cost=[1, 30])}


@pytest.mark.parametrize(
    ("case", "reserve", "cost", "price", "bus", "by_grid_search"),
    [
        ("5_pjm", PJM, 18204.12, 6.0, 4, 9707.00),
        ("24_ieee_rts", RTS, 67734.83, 36.527, 3, 25641.89),
    ],
)
def test_against_matpower_and_a_grid_search(case, reserve, cost, price, bus, by_grid_search):
    market = clear(case, profile=[1], reserve=reserve)  # runopf_w_res gives the cost and the price
    assert market.expenses == pytest.approx(cost, rel=1e-5)
    assert market.reserve_prices[1] == pytest.approx(price, abs=1e-3)
    assert market.reserves.loc[1].sum() == pytest.approx(reserve.requirement, abs=1e-3)
    result = solve(case, Storage(bus), market="ac", reserve=reserve)
    assert result.solved
    assert result.actual_profit > by_grid_search
    p, r, soe = (result.schedule[x] for x in ("p_mw", "reserve_mw", "soe_mwh"))
    assert min(r.min(), (60 - r + p).min(), (soe - r / 0.9).min()) > -1e-4
    again = clear(case, {bus: result.schedule}, reserve=reserve)
    for own in (again, result.market):
        assert own.revenues.to_dict() == pytest.approx({bus: result.actual_profit}, abs=0.01)
        assert own.surplus.iloc[0] == pytest.approx(own.expenses + own.surplus.iloc[1:].sum())


def test_no_schedule_on_a_grid_earns_more():
    storage = Storage(2, energy=30, power=20, efficiency=1)
    bids = np.array(list(itertools.product(np.arange(-20, 21, 2.5), np.arange(0, 31, 2.5))))
    bids = bids[bids[:, 1] - bids[:, 0] <= 20]
    paid, draws = [], {2: {"p_mw": bids[:, 0], "reserve_mw": bids[:, 1]}}
    for load in BENCH["profile"]:
        market = clear(bench(), draws, profile=[load] * len(bids), reserve=BENCH["reserve"])
        paid.append(
            market.reserve_prices.values * bids[:, 1] - market.prices[2].values * bids[:, 0]
        )
    first = 15 + bids[:, :1]
    second = first + bids[:, 0]
    feasible = (bids[:, 1:] <= first) & (first <= 30) & (bids[:, 1] <= second) & (second <= 30)
    best = np.add.outer(*paid)[feasible].max()
    for market in ("ac", "cpsota", "dc", "jabr"):
        assert (
            best - 0.1 < solve(bench(), storage, market=market, **BENCH).actual_profit < 1.05 * best
        )


@pytest.mark.parametrize("reactive", [False, True])
def test_the_full_model_equals_the_reduced_engine(reactive):
    given = {"profile": DAY, "reserve": Reserve(60, cost=[2, 5, 0], most=50), "reactive": reactive}
    full, reduced = (solve("3_lmbd", Storage(3), engine=x, **given) for x in ("full", "reduced"))
    assert full.solved
    assert full.schedule.reserve_mw.sum() > 1
    assert full.computed_profit == pytest.approx(reduced.computed_profit, rel=1e-5)


@pytest.mark.parametrize("technique", [*TECHNIQUES, "centralized", "fixed-simplex"])
def test_every_technique_sells_reserve(technique):
    options = {"technique": technique, "market": "dc", "steps": 5, "price_band": 30}
    result = solve(bench(), Storage(2, energy=30, power=20), **options, **BENCH)
    assert result.solved, result.message
    assert result.schedule.reserve_mw.sum() > 1


@pytest.mark.parametrize("market", ["ac", "cpsota"])
def test_availability_limits_the_headroom(market):
    given = BENCH | {"profile": [0.5] * 3, "availability": {1: [0, 70, 500]}}
    idle = clear(bench(), **given)
    assert list(idle.reserves[1]) == pytest.approx([0, 40, 40], abs=1e-3)
    assert list(idle.generation[1]) == pytest.approx([0, 30, 50], abs=1e-3)
    limit = idle.binding.query("hour == 2 and kind == 'generator maximum'").shadow_price
    assert list(limit) == pytest.approx([(30 + 0.2 * 20) - (10 + 0.1 * 30)], abs=1e-3)
    result = solve(bench(), Storage(2, energy=30, power=20), market=market, **given)
    assert result.solved
    assert result.computed_profit == pytest.approx(result.actual_profit, rel=1e-3)


def test_a_converter_could_deliver_its_reserve_beside_its_reactive_bid():
    given = {"market": "ac", "profile": DAY, "reserve": RTS}
    storage = Storage(3, minimum_energy=10)
    active, both = (solve("24_ieee_rts", storage, reactive=x, **given) for x in (False, True))
    table = both.schedule
    assert both.actual_profit > active.actual_profit
    assert np.hypot(table.p_mw - table.reserve_mw, table.q_mvar).max() < 60 + 1e-4
    assert (table.soe_mwh - table.reserve_mw / 0.9).min() > 10 - 1e-4


@pytest.mark.parametrize("foresight", [False, True])
def test_a_fleet_over_scenarios_is_paid_at_its_own_buses(foresight):
    days = [Scenario(0.4, profile=DAY[:2]), Scenario(0.6, profile=[0.7, 0.9])]
    given = {"scenarios": days, "foresight": foresight, "reserve": PJM}
    fleet = [Storage(2, energy=Size(200, cost=5)), Generator(4, power=50, cost=35)]
    result = solve("5_pjm", fleet, market="ac", search="local", **given)
    assert all(each.reserve_mw.sum() > 1 for each in result.schedules)
    assert (result.schedules[1].reserve_mw - result.schedules[1].p_mw).max() < 50 + 1e-4
    paid = clear("5_pjm", dict(zip((2, 4), result.schedules)), **given).revenues
    assert result.market.revenues.to_dict() == pytest.approx(paid.to_dict(), abs=0.01)
    assert paid.sum() == pytest.approx(result.actual_profit + result.own_cost, abs=0.01)
    assert "Reserve, MW" in [each.get_ylabel() for each in result.plot().axes]


def test_a_unit_of_the_case_keeps_its_rows_offer():
    reserve = Reserve(200, most=[100, 7, 100, 100, 100], cost=[2, 3, 6, 8, 1])
    result = solve("5_pjm", Generator.of("5_pjm", 2), market="ac", profile=[0.3], reserve=reserve)
    assert list(result.schedule.reserve_mw) == pytest.approx([7], abs=1e-3)
    assert result.own_cost == pytest.approx(3 * 7, abs=0.01)


@dataclass
class Load(bilevel.Asset):
    """It takes 10 MW, which it could shed."""

    bus: int
    reserve: object = True

    def build(self, model):
        for t in model.periods:
            model.p[t].fix(10)
            if self.reserve is True:
                model.r[t].setub(10)


def test_an_own_asset_offers_reserve_only_if_it_says_so():
    offered = [solve(bench(), Load(2, each), **BENCH).schedule for each in (True, False, 0.5)]
    assert [each.reserve_mw.max() for each in offered] == pytest.approx([10, 0, 0], abs=1e-3)
    without = solve(bench(), Load(2), profile=DAY)
    assert without.solved
    assert not {"r", "reserve_mw"} & set(without.schedule)


def test_an_assets_own_setting_called_reserve_keeps_its_meaning():
    @dataclass(frozen=True)
    class Backup(Storage):
        reserve: float = 20.0

    @dataclass
    class Tank(Load):
        reserve: float

    for asset in (Backup(2), Tank(2, 20.0)):
        assert solve(bench(), asset, profile=DAY).solved
        assert not solve(bench(), asset, **BENCH).schedule.reserve_mw.any()


def test_a_requirement_that_needs_the_leader_makes_it_pivotal():
    result = solve("5_pjm", Storage(4), profile=DAY, reserve=Reserve([100, 450, 100], most=100))
    assert result.status == "infeasible"
    assert "alone in hour 2, so a leader that offers it is pivotal" in result.message


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"reserve": 200}, "must be a Reserve"),
        (lambda: {"reserve": Reserve(-1)}, "requirement must be a finite number"),
        (lambda: {"reserve": Reserve(1, cost="3")}, "cost must be a finite number"),
        (lambda: {"reserve": Reserve([1, 2])}, "one for each of the 24 periods"),
        (lambda: {"reserve": Reserve(1, most=[1, 2])}, "each of the 5 rows of 5_pjm's gen table"),
        (lambda: {"reserve": PJM, "certify": True}, "no offer of reserve"),
        (lambda: {"draws": {2: {"p_mw": [0] * 24, "reserve_mw": [1] * 24}}}, "give reserve too"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        solve("5_pjm", Storage(4), **make())


@pytest.mark.slow
def test_the_command_line_and_sweeps(cli, tmp_path):
    (tmp_path / "day.csv").write_text("0.6\n1.0\n0.8\n")
    day = ["5_pjm", "--profile", tmp_path / "day.csv", "--json"]
    terms = ["--reserve", 200, "--reserve-most", 100, "--reserve-cost", "2,3,6,8,1"]
    _, solved, _ = cli("solve", *day, *terms, "--bus", 4, "--out", tmp_path)
    profit = solve("5_pjm", Storage(4), profile=DAY, reserve=PJM).actual_profit
    assert solved["actual_profit"] == pytest.approx(profit)
    _, cleared, _ = cli("clear", *day, *terms, "--draws", tmp_path / "schedules.csv")
    assert cleared["revenues"]["revenue"] == pytest.approx([profit], abs=0.01)
    sweep = ["sweep", *day, "--bus", 4, "--out", tmp_path / "sweep", "--jobs", 1]
    rows = [cli(*sweep, *x)[1]["cases"][0] for x in (terms, [*terms, "--reserve-hours", 2])]
    assert rows[0]["actual_profit"] == pytest.approx(profit)
    assert rows[1]["actual_profit"] < profit - 1
    assert (
        cli("clear", *day, "--reserve-cost", 3)[0] == cli("clear", *day, "--reserve", "x")[0] == 2
    )
