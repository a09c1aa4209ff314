"""The region and period in which events were observed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from lgcp_spde.arrays import Booleans, Floats
from lgcp_spde.errors import InputError
from lgcp_spde.validation import number


@dataclass(frozen=True, eq=False, repr=False)
class Window:
    """Where and when an event would have been recorded. The boundary counts as inside.

    `outline` is a shapely polygon or multipolygon, which may have holes, or an (n, 2) array of
    vertices. `time` is (start, end), or None for a purely spatial pattern.

    >>> Window([(0, 0), (3, 0), (3, 3), (0, 3)], time=(0, 10)).volume
    90.0
    """

    outline: Any
    time: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "outline", _as_polygon(self.outline))
        if self.time is not None:
            object.__setattr__(self, "time", _as_period(self.time))

    def __repr__(self) -> str:
        return f"Window(area={self.area:.6g}, time={self.time})"

    @cached_property
    def area(self) -> float:
        return float(self.outline.area)

    @property
    def period(self) -> tuple[float, float]:
        """`time`, with one unit standing in for it in a spatial window."""
        return self.time or (0.0, 1.0)

    @property
    def duration(self) -> float:
        return self.period[1] - self.period[0]

    @property
    def volume(self) -> float:
        return self.area * self.duration

    @property
    def size(self) -> float:
        """The square root of the area: the length that defaults are scaled to."""
        return float(np.sqrt(self.area))

    def contains(self, x: Floats, y: Floats) -> Booleans:
        """Whether each place is inside the outline, or on it up to rounding."""
        shapely.prepare(self.outline)
        inside = shapely.intersects_xy(self.outline, x, y)
        doubtful = np.flatnonzero(~inside)
        points = shapely.points(x[doubtful], y[doubtful])
        inside[doubtful] = shapely.dwithin(self.outline, points, 1e-7 * self.size)
        return inside


def describe_extent(points: Floats) -> str:
    """The bounding box of (n, 2) points, for a message."""
    low, high = points.min(axis=0), points.max(axis=0)
    return f"x {low[0]:.7g} to {high[0]:.7g}, y {low[1]:.7g} to {high[1]:.7g}"


def _as_polygon(outline: Any) -> Any:
    if outline is None:
        raise InputError("The window needs an outline: a polygon or an (n, 2) array of vertices.")
    if not isinstance(outline, shapely.Geometry):
        outline = shapely.Polygon(_as_ring(outline))
    if outline.geom_type not in ("Polygon", "MultiPolygon") or outline.is_empty:
        kind = "an empty shape" if outline.is_empty else f"a {outline.geom_type}"
        raise InputError(f"The outline is {kind}. Give a Polygon or MultiPolygon with some area.")
    outline = shapely.force_2d(outline)
    if not np.isfinite(shapely.get_coordinates(outline)).all():
        raise InputError("The outline has a vertex that is NaN or infinite. Remove that vertex.")
    if outline.convex_hull.area == 0:
        raise InputError("The outline has no area: its vertices lie on one line.")
    if outline.is_valid:
        return outline
    # Vertices a rounding error apart can cross without the shape being in any doubt.
    repaired = shapely.make_valid(outline, method="structure", keep_collapsed=False)
    if outline.area > 0 and abs(repaired.area - outline.area) <= 1e-10 * outline.area:
        parts = shapely.get_parts(repaired)
        if (shapely.area(parts) > 1e-10 * outline.area).sum() <= len(shapely.get_parts(outline)):
            return repaired
    raise InputError(
        f"The outline is not a valid polygon: {shapely.is_valid_reason(outline)}. List the "
        "vertices in order around the boundary, and merge overlapping parts (shapely.union_all)."
    )


def _as_ring(vertices: Any) -> Floats:
    try:
        ring = np.asarray(vertices, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The outline must be a shapely polygon or an (n, 2) array of numbers: {error}"
        ) from None
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3:
        raise InputError(f"The outline needs 3 or more (x, y) vertices; got shape {ring.shape}.")
    if not np.isfinite(ring).all():
        row = np.flatnonzero(~np.isfinite(ring).all(axis=1))[0]
        raise InputError(f"Vertex {row} of the outline is NaN or infinite. Remove that vertex.")
    return ring


def _as_period(time: Any) -> tuple[float, float]:
    try:
        start, end = time
    except (TypeError, ValueError):
        raise InputError(f"time must be a pair (start, end), not {time!r}.") from None
    start, end = number("The start of time", start), number("The end of time", end)
    if start >= end:
        raise InputError(f"time must run forwards, but it starts at {start:g} and ends at {end:g}.")
    return start, end
