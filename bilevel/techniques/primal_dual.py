"""The primal-dual counterparts: convex, with nothing but (4.1) to close the gap."""

from typing import Any

from bilevel.techniques.technique import Technique


class Strengthened(Technique):
    """PD-S: the shared model as it stands."""

    convex = True

    def build(self, model: Any) -> None:
        pass


class PrimalDual(Strengthened):
    """PD: without (4.2)."""

    shared_dispatch = False
