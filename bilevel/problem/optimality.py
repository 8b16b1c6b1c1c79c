"""How good a schedule is known to be."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Optimality:
    """A schedule's value beside a bound on every schedule's, in dollars and in one market."""

    bound: float = math.inf
    value: float = 0.0
    tolerance: float = 0.0  # a gap of so many dollars counts as closed
    proven: bool = False
    limit: str = ""  # the limit that ended the search, if one did
    note: str = ""  # what else a reader needs, to know what was shown

    @property
    def kind(self) -> str:
        """`certified`, `global`, `stopped` or `local`."""
        if self.bound - self.value <= self.tolerance:
            return "certified" if self.proven else "global"
        return "stopped" if self.limit or self.bound < math.inf else "local"

    @property
    def gap_percent(self) -> float | None:
        """The bound less the value, in percent of the value. None without a bound."""
        gap = self.bound - self.value
        return 100 * max(gap, 0.0) / scale_of(self.value) if gap < math.inf else None

    def unproven(self, why: str) -> "Optimality":
        """The same, with the reason why `certify` has proven nothing."""
        return replace(self, note=f"nothing is proven, because {why}")

    def __str__(self) -> str:
        words = []
        if self.kind == "stopped":
            words.append(self.limit or "the bound could be lowered no further")
        if self.gap_percent is not None:
            basis = "a proven bound" if self.proven else "the sampled prices"
            words.append(f"no schedule earns over {self.gap_percent:.2g} % more, by {basis}")
        words += [self.note] if self.note else []
        return f"{self.kind}: {'; '.join(words) or 'no bound is known'}"


def scale_of(profit: float) -> float:
    """The dollars that a gap is a share of: the profit's size, or one if that is more."""
    return max(abs(profit), 1.0) if math.isfinite(profit) else 1.0
