"""How a problem is solved: its market, its technique and the options that run."""

import uuid
from dataclasses import dataclass, field

from bilevel.markets.formulation import Formulation, is_ours
from bilevel.problem.options import Options
from bilevel.techniques import TECHNIQUES
from bilevel.techniques.expansion import Binary
from bilevel.techniques.technique import Technique


@dataclass(frozen=True)
class Method:
    """Algorithm 1, a baseline or the exact search. Only the first has a market and a technique."""

    market: Formulation | None = field(compare=False)
    technique: Technique | None = field(compare=False)
    options: Options  # one that has no effect is at its default
    # It tells this method from all others, in any process. A user's code may change between two.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def baseline(self) -> bool:
        """Whether it is one of the paper's models with a single level."""
        return self.options.engine == "baseline"

    @property
    def exact(self) -> bool:
        """Whether it is the search of the exact market alone."""
        return self.options.technique is None

    @property
    def reactive(self) -> bool:
        """Whether its first model has reactive bids."""
        return self.options.reactive and (self.market is None or self.market.reactive)

    @property
    def branches(self) -> bool:
        """Whether `exclusive` needs branching. An expansion and a price taker have binaries."""
        own = isinstance(self.technique, Binary) or str(self.options.technique).startswith("fixed")
        return self.options.exclusive and not own

    @property
    def has_own_code(self) -> bool:
        """Whether its market or its technique is a user's."""
        if self.market is None or self.technique is None:
            return False
        return not (is_ours(self.market) and is_built_in(self.technique))


def is_built_in(technique: Technique) -> bool:
    """Whether it is one of the paper's techniques, and not a user's subclass of one."""
    return type(technique) in map(type, TECHNIQUES.values())
