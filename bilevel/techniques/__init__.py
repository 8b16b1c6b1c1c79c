"""The paper's 17 techniques, each a few lines on one shared primal-dual model."""

from bilevel.techniques import (
    complementarity,
    expansion,
    mccormick,
    penalty,
    primal_dual,
    smoothing,
    strong_duality,
)

TECHNIQUES = (
    smoothing.TECHNIQUES
    | primal_dual.TECHNIQUES
    | strong_duality.TECHNIQUES
    | mccormick.TECHNIQUES
    | complementarity.TECHNIQUES
    | penalty.TECHNIQUES
    | expansion.TECHNIQUES
)
