"""Events that are known only by their number in each pixel and bin of time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.limits import MOST_EVENTS, at_most
from lgcp_spde._util.times.dates import UNITS, in_unit
from lgcp_spde._util.validation import choice, number
from lgcp_spde.geometry.columns import COORDINATES
from lgcp_spde.geometry.window import Window, altered, as_duration


@dataclass(frozen=True, eq=False, kw_only=True)
class Counts:
    """Says that each row of the data has the count of one bin, or of one polygon.

    Args:
        pixel: A bin's side, or its width and height. A row's x and y are its centre.
        time: The bins' length, counted from the window's start, or a list of their edges. A row's
            t is any time from its bin's start to just before its end. None is one bin for the
            period.
        column: The column of counts.
        missing: What a bin without a row is: an "error", a count of "zero", or "unobserved".
        region: In place of bins, the column of polygons, as shapes or as well-known text. A row's
            period is from its t_low to its t_high, which may be its last day.
        overdispersed: For polygons, whether the counts are negative binomial, and not Poisson.
        exposure: For polygons, a column such as person-years that replaces the area times the
            period.

    Examples:
        >>> binned = ls.Model(window, counts=ls.Counts(pixel=1.0, time=5))
        >>> len(binned.simulate({"Intercept": 1.0}, seed=0))
        32
    """

    pixel: float | Sequence[float] | None = None
    time: Any = None
    column: str = "count"
    missing: str = "error"
    region: str | None = None
    overdispersed: bool = False
    exposure: str | None = None

    def __post_init__(self) -> None:
        for name in ("region", "exposure"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must name a column of the table of counts.")
        if self.region and (self.pixel, self.time is None, self.missing) != (None, True, "error"):
            raise InputError(
                "Counts in regions take no pixel, time or missing. Each row has its own polygon, "
                "and its own period in t_low and t_high."
            )
        if not self.region and (self.overdispersed or self.exposure):
            raise InputError(
                "overdispersed and exposure are for Counts(region=...). For small pixels, use "
                "Response(column, 'negative_binomial') with an offset."
            )
        choice("missing", self.missing, ("error", "zero", "unobserved"))
        if not isinstance(self.column, str) or self.column in COORDINATES:
            raise InputError(f"column must name a further column of the data, not {self.column!r}.")
        if self.pixel is not None:
            given: Any = self.pixel
            sides = list(given) if np.shape(given) == (2,) else [given] * 2
            vars(self)["pixel"] = tuple(number("pixel", side, low=0) for side in sides)

    def edges(self, window: Window) -> Floats:
        """Those of the bins in time. They may reach beyond the window's period."""
        start, end = window.period
        if window.spatial == (self.pixel is None):
            raise InputError("Give Counts a pixel if the window has an outline, and none if not.")
        if self.time is None:
            return np.array([start, end])
        if not window.time:
            raise InputError("Bins in time need a period: give Window(..., time=(start, end)).")
        if (length := self.length(window)) is not None:
            at_most(window.duration / length, 1e6, "There are {} bins in time", "Use longer ones.")
            return start + length * np.arange(np.ceil(window.duration / length - 1e-9) + 1)
        try:
            edges = np.array(in_unit(self.time, window.time_unit, "the bins' edges"), float)
        except (TypeError, ValueError):
            edges = np.zeros(2)
        slack = 1e-9 * window.duration
        rising = edges.ndim == 1 and len(edges) > 1 and (np.diff(edges) > 0).all()
        if not (rising and edges[0] <= start + slack and edges[-1] >= end - slack):
            raise InputError(
                f"The edges of Counts(time=...) must rise, and cover {start:.7g} to {end:.7g}."
            )
        return edges

    def completed(self, window: Window, latest: float | None = None) -> Window:
        """The window, through its end date if that is the last day of a bin. With daily bins only
        a row can show that: `latest` is the last row's time."""
        if self.time is None or not (window.time and window.dated):
            return window
        day = UNITS["days"] / UNITS[window.time_unit]
        start, end = window.period
        edges = self.edges(window)
        beyond = (edges[edges > end - 1e-6 * day][0] - end) / day
        has_row = latest is not None and -1e-6 < (latest - end) / day < 1
        if np.isclose(beyond, 1) or has_row:
            return altered(window, time=(start, end + day))
        return window

    def length(self, window: Window) -> float | None:
        """That of every bin in time, unless their edges are listed."""
        if self.time is None or np.ndim(self.time):
            return None
        return as_duration(self.time, window.time_unit, "The length of the bins in time")

    def steps(self, window: Window) -> Floats:
        """The edges, cut to the period."""
        start, end = window.period
        edges = self.edges(window)
        slack = 1e-9 * window.duration
        return np.concatenate(
            [[start], edges[(edges > start + slack) & (edges < end - slack)], [end]]
        )


class Pixels:
    """The parts inside a window of a grid's pixels, one of which is centred on `anchor`.

    `points` holds the middle of each part, and `areas` its area. In time only they are the
    sequences.
    """

    def __init__(self, window: Window, sides: Any, anchor: Floats | None = None) -> None:
        if not window.spatial:
            self._sides = np.ones(2)
            self._low = np.full(2, -0.5)
            self._shape = (len(window.spans), 1)
            self._kept = np.arange(len(window.spans))
            self.areas = np.ones(len(window.spans))
            self.centres: Floats = np.column_stack([self._kept, 0 * self.areas]).astype(float)
            self.points = self.centres
            return
        self._sides = np.array(sides)
        low, high = np.reshape(window.outline.bounds, (2, 2))
        corner = low if anchor is None else anchor - self._sides / 2
        self._low = corner + self._sides * np.floor((low - corner) / self._sides + 1e-6)
        counts = np.ceil((high - self._low) / self._sides - 1e-6)
        at_most(counts.prod(), MOST_EVENTS / 5, "There are {} pixels", "Check the pixel's unit.")
        self._shape = int(counts[0]), int(counts[1])
        centres = self._low + self._sides * (np.indices(self._shape).reshape(2, -1).T + 0.5)
        boxes = shapely.box(*(centres - self._sides / 2).T, *(centres + self._sides / 2).T)
        shapely.prepare(window.outline)
        whole = shapely.covers(window.outline, boxes)
        cut = np.flatnonzero(~whole & shapely.intersects(window.outline, boxes))
        areas = whole * self._sides.prod()
        points = centres.copy()
        parts = shapely.intersection(boxes[cut], window.outline)
        middles = shapely.centroid(parts)
        areas[cut] = shapely.area(parts)
        middles = np.where(shapely.covers(parts, middles), middles, shapely.point_on_surface(parts))
        points[cut[~shapely.is_empty(middles)]] = shapely.get_coordinates(middles)
        self._kept = np.flatnonzero(areas > 1e-6 * min(self._sides.prod(), window.area))
        self.centres, self.points, self.areas = (a[self._kept] for a in (centres, points, areas))

    def holding(self, places: Floats) -> Integers:
        """The pixel that holds each place, or -1."""
        index = np.floor((places - self._low) / self._sides).clip(-1, 2**30).astype(np.int64)
        flat = index[:, 0] * self._shape[1] + index[:, 1]
        found = np.searchsorted(self._kept, flat).clip(None, len(self._kept) - 1)
        good = (self._kept[found] == flat) & ((index >= 0) & (index < self._shape)).all(axis=1)
        return np.where(good, found, -1)
