"""What it means when no report comes, if vehicles report only unusual speeds (Coric, 2.6.3)."""

import math

from roadlake.models.compiled import compiled

# The process can be so sure of a queue that its P(S) underflows, and then no silence could ever end the queue.
MIN_CHANCE = 1e-3


@compiled
def chance_of_usual(mean_mph: float, sd_mph: float, low_mph: float, high_mph: float, missed: float) -> float:
    """P(S | silence) = P(S) / (P(S) + (1 − P(S)) · P(C)ᵗ), eq. 2.11. S: the speed lies where vehicles keep silent.

    `missed` is the number of reports that the silent steps would have brought otherwise, so P(C)ᵗ = exp(−missed).
    """
    scale = sd_mph * math.sqrt(2)
    usual = max((math.erf((high_mph - mean_mph) / scale) - math.erf((low_mph - mean_mph) / scale)) / 2, MIN_CHANCE)
    return usual / (usual + (1 - usual) * math.exp(-missed))
