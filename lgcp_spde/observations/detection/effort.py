"""Where a survey looked: along lines, from points, or in plots."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import listing
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.columns import refuse_degrees
from lgcp_spde.geometry.projections.distortion import source_of, system_of
from lgcp_spde.geometry.projections.projection import convert_shape, crs_text
from lgcp_spde.geometry.window import Window, altered

ENDS = ["x0", "y0", "x1", "y1"]
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_HOW = "Give shapely shapes, a GeoDataFrame, or a table of segments with x0, y0, x1 and y1."


@dataclass(frozen=True, eq=False)
class Effort:
    """The `units` of a survey, which are all of one `dimension`: 0 for points, 1 for lines, and 2
    for plots. One that was visited twice is there twice, and a line may go back over itself."""

    units: Any
    dimension: int

    @classmethod
    def on(cls, given: Any, window: Window) -> "Effort":
        """Units are cut to the window."""
        units = _shapes(given)
        crs = getattr(given, "crs", None)
        if not crs and source_of(window.crs):
            crs = system_of(shapely.get_coordinates(units), window.crs)
        if crs and window.crs:
            units = np.array([convert_shape(each, crs_text(crs), window.crs) for each in units])
        else:
            refuse_degrees(shapely.get_coordinates(units), window, "the effort")
        dimensions = set(shapely.get_dimensions(units).tolist())
        if len(dimensions) != 1 or not shapely.is_valid(units).all():
            raise InputError(
                "The effort must be valid shapes: all lines, all points, or all plots."
            )
        (dimension,) = dimensions
        near = shapely.dwithin(units, window.outline, 1e-7 * window.size)
        if not near.all():
            raise InputError(
                f"Unit(s) {listing(np.flatnonzero(~near).tolist())} of the effort lie outside "
                "the window. "
                "Widen the window, or check their units."
            )
        if dimension == 1:
            shapely.prepare(window.outline)
            units = np.concatenate([_cut_line(line, window.outline) for line in units])
        elif dimension == 2:
            units = shapely.get_parts(shapely.intersection(units, window.outline))
        return cls(
            units[(shapely.get_dimensions(units) == dimension) & ~shapely.is_empty(units)],
            dimension,
        )

    def nearest(self, places: Floats) -> tuple[Integers, Floats, Floats]:
        """For each place: its unit, the nearest place on that, and the distance."""
        points = shapely.points(places)
        owners = shapely.STRtree(self.units).nearest(points)
        links = shapely.shortest_line(self.units[owners], points)
        return owners, shapely.get_coordinates(links)[::2], shapely.length(links)

    def passes(self, places: Floats, width: float) -> tuple[Integers, Floats]:
        """Each time that a place came within `width`: its number, and the distance. A line passes
        a place where that is abeam of one of its segments."""
        pieces = self.units
        if self.dimension == 1:
            corners, owners = shapely.get_coordinates(self.units, return_index=True)
            first = np.flatnonzero(owners[1:] == owners[:-1])
            pieces = shapely.linestrings(np.stack([corners[first], corners[first + 1]], axis=1))
        points = shapely.points(places)
        place, piece = shapely.STRtree(pieces).query(points, "dwithin", width)
        if self.dimension == 1:
            start = corners[first[piece]]
            step = corners[first[piece] + 1] - start
            along = ((places[place] - start) * step).sum(axis=1)
            abeam = (along >= 0) & (along < (step**2).sum(axis=1))
            place, piece = place[abeam], piece[abeam]
        return place, shapely.distance(points[place], pieces[piece])

    def points(self, cells: Cells, window: Window) -> tuple[Floats, Floats, Integers]:
        """A rule that is finer than the `cells`: its places, their weights, and their units."""
        if self.dimension == 0:
            places = shapely.get_coordinates(self.units)
            return places, np.ones(len(places)), np.arange(len(places))
        if self.dimension == 1:
            spacing = min(np.sqrt(np.median(cells.areas)) / 2, window.size / 200)
            lines = shapely.segmentize(self.units, spacing)
            corners, owners = shapely.get_coordinates(lines, return_index=True)
            starts = np.flatnonzero(owners[1:] == owners[:-1])
            steps = corners[starts + 1] - corners[starts]
            places = corners[starts, None] + _GAUSS[:, None] * steps[:, None]
            return places.reshape(-1, 2), np.hypot(*steps.T).repeat(2) / 2, owners[starts].repeat(2)
        tree = shapely.STRtree(shapely.polygons(cells.corners))
        plots = [cells.take(tree.query(k)).within(altered(window, outline=k)) for k in self.units]
        plots = [each.split(np.ones(len(each), bool)) for each in plots]
        weights = np.concatenate([each.areas.repeat(3) / 3 for each in plots])
        owners = np.repeat(np.arange(len(plots)), [3 * len(each) for each in plots])
        return np.vstack([each.points for each in plots]), weights, owners


def _cut_line(line: Any, outline: Any) -> Any:
    """Its parts inside the outline. An intersection is a set of places, and would hold a stretch
    that was walked twice only once. So such a line is cut a segment at a time."""
    corners = shapely.get_coordinates(shapely.remove_repeated_points(line))
    if line.is_simple:
        return shapely.get_parts(shapely.intersection(shapely.linestrings(corners), outline))
    segments = shapely.linestrings(np.stack([corners[:-1], corners[1:]], axis=1))
    inside = shapely.covers(outline, segments)
    runs = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2)
    whole = [shapely.linestrings(corners[first : last + 1]) for first, last in runs]
    crossing = shapely.get_parts(shapely.intersection(segments[~inside], outline))
    return np.array([*whole, *crossing], object)


def _shapes(given: Any) -> Any:
    given = getattr(given, "geometry", given)
    if hasattr(given, "keys") and all(name in given for name in ENDS):
        ends = np.column_stack([np.asarray(given[name], float) for name in ENDS])
        if not np.isfinite(ends).all():
            raise InputError("The ends of the effort's segments must be finite numbers.")
        given = shapely.linestrings(
            ends.reshape(-1, 2, 2)[(ends[:, :2] != ends[:, 2:]).any(axis=1)]
        )
    units = [given] if isinstance(given, shapely.Geometry) else given
    units = list(units) if np.iterable(units) else []
    if not (units and all(isinstance(k, shapely.Geometry) for k in units)):
        raise InputError(f"Cannot read the effort. {_HOW}")
    return shapely.force_2d(shapely.get_parts(np.array(list(units), object)))
