"""Several ports at once: fleets, and energy with reserve."""

import os

import pytest
from stepped import Market, best_schedules, random_fleet

import bilevel
from bilevel import Generator, Scenario, Size, Storage

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.ResultWarning")
ROW = [(1, 2, 0.002, 0), (2, 3, 0.002, 0)]


def check(market, storages):
    """The result, which is within 1 % of the optimum, and no further from it than it says."""
    result = bilevel.solve(market.network, storages, **market.day)
    best, _ = best_schedules(market, storages)
    assert 0.99 * best < result.actual_profit < 1.0001 * best
    # The AC market differs from the oracle's by a hundredth of a percent.
    assert best < result.actual_profit * (1.0001 + result.optimality_gap_percent / 100)
    return result


@pytest.mark.parametrize("seed", range(int(os.environ.get("BILEVEL_RANDOM_CASES", 8))))
def test_a_random_fleet_against_the_markets_optimality_conditions(seed):
    check(*random_fleet(seed))


@pytest.mark.parametrize(
    ("loads", "offers", "day", "storages", "least"),
    [
        (
            [57, 75, 90],
            [
                (2, 46, 29),
                (3, 58, 33),
                (1, 39, 39),
                (1, 31, 42),
                (3, 25, 85),
                (1, 38, 86),
                (2, 58, 112),
            ],
            ([0.77, 0.65, 0.92],),
            [Storage(bus, energy=60, power=20) for bus in (1, 2, 3)],
            4633.5,
        ),
        (
            [96, 60, 83],
            [
                (1, 69, 39),
                (1, 65, 53),
                (3, 40, 71),
                (1, 27, 86),
                (2, 50, 91),
                (2, 50, 93),
                (3, 33, 103),
            ],
            ([0.38, 0.39, 0.6], 40, (42, 15, 33, 19, 53, 47, 26)),
            [Storage(1)],
            3757,
        ),
    ],
)
def test_cases_in_which_taking_turns_fails(loads, offers, day, storages, least):
    result = check(Market(loads, offers, ROW, *day), storages)
    assert (result.optimality, result.actual_profit > least) == ("global", True)


@pytest.mark.parametrize("seed", [2, 11])
def test_a_large_fleet_earns_what_a_member_does_and_what_one_large_storages_schedule_does(seed):
    market, members = random_fleet(seed, ports=4)
    fleet = [Storage(each.bus, energy=50, power=20) for each in members]
    result = bilevel.solve(market.network, fleet, **market.day)
    assert (result.optimality, result.optimality_gap_percent) == ("local", None)
    alone = max(bilevel.solve(market.network, x, **market.day).actual_profit for x in fleet)
    whole = bilevel.solve(market.network, Storage(1, energy=200, power=80), **market.day)
    shares = {each.bus: whole.schedule.p_mw / 4 for each in fleet}
    following = bilevel.clear(market.network, shares, **market.day).revenues.sum()
    assert result.actual_profit > 0.9998 * max(alone, following)


def test_two_buses_that_are_one_earn_what_one_bus_does_with_sizes_scenarios_and_a_generator():
    market = Market([60, 60], [(1, 80, -10), (2, 50, 40), (1, 99, 90)], ROW[:1], [])
    days = [Scenario(0.5, profile=x) for x in ([0.5, 1.2, 0.9], [0.6, 1.3, 1.15])]

    def solved(bus):
        sized = Storage(1, energy=Size(80, cost=100), power=30)
        leader = [sized, Generator(bus, power=20, cost=20, quadratic_cost=0.5)]
        return bilevel.solve(market.network, leader, scenarios=days, lost_load=1000)

    one, two = solved(1), solved(2)
    assert (one.optimality, two.optimality) == ("global", "global")
    assert two.actual_profit == pytest.approx(one.actual_profit, rel=1e-3)


def test_with_losses_no_schedule_on_a_grid_beats_the_bound():
    """Two storages empty themselves in two hours, so a grid of their first draws covers all."""
    fleet = [
        Storage(bus, energy=90, power=90, efficiency=1, initial_energy=90, final_energy=0)
        for bus in (2, 4)
    ]
    result = bilevel.solve("5_pjm", fleet, profile=[0.7, 0.75])
    first = [(-15.0 * i, -15.0 * j) for i in range(7) for j in range(7)]
    draws = {
        bus: [x[k] for x in first] + [-90 - x[k] for x in first] for k, bus in enumerate((2, 4))
    }
    market = bilevel.clear("5_pjm", draws, profile=[0.7] * 49 + [0.75] * 49)
    paid = -sum(market.prices[bus] * draws[bus] for bus in draws).to_numpy()
    assert result.optimality == "global"
    assert (paid[:49] + paid[49:]).max() < 1.0001 * result.actual_profit
