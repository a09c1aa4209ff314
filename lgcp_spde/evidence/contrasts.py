"""Contrasts that are summed within tiles, and the chance of the largest under random signs.

Tiles are nearly independent. So if no contrast has a positive mean, the largest of them is about
as likely as it is after each tile's sign has been flipped at random.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats

FLIPS = 1999


class Contrast(NamedTuple):
    """`sums` has its total in each tile. `width` and `lag` are the scales that it looks at.

    `least_variance` is a floor under the variance of the whole, for contrasts that are skewed.
    """

    sums: Floats
    width: float
    lag: float
    least_variance: float = 0.0

    @property
    def score(self) -> float:
        """Σ sums / √(Σ sums²): the total, in sds."""
        variance = max(float(self.sums @ self.sums), self.least_variance, 1e-300)
        return float(self.sums.sum() / np.sqrt(variance))


class Outcome(NamedTuple):
    """A test's p-value, its strongest contrast's score and scales, and how many it tried."""

    p_value: float
    statistic: float
    width: float
    lag: float
    contrasts: int


UNTESTED = Outcome(np.nan, np.nan, np.nan, np.nan, 0)


def flip_test(
    contrasts: Sequence[Contrast], rng: np.random.Generator, two_sided: bool = False
) -> Outcome:
    """p = (1 + the flips whose largest score is as large as the real one) / (1 + `FLIPS`)."""
    contrasts = [each for each in contrasts if each.sums.any()]
    if not contrasts:
        return UNTESTED
    sums = np.array([each.sums for each in contrasts])
    units = sums / np.linalg.norm(sums, axis=1, keepdims=True)
    flipped = units @ rng.choice([-1.0, 1.0], (sums.shape[1], FLIPS))
    scores = np.array([each.score for each in contrasts])
    sizes = np.abs(scores) if two_sided else scores
    rivals = (np.abs(flipped) if two_sided else flipped).max(axis=0)
    p_value = (1 + np.sum(rivals >= sizes.max() - 1e-9)) / (1 + FLIPS)
    best = contrasts[int(sizes.argmax())]
    return Outcome(float(p_value), best.score, best.width, best.lag, len(contrasts))
