"""Residuals, and the test that they follow their law.

If the model is right, a draw of the field and the data have the joint law of the true field and
the data. So the residuals under a draw have their nominal spread, whereas those at the estimates
are too small. One draw's test is a matter of luck, however. So many are made, and the one with the
median Kolmogorov-Smirnov distance is reported. Its p-value is conservative, and steady.
"""

import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.posterior.draws import draw_at_maximum
from lgcp_spde.posterior.views import PartPosterior

_MOST_DRAWS = 199  # which leave a p-value near 0.01 steady to about a fifth of itself
_FEWEST_DRAWS = 15
_WORK = 2_000_000  # draws times rows and unknowns, which is about a second


@dataclass(frozen=True)
class Residuals:
    """A row for each event and for each tile, and the tile that each of the `cells` is in.

    `periods` has the events observed and expected in each of a few, if the window has a period.
    Measurements and the units of a survey are their own tiles, and have no cells.
    `distance` is that of the gaps from their law.
    """

    events: pd.DataFrame
    tiles: pd.DataFrame
    periods: pd.DataFrame | None
    cells: Cells | None
    owners: Integers | None
    distance: float


def rescale(posterior: PartPosterior, tiles: int | None, rng: np.random.Generator) -> Residuals:
    catalogue = posterior.catalogue
    size = len(catalogue.times) + posterior.whole.latent.size + 1
    count = int(np.clip(_WORK // size, _FEWEST_DRAWS, _MOST_DRAWS))
    fitted = posterior.with_draws(draw_at_maximum(posterior, count, rng))
    rescaled = posterior.part.observation.rescaled(fitted, tiles)
    # Were ties broken alike for all data, the default seed's own luck would be in every fit.
    numbers = catalogue.places, catalogue.counts, catalogue.responses
    digest = sum(zlib.crc32(np.float32(array).tobytes()) for array in numbers if array is not None)
    entropy = int(rng.integers(2**63))
    ties = [partial(np.random.default_rng, [entropy, digest, number]) for number in range(count)]
    distances = [_distance(rescaled.gaps(k, ties[k]()), rescaled.variance) for k in range(count)]
    median = int(np.argsort(distances, kind="stable")[count // 2])
    tables = rescaled.tables(median, ties[median]())
    return Residuals(*tables, rescaled.cells, rescaled.owners, distances[median])


def _distance(gaps: Floats, variance: float) -> float:
    """Kolmogorov's distance from the gaps' distribution to the band between two laws.

    One is the unit exponential. The other is that of gaps whose rate has a gamma law, with mean 1
    and this `variance` v: P(gap > g) = (1 + v g)^(-1 - 1/v).
    """
    if not len(gaps):
        return np.nan
    gaps = np.sort(gaps)
    plain = mixed = -np.expm1(-gaps)
    if variance > 0:
        mixed = -np.expm1(-(1 + 1 / variance) * np.log1p(variance * gaps))
    shares = np.arange(len(gaps) + 1) / len(gaps)
    above = shares[1:] - np.maximum(plain, mixed)
    below = np.minimum(plain, mixed) - shares[:-1]
    return float(max(above.max(), below.max(), 0))


def uniformity(residuals: Residuals) -> pd.DataFrame:
    from scipy.stats import kstwo

    count = len(residuals.events)
    test = {"p_value": float(kstwo.sf(residuals.distance, count)), "statistic": residuals.distance}
    return pd.DataFrame([test | {"events": count, "tiles": len(residuals.tiles)}])
