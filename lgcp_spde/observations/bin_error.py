"""What it costs to read the intensity at the middles of the bins of counts."""

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.fields.component import LogBackground
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.window import Window
from lgcp_spde.observations.counts import Counts

_SAMPLE = 2000
# A box's middle, then its eight Gauss points, in units of its sides.
_NODES = np.vstack([np.zeros(3), np.indices((2, 2, 2)).reshape(3, -1).T - 0.5]) / np.sqrt(3)


def bin_error(
    counts: Counts, window: Window, catalogue: Catalogue, rule: Quadrature, fitted: LogBackground
) -> float:
    """The relative gap between a bin's average intensity and that at its middle, as a root mean
    square over the events."""
    assert catalogue.counts is not None
    ranks = (np.arange(_SAMPLE) + 0.5) / _SAMPLE * len(catalogue)
    bins = np.searchsorted(catalogue.counts.cumsum(), ranks)
    middles = np.column_stack([catalogue.places, catalogue.times])[bins]
    shifts, lengths = _watched_part(window, rule, middles)
    sides = np.column_stack([np.tile(counts.pixel or (0, 0), (_SAMPLE, 1)), lengths])
    points = middles + _NODES[:, None] * sides
    points[1:, :, 2] += shifts
    inside = window.contains(*points[..., :2].reshape(-1, 2).T).reshape(len(_NODES), -1, 1)
    points = np.where(inside, points, middles)

    at = points[..., :2].reshape(-1, 2), points[..., 2].ravel()
    logs = fitted(*at).reshape(len(_NODES), -1)
    logs = np.where(np.isnan(logs), logs[0], logs)  # where a raster has nobody
    return float(np.sqrt(np.mean((np.exp(logs[1:] - logs[0]).mean(axis=0) - 1) ** 2)))


def _watched_part(window: Window, rule: Quadrature, middles: Floats) -> tuple[Floats, Floats]:
    """The stretch with the mean and variance of each bin's observed time: how far it is from the
    middle, and its length."""
    step = rule.step_of(middles[:, 2])
    spans = window.spans_at(middles[:, :2])
    ends = rule.steps[[step, step + 1]].clip(*spans.T)

    def moment(k: int) -> Floats:
        whole, *unseen = (
            (e - middles[:, 2]) ** k for e in (ends, *(ends.clip(*g) for g in window.gaps))
        )
        return np.diff(whole - sum(unseen), axis=0)[0] / k

    shifts = moment(2) / moment(1)
    return shifts, np.sqrt(12 * (moment(3) / moment(1) - shifts**2).clip(0))
