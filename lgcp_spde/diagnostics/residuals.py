"""Residuals, and the test that they follow their law.

If the model is right, a draw of the field and the data have the joint law of the true field and
the data. So the residuals under a draw have their nominal spread, whereas those at the estimates
are too small. One draw's test is a matter of luck, however. So many are made, and the one with the
median Kolmogorov-Smirnov distance is reported. Its p-value is conservative, and steady.
"""

import zlib
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.errors import InputError
from lgcp_spde.assembly.compatibility import require_point_process
from lgcp_spde.diagnostics.quantile_residuals import RankedMeasurements, RankedUnits, Tables
from lgcp_spde.diagnostics.rescaling import RescaledBins, RescaledEvents
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.observations.binned import bins_of
from lgcp_spde.posterior.draws import Draws, draw_at_maximum
from lgcp_spde.posterior.measured import measured_by
from lgcp_spde.posterior.summary import Posterior

_MOST_DRAWS = 199  # which leave a p-value near 0.01 steady to about a fifth of itself
_FEWEST_DRAWS = 15
_WORK = 2_000_000  # draws times rows and unknowns, which is about a second


class _Rescaled(Protocol):
    """The data under the draw of any `number`. `rng` breaks ties, alike in both methods."""

    @property
    def cells(self) -> Cells | None: ...

    @property
    def owners(self) -> Integers | None: ...

    def gaps(self, number: int, rng: np.random.Generator) -> Floats:
        """Values that are unit exponential if the model is right."""

    def tables(self, number: int, rng: np.random.Generator) -> Tables: ...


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


def rescale(posterior: Posterior, tiles: int | None, rng: np.random.Generator) -> Residuals:
    problem = posterior.problem
    spec = problem.spec
    bins = bins_of(spec.observation)
    if spec.observation.covers_window:
        require_point_process(spec, "Time rescaling")
    elif tiles is not None:
        raise InputError("Here each row has a residual of its own, so leave out tiles.")
    if tiles is not None and (bins or spec.window.sequences is not None):
        raise InputError("Here the tiles are the bins or the sequences, so leave out tiles.")
    size = len(problem.catalogue.times) + posterior.result.problem.spec.field.size + 1
    count = int(np.clip(_WORK // size, _FEWEST_DRAWS, _MOST_DRAWS))
    draws = draw_at_maximum(posterior, count, rng)
    variance = 0.0
    rescaled: _Rescaled
    if measured_by(spec):
        rescaled = RankedMeasurements(posterior, draws)
    elif not spec.observation.covers_window:
        rescaled = RankedUnits(posterior, draws)
    elif bins:
        rescaled = RescaledBins(posterior, draws, bins.pixel)
    else:
        rescaled = RescaledEvents(posterior, draws, tiles)
        variance = _subgrid_variance(posterior, draws, int(rescaled.owners.max()) + 1)
    # Were ties broken alike for all data, the default seed's own luck would be in every fit.
    numbers = problem.catalogue.places, problem.catalogue.counts, problem.catalogue.responses
    digest = sum(zlib.crc32(np.float32(array).tobytes()) for array in numbers if array is not None)
    entropy = int(rng.integers(2**63))
    ties = [partial(np.random.default_rng, [entropy, digest, number]) for number in range(count)]
    distances = [_distance(rescaled.gaps(k, ties[k]()), variance) for k in range(count)]
    median = int(np.argsort(distances, kind="stable")[count // 2])
    tables = rescaled.tables(median, ties[median]())
    return Residuals(*tables, rescaled.cells, rescaled.owners, distances[median])


def _subgrid_variance(posterior: Posterior, draws: Draws, tiles: int) -> float:
    """The relative variance of the rate over a tile and a gap, from the field below its mesh and
    knots. The model has that variation, and no draw can show it.

    It is the excess of pairs within a kernel as large as the tile and as long as the mean gap. Two
    points of a square differ along each axis with a variance of a sixth of its area, and two times
    in a gap differ by a third of it on average.
    """
    spec = posterior.problem.spec
    catalogue = draws.groups[0].catalogue
    if not (spec.field.has_subgrid and len(catalogue)):
        return 0.0
    values, field = draws.one(0)
    background = partial(spec.log_background, draws.coefficients[0], field)
    subgrid = spec.field.subgrid(values, catalogue, background, 0.0)
    gap = tiles * spec.window.duration / len(catalogue)
    share = max(float(subgrid.share(3 / gap, np.sqrt(spec.window.area / tiles / 6), 0.0)), 0.0)
    return share / (1 - share)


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
