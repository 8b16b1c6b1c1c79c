"""The paper's 17 techniques, each a few lines on one shared primal-dual model."""

from bilevel.techniques.complementarity import Complementarity, Relaxed, RelaxedSum, Summed
from bilevel.techniques.expansion import Binary, PenalisedBinary, PenalisedUnary, Unary
from bilevel.techniques.mccormick import McCormick
from bilevel.techniques.penalty import PenalisedGap, PenalisedProducts
from bilevel.techniques.primal_dual import PrimalDual, Strengthened
from bilevel.techniques.smoothing import Chks, Kanzow
from bilevel.techniques.strong_duality import RelaxedDuality, StrongDuality
from bilevel.techniques.technique import Technique

TECHNIQUES: dict[str, Technique] = {
    "SM1": Chks(),
    "SM2": Kanzow(),
    "PD": PrimalDual(),
    "PD-S": Strengthened(),
    "SD": StrongDuality(),
    "SD-R": RelaxedDuality(),
    "MC": McCormick(),
    "CS": Complementarity(),
    "CS-R": Relaxed(),
    "CS-A": Summed(),
    "CS-AR": RelaxedSum(),
    "PF-SD": PenalisedGap(),
    "PF-CS": PenalisedProducts(),
    "BE-SD": Binary(),
    "BE-PF": PenalisedBinary(),
    "UE-SD": Unary(),
    "UE-PF": PenalisedUnary(),
}
