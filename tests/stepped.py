"""Seeded lossless markets with stepped offers, and their exact optima as mixed-integer programs.

Nothing here uses the library's own models. With short lines and ample reactive power, the AC market
is the DC one, whose optimality conditions are linear but for their complementarity.
"""

import random
from itertools import permutations
from typing import NamedTuple

import pandas as pd
import pyomo.environ as pyo

import bilevel

LOST_LOAD, LARGEST_PRICE = 1000, 5000


class Market(NamedTuple):
    loads: list  # MW by bus, from bus 1
    offers: list  # (bus, MW, $/MWh)
    lines: list  # (from, to, reactance, MW or 0)
    profile: list
    reserve: float = 0
    reserve_costs: tuple = ()
    band: float = 1e-6  # of the voltages

    @property
    def network(self):
        limits = 0, 0, 0, 1, 1, 0, 230, 1, 1 + self.band, 1 - self.band
        return bilevel.load_network(
            {
                "baseMVA": 100,
                "bus": [[i, 2 if i > 1 else 3, x, *limits] for i, x in enumerate(self.loads, 1)],
                "gen": [[i, 0, 0, 900, -900, 1, 100, 1, mw, 0] for i, mw, _ in self.offers],
                "gencost": [[2, 0, 0, 2, price, 0] for *_, price in self.offers],
                "branch": [
                    [i, j, 0, x, 0, mw, 0, 0, 0, 0, 1, -360, 360] for i, j, x, mw in self.lines
                ],
            }
        )

    @property
    def day(self):
        reserve = bilevel.Reserve(self.reserve, cost=self.reserve_costs) if self.reserve else None
        return {"profile": self.profile, "lost_load": LOST_LOAD, "reserve": reserve}


def random_fleet(seed, ports=None):
    """A market, and storages with two or three ports. Half are congested, and a third meshed."""
    chance = random.Random(seed)
    between, count = chance.randint, max(ports or 0, chance.choice([3, 3, 4]))
    buses, ports = range(1, count + 1), ports or chance.choice([2, 3])
    places = [*buses, *chance.choices(buses, k=4)]
    prices = chance.sample(range(-20 if seed % 7 == 0 else 10, 130), len(places))
    offers = [(bus, between(25, 70), price) for bus, price in zip(places, prices)]
    ends = [(i - 1, i) for i in buses[1:]] + [(1, count)] * (seed % 3 == 0)
    lines = [(*x, between(5, 15) / 5000, between(15, 60) * (seed % 2)) for x in ends]
    profile = [between(400, 1150) / 1001 for _ in range(between(2, 4))]
    market = Market([between(40, 95) for _ in buses], offers, lines, profile)
    if seed % 5 == 0:  # reserve is a port too
        costs = tuple(between(3, 50) for _ in offers)
        market, ports = market._replace(reserve=between(20, 50), reserve_costs=costs), ports - 1
    storages = [
        bilevel.Storage(
            bus, energy=between(30, 80), power=between(15, 40), efficiency=chance.choice([0.9, 1])
        )
        for bus in chance.sample(buses, ports)
    ]
    return market, storages


def add_storage(m, storage, periods):
    """A storage's MW drawn and MW of reserve, by period."""
    level, eta, power, drawn, held = (
        storage.energy_at_start,
        storage.efficiency,
        storage.power,
        [],
        [],
    )
    for _ in range(periods):
        bought, sold, reserve, buying = m.free.add(), m.free.add(), m.free.add(), m.binary.add()
        level = level + eta * bought - sold / eta
        for rule in (
            *(bought >= 0, sold >= 0, bought <= power * buying, sold <= power * (1 - buying)),
            *(level <= storage.energy, reserve >= 0, reserve / eta <= level),
            reserve - bought + sold <= power,
        ):
            m.rules.add(rule)
        drawn.append(bought - sold)
        held.append(reserve)
    return drawn, held


def new_model():
    m = pyo.ConcreteModel()
    m.free, m.binary, m.rules = (
        pyo.VarList(bounds=(-LARGEST_PRICE, LARGEST_PRICE)),
        pyo.VarList(domain=pyo.Binary),
        pyo.ConstraintList(),
    )
    return m


def maximum(m, profit):
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    options = {"mip_rel_gap": 1e-6, "mip_feasibility_tolerance": 1e-7}
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(m, options=options))
    return m.profit()


def _multiplier(m, slack, widest):
    """The multiplier of slack ≥ 0. One of the two is zero."""
    multiplier, binding = m.free.add(), m.binary.add()
    m.rules.add(slack >= 0)
    m.rules.add(slack <= widest * (1 - binding))
    m.rules.add(multiplier >= 0)
    m.rules.add(multiplier <= LARGEST_PRICE * binding)
    return multiplier


def _revenue(m, market, factor, drawn, held):
    """What a period's draws are paid: by strong duality, the dual's other terms less the cost."""
    loads = {i: factor * load for i, load in enumerate(market.loads, 1)}
    price, angle = ({i: m.free.add() for i in loads} for _ in range(2))
    supply, by_angle = dict.fromkeys(loads, 0), dict.fromkeys(loads, 0)
    revenue, reserve_price = sum(price[i] * loads[i] for i in loads), m.free.add()
    offers = market.offers + [(i, load, LOST_LOAD) for i, load in loads.items()]
    for g, (i, most, cost) in enumerate(offers):
        output, reserve = m.free.add(), m.free.add() if g < len(market.reserve_costs) else 0
        at_most = _multiplier(m, most - output - reserve, most)
        m.rules.add(cost + at_most - _multiplier(m, output, most) == price[i])
        supply[i] += output
        revenue -= cost * output + most * at_most
        if g < len(market.reserve_costs):
            m.rules.add(
                market.reserve_costs[g] + at_most - _multiplier(m, reserve, most) == reserve_price
            )
            held += reserve
            revenue -= market.reserve_costs[g] * reserve
    if market.reserve:
        m.rules.add(reserve_price == _multiplier(m, held - market.reserve, 300))
        revenue += market.reserve * reserve_price
    for i, j, reactance, most in market.lines:
        flow, rent = (angle[i] - angle[j]) / (500 * reactance), price[i] - price[j]
        supply[i], supply[j] = supply[i] - flow, supply[j] + flow
        for sign in (1, -1) if most else ():
            congested = _multiplier(m, most - sign * flow, 2 * most)
            rent, revenue = rent + sign * congested, revenue - most * congested
        by_angle[i], by_angle[j] = (
            by_angle[i] + rent / (500 * reactance),
            by_angle[j] - rent / (500 * reactance),
        )
    m.rules.add(angle[1] == 0)
    for i in loads:
        m.rules.add(supply[i] == loads[i] + drawn.get(i, 0))
        m.rules.add(by_angle[i] == 0)
    return revenue


def best_schedules(market, storages):
    """The most that the storages can earn if they may stand right at a cliff, and their draws."""
    m = new_model()
    own = {each.bus: add_storage(m, each, len(market.profile)) for each in storages}
    profit = 0
    for t, factor in enumerate(market.profile):
        drawn = {bus: draws[t] for bus, (draws, _) in own.items()}
        profit += _revenue(m, market, factor, drawn, sum(held[t] for _, held in own.values()))
    best = maximum(m, profit)
    columns = {
        bus: {"p_mw": p, "reserve_mw": r} if market.reserve else {"p_mw": p}
        for bus, (p, r) in own.items()
    }
    return best, {bus: pd.DataFrame(x).map(pyo.value) for bus, x in columns.items()}


class Stack(NamedTuple):
    """One bus with a stack of offers, and equally likely scenarios of its load."""

    offers: list  # (MW, $/MWh), from the cheapest
    loads: list  # MW by scenario and period
    outages: list  # by scenario: the MW by which the second offer is short

    @property
    def network(self):
        offers = [(1, *offer) for offer in self.offers]
        return Market([0, 100], offers, [(1, 2, 0.01, 0)], [], band=0.1).network

    @property
    def day(self):
        available = [[self.offers[1][0] - out] * len(self.loads[0]) for out in self.outages]
        scenarios = [
            bilevel.Scenario(
                1 / len(self.loads), profile=[x / 100 for x in mw], availability={2: most}
            )
            for mw, most in zip(self.loads, available)
        ]
        return {"scenarios": scenarios}


def random_stack(seed):
    """A stack with 2 to 5 scenarios, and a storage."""
    chance = random.Random(seed)
    between, count, periods = (
        chance.randint,
        2 + seed % 4,
        chance.randint(2, 4 if seed % 4 < 2 else 3),
    )
    prices = sorted(chance.sample(range(-20 if seed % 7 == 0 else 5, 150), 3))
    offers = list(zip([110, between(40, 70), between(25, 65), 300], [*prices, between(160, 700)]))
    shape = [between(50, 110)] + [between(90, 220) for _ in range(periods - 1)]
    loads = [[mw + chance.uniform(-25, 25) for mw in shape] for _ in range(count)]
    outages = [between(0, 30) * (seed % 3 == 0) for _ in range(count)]
    efficiency, level = chance.choice([0.9, 1]), chance.choice([0, 0, 20])
    storage = bilevel.Storage(2, energy=60, power=35, efficiency=efficiency, initial_energy=level)
    return Stack(offers, loads, outages), storage


def _point(m, offers, load, drawn):
    """Put a draw on the stack's staircase. Returns its revenue, and its price's rank."""
    top, parts, rank, revenue = 0, [], 0, 0
    for k, (mw, price) in enumerate(offers):
        for rise in (0, 1) if offers[k + 1 :] else (0,):  # along the offer, or up from its end
            chosen, along = m.binary.add(), m.free.add()
            m.rules.add(along >= 0)
            m.rules.add(along <= chosen)
            start = top + mw * rise - load
            parts.append((chosen, start * chosen + mw * (1 - rise) * along))
            rank += k * chosen + rise * along
            dearer = offers[k + rise][1] - price
            revenue -= price * parts[-1][1] + start * dearer * along
        top += mw
    m.rules.add(sum(chosen for chosen, _ in parts) == 1)
    m.rules.add(sum(draw for _, draw in parts) == drawn)
    return revenue, rank


def best_curves(stack, storage):
    """The most that curves can earn: of two scenarios, one draws more only at a lower price."""
    m, profit, points = new_model(), 0, []
    for loads, outage in zip(stack.loads, stack.outages):
        offers = [(mw - outage * (k == 1), price) for k, (mw, price) in enumerate(stack.offers)]
        draws, _ = add_storage(m, storage, len(loads))
        revenues, ranks = zip(*(_point(m, offers, *each) for each in zip(loads, draws)))
        profit += sum(revenues) / len(stack.loads)
        points.append(list(zip(draws, ranks)))
    for own, others in permutations(points, 2):
        for (draw, rank), (other_draw, other_rank) in zip(own, others):
            more = m.binary.add()
            m.rules.add(draw - other_draw <= 2 * storage.power * more)
            m.rules.add(rank + 1e-5 <= other_rank + 4 * (1 - more))
    return maximum(m, profit)
