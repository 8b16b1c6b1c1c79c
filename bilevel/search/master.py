"""The master problem: the plan that earns most under the envelopes, as a mixed-integer program.

In each period the draw and the revenue are one mix of the envelope's corners. Each branch has a
binary variable, which keeps the mix on one side of it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bilevel.leaders.leader import Leader, Plan
from bilevel.problem.problem import Solution
from bilevel.runtime.progress import progress
from bilevel.search.budget import Budget
from bilevel.search.envelope import Envelope, Pick
from bilevel.solvers.highs import Mip
from bilevel.solvers.status import Status, Unsolved

# HiGHS's own heuristics cost more than the branching that they save on programs this small.
_HEURISTICS = "rins", "rens", "root_reduced_cost", "feasibility_jump"
_SETTINGS: dict = {f"mip_heuristic_run_{name}": False for name in _HEURISTICS}
_SETTINGS |= {
    "mip_heuristic_effort": 0.0,
    "mip_pscost_minreliable": 0,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_rel_gap": 0.0,
}


class Choice(NamedTuple):
    bound: float  # no plan earns more under these envelopes
    plan: Plan
    picks: list[Pick]  # by period


class Candidate(NamedTuple):
    """A plan with each draw short of any cliff. Its other variables may not quite fit them."""

    plan: Plan
    revenues: np.ndarray  # the least that each period is worth
    profit: float
    crossings: Sequence = ()  # for bid curves
    rough: bool = False  # whether its search ended before the cliffs near it were sampled


class Relaxation:
    """A leader as linear rows: planes for its cones and squares, and binaries where it clashes."""

    def __init__(self, leader: Leader) -> None:
        self.leader = leader
        self._program, self._low, self._high = leader.program.without_bounds()
        self._squared = np.flatnonzero(self._program.H)
        self._one_sided: set[int] = set()  # the pairs of `either` that have a binary variable
        cones = self._program.cones
        # A plane is a point y of the dual cone, for yᵀs ≥ 0. The first are head ± each other row.
        eye = sparse.eye_array(len(cones.h), format="csr")
        heads = eye[cones.heads[cones.owner]]
        self._planes = [(heads + eye) / 2, ((heads - eye) / 2)[cones.signs < 0]]
        low, high = (each[self._squared].clip(-10, 10) for each in (self._low, self._high))
        self._tangents = list(np.linspace(low, high, 9))  # where each square has one

    def add_to(self, mip: Mip) -> np.ndarray:
        """Add the leader's variables, its constraints and its own cost. Returns z's columns."""
        program, planes = self._program, sparse.vstack(self._planes)
        z = mip.variables(len(program.c), self._low, self._high, program.c)
        mip.constant += program.c0
        mip.require(program.b, program.b, (program.A, z))
        mip.require(-planes @ program.cones.h, np.inf, (planes @ program.cones.G, z))

        half_squares = mip.variables(len(self._squared), 0, np.inf, program.H[self._squared])
        for at in self._tangents if len(self._squared) else ():
            mip.require(-(at**2) / 2, np.inf, (1, half_squares), (-at, z[self._squared]))

        first, second = self.leader.either[sorted(self._one_sided)].T
        first_open = mip.binaries(len(first))
        mip.require(-np.inf, 0, (1, z[first]), (-self._high[first], first_open))
        mip.require(-np.inf, self._high[second], (1, z[second]), (self._high[second], first_open))
        return z

    def tighten(self, plan: Plan, tolerance: float) -> bool:
        """Cut off what the relaxation wrongly allows of this plan. False if that is nothing."""
        z, cones, squared = plan.z, self._program.cones, self._squared
        s = cones.G @ z + cones.h
        outside = (cones.margins(s) < -1e-5) & (cones.sizes > 1)
        if outside.any():
            lengths = (s[cones.heads] - cones.margins(s)).clip(1e-12)
            y = np.where(cones.signs > 0, 1.0, -s / lengths[cones.owner])
            self._planes.append(sparse.csr_array((y, (cones.owner, np.arange(len(s)))))[outside])

        distances = np.abs(np.array(self._tangents) - z[squared]).min(axis=0, initial=np.inf)
        understated = self._program.H[squared] @ distances**2 / 2 > tolerance
        if understated:
            self._tangents.append(z[squared])

        clashes = set(np.flatnonzero(z[self.leader.either].min(axis=1) > 0).tolist())
        new, self._one_sided = clashes - self._one_sided, self._one_sided | clashes
        return bool(outside.any() or understated or new)


class Master:
    """The master problem of a leader, with an envelope for each period."""

    settings = _SETTINGS

    def __init__(self, leader: Leader, envelopes: Sequence[Envelope]) -> None:
        self.leader, self.envelopes, self._relaxation = leader, envelopes, Relaxation(leader)
        self.axes = envelopes[0].axes

    def solve(self, gap: float, budget: Budget) -> Choice:
        """A plan within `gap` dollars of the best under the envelopes, unless the budget ends."""
        if not all(envelope.survey() for envelope in self.envelopes):
            raise Unsolved(Status.FAILED, "a period clears at no draw that was tried")
        mip, count = Mip(), len(self.axes.groups)
        corners, branches = zip(*map(self._outline, range(len(self.envelopes))))
        z = self._relaxation.add_to(mip)
        weights = [mip.variables(len(own), 0, 1, -own[:, count]) for own in corners]

        period_of = np.repeat(np.arange(len(corners)), list(map(len, corners)))
        by_period = sparse.csr_array((np.ones(len(period_of)), (period_of, range(len(period_of)))))
        every, table = np.concatenate(weights), np.concatenate(corners)
        mip.require(1, 1, (by_period, every))
        draws = []
        for axis, shares in enumerate(self.axes.coordinates):
            ports = [(shares[k], z[self.leader.u[:, k]]) for k in np.flatnonzero(shares)]
            draws.append(mip.require(0, 0, *ports, (-by_period * table[:, axis], every)))

        # Each branch's row is written less the one before, which on a curve leaves just one piece.
        less_before = sparse.block_diag(
            [np.eye(len(x)) - np.eye(len(x), k=-1) for x in branches], "csr"
        )
        sides = less_before @ sparse.block_diag(branches, "csr", float)
        mip.require(0, 0, (sides, every), (-less_before, mip.binaries(sides.shape[0])))
        self._couple(mip, by_period, every, table)

        limits = {"mip_abs_gap": gap, "time_limit": max(budget.until.remaining, 2.0)}
        point = mip.solve(mip_max_nodes=budget.nodes_left, **self.settings, **limits)
        budget.spend((point.outcome.iterations or 0) + len(point.x) / 10 + 20)
        if not point.outcome.has_point:
            raise Unsolved.by(point.outcome)
        picks = []
        for own, columns, worth in zip(corners, weights, point.multipliers[np.transpose(draws)]):
            used = point.x[columns] > 0
            mix = point.x[columns][used] @ own[used]
            picks.append(Pick(mix[:count], mix[count], worth, own[used], point.x[columns][used]))
        return Choice(-point.bound, self.leader.plan(point.x[z]), picks)

    def _outline(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        return self.envelopes[t].outline()

    def _couple(
        self, mip: Mip, by_period: sparse.csr_array, weights: np.ndarray, corners: np.ndarray
    ) -> None:
        """Add any rows that tie the periods' picks together. A schedule needs none."""

    def tighten(self, choice: Choice, tolerance: float) -> bool:
        """Add the rows that this choice breaks. False if there are none."""
        return self._relaxation.tighten(choice.plan, tolerance)

    def profit(self, solution: Solution) -> float:
        """A solution's profit, by samples if it lies on the axes. −∞ if it wastes energy."""
        plan = solution.plan
        if plan.clash is not None:
            return -np.inf
        draws = self.leader.tidy(plan.u) @ self.axes.coordinates.T
        if np.allclose(self._at_ports(draws), plan.u, atol=1e-6, rtol=0):
            samples = progress(list(zip(self.envelopes, draws)), "sampling prices")
            return sum(envelope.sample(draw) for envelope, draw in samples) - plan.cost
        return solution.worth

    def candidate(self, choice: Choice) -> Candidate:
        """What the samples assure of a choice."""
        assured = (each.assured(pick) for each, pick in zip(self.envelopes, choice.picks))
        draws, revenues = map(np.array, zip(*assured))
        plan, z = choice.plan, choice.plan.z.copy()
        z[self.leader.u] = self._at_ports(draws)
        profit = revenues.sum() - plan.cost if plan.clash is None else -np.inf
        return Candidate(Plan(self.leader, z), revenues, profit)

    def _at_ports(self, draws: np.ndarray) -> np.ndarray:
        """By period: each port's draw at these coordinates."""
        return [each.held for each in self.envelopes] + draws @ self.axes.directions.T
