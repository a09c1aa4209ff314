"""Catalogues in which no event acts on another, drawn without a mesh.

All lie in a disc of radius 10, over a period of 100, with a rate that falls with the radius. Each
cause but `matern` is something that one Matérn field cannot describe.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

import lgcp_spde as ls

RADIUS = 10.0
PERIOD = 100.0
WINDOW = ls.Window(shapely.Point(0, 0).buffer(RADIUS, quad_segs=16), time=(0, PERIOD))
_WAVES = 400
_CANDIDATES = 40  # for each event

Field = Callable[[np.ndarray], np.ndarray]


def gaussian_field(rng, sigma: float, range_: float, theta: float) -> Field:
    """A Matérn field with ν = 1 and correlation exp(-θ Δt), as a sum of random waves."""
    lengths = np.sqrt(8 / rng.random(_WAVES) - 8) / range_
    angles = rng.uniform(0, 2 * np.pi, _WAVES)
    waves = [
        lengths * np.cos(angles),
        lengths * np.sin(angles),
        theta * rng.standard_cauchy(_WAVES),
    ]
    waves = np.array(waves, np.float32)
    phases = rng.uniform(0, 2 * np.pi, _WAVES).astype(np.float32)

    def field(points):
        pieces = np.array_split(points.astype(np.float32), len(points) // 2000 + 1)
        sums = np.concatenate([np.cos(piece @ waves + phases).sum(axis=1) for piece in pieces])
        return sigma * np.sqrt(2 / _WAVES) * sums.astype(float)

    return field


def _even(rng, count: int, margin: float = 0.0) -> np.ndarray:
    radii = (RADIUS + margin / 10) * np.sqrt(rng.random(count))
    angles = rng.uniform(0, 2 * np.pi, count)
    times = rng.uniform(-margin, PERIOD + margin, count)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), times])


def _cox(rng, count: int, *fields: Field, margin: float = 0.0) -> np.ndarray:
    """About `count` points under the usual field and any others. Thinning keeps them Poisson, and
    flattens the rate only where it is over `_CANDIDATES` times its mean."""
    points = _even(rng, rng.poisson(_CANDIDATES * count), margin)
    log_rate = -0.12 * np.hypot(points[:, 0], points[:, 1])
    for field in gaussian_field(rng, 0.8, 5.0, 0.025), *fields:
        log_rate += field(points)
    rate = np.exp(log_rate)
    return points[rng.random(len(points)) * _CANDIDATES * rate.mean() < rate]


def _broods(rng, count: int, size: float, width: float, lags: Callable) -> np.ndarray:
    """Unseen clouds under the usual field, each with a Poisson number of events."""
    clouds = _cox(rng, int(1.5 * count / size), margin=15.0)
    points = np.repeat(clouds, rng.poisson(size, len(clouds)), axis=0)
    return points + np.column_stack([rng.normal(0, width, (len(points), 2)), lags(len(points))])


def matern(rng, count):
    return _cox(rng, count)


def fixed_clumps(rng, count):
    return _cox(rng, count, gaussian_field(rng, 0.7, 0.4, 0.0))


def fast_field(rng, count):
    return _cox(rng, count, gaussian_field(rng, 0.8, 0.8, 0.3))


def siblings(rng, count):
    return _broods(rng, count, 1.5, 0.1, lambda n: rng.normal(0, 1.5, n))


def flares(rng, count):
    """Each cloud starts at its brightest, and fades."""
    return _broods(rng, count, 4.0, 0.15, lambda n: rng.exponential(3.0, n))


def fading_clumps(rng, count):
    """Clumps disperse as they age, and old events are missed."""
    points = _cox(rng, 2 * count, gaussian_field(rng, 1.0, 0.4, 0.02))
    ages = 1 - points[:, 2] / PERIOD
    points[:, :2] += rng.normal(size=(len(points), 2)) * 0.4 * ages[:, None]
    return points[rng.random(len(points)) < np.exp(-1.6 * ages)]


def _blend(rng, points, distance):
    """Of two events closer than `distance`, whatever their times, one is lost."""
    points = rng.permutation(points)
    return np.delete(
        points, KDTree(points[:, :2]).query_pairs(distance, output_type="ndarray")[:, 1], 0
    )


def blending(rng, count):
    return _blend(rng, _cox(rng, int(1.2 * count)), 0.08)


def blended_siblings(rng, count):
    return _blend(rng, siblings(rng, int(1.1 * count)), 0.05)


def drifting_clouds(rng, count):
    """Clumps that a wind carries across the disc."""
    clumps = gaussian_field(rng, 0.9, 0.6, 0.01)
    return _cox(rng, count, lambda points: clumps(points - np.outer(points[:, 2], [0.06, 0.02, 0])))


def pulsing_clumps(rng, count):
    """Each place waxes and wanes with a period of 12, so its pairs peak at that lag too."""
    first, second = (gaussian_field(rng, 0.9, 0.6, 0.0) for _ in range(2))

    def pulse(points):
        phase = 2 * np.pi * points[:, 2] / 12
        return first(points) * np.cos(phase) + second(points) * np.sin(phase)

    return _cox(rng, count, pulse)


def drifting_siblings(rng, count):
    """Each cloud forms a few events, and each of those then drifts at a speed of its own."""
    points = _broods(rng, count, 3.0, 0.08, lambda n: rng.normal(0, 2.0, n))
    points[:, :2] += rng.normal(0, 0.004, (len(points), 2)) * (PERIOD - points[:, 2:])
    return points


def duplicates(rng, count):
    """A second source lists some events again, a little away, and by a clock that is late."""
    points = _cox(rng, count)
    again = points[rng.random(len(points)) < rng.uniform(0.01, 0.08)]
    late = rng.uniform(0, 0.5)
    errors = rng.normal(size=again.shape) * [0.01, 0.01, late * rng.uniform(0, 0.3)]
    return np.vstack([points, again + errors + [0, 0, late]])


def rounded_times(rng, count):
    points = _cox(rng, count)
    step = rng.choice([0.5, 1.0, 2.0, 5.0])
    return np.column_stack([points[:, :2], (points[:, 2] // step + 0.5) * step])


def rounded_places(rng, count):
    """To a grid, or to the nearest of some addresses."""
    points = _cox(rng, count)
    step = rng.choice([0.1, 0.25, 0.5])
    if rng.random() < 0.5:
        points[:, :2] = (points[:, :2] // step + 0.5) * step
    else:
        addresses = _even(rng, int(WINDOW.area / step**2))[:, :2]
        points[:, :2] = addresses[KDTree(addresses).query(points[:, :2])[1]]
    return points


CAUSES = {
    cause.__name__: cause
    for cause in (
        fixed_clumps,
        fast_field,
        siblings,
        flares,
        fading_clumps,
        blending,
        blended_siblings,
        drifting_clouds,
        pulsing_clumps,
        matern,
        drifting_siblings,
        duplicates,
        rounded_times,
        rounded_places,
    )
}


def catalogue(cause: str, seed, count: int = 3000) -> pd.DataFrame:
    x, y, t = CAUSES[cause](np.random.default_rng(seed), count).T
    inside = WINDOW.contains(x, y) & (t > 0) & (t < PERIOD)
    return pd.DataFrame({"x": x, "y": y, "t": t})[inside].sort_values("t", ignore_index=True)
