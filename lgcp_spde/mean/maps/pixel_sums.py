"""The exact mean of a raster over triangles, however many pixels each one holds.

By Green's theorem, ∫∫ f dx dy = ∮ F dy, where F(x, y) is the integral of f along x. Within a pixel
F is linear, so the midpoint rule is exact on each piece of an edge between two lines of the grid.
The work therefore grows with a triangle's perimeter, and not with its area.
"""

from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.geometry.triangles import signed_areas
from lgcp_spde.mean.maps.layers import Grid

_BATCH = 20_000  # triangles, so that their pieces fit in memory
_ROUNDING = 1e-10  # of the terms of ∮ F dy. A smaller sum is lost in their cancellation


class _Pieces(NamedTuple):
    """Of edges: each one's triangle and pixel, its rise dy, and its middle's x within the pixel."""

    triangle: Integers
    row: Integers
    column: Integers
    rise: Floats
    inset: Floats


def log_means(raster: Grid, triangles: Floats, times: Floats) -> Floats:
    """log of the mean of exp(raster) over each of the (triangle, corner, 2), as (triangle, time).

    It is -inf where the mean is 0, or is too small beside the raster's other values to be found.
    """
    corners = np.stack(raster.own_places(*triangles.reshape(-1, 2).T), axis=-1).reshape(-1, 3, 2)
    instants = times[:1] if raster.times is None else times
    batches = np.split(corners, range(_BATCH, len(corners), _BATCH))
    means = np.concatenate([_log_means(raster, batch, instants) for batch in batches])
    return np.broadcast_to(means, (len(triangles), len(times)))


def _log_means(raster: Grid, corners: Floats, times: Floats) -> Floats:
    x_edges, columns = _spanning(raster.x, corners[..., 0])
    y_edges, rows = _spanning(raster.y, corners[..., 1])
    pieces = _cut(corners, x_edges, y_edges)
    areas = signed_areas(corners)
    means = np.full((len(corners), len(times)), -np.inf)
    for instant, time in enumerate(times):
        logs = raster.pixels_at(rows, columns, time)
        known = np.isfinite(logs)
        peak = logs[known].max(initial=-1e300)
        density = np.exp(np.where(known, logs - peak, -np.inf))
        masses = density * np.diff(x_edges)
        before = masses.cumsum(axis=1) - masses
        pixel = pieces.row, pieces.column
        terms = (before[pixel] + density[pixel] * pieces.inset) * pieces.rise
        totals = np.bincount(pieces.triangle, terms, len(corners)) * np.sign(areas)
        solid = totals > _ROUNDING * np.bincount(pieces.triangle, np.abs(terms), len(corners))
        means[solid, instant] = peak + np.log(totals[solid] / np.abs(areas[solid]))
    return means


def _spanning(centres: Floats, coordinates: Floats) -> tuple[Floats, Integers]:
    """The rising edges of the pixels that hold the coordinates, and those pixels. The outer ones
    reach as far as is needed."""
    order = np.argsort(centres)
    inner = (centres[order[1:]] + centres[order[:-1]]) / 2
    low, high = coordinates.min(), coordinates.max()
    first, last = np.searchsorted(inner, [low, high])
    return np.concatenate([[low], inner[first:last], [high]]), order[first : last + 1]


def _cut(corners: Floats, x_edges: Floats, y_edges: Floats) -> _Pieces:
    """A point on the edges is a number: that of its edge, plus half the share of the way along."""
    starts = corners.reshape(-1, 2)
    steps = np.roll(corners, -1, axis=1).reshape(-1, 2) - starts
    numbers = np.arange(len(starts))
    cuts = [numbers + 0.0, numbers + 0.5]
    for axis, lines in enumerate((x_edges, y_edges)):
        ends = np.sort([starts[:, axis], starts[:, axis] + steps[:, axis]], axis=0)
        first = np.searchsorted(lines, ends[0], "right")
        counts = (np.searchsorted(lines, ends[1]) - first).clip(0)
        edge = np.repeat(numbers, counts)
        line = np.arange(len(edge)) + (first - counts.cumsum() + counts)[edge]
        cuts.append(edge + ((lines[line] - starts[edge, axis]) / steps[edge, axis]).clip(0, 1) / 2)
    halves, edges = np.modf(np.sort(np.concatenate(cuts)))
    within = edges[1:] == edges[:-1]
    edge = edges[1:][within].astype(int)
    low, high = 2 * halves[:-1][within], 2 * halves[1:][within]
    x, y = (starts[edge] + steps[edge] * ((low + high) / 2)[:, None]).T
    row, column = np.searchsorted(y_edges[1:-1], y), np.searchsorted(x_edges[1:-1], x)
    return _Pieces(edge // 3, row, column, steps[edge, 1] * (high - low), x - x_edges[column])
