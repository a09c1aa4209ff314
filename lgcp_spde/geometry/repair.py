"""Polygons that are not valid, as many published boundaries are not."""

import warnings
from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.errors import DataWarning, InputError

_ROUNDING = 1e-10  # of an area
_TANGLED = 0.1  # of an area, that a repair may add to a list of vertices


def repaired(shape: Any, what: str) -> Any:
    """All that the shells enclose, less the holes. A repair of more than rounding is told."""
    if shape.is_valid:
        return shape
    mended = valid(shape)
    if mended.is_empty:
        raise InputError(f"{what} has no area: {shapely.is_valid_reason(shape)}. Correct it.")
    parts = (shapely.area(shapely.get_parts(mended)) > _ROUNDING * shape.area).sum()
    moved = abs(mended.area - shape.area) > _ROUNDING * shape.area
    if moved or parts > len(shapely.get_parts(shape)):
        warnings.warn(
            f"{what} is not a valid polygon ({shapely.is_valid_reason(shape)}), so it was "
            f"repaired. Its area is {mended.area:.6g}.",
            DataWarning,
            stacklevel=5,
        )
    return mended


def valid(shapes: Any) -> Any:
    """One polygon or several, repaired without a word."""
    return shapely.make_valid(shapes, method="structure", keep_collapsed=False)


def from_vertices(vertices: Any) -> Any:
    """A list that crosses itself in earnest is out of order, and no repair can tell its shape."""
    ring = shapely.Polygon(vertices)
    if not np.isfinite(vertices).all() or ring.is_valid:
        return ring
    area = valid(ring).area
    if abs(area - ring.area) > _TANGLED * area:
        raise InputError(
            f"The outline is not a valid polygon: {shapely.is_valid_reason(ring)}. List the "
            "vertices in order around the boundary."
        )
    return ring
