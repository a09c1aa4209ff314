"""The region and period in which events were observed."""

import warnings
from collections.abc import Iterable, Sized
from dataclasses import KW_ONLY, dataclass, field, fields
from datetime import timedelta
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.times.dates import UNITS, durations, in_unit, to_dates
from lgcp_spde._util.validation import choice, number
from lgcp_spde.geometry.projections import projection
from lgcp_spde.geometry.projections.distortion import undistorted
from lgcp_spde.geometry.repair import from_vertices, repaired
from lgcp_spde.geometry.sequences import as_sequences


@dataclass(frozen=True, eq=False, repr=False)
class Window:
    """Where and when an event would have been recorded. The boundary counts as inside.

    It has `area`, and `volume`, which is the area times the period less the gaps.

    Args:
        outline: A shapely polygon or multipolygon, which may have holes, or an (n, 2) array of
            vertices. None is for events in time only. An invalid polygon is repaired.
        time: (start, end), as numbers or dates. None is for a purely spatial pattern.
        crs: The outline's coordinate system. "EPSG:4326" means longitude and latitude, which are
            projected to km. `outline` and `crs` are then those of that plane. A system that
            misstates areas, such as Web Mercator, is replaced likewise, and keeps its unit.
        gaps: The (start, end) of each time when nothing was recorded.
        time_unit: Dates become numbers of these since 1970.
        sequences: In time only, a table of independent sequences, with any `start` and `end` of
            their follow-up and their covariates.
        first_event: Whether each sequence's follow-up ends at its first event.
        units: The names of the units of length and of time, such as ("kpc", "Myr"). They only
            label pictures and the report. A `crs` and dates supply their own.

    Examples:
        >>> ls.Window([(0, 0), (3, 0), (3, 3), (0, 3)], time=(0, 10)).volume
        90.0
    """

    outline: Any
    time: Any = None
    _: KW_ONLY
    crs: Any = None
    gaps: Any = ()
    time_unit: str = "days"
    sequences: Any = None
    first_event: bool = False
    units: Any = None
    #: Whether its times are shown as dates, even if its period was given as numbers.
    calendar: bool = field(default=False, init=False)
    dated: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        choice("time_unit", self.time_unit, tuple(UNITS))
        if self.units is not None:
            vars(self)["units"] = _as_units(self.units)
        if self.time is not None:
            dated = (
                isinstance(self.time, Sized) and in_unit(self.time, "days", "time") is not self.time
            )
            vars(self).update(time=as_period(self.time, self.time_unit), dated=dated)
        if self.spatial:
            self._take_outline()
        else:
            self._take_sequences()
        vars(self)["gaps"] = _as_gaps(self.gaps, self)
        refuse_other_unit(self)

    def _take_sequences(self) -> None:
        if self.time is None:
            raise InputError("The window needs an outline, or a period: time=(start, end).")
        if self.crs is not None:
            raise InputError("A window with no outline has no crs, so leave it out.")
        if not isinstance(self.first_event, bool | np.bool_):
            raise InputError(f"first_event must be True or False, not {self.first_event!r}.")
        if self.sequences is None:
            if self.first_event:
                raise InputError("first_event needs sequences: a table with a row for each.")
            return
        table = as_sequences(self.sequences, self.time_unit, self.time[1])
        vars(self)["sequences"] = table
        if not np.diff(self.spans).any():
            raise InputError(
                f"No sequence is followed between {self.time[0]:g} and {self.time[1]:g}. Check "
                "their start and end against time."
            )

    def _take_outline(self) -> None:
        if self.sequences is not None or self.first_event:
            raise InputError("sequences and first_event are for time only: give outline=None.")
        if hasattr(self.outline, "geometry") and self.crs is None:  # from GeoPandas
            vars(self)["crs"] = self.outline.crs
        shape = _as_shape(self.outline)
        crs = None
        if self.crs is not None and not (isinstance(self.crs, str) and self.crs == "plane"):
            crs = projection.crs_text(self.crs)
        elif self.crs is None and projection.looks_like_degrees(shape.bounds):
            warnings.warn(
                f"The window spans {describe_extent(shapely.get_coordinates(shape))}, which looks "
                "like longitude and latitude. As a plane, degrees distort distances and "
                "areas. Give crs='EPSG:4326' (--crs) to project them, or crs='plane' if they are "
                "not degrees.",
                DataWarning,
                stacklevel=4,
            )
        if crs and projection.in_degrees(crs):
            shape, crs = projection.to_local_plane(shape, crs)
        elif crs:
            shape, crs = undistorted(as_polygon(shape), crs)
        vars(self).update(outline=as_polygon(shape), crs=crs)

    def __repr__(self) -> str:
        gaps = f", gaps={self.gaps}" if self.gaps else ""
        extent = f"area={self.area:.6g}" if self.spatial else f"sequences={len(self.spans)}"
        return f"Window({extent}, time={self.time}{gaps})"

    @property
    def spatial(self) -> bool:
        return self.outline is not None

    @cached_property
    def spans(self) -> Floats:
        """The start and end of each sequence's follow-up in the period. Without any, the period."""
        if self.sequences is None:
            return np.array([self.period])
        return self.sequences[["start", "end"]].to_numpy().clip(*self.period)

    @cached_property
    def area(self) -> float:
        """In time only, the number of sequences."""
        return float(self.outline.area if self.spatial else len(self.spans))

    @cached_property
    def plain_outline(self) -> Any:
        """For work that grows with the vertices. A legal boundary has thousands that matter to no
        integral, so one with over 1,000 may move by a ten-thousandth of the window's size."""
        if not self.spatial or shapely.get_num_coordinates(self.outline) <= 1000:
            return self.outline
        return self.outline.simplify(1e-4 * self.size)

    @property
    def period(self) -> tuple[float, float]:
        """`time`, with one unit standing in for it in a spatial window."""
        return self.time or (0.0, 1.0)

    @property
    def duration(self) -> float:
        return self.period[1] - self.period[0]

    @property
    def volume(self) -> float:
        """The area times the time observed."""
        return float(self.area * self.watched(np.array(self.period)).mean())

    def watched(self, steps: Floats, spans: Floats | None = None) -> Floats:
        """The time observed in each of the `spans`, between each two `steps`."""
        spans = self.spans if spans is None else spans
        ends = steps.clip(spans[:, :1], spans[:, 1:])
        return np.diff(ends - sum(ends.clip(*gap) for gap in self.gaps)).clip(0)

    @property
    def size(self) -> float:
        """The square root of the area: the length that defaults are scaled to."""
        return float(np.sqrt(self.area))

    def contains(self, x: Floats, y: Floats) -> Booleans:
        """Whether each place is inside the outline, or on it up to rounding."""
        if not self.spatial:
            return np.ones(len(x), bool)
        shapely.prepare(self.outline)
        inside = shapely.intersects_xy(self.outline, x, y)
        doubtful = np.flatnonzero(~inside)
        points = shapely.points(x[doubtful], y[doubtful])
        inside[doubtful] = shapely.dwithin(self.outline, points, 1e-7 * self.size)
        return inside

    def spans_at(self, places: Floats) -> Floats:
        """For each place, the row of `spans` that applies."""
        return self.spans[np.zeros(len(places), int) if self.spatial else places[:, 0].astype(int)]

    def follows(self, places: Floats, times: Floats) -> Booleans:
        """Whether each time is in the period, in its sequence's follow-up, and in no gap."""
        start, end = self.spans_at(places).T
        slack = 1e-12 * self.duration
        within = (times >= start - slack) & (times <= end + slack) & (start < end)
        return np.asarray(within & ~self.in_gap(times))

    def in_gap(self, times: Floats) -> Booleans:
        """A gap's ends count as observed."""
        starts, ends = np.reshape(self.gaps, (-1, 2)).T
        return np.asarray(np.searchsorted(starts, times) > np.searchsorted(ends, times, "right"))

    def to_degrees(self, x: Any, y: Any) -> tuple[Floats, Floats]:
        """From the window's plane to the globe. The window needs a `crs`.

        Args:
            x: Numbers or arrays.
            y: Likewise.

        Returns:
            The longitudes and the latitudes.

        Examples:
            >>> region = ls.Window(shapely.box(10, 45, 11, 46), crs="EPSG:4326")
            >>> np.round(region.to_degrees(0, 0), 1).ravel().tolist()
            [10.5, 45.5]
        """
        return projection.convert(x, y, self._known_crs(), projection.DEGREES)

    def from_degrees(self, longitude: Any, latitude: Any) -> tuple[Floats, Floats]:
        """From the globe to the window's plane. The window needs a `crs`.

        Args:
            longitude: Numbers or arrays.
            latitude: Likewise.

        Returns:
            x and y.

        Examples:
            >>> region = ls.Window(shapely.box(10, 45, 11, 46), crs="EPSG:4326")
            >>> x, y = region.from_degrees([10.2], [45.3])
        """
        return projection.convert(longitude, latitude, projection.DEGREES, self._known_crs())

    def _known_crs(self) -> str:
        if not self.crs:
            raise InputError(
                "The window has no coordinate system, so longitude and latitude cannot be placed "
                "in it. Give it one: Window(outline, crs='EPSG:4326') takes an outline in degrees."
            )
        return self.crs

    def to_dates(self, times: Any) -> Any:
        """Turn times back into dates, for a model whose times came from dates.

        Args:
            times: Numbers in the window's `time_unit`.

        Returns:
            Dates in UTC.

        Examples:
            >>> str(ls.Window(None, ("2020-01-01", "2021-01-01")).to_dates([18262])[0].date())
            '2020-01-01'
        """
        return to_dates(times, self.time_unit)


def altered(window: Window, **changes: Any) -> Window:
    """A copy with other values, which are taken as already checked and converted."""
    other = object.__new__(Window)
    vars(other).update({each.name: getattr(window, each.name) for each in fields(Window)} | changes)
    return other


def refuse_other_unit(window: Window) -> None:
    """A coordinate system has a unit of length, and another name would mislabel every result."""
    if not (window.crs and window.units and window.units[0]):
        return
    own = projection.unit_of(window.crs)
    given = window.units[0].lower().replace("meter", "metre").removesuffix("s")
    if projection.SHORT_UNITS.get(given, given) != own.lower():
        raise InputError(
            f"The window's coordinate system is on the Earth, in {own}, so its unit of length "
            f"cannot be {window.units[0]!r}. Give {own!r}. For the sky, or another unit, project "
            "the places yourself and give crs='plane'."
        )


def _as_units(units: Any) -> tuple[str, str]:
    names = [units, ""] if isinstance(units, str) else units
    if not (isinstance(names, list | tuple) and [type(each) for each in names] == [str, str]):
        raise InputError(f"units must name those of length and time, as ('km', 'days'): {units!r}.")
    return names[0], names[1]


def describe_extent(points: Floats) -> str:
    """The bounding box of (n, 2) points, for a message."""
    low = points.min(axis=0)
    high = points.max(axis=0)
    return f"x {low[0]:.7g} to {high[0]:.7g}, y {low[1]:.7g} to {high[1]:.7g}"


def _as_shape(outline: Any) -> Any:
    if outline is None:
        raise InputError("This needs an outline: a polygon or an (n, 2) array of vertices.")
    if isinstance(outline, str | PathLike):
        raise InputError(f"To take a window from a file, use read_window({str(outline)!r}).")
    if hasattr(outline, "geometry"):
        outline = shapely.union_all([as_polygon(part) for part in outline.geometry])
    if not isinstance(outline, shapely.Geometry):
        outline = from_vertices(_as_ring(outline))
    if outline.geom_type not in ("Polygon", "MultiPolygon") or outline.is_empty:
        kind = "an empty shape" if outline.is_empty else f"a {outline.geom_type}"
        raise InputError(f"The outline is {kind}. Give a Polygon or MultiPolygon with some area.")
    outline = shapely.force_2d(outline)
    if not np.isfinite(shapely.get_coordinates(outline)).all():
        raise InputError("The outline has a vertex that is NaN or infinite. Remove that vertex.")
    if np.abs(outline.bounds).max() > 1e100:
        raise InputError("The outline has a vertex beyond 1e100. Correct it, or change the units.")
    return outline


def as_polygon(outline: Any, what: str = "The outline") -> Any:
    """A valid shape, repaired if need be."""
    outline = _as_shape(outline)
    if outline.convex_hull.area == 0:
        raise InputError("The outline has no area: its vertices lie on one line.")
    return repaired(outline, what)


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


def as_period(time: Any, unit: str, name: str = "time") -> tuple[float, float]:
    try:
        start, end = time
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair (start, end), not {time!r}.") from None
    start = number(f"The start of {name}", in_unit(start, unit, name))
    end = number(f"The end of {name}", in_unit(end, unit, name))
    if start >= end:
        raise InputError(
            f"{name} must run forwards, but it starts at {start:g} and ends at {end:g}."
        )
    return start, end


def as_duration(length: Any, unit: str, name: str) -> float:
    """A positive number, or a duration such as '7D' in the unit."""
    if isinstance(length, str | timedelta | np.timedelta64):
        length = float(durations([length], unit, name)[0])
    return number(name, length, low=0)


def join_gaps(gaps: Iterable[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    """In order, with overlapping ones joined."""
    joined: list[tuple[float, float]] = []
    for start, end in sorted(gaps):
        if joined and start <= joined[-1][1]:
            start = joined[-1][0]
            end = max(end, joined.pop()[1])
        joined.append((start, end))
    return tuple(joined)


def _as_gaps(gaps: Any, window: Window) -> tuple[tuple[float, float], ...]:
    if not isinstance(gaps, Iterable):
        raise InputError(f"gaps must be a list of (start, end), not {gaps!r}.")
    joined = join_gaps(as_period(gap, window.time_unit, "each gap") for gap in gaps)
    if joined and not window.time:
        raise InputError("gaps need a period: give Window(..., time=(start, end)).")
    first, last = window.period
    if any(start <= first and end >= last for start, end in joined):
        raise InputError("The gaps cover the whole period. Check them against time.")
    if joined and not any(start < last and end > first for start, end in joined):
        raise InputError(f"No gap falls in the period, {first:g} to {last:g}. Check their units.")
    return joined
