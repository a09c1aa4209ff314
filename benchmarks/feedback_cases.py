"""Catalogues in which events act on each other in a known way, drawn without a mesh.

Each has about 3,000 events over the field of `hidden_causes.py`, and scales of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from hidden_causes import PERIOD, RADIUS, WINDOW, gaussian_field
from scipy.spatial import KDTree

SLOPE = -0.12  # of the background's log rate, with the radius
_EVENTS = 3000
_HIGHEST = 15  # the background's rate over its mean, above which it is flattened
_MULTIPLE = 20  # the same for the history's factor

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Case(NamedTuple):
    """`kernel` is in the log rate, at any distances and lags. It lies within `reach` and `span`."""

    events: pd.DataFrame
    share: float
    kernel: Kernel | None = None
    reach: float = np.nan
    span: float = np.nan
    speed: float = np.nan


def _background(rng, count: float, clumps: float = 0.0) -> np.ndarray:
    """`clumps` is the range of a second field."""
    total = rng.poisson(_HIGHEST * count)
    radii, angles = RADIUS * np.sqrt(rng.random(total)), rng.uniform(0, 2 * np.pi, total)
    times = np.sort(rng.uniform(0, PERIOD, total))
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), times])
    log_rate = gaussian_field(rng, 0.8, 5.0, 0.025)(points) + SLOPE * radii
    if clumps:
        log_rate += gaussian_field(rng, 0.8, clumps, 0.05)(points)
    rate = np.exp(log_rate)
    return points[rng.random(total) * _HIGHEST * rate.mean() < rate]


def _table(points: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(points, columns=["x", "y", "t"]).sort_values("t", ignore_index=True)


def _seen(points: np.ndarray) -> np.ndarray:
    return points[WINDOW.contains(*points[:, :2].T) & (points[:, 2] < PERIOD)]


def under_kernel(rng, kernel: Kernel, reach: float, span: float, clumps: float = 0.0) -> Case:
    """By thinning, in time order. Each event that is kept adds its kernel to later candidates."""
    points = _seen(_background(rng, _MULTIPLE * _EVENTS, clumps))
    levels = np.log(_MULTIPLE * rng.random(len(points)))
    terms = np.zeros(len(points))
    tree = KDTree(points[:, :2])
    for k, point in enumerate(points):
        if levels[k] < terms[k]:
            near = np.array(tree.query_ball_point(point[:2], 1.5 * reach))
            moves = points[near[near > k]] - point
            terms[near[near > k]] += kernel(np.hypot(*moves[:, :2].T), moves[:, 2])
    kept = levels < terms
    return Case(_table(points[kept]), np.mean(levels[kept] > 0), kernel, reach, span)


def with_offspring(rng, share: float, moves: Callable, clumps: float = 0.0) -> Case:
    """`moves` gives that many offspring their distances and lags."""
    generations = [_seen(_background(rng, (1 - share) * _EVENTS, clumps))]
    while len(parents := generations[-1]):
        born = np.repeat(parents, rng.poisson(share, len(parents)), axis=0)
        distances, lags = moves(len(born))
        angles = rng.uniform(0, 2 * np.pi, len(born))
        steps = [distances * np.cos(angles), distances * np.sin(angles), lags]
        generations.append(_seen(born + np.column_stack(steps)))
    points = np.vstack(generations)
    return Case(_table(points), 1 - len(generations[0]) / len(points))


def hat(rng) -> Case:
    radius, life = rng.uniform(0.28, 0.55), rng.uniform(3, 7)
    depth, height = (
        rng.uniform(2, 3.5),
        rng.uniform(0.7, 1.0) * min(1, (0.4 / radius) ** 2 * 5 / life),
    )

    def kernel(distances, lags):
        hole = depth * np.exp(-((distances / (0.375 * radius)) ** 2) / 2)
        rim = height * np.exp(-(((distances - radius) / (0.2 * radius)) ** 2) / 2)
        return (rim - hole) * np.exp(-lags / life)

    return under_kernel(rng, kernel, 2 * radius, 4 * life)


def shells(rng) -> Case:
    first, farthest = rng.uniform(1.5, 4), rng.uniform(0.35, 0.8)
    speed = farthest / (3 * first)

    def moves(count):
        lags = rng.uniform(first, 3 * first, count)
        return speed * lags + rng.normal(0, 0.055 * farthest, count), lags

    return with_offspring(rng, rng.uniform(0.25, 0.4), moves)._replace(speed=speed)


def gaussian(rng) -> Case:
    """The paper's kernel: inhibition at once, or triggering after a delay."""
    width, jump, delay = rng.uniform(0.15, 0.3), -rng.uniform(1.5, 3), 0.0
    if rng.random() < 0.5:
        width, jump, delay = rng.uniform(0.08, 0.14), rng.uniform(0.8, 1.2), rng.uniform(1, 3)
    life = rng.uniform(2, 5)

    def kernel(distances, lags):
        fading = np.exp(-(lags - delay).clip(0) / life) * (lags > delay)
        return jump * np.exp(-((distances / width) ** 2) / 2) * fading

    return under_kernel(rng, kernel, 3 * width, delay + 3 * life)


def hole_in_clumps(rng) -> Case:
    """Inhibition beside a hidden cause, which together raise a rim."""
    width, life = rng.uniform(0.06, 0.12), rng.uniform(4, 10)

    def kernel(distances, lags):
        return -3 * np.exp(-((distances / width) ** 2) / 2 - lags / life)

    return under_kernel(rng, kernel, 3 * width, 3 * life, 8 * width)


def _additive(rng, delay: float) -> Case:
    width, life = rng.uniform(0.04, 0.15), rng.uniform(0.5, 2)

    def moves(count):
        return rng.rayleigh(width, count), delay + rng.exponential(life, count)

    return with_offspring(rng, rng.uniform(0.1, 0.45), moves, rng.choice([0.0, 0.4]))


def delayed(rng) -> Case:
    return _additive(rng, rng.uniform(2, 5))


def prompt(rng) -> Case:
    return _additive(rng, 0.0)


CASES = {each.__name__: each for each in (hat, shells, gaussian, hole_in_clumps, delayed, prompt)}
