"""Spatial branch and bound. Revenue has a peak at each cliff, and a local search finds just one.

Each period's revenue gets an upper envelope. The master problem finds the plan that earns most
under them, which bounds every plan. Where that plan is promised too much, the market is sampled
again or the envelope is branched, until the bound is close to a plan that is known.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bilevel.problem.optimality import Optimality, scale_of
from bilevel.problem.problem import Solution
from bilevel.runtime.progress import progress, status_line
from bilevel.search.budget import Budget
from bilevel.search.master import Candidate, Choice, Master
from bilevel.solvers.status import Unsolved

Finish = Callable[[Candidate], Solution]  # a local search from a candidate


class Gaps(NamedTuple):
    """Two shares of the profit."""

    aim: float  # the search goes on to this gap, but only while its budget is ample
    closed: float  # a gap that counts as closed


def global_search(
    master: Master, incumbent: Solution, finish: Finish, gaps: Gaps, budget: Budget
) -> Solution:
    """The better of the incumbent and the best plan that is found, with the bound on all plans."""
    for envelope in progress(dict.fromkeys(master.envelopes), "sampling prices"):
        envelope.sample(np.zeros(len(master.axes.groups)))
    bounds, learning = _Bounds(master.profit(incumbent)), True
    with status_line("global search") as show:
        while not (limit := budget.limit):
            # 1. Bound. While the gap is wide, the master problem need not be solved closely.
            target = (gaps.aim if budget.ample else gaps.closed) * bounds.scale
            slack = max(target, bounds.gap / 20) if learning else target
            try:
                choice = master.solve(slack / 4, budget)
            except Unsolved:
                limit = budget.limit or "the master problem could not be solved"
                break
            bounds.upper = choice.bound
            show(f"gap {100 * bounds.gap / bounds.scale:.2g} %")
            if bounds.close(target):
                break

            # 2. Sample and branch where the choice is promised too much, and keep what it is worth.
            tightened = master.tighten(choice, target / 8)
            refined = _refine(master, choice, bounds.gap, bounds.gap if tightened else target / 40)
            bounds.offer(master.candidate(choice))
            learning = tightened or refined or bool(budget.limit)
            if bounds.close(target) or (slack == target and not learning):
                break

    # 3. A local search takes the best candidate to its peak, and the latest if a gap is left.
    value, candidates = bounds.incumbent, [bounds.best]
    candidates += [bounds.latest] if bounds.latest is not bounds.best else []
    for candidate in filter(None, candidates):
        beats = candidate.profit > value + gaps.aim * bounds.scale / 4
        if beats or bounds.upper > value + gaps.closed * bounds.scale:
            with suppress(Unsolved):
                found = finish(candidate._replace(rough=bool(limit)))
                if (earned := master.profit(found)) > value:
                    incumbent, value = found, earned
    optimality = Optimality(bounds.upper, value, gaps.closed * scale_of(value), limit=limit)
    return replace(incumbent, optimality=optimality)


@dataclass
class _Bounds:
    """The best profit is at least the incumbent's or a candidate's, and at most `upper`."""

    incumbent: float
    best: Candidate | None = None
    latest: Candidate | None = None
    upper: float = np.inf

    @property
    def lower(self) -> float:
        return max(self.incumbent, self.best.profit if self.best else -np.inf)

    @property
    def scale(self) -> float:
        return scale_of(self.lower if self.lower > -np.inf else self.upper)

    @property
    def gap(self) -> float:
        return min(self.upper - self.lower, scale_of(self.upper))

    def offer(self, candidate: Candidate) -> None:
        self.latest = candidate
        if self.best is None or candidate.profit >= self.best.profit:
            self.best = candidate

    def close(self, target: float) -> bool:
        """Whether the gap is within a target. A candidate needs room, as it may lose a little."""
        return self.upper - self.incumbent <= target or self.gap <= target / 4


def _refine(master: Master, choice: Choice, gap: float, finest: float) -> bool:
    """Refine each envelope at its pick, ever more finely until one changes. False if none does.

    Early picks are far from the last, so the first tolerance is a share of the present gap.
    """
    envelopes = master.envelopes
    before = sum(each.knowledge for each in envelopes)
    while gap >= finest:
        for envelope, pick in zip(envelopes, choice.picks):
            if not envelope.budget.limit:
                envelope.refine(pick, gap / len(envelopes) / 4)
        if sum(each.knowledge for each in envelopes) > before:
            return True
        gap /= 4
    return False
