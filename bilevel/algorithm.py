"""Algorithm 1, and the refinement and certificate that may follow it."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bilevel.exclusive import branch_and_bound, break_ties
from bilevel.markets.day import Day, NotCleared, prices_at
from bilevel.markets.exact import Clearing
from bilevel.options import Options
from bilevel.problem import Problem, Solution, Solver
from bilevel.progress import Stopwatch
from bilevel.reduced import engine as reduced
from bilevel.reduced.certify import Certificate, certify
from bilevel.reduced.refine import Refiner, Verified
from bilevel.solvers import named
from bilevel.solvers.status import Deadline, Status, Unsolved, machine_failures
from bilevel.storage import Bidder, Storage
from bilevel.techniques import TECHNIQUES
from bilevel.techniques.baselines import BASELINES
from bilevel.techniques.engine import FullEngine
from bilevel.techniques.model import Parameters


@dataclass
class Pass:
    """One iteration, as far as it got."""

    problem: Problem | None
    solution: Solution
    clearings: list[Clearing] | None = None


@dataclass
class Run:
    """One solve. Its steps fill in the fields, so a failure keeps what came before it."""

    day: Day
    storage: Storage
    options: Options
    watch: Stopwatch = field(default_factory=Stopwatch)
    passes: list[Pass] = field(default_factory=list)
    certificate: Certificate | None = None
    refined: Verified | None = None
    failure: Unsolved | None = None

    def __post_init__(self) -> None:
        network, options = self.day.network, self.options
        if options.solver:
            named.find(options.solver, integers=TECHNIQUES[options.technique].kind == "integer")
        self.bus = network.position(self.storage.bus)
        reactive = options.reactive and (options.market != "dc" or options.engine == "baseline")
        self.bidder = Bidder.of(self.storage, network.base_mva, len(self.day.loads), reactive)

    def execute(self) -> "Run":
        try:
            with machine_failures():
                self.solve()
        except Unsolved as failure:
            self.failure = failure
        return self

    def solve(self) -> None:
        try:
            self.algorithm_1()
        except Unsolved as failure:
            mendable = failure.status in (Status.NOT_CLEARED, Status.SIMULTANEOUS)
            if not (self.options.refine and mendable and self.passes):
                raise
        if self.options.refine:
            with self.watch.step("refinement"):
                self.refined = self.refine()

    def algorithm_1(self) -> None:
        with self.watch.step("operating_point"):  # 1
            around = self.day.idle
        iterations = self.options.iterations if self.options.engine != "baseline" else 1
        while len(self.passes) < iterations:
            latest = self.bid(around)  # 2 to 5
            self.passes.append(latest)
            if self.options.certify and len(self.passes) == iterations:
                self.certify(latest)
            try:
                with self.watch.step("verification"):  # 6, and step 1 of the next iteration
                    around = latest.clearings = self.day.clear(self.bus, latest.solution.u)
            except NotCleared as refusal:
                if not self.bidder.reactive or self.bidder.withdrawn >= set(refusal.hours):
                    raise
                self.passes.pop()  # a slack cone can take reactive power that the network cannot
                self.bidder = replace(
                    self.bidder, withdrawn={*self.bidder.withdrawn, *refusal.hours}
                )
        if not self.bidder.can_follow(latest.solution.u[:, 0]):
            hour = latest.solution.flows.min(axis=1).argmax() + 1
            raise Unsolved(
                Status.SIMULTANEOUS,
                f"the schedule charges and discharges at once in hour {hour}; use exclusive",
            )

    def convex_problem(self, around: list[Clearing]) -> Problem:
        with self.watch.step("convex_markets"):  # 2
            return Problem(self.day.convex(self.options.market, around), self.bidder, self.bus)

    def bid(self, around: list[Clearing]) -> Pass:
        options = self.options
        if options.engine == "baseline":
            until = Deadline(options.time_limit)
            baseline = partial(BASELINES[options.technique], self.day, self.bidder, self.bus, until)
            with self.watch.step("single_level"):
                return Pass(None, self._storage_wide(baseline, until))
        problem, until = self.convex_problem(around), Deadline(options.time_limit)
        while True:
            if options.engine == "reduced":  # 3 to 5
                assert options.epsilon is not None
                solver = partial(
                    reduced.solve, problem, options.epsilon, options.search, until, self.watch
                )
            else:
                solver = partial(self.full_engine(around).solve, problem, until, self.watch)
            solution = self._storage_wide(solver, until)
            tighter = problem.with_broken_limits(solution)
            if tighter is problem:
                return Pass(problem, solution)
            if until.passed:
                raise Unsolved(
                    Status.TIME_LIMIT, "the time limit passed while adding broken limits"
                )
            problem = tighter

    def _storage_wide(self, solver: Solver, until: Deadline) -> Solution:
        technique = TECHNIQUES.get(self.options.technique)
        has_binaries = technique is not None and technique.kind == "integer"
        if has_binaries:
            return solver(self.bidder.caps)
        one_way = branch_and_bound if self.options.exclusive else break_ties
        return one_way(solver, self.bidder, until)

    def full_engine(self, around: list[Clearing]) -> FullEngine:
        options, bids = self.options, self.bidder.bids
        centre = prices_at(self.bus, around)[:, :bids]
        bands = np.array([options.price_band, options.reactive_price_band], dtype=float)
        band = bands[:bids] * self.day.network.base_mva
        parameters = Parameters(
            options.epsilon or np.nan, options.penalty or np.nan, options.steps or 0,
            centre - band, centre + band, options.literal,
        )  # fmt: skip
        technique = TECHNIQUES[options.technique]
        return FullEngine(technique, parameters, options.solver, options.starts, options.seed)

    def certify(self, latest: Pass) -> None:
        assert latest.problem is not None
        with self.watch.step("certificate"):
            until = Deadline(self.options.time_limit)
            found = certify(latest.problem, latest.solution.u, self.options.gap_percent, until)
        self.certificate, latest.solution = found, found.better or latest.solution

    def refine(self) -> Verified:
        options, problem = self.options, self.passes[-1].problem
        assert problem is not None
        margin = options.margin_kw / 1000 / self.day.network.base_mva
        until = Deadline(options.time_limit)
        refiner = Refiner(self.day, self.bus, problem.price_unit, margin, options.exclusive, until)
        bidder = replace(self.bidder, reactive=options.reactive, withdrawn=set())
        found = []
        if options.reactive:  # reactive bids must never earn less than active ones alone
            active = Run(self.day, self.storage, replace(options, reactive=False)).execute().refined
            found += [replace(active, u=_padded(active.u, 2))] if active else []
        schedules = [
            (_padded(each.solution.u, bidder.bids), each.clearings) for each in self.passes
        ]
        best = refiner.refine(bidder, schedules, found)
        return replace(best, remark="refinement ran out of time") if until.passed else best


def _padded(u: np.ndarray, bids: int) -> np.ndarray:
    return np.pad(u, ((0, 0), (0, bids - u.shape[1])))
