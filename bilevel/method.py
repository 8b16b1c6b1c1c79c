"""How a problem is solved: its market, technique and engine, resolved once from the options."""

from dataclasses import dataclass, fields, replace
from typing import Any

from bilevel.markets.formulation import Formulation, is_ours
from bilevel.problem.options import Options
from bilevel.runtime.code import code_digest
from bilevel.techniques import TECHNIQUES
from bilevel.techniques.expansion import Binary
from bilevel.techniques.smoothing import Smoothing
from bilevel.techniques.technique import Technique

# The options that a technique reads, if it has a field of that name.
SETTINGS = ["epsilon", "penalty", "steps", "price_band", "reactive_price_band", "literal"]
DEFAULTS: dict[str, Any] = {each.name: each.default for each in fields(Options)}


@dataclass(frozen=True, eq=False)
class Method:
    market: Formulation | None  # None for the exact market
    technique: Technique | None  # None for a baseline
    asked: Options  # a stored case's key comes from these, and they may hold what has no effect

    @property
    def baseline(self) -> bool:
        return self.technique is None

    @property
    def exact(self) -> bool:
        """Whether it climbs on the exact market, in place of Algorithm 1."""
        return self.market is None and not self.baseline

    @property
    def reactive(self) -> bool:
        """Whether step 5 has reactive bids."""
        return self.asked.reactive and (self.market is None or self.market.reactive)

    @property
    def branches(self) -> bool:
        """Whether it must branch to keep one side of each pair. The expansions have binaries."""
        return self.asked.exclusive and not isinstance(self.technique, Binary)

    @property
    def idle(self) -> dict[str, str]:
        """The options that can have no effect, each with the reason."""
        asked, technique = self.asked, self.technique
        name = "the ac market" if self.exact else asked.technique
        read = vars(technique) if technique and not self.exact else {}
        found = {each: f"{name} has no such setting" for each in SETTINGS if each not in read}
        nonconvex = technique and not (technique.convex or technique.integers)
        for option, matters, reason in (
            ("market", not self.baseline, f"{name} always uses the exact market"),
            ("refine", not self.exact, "the ac market needs none"),
            ("iterations", self.market, f"{name} does not use Algorithm 1"),
            ("search", searches(asked), "the method has no such search"),
            ("starts", nonconvex and asked.engine == "full", f"{name} has one optimum"),
            ("seed", nonconvex and asked.starts > 1, "there are no random starts"),
            ("margin_kw", self.exact or asked.refine, "it is for refine and the ac market"),
            ("gap_percent", asked.certify, "it is for certify"),
        ):
            found |= {} if matters else {option: reason}
        return found

    @property
    def options(self) -> Options:
        """What runs."""
        plain = {name: DEFAULTS[name] for name in self.idle}
        plain |= {"market": "ac"} if self.baseline else {}
        return replace(self.asked, **plain)

    @property
    def own_code(self) -> dict[str, str]:
        """A digest of each part that is the user's."""
        own: dict[str, Any] = {}
        if self.market and not is_ours(self.market):
            own["market"] = self.market
        if self.technique and not is_built_in(self.technique):
            own["technique"] = self.technique
        return {name: code_digest(part) for name, part in own.items()}


def searches(options: Options) -> bool:
    """Whether a part of the method reads this value of `search`."""
    if options.engine == "reduced" and options.market != "ac":
        return True
    return options.search != "near" and (options.engine == "reduced" or options.refine)


def is_built_in(technique: Technique) -> bool:
    return type(technique) in map(type, TECHNIQUES.values())


def is_central_path(technique: Technique | None) -> bool:
    """The reduced engine reads no equation, so it runs only the two that it is known to solve."""
    return isinstance(technique, Smoothing) and is_built_in(technique)
