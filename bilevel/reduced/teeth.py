"""A global phase. Revenue is a sawtooth for a large asset, or with the cliffs of many scenarios.

A climb stays on its first tooth. So each market's revenue is sampled along one port, a tooth is
chosen for each period, and the climb starts there. With several buses, the ports take turns.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bilevel.leaders.leader import Leader, Plan
from bilevel.progress import progress
from bilevel.reduced.choice import choose
from bilevel.reduced.climb import Climber
from bilevel.reduced.path import Point
from bilevel.reduced.period import Answer, Period
from bilevel.solvers.status import Deadline, Status, Unsolved

TOOTH_EPSILON = 0.03
DETAIL = 2e-4  # of a period's largest revenue: differences this small do not decide a choice
FINEST = 1e-4  # of the port's range
CHOICE_SECONDS = 30.0


class Sampling(NamedTuple):
    first: int  # samples, evenly spread
    miss: float  # of the largest revenue: how much a straight line may miss between samples


# A large asset's teeth differ little in height. Scenarios' errors average out.
FINE, COARSE = Sampling(17, DETAIL), Sampling(5, 5 * DETAIL)


def best_teeth(periods: list[Period], leader: Leader, plan: Plan, until: Deadline) -> Climber:
    """A climber that stands on the best teeth found, starting from a plan."""
    active, near = np.flatnonzero(leader.ports.kinds == 0).tolist(), []
    how = FINE if any(asset._sawtooth for asset in leader.portfolio.assets) else COARSE
    for port in active * min(len(active), 2):
        u, known = plan.draws_for(leader), {}
        samples: list[list[list[Answer]]] = []  # by period and market
        for t, period in enumerate(progress(periods, "sampling revenues")):
            if until.passed:
                raise Unsolved(Status.TIME_LIMIT, "the time limit passed while sampling revenues")
            keys = [(path, np.delete(u[t], port).round(6).tobytes()) for path in period.paths]
            for s, key in enumerate(keys):
                if key not in known:
                    known[key] = _samples(period.market(s), u[t], port, leader.ranges[port], how)
            samples.append([known[key] for key in keys])
        pieces = [_teeth(_expected(own, each.weights, port)) for own, each in zip(samples, periods)]
        held = _holding(leader, u, [k for k in active if k != port])
        chosen = choose(held, port, pieces, DETAIL, Deadline(min(until.remaining, CHOICE_SECONDS)))
        u[:, port] = chosen.plan.u[:, port]
        plan = leader.plan(_holding(leader, u, active).nearest(u))
        near = [
            Answer([_nearest(each, port, draw) for each in own], period.weights)
            for own, period, draw in zip(samples, periods, u[:, port])
        ]
    climber = Climber(periods, leader, leader.nearest(plan), until)
    climber.centre(TOOTH_EPSILON, near)
    return climber


def _holding(leader: Leader, u: np.ndarray, ports: list[int]) -> Leader:
    """Reactive ports are never held, so that their bids can make room for active ones."""
    return leader.limited({(t, k): (u[t, k], u[t, k]) for t in range(len(u)) for k in ports})


def _samples(
    period: Period, u: np.ndarray, port: int, ends: np.ndarray, how: Sampling
) -> list[Answer]:
    """Evenly spread, and then halving every stretch that is not straight enough."""
    found: dict[float, Answer | None] = {}

    def add(draw: float, near: Answer | None) -> Answer | None:
        moved = np.where(np.arange(len(u)) == port, draw, u)
        found[draw] = period.at(moved, TOOTH_EPSILON**2, near)
        return found[draw]

    even, centre = np.linspace(ends[0], ends[1], how.first), add(float(np.clip(0.0, *ends)), None)
    origin = next(iter(found))
    for side in (even[even > origin], even[even < origin][::-1]):
        near = centre
        for draw in side.tolist():
            if (near := add(draw, near)) is None:
                break
    if not any(found.values()):
        raise Unsolved(Status.FAILED, "a period's revenue could not be sampled")
    tolerance = how.miss * max(abs(each.revenue) for each in found.values() if each)
    waiting = list(pairwise(sorted(found)))
    while waiting:
        low, high = waiting.pop()
        left, right, width = found[low], found[high], high - low
        if left and right:
            rise = right.revenue - left.revenue
            bent = max(abs(each.gradient[port] * width - rise) for each in (left, right))
            # A cliff stays bent at any width. All that is at stake there is the tooth's tip.
            tip = width * max(abs(left.price[port]), abs(right.price[port]))
            rough = min(bent / 4, tip) > tolerance and width > FINEST * np.ptp(ends)
        else:  # the market gives out in between
            rough = bool(left or right) and width > 20 * FINEST * np.ptp(ends)
        if rough:
            add(middle := (low + high) / 2, left or right)
            waiting += [(low, middle), (middle, high)]
    return [each for _, each in sorted(found.items()) if each]


def _nearest(samples: list[Answer], port: int, draw: float) -> Point:
    return min(samples, key=lambda each: abs(each.u[port] - draw)).points[0]


def _expected(samples: list[list[Answer]], weights: np.ndarray, port: int) -> np.ndarray:
    """The corners (draw, revenue) of the markets' weighted polylines, where all of them clear."""
    lines = [np.array([(each.u[port], each.revenue) for each in own]).T for own in samples]
    draws = np.unique(np.concatenate([x for x, _ in lines]))
    draws = draws[np.all([(x[0] <= draws) & (draws <= x[-1]) for x, _ in lines], axis=0)]
    if not draws.size:
        raise Unsolved(Status.FAILED, "no sampled draw clears in all of a period's markets")
    return np.column_stack([draws, weights @ [np.interp(draws, x, y) for x, y in lines]])


def _teeth(corners: np.ndarray) -> list[np.ndarray]:
    """A polyline, cut wherever it bends upwards by enough to matter."""
    tolerance, cuts = DETAIL * np.abs(corners[:, 1]).max(), [0]
    for last in range(2, len(corners)):
        draws, revenues = corners[cuts[-1] : last + 1].T
        # The chord from each earlier corner to the newest, against the corner before the newest.
        share = (draws[-2] - draws[:-2]) / (draws[-1] - draws[:-2])
        chords = revenues[:-2] + share * (revenues[-1] - revenues[:-2])
        if np.any(chords > revenues[-2] + tolerance / 4):
            cuts.append(last - 1)
    return [corners[first : last + 1] for first, last in pairwise([*cuts, len(corners) - 1])]
