"""The one limit on a global search's effort. It counts work and not time, so results repeat."""

from collections.abc import Iterable

from bilevel.reduced.period import Period
from bilevel.solvers.status import Deadline

# In rows of linear systems solved. With two thirds of it, a week of negative prices stays open.
WORK = 6e7
EACH_MARKET = 100  # steps at least, without which a long horizon or a large network gets no bound
LEAST_ROWS = 500  # a smaller system takes as long as one of this size


class Budget:
    """The Newton steps that a search may take. Iterations of Ipopt and HiGHS count too."""

    def __init__(self, periods: Iterable[Period], until: Deadline, times: float = 1.0) -> None:
        paths = {path for period in periods for path in period.paths}
        self.rows = max(LEAST_ROWS, *(path.lagrangian.size for path in paths))
        self.total = times * max(WORK / self.rows, EACH_MARKET * len(paths))
        self.markets, self.until, self.used = len(paths), until, 0.0

    def spend(self, iterations: float) -> None:
        self.used += iterations * self._simplex

    @property
    def nodes_left(self) -> int:
        """The nodes of branching that are left, at some 50 simplex iterations each."""
        return 1 + int(max(self.total - self.used, 0) / self._simplex / 50)

    @property
    def _simplex(self) -> float:
        return LEAST_ROWS / self.rows

    @property
    def ample(self) -> bool:
        """Whether so little is used that work which seldom pays is worth doing."""
        return self.used < self.total / 4

    @property
    def limit(self) -> str:
        """The limit that has been reached, in words. Empty while the search may go on."""
        if self.until.passed:
            return "the time limit passed"
        return "the search reached the limit of its effort" if self.used >= self.total else ""
