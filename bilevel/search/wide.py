"""The wide search: which of a leader's ports the global search moves, and in what order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from bilevel.leaders.leader import Leader
from bilevel.markets.horizon import ACTIVE, REACTIVE
from bilevel.problem.optimality import Optimality, scale_of
from bilevel.problem.problem import Solution
from bilevel.reduced.period import Period
from bilevel.search.budget import Budget
from bilevel.search.curve import Curve
from bilevel.search.envelope import Axes, envelopes_of
from bilevel.search.global_search import Finish, Gaps, global_search
from bilevel.search.master import Master
from bilevel.search.surface import Surface
from bilevel.solvers.status import Deadline

FINE = Gaps(2e-4, 1e-3)
ROUGH = 5e-3  # the gap of several ports; a fine one takes ten times as long, for the same plan
MOST_PORTS = 3  # that are searched together; the cells of four have too many corners


@dataclass(frozen=True)
class WideSearch:
    """The search for higher peaks than the one on which a local search has ended."""

    periods: Sequence[Period]
    leader: Leader
    finish: Finish
    until: Deadline
    gaps: Gaps = FINE

    def from_(self, best: Solution) -> Solution:
        """The best solution that is found from this one, with how good it is known to be."""
        ports = np.flatnonzero(self.leader.ports.kinds != REACTIVE).tolist()
        known = Optimality(note=f"{len(ports)} ports are too many for a bound")
        if len(ports) <= MOST_PORTS:
            budget = Budget(self.periods, self.until)
            best = self._along([[port] for port in ports], best.plan.u, best, budget)
            known = best.optimality
        if len(ports) > 1 and known.bound - known.value > FINE.aim * scale_of(known.value):
            best = self._in_parts(ports, best, Budget(self.periods, self.until))
            known = replace(known, value=best.optimality.value)
        if self.leader.reactive_bids:
            known = Optimality(limit=known.limit, note="reactive bids are searched locally")
        return replace(best, optimality=known)

    def _in_parts(self, ports: list[int], best: Solution, budget: Budget) -> Solution:
        """The best that is found with the fleet as one, each port alone, and a few at a time."""
        idle = self.leader.nearest()[self.leader.u]
        fleet = [port for port in ports if self.leader.ports.kinds[port] == ACTIVE]
        as_one, singly = [[fleet]] * (len(fleet) > 1), [[[port]] for port in ports]
        for groups in as_one + singly:  # what these earn is promised, so each has its own budget
            best = self._along(groups, idle, best, Budget(self.periods, self.until))
        in_pairs = [[[a], [b]] for a, b in combinations(ports, 2) if len(ports) > MOST_PORTS]
        # A few ports have just been moved together, so moving them singly is likelier to gain.
        turns = as_one + singly if in_pairs else singly + as_one
        waiting = turns + in_pairs
        while waiting and not budget.limit:
            if (groups := waiting.pop(0)) in in_pairs and not budget.ample:
                break
            before, best = best, self._along(groups, best.plan.u, best, budget)
            if best.plan is not before.plan:
                waiting = [x for x in turns if x != groups] + [x for x in waiting if x in in_pairs]
        return best

    def _along(
        self, groups: list[list[int]], u: np.ndarray, best: Solution, budget: Budget
    ) -> Solution:
        """The global search along an axis for each group of ports, through the draws u."""
        axes, u = Axes(self.leader, groups), self.leader.tidy(u)
        kind, gaps = (
            (Surface, self.gaps._replace(closed=ROUGH)) if groups[1:] else (Curve, self.gaps)
        )
        envelopes = envelopes_of(kind, self.periods, axes, u, budget)
        master = Master(self.leader.holding(u, axes.held), envelopes)
        return global_search(master, best, self.finish, gaps, budget)
