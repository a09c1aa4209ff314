"""Starting values for a field, from the moments of counts in boxes."""

from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.fields.component import FieldGuess
from lgcp_spde.core.predictor import Predictor
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.window import Window


class _Moments(NamedTuple):
    """The variance of the log rate between boxes, and its correlations between neighbours."""

    variance: float
    in_space: float
    in_time: float


def field_moments(predictor: Predictor, catalogue: Catalogue) -> FieldGuess:
    window = predictor.window
    even = _even_points(predictor, catalogue)
    width = window.size / 8
    periods = min(4, len(predictor.knots))
    finest = 2 * np.sqrt(window.area / len(predictor.cells))
    found = _moments(window, catalogue, even, width, periods)
    # Boxes far wider than the range, or longer than the field's memory, average the field away.
    while window.area / width**2 * periods < len(catalogue) / 40:
        if found.in_space < 0.4 and width > 2 * finest:
            width /= 2
        elif found.in_time < 0.6 and 2 * periods < len(predictor.knots):
            periods *= 2
        else:
            break
        found = _moments(window, catalogue, even, width, periods)
    in_space, in_time = -np.log(np.clip([found.in_space, found.in_time], 0.2, 0.8))
    return FieldGuess(
        sigma=float(np.clip(np.sqrt(found.variance), 0.3, 2.0)),
        range=1.5 * width / in_space,
        theta=in_time * periods / window.duration,
    )


def _even_points(predictor: Predictor, catalogue: Catalogue) -> tuple[Floats, Floats]:
    """Places and times spread evenly over what was observed."""
    window = predictor.window
    rng = np.random.default_rng(0)
    uniforms = rng.random((max(20_000, 2 * len(catalogue.times)), 4))
    if (volumes := catalogue.volumes) is not None:
        bins = rng.choice(len(volumes), len(uniforms), p=volumes / volumes.sum())
        return catalogue.places[bins], catalogue.times[bins]
    return predictor.cells.place(uniforms), window.period[0] + uniforms[:, 3] * window.duration


def _moments(
    window: Window, catalogue: Catalogue, even: tuple[Floats, Floats], width: float, periods: int
) -> _Moments:
    """For a log-Gaussian rate, Cov = log(E[N₁ N₂] / (E N₁ E N₂)). The `even` points give E N."""
    origin = np.array(window.outline.bounds[:2])
    shape = (*((window.outline.bounds[2:] - origin) / width + 1.5).astype(int), periods)

    def boxed(places: Floats, times: Floats, repeats: Floats | None = None) -> Floats:
        period = (times - window.period[0]) / window.duration * periods
        index = np.column_stack([(places - origin) / width + 0.123, period]).astype(int)
        flat = np.ravel_multi_index(tuple(index.T), shape, mode="clip")
        return np.bincount(flat, repeats, np.prod(shape)).reshape(shape).astype(float)

    counts = boxed(catalogue.places, catalogue.times, catalogue.counts)
    flat = boxed(*even)
    scale = (counts.sum() / flat.sum()) ** 2

    def covariance(products: Floats, expected: Floats) -> float:
        return float(np.log(max(products.sum() / max(scale * expected.sum(), 1e-9), 1.0)))

    def correlation(axis: int) -> float:
        seen = np.moveaxis(counts, axis, 0)
        usual = np.moveaxis(flat, axis, 0)
        return covariance(seen[1:] * seen[:-1], usual[1:] * usual[:-1]) / variance

    variance = max(covariance(counts * (counts - 1), flat * (flat - 1)), 0.02)
    return _Moments(variance, (correlation(0) + correlation(1)) / 2, correlation(2))
