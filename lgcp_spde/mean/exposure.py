"""A raster as an offset. Each pixel holds its density throughout, and no integral loses any of it.

A rule has far fewer points than a population map has pixels, and a town may lie between them. So
each point stands for a patch of ground, and takes the mean of exp(offset) over that patch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.triangles import CHILDREN, signed_areas
from lgcp_spde.geometry.window import Window
from lgcp_spde.mean.maps.layers import Grid, as_layer
from lgcp_spde.mean.maps.pixel_sums import log_means

_CORNERS = np.eye(3)
#: A Gauss point's patch is the third of its cell that lies nearest its corner, as two triangles.
_THIRDS = np.array(
    [
        [_CORNERS[k], (_CORNERS[k] + _CORNERS[(k + side) % 3]) / 2, np.full(3, 1 / 3)]
        for k in range(3)
        for side in (1, 2)
    ]
)
_EMPTY = 5.0  # in logs: a point this far below its patch's mean is not where the people are
_HALVINGS = 30  # of a patch, which reach a pixel a billion times narrower


@dataclass(frozen=True)
class Tilted:
    """An offset that is a `raster` plus a smoother function, the `rest`."""

    raster: Grid
    rest: Callable[[Floats, Floats, Floats], Floats]

    def __call__(self, x: Floats, y: Floats, t: Floats) -> Floats:
        return self.raster(x, y, t) + self.rest(x, y, t)


def as_offset(offset: Any, window: Window) -> Any:
    """As `as_layer`. Interpolating a raster's logs would lose some of its total."""
    layer = as_layer(offset, window)
    if isinstance(layer, Grid) and layer.levels is None:
        layer.flat = True
    return layer


def raster_of(offset: Any) -> Grid | None:
    if isinstance(offset, Tilted):
        return offset.raster
    return offset if isinstance(offset, Grid) and offset.flat else None


def beside_raster(offset: Any, places: Floats, times: Floats) -> Floats:
    """What an offset adds to its raster."""
    if isinstance(offset, Tilted):
        return offset.rest(places[:, 0], places[:, 1], times)
    return np.zeros(len(times))


def thirds(corners: Floats) -> tuple[Floats, Integers]:
    """The triangles of the patches in cells, and the number of each one's Gauss point."""
    return (_THIRDS @ corners[:, None]).reshape(-1, 3, 2), np.arange(6 * len(corners)) // 2


def on_rule(offset: Any, rule: Quadrature) -> Floats:
    """An offset that has a raster, as (place, time), with the raster averaged about each point."""
    raster = raster_of(offset)
    assert raster
    places = rule.cells.points
    means = patch_means(raster, *thirds(rule.cells.corners), places, rule.times)
    if not isinstance(offset, Tilted):
        return means
    rest = [beside_raster(offset, places, np.full(len(places), time)) for time in rule.times]
    return means + np.column_stack(rest)


def bins_within(centres: Floats, sides: Any, outline: Any) -> tuple[Floats, Integers]:
    """The triangles of the rectangles' parts in an outline, and the number of each one's bin."""
    low, high = centres - np.divide(sides, 2), centres + np.divide(sides, 2)
    boxes = shapely.box(*low.T, *high.T)
    shapely.prepare(outline)
    whole = shapely.covers(outline, boxes)
    halves = shapely.get_coordinates(boxes[whole]).reshape(-1, 5, 2)[:, [0, 1, 2, 2, 3, 4]]
    parts = shapely.constrained_delaunay_triangles(shapely.intersection(boxes[~whole], outline))
    parts, owners = shapely.get_parts(parts, return_index=True)
    clipped = shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3]
    return (
        np.concatenate([halves.reshape(-1, 3, 2), clipped]),
        np.append(np.flatnonzero(whole).repeat(2), np.flatnonzero(~whole)[owners]),
    )


def patch_means(
    raster: Grid, triangles: Floats, owners: Integers, points: Floats, times: Floats
) -> Floats:
    """log of the mean of exp(raster) over each point's patch, as (point, time). Time has a length
    of one if the raster does not change."""
    times = times[:1] if raster.times is None else times
    areas = np.abs(signed_areas(triangles))
    shares = areas / np.bincount(owners, areas, len(points))[owners]
    means = np.full((len(points), len(times)), -np.inf)
    with np.errstate(divide="ignore"):
        np.logaddexp.at(
            means, owners, log_means(raster, triangles, times) + np.log(shares)[:, None]
        )
    # The point's value is the best there is for a mean that was too small to find.
    return np.where(np.isfinite(means), means, _at(raster, points, times))


def conserving(
    raster: Grid | None,
    patches: Callable[[], tuple[Floats, Integers]],
    points: Floats,
    times: Floats,
) -> tuple[Floats, Floats]:
    """For sums that read the offset at points: (point, time, 2) places and (point, time) factors
    for their weights, such that factor × exp(raster at the place) is the mean over the patch.

    A point stays where it is, unless it is in a nearly empty part of its patch.
    """
    shape = len(points), len(times)
    if raster is None:
        return np.broadcast_to(points[:, None], (*shape, 2)), np.ones(shape)
    triangles, owners = patches()
    means = patch_means(raster, triangles, owners, points, times)
    places = np.repeat(points[:, None], means.shape[1], axis=1)
    factors = np.ones(means.shape)
    for instant, mean in enumerate(means.T):
        time = times[[instant]]
        astray = _at(raster, points, time)[:, 0] < mean - _EMPTY
        if astray.any():
            chosen = astray[owners]
            places[astray, instant] = _peopled(raster, triangles[chosen], owners[chosen], time)
        values = _at(raster, places[:, instant], time)[:, 0]
        known = np.isfinite(values)
        factors[known, instant] = np.exp(mean[known] - values[known])
    return np.broadcast_to(places, (*shape, 2)), np.broadcast_to(factors, shape)


def _at(raster: Grid, points: Floats, times: Floats) -> Floats:
    x, y = points.T
    return np.column_stack([raster(x, y, np.full(len(x), time)) for time in times])


def _peopled(raster: Grid, triangles: Floats, owners: Integers, time: Floats) -> Floats:
    """For each owner in order, a place in its triangles where the raster is high. The heaviest
    triangle is cut in four, and then its heaviest quarter, until the middle is near the mean."""
    means = log_means(raster, triangles, time)[:, 0]
    order = np.lexsort([-means - np.log(np.abs(signed_areas(triangles)) + 1e-300), owners])
    heaviest = order[np.unique(owners[order], return_index=True)[1]]
    triangles, means = triangles[heaviest], means[heaviest]
    for _ in range(_HALVINGS):
        low = np.flatnonzero(_at(raster, triangles.mean(axis=1), time)[:, 0] < means - 1)
        if not len(low):
            break
        quarters = CHILDREN @ triangles[low, None]
        best = log_means(raster, quarters.reshape(-1, 3, 2), time).reshape(-1, 4).argmax(axis=1)
        triangles[low] = quarters[np.arange(len(low)), best]
    return triangles.mean(axis=1)
