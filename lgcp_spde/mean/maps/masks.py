"""A raster that was cut to the window has empty pixels along the outline, which reach inside it."""

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from lgcp_spde._util.arrays import Floats

_REACH = 4  # pixels, from the nearest that has a value


def with_rim_filled(values: Floats, x: Floats, y: Floats, outline: shapely.Geometry) -> Floats:
    """`values` is (..., y, x). Empty pixels on or outside the `outline` take their nearest
    neighbour's value. One that lies wholly inside is a real gap, and stays."""
    empty = np.isnan(values).reshape(-1, len(y), len(x)).all(axis=0)
    if not empty.any() or empty.all():
        return values
    square = np.ones((3, 3), bool)
    row, column = np.nonzero(empty & ndimage.binary_dilation(~empty, square, _REACH))
    half_x, half_y = (np.abs(np.gradient(axis)) / 2 for axis in (x, y))
    low = x[column] - half_x[column], y[row] - half_y[row]
    high = x[column] + half_x[column], y[row] + half_y[row]
    pixels = shapely.box(*low, *high)
    shapely.prepare(outline)
    rim = ~shapely.contains_properly(outline, pixels)
    if not (rim & shapely.intersects(outline, pixels) & ~shapely.touches(outline, pixels)).any():
        return values
    known = np.argwhere(~empty & ndimage.binary_dilation(empty, square))
    nearest = known[KDTree(known).query(np.column_stack([row, column])[rim])[1]]
    filled = values.copy()
    filled[..., row[rim], column[rim]] = values[..., nearest[:, 0], nearest[:, 1]]
    return filled


def reaching(
    values: Floats, along: int, centres: Floats, low: float, high: float
) -> tuple[Floats, Floats]:
    """The values and centres, with an outer pixel repeated wherever the window's bound, `low` or
    `high`, passes the map's edge by under half a pixel. A map cut to an outline often does so."""
    wider = np.pad(centres, 1, "reflect", reflect_type="odd")
    ends = centres[[0, -1]]
    steps = wider[[0, -1]] - ends
    beyond = (np.where(steps < 0, low, high) - ends) / steps
    before, after = map(int, (beyond > 0.5 + 1e-6) & (beyond < 1))
    if not (before or after):
        return values, centres
    kept = np.arange(-before, len(centres) + after)
    return values.take(kept, along, mode="clip"), wider[kept + 1]
