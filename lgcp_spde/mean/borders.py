"""The lines along which a map jumps. Cells that are cut there integrate it without error."""

import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde.geometry.projections.projection import convert
from lgcp_spde.geometry.window import Window
from lgcp_spde.mean.maps.layers import Grid, Regions

_PIECES = 100  # across the window, of a line that is straight in another coordinate system


def borders_of(layer: object, window: Window, most: int) -> Floats:
    """Segments (segment, end, 2) in the window's plane. There are none for a covariate that has no
    such lines, or more than `most`."""
    nothing = np.zeros((0, 2, 2))
    if not (isinstance(layer, Regions) or (isinstance(layer, Grid) and layer.levels)):
        return nothing
    box = _box(layer, window)
    if isinstance(layer, Regions):
        lines = shapely.clip_by_rect(shapely.boundary(layer.shapes), *box)
    else:
        lines = _pixel_sides(layer, box, 4 * most)
    if shapely.get_num_coordinates(lines).sum() > 8 * most:
        return nothing
    merged = shapely.simplify(shapely.line_merge(shapely.union_all(lines)), 0)
    converted = layer.crs and layer.plane and layer.crs != layer.plane
    if converted:
        merged = shapely.segmentize(merged, max(box[2:] - box[:2]) / _PIECES)
    points, owners = shapely.get_coordinates(shapely.get_parts(merged), return_index=True)
    if layer.crs and layer.plane:
        points = np.column_stack(convert(points[:, 0], points[:, 1], layer.crs, layer.plane))
    segments = np.stack([points[:-1], points[1:]], axis=1)[owners[:-1] == owners[1:]]
    return segments if len(segments) <= most and np.isfinite(segments).all() else nothing


def _box(layer: Grid | Regions, window: Window) -> Floats:
    """A little more than the window's bounds, in the layer's own coordinates."""
    outline = window.outline.envelope.segmentize(window.size / 20)
    points = np.column_stack(layer.own_places(*shapely.get_coordinates(outline).T))
    slack = 0.01 * np.ptp(points, axis=0)
    return np.append(points.min(axis=0) - slack, points.max(axis=0) + slack)


def _pixel_sides(grid: Grid, box: Floats, most: int) -> Floats:
    """As shapely lines: the sides between pixels that have different labels, at any time."""
    values = np.nan_to_num(grid.values, nan=-1).reshape(-1, len(grid.y), len(grid.x))
    x, columns = _edges(grid.x, box[0], box[2])
    y, rows = _edges(grid.y, box[1], box[3])
    values = values[:, rows, columns]
    row, column = np.nonzero(np.diff(values, axis=2).any(axis=0))
    upright = np.array([[x[column + 1], y[row]], [x[column + 1], y[row + 1]]])
    row, column = np.nonzero(np.diff(values, axis=1).any(axis=0))
    level = np.array([[x[column], y[row + 1]], [x[column + 1], y[row + 1]]])
    sides = np.concatenate([upright, level], axis=2).transpose(2, 0, 1)
    return shapely.linestrings(sides if len(sides) <= most else sides[:0])


def _edges(centres: Floats, low: float, high: float) -> tuple[Floats, slice]:
    """The edges of the pixels that meet that span, and which those are."""
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    ends = np.sort([edges[:-1], edges[1:]], axis=0)
    inside = np.flatnonzero((ends[1] >= low) & (ends[0] <= high))
    first, last = (inside[0], inside[-1] + 1) if len(inside) else (0, 0)
    return edges[first : last + 1], slice(first, last)
