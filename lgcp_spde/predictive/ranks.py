"""Residuals for data that are one number in each row.

A value's rank in its own distribution is uniform if the model is right, once ties are broken at
random (Dunn and Smyth, 1996). Its normal score is the residual, whatever the family.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri, pdtr, pdtrc

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.draws import Draws, Tables
from lgcp_spde.likelihoods.family import Family

_TINY = 1e-12  # a rank nearer to 1 than this is mostly rounding

ROWS_CAPTION = "the dots follow the line and show no trend or patches, and 1 in 20 is beyond ±2."


def refuse_tiles(tiles: int | None, reason: str = "each row has a residual of its own") -> None:
    if tiles is not None:
        raise InputError(f"Here {reason}, so leave out tiles.")


def count_residuals(counts: Floats, expected: Floats, rng: np.random.Generator) -> Floats:
    """Of Poisson counts. Each is found from its nearer tail, so that large ones are not lost."""
    share = rng.random(len(counts))
    lesser = np.maximum(counts - 1, 0)
    below = share * pdtr(counts, expected) + (1 - share) * pdtr(lesser, expected) * (counts > 0)
    at_least = np.where(counts > 0, pdtrc(lesser, expected), 1)
    above = share * pdtrc(counts, expected) + (1 - share) * at_least
    return np.sign(above - below) * ndtri(np.minimum(below, above).clip(1e-300))


class RankedRows:
    """The rows of a `table`, whose values follow a `family`, under each of some `draws` that share
    their hyperparameters. `predictor` gives η under the draw of any number. Each row is its own
    tile."""

    cells = None
    owners = None
    variance = 0.0

    def __init__(
        self, table: pd.DataFrame, family: Family, draws: Draws, predictor: Callable[[int], Floats]
    ) -> None:
        self._table = table
        self._family = family
        self._values = draws.one(0)[0]
        self._predictor = predictor

    def _ranks(self, number: int, rng: np.random.Generator) -> Floats:
        low, high = self._family.ranks(self._predictor(number), self._values)
        return (low + (high - low) * rng.random(len(low))).clip(_TINY, 1 - _TINY)

    def gaps(self, number: int, rng: np.random.Generator) -> Floats:
        """The ranks, on the scale of a unit exponential."""
        return -np.log1p(-self._ranks(number, rng))[self._family.weights > 0]

    def tables(self, number: int, rng: np.random.Generator) -> Tables:
        family = self._family
        ranks = self._ranks(number, rng)
        expected = family.expected(self._predictor(number))
        table = self._table.assign(observed=family.y, expected=expected, residual=ndtri(ranks))
        table = table.assign(gap=-np.log1p(-ranks))[family.weights > 0]
        return Tables(table, table.drop(columns="gap"), None)
