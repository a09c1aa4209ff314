"""Covariates that are data: a grid, values on polygons, or a time series."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.interpolate import RegularGridInterpolator

from lgcp_spde._util.arrays import Floats, Integers, Numbers
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.spelling import column_as_seen
from lgcp_spde._util.systems import known_system
from lgcp_spde._util.times.dates import in_unit
from lgcp_spde.geometry.projections.distortion import source_of
from lgcp_spde.geometry.projections.projection import convert, crs_text, in_degrees, is_local_plane
from lgcp_spde.geometry.window import Window
from lgcp_spde.mean.maps.conventions import unpack
from lgcp_spde.mean.maps.masks import reaching, with_rim_filled
from lgcp_spde.mean.maps.netcdf import with_gaps, with_system

_MOST_PIECES = 16


class Layer:
    """`values` holds numbers, or indices into `levels`. NaN is a gap.

    The levels are `ordered` if the user or the file put them so. The first is then the baseline.
    """

    crs: str | None = None
    times: Any = None
    plane: str | None = None
    levels: list[str] | None = None
    steps = False
    ordered = False

    def _hold(self, values: Any, categories: bool) -> None:
        if np.ma.isMA(values):
            values = np.ma.filled(values.astype(float), np.nan)
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            given = pd.Categorical(column_as_seen(pd.Series(values))).remove_unused_categories()
            self.levels = _labels(given.categories)
            self.values = np.where(given.codes < 0, np.nan, given.codes)
            self.ordered = True
            return
        values = np.asarray(values)
        if values.dtype.kind == "O" and not categories:
            categories = any(isinstance(value, str) for value in values.ravel())
        self.levels = None
        if categories or values.dtype.kind in "US":
            codes, levels = pd.factorize(values.ravel(), sort=True)
            merged, levels = pd.factorize(column_as_seen(pd.Series(levels)), sort=True)
            self.levels = _labels(levels)
            values = np.append(merged, np.nan)[codes].reshape(values.shape)
        try:
            self.values = np.where(pd.isna(values), np.nan, values).astype(float)
        except (TypeError, ValueError):
            raise InputError("A covariate's values must be numbers or labels.") from None

    def on(self, window: Window) -> "Layer":
        """A copy that takes the window's coordinates and times."""
        if not (window.spatial or isinstance(self, TimeSeries)):
            raise InputError("A map needs a window with an outline. In time only, use TimeSeries.")
        other = copy(self)
        other.times = in_unit(self.times, window.time_unit, "the covariate's times")
        other.plane = window.crs
        if isinstance(self, Grid | Regions):
            other.crs = self.crs or source_of(window.crs)
        if other.times is not None:
            if not window.time:
                raise InputError("A covariate changes with time, so give the window a period.")
            other.times = _axis("A covariate's times", other.times)
        if self.crs and in_degrees(self.crs) and not window.crs:
            raise InputError(
                "A covariate is in longitude and latitude, but the window has no coordinate "
                "system. Give it one: Window(..., crs=...)."
            )
        if not self.crs and is_local_plane(window.crs) and isinstance(self, Grid | Regions):
            raise InputError(
                "The window was projected from degrees, and a covariate has no coordinate system. "
                "Give it crs='EPSG:4326' (--crs) if it is in degrees, or else crs=window.crs."
            )
        return other

    def jumps(self, in_logs: bool) -> tuple[Floats, Floats]:
        """The times at which the layer turns or jumps, and the most that it changes beside each.

        A change is a share of the layer's whole range, unless it is `in_logs`, as an offset is.
        """
        if self.times is None or len(self.times) < 2:
            return np.zeros(0), np.zeros(0)
        order = np.argsort(self.times)
        values = self.values[order].reshape(len(order), -1).clip(-1e3 if in_logs else -np.inf)
        changes = np.nan_to_num(np.abs(np.diff(values, axis=0))).max(axis=1)
        if self.levels:
            changes = np.sign(changes)
        elif not in_logs and changes.any():
            changes /= np.nanmax(values) - np.nanmin(values)
        sizes = np.append(0, changes)
        times = np.asarray(self.times, float)[order]
        if self.steps:
            return times, sizes
        sizes = np.maximum(sizes, np.append(changes, 0))
        # The exponential of a steep line is cut into pieces, over which it changes by about e.
        steep = np.flatnonzero(changes > 1) if in_logs else np.zeros(0, int)
        counts = np.ceil(changes[steep]).clip(None, _MOST_PIECES).astype(int)
        inner = [
            np.linspace(times[k], times[k + 1], n + 1)[1:-1]
            for k, n in zip(steep, counts, strict=True)
        ]
        return np.concatenate([times, *inner]), np.append(sizes, np.ones((counts - 1).sum()))

    def own_places(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """In the layer's coordinates. Longitudes are as near to its own as whole turns allow."""
        if self.crs and self.plane:
            x, y = convert(x, y, self.plane, self.crs)
        x = np.asarray(x, float)
        if self.crs and in_degrees(self.crs):
            x = x - 360 * np.round((x - self._middle) / 360)
        return x, np.asarray(y, float)

    def __call__(self, x: Floats, y: Floats, t: Floats | None = None) -> Any:
        found = self._at(*self.own_places(x, y), t)
        if self.levels is None:
            return found
        return np.array([*self.levels, None], object)[np.nan_to_num(found, nan=-1).astype(int)]

    def _at(self, x: Floats, y: Floats, t: Numbers) -> Floats:
        raise NotImplementedError

    @property
    def _middle(self) -> float:
        """Of its span in x."""
        return 0.0


def _labels(levels: Any) -> list[str]:
    return [f"{each:.15g}" if isinstance(each, float) else str(each) for each in levels.tolist()]


def _axis(name: str, given: Any) -> Floats:
    try:
        axis = np.array(given, float)
        steps = np.diff(axis)
        if axis.ndim == 1 and len(steps) and ((steps > 0).all() or (steps < 0).all()):
            return axis
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be two or more values, in order and without repeats or gaps.")


class Grid(Layer):
    """A covariate on pixels. Numbers are interpolated linearly, and labels come from the nearest
    pixel. As an offset, each pixel holds its value throughout, so that the total exposure is kept.

    Args:
        values: An array of (y, x) or (t, y, x), or an xarray DataArray alone.
        x: The pixels' centres.
        y: Likewise.
        t: The layers' times.
        crs: Their coordinate system, if it is not the window's plane.
        categories: Whether numbers are labels.

    Examples:
        >>> ls.Grid([[0, 1], [2, 3]], x=[0, 1], y=[0, 1])([0.5, 9], [0.25, 9])
        array([ 1., nan])
    """

    flat = False  # whether a number holds throughout its pixel

    def __init__(
        self,
        values: Any,
        x: Any = None,
        y: Any = None,
        t: Any = None,
        *,
        crs: Any = None,
        categories: bool = False,
    ) -> None:
        classes: dict[float, str] = {}
        if hasattr(values, "dims") and x is None:
            crs = crs if crs is None else crs_text(crs)
            values, axes, marked, classes = unpack(with_system(with_gaps(values), crs))
            categories |= bool(classes)
            x = axes["x"]
            y = axes["y"]
            t = axes.get("t")
            crs = crs or known_system(marked)
        self._hold(values, categories)
        self._named(classes)
        self.x = _axis("A grid's x", x)
        self.y = _axis("A grid's y", y)
        self.times = t
        self.crs = None if crs is None else crs_text(crs)
        shape = (*([] if t is None else [np.size(t)]), len(self.y), len(self.x))
        if self.values.shape != shape:
            raise InputError(
                f"A grid's values have shape {self.values.shape}, and its axes need {shape}: rows "
                "run along y and columns along x. Transpose the values, or check the axes."
            )

    def _named(self, classes: Mapping[float, str]) -> "Grid":
        """In place, with a file's names for its codes. The lowest code stays the baseline."""
        if classes and self.levels:
            names = [classes.get(float(level), level) for level in self.levels]
            self.levels = list(dict.fromkeys(names))
            self.ordered = True
            codes = np.array([*map(self.levels.index, names), np.nan])
            self.values = codes[np.nan_to_num(self.values, nan=-1).astype(int)]
        return self

    def on(self, window: Window) -> "Grid":
        other = super().on(window)
        assert isinstance(other, Grid)
        outline = shapely.transform(
            window.outline.segmentize(window.size / 100),
            lambda points: np.column_stack(other.own_places(*points.T)),
        )
        left, bottom, right, top = outline.bounds
        other.values, other.x = reaching(other.values, -1, self.x, left, right)
        other.values, other.y = reaching(other.values, -2, self.y, bottom, top)
        if np.isnan(self.values).any():
            other.values = with_rim_filled(other.values, other.x, other.y, outline)
        return other

    @property
    def _middle(self) -> float:
        return float(self.x.mean())

    def _at(self, x: Floats, y: Floats, t: Numbers) -> Floats:
        axes = [self.y, self.x]
        points = [y, x]
        if self.times is not None:
            axes = [self.times, *axes]
            points = [t, *points]
        indices = []
        for axis, at in zip(axes, points, strict=True):
            # The outer pixels reach half a step beyond their centres.
            places = np.pad(axis, 1, "reflect", reflect_type="odd")
            count = len(axis)
            sign = np.sign(axis[1] - axis[0])
            index = np.interp(sign * at, sign * places, np.arange(-1, count + 1))
            inside = np.abs(index - (count - 1) / 2) <= count / 2 + 1e-6
            indices.append(np.where(inside, index.clip(0, count - 1), np.nan))
        where = np.stack(indices, axis=-1)
        pixels = tuple(np.nan_to_num(index).round().astype(int) for index in indices)
        found = np.where(np.isnan(where).any(axis=-1), np.nan, self.values[pixels])
        if self.levels is not None or (self.flat and self.times is None):
            return found
        if self.flat:
            earlier = np.nan_to_num(indices[0]).astype(int).clip(None, len(self.times) - 2)
            before, after = (self.values[(earlier + k, *pixels[1:])] for k in (0, 1))
            with np.errstate(invalid="ignore"):
                smooth = before + (indices[0] - earlier) * (after - before) + 0 * found
        else:
            grid = [np.arange(size) for size in self.values.shape]
            smooth = RegularGridInterpolator(grid, self.values, bounds_error=False)(where)
        return np.where(np.isfinite(smooth), smooth, found)

    def pixels_at(self, rows: Integers, columns: Integers, time: float) -> Floats:
        """The values at the centres of those pixels, as (row, column)."""
        if self.times is None:
            return self.values[np.ix_(rows, columns)]
        x, y = np.meshgrid(self.x[columns], self.y[rows])
        return self._at(x, y, np.full(x.shape, time))


class Regions(Layer):
    """A covariate that has one value on each polygon. Where they overlap, the first counts.

    Args:
        shapes: Shapely polygons.
        values: A number or a label for each.
        crs: Their coordinate system, if it is not the window's plane.
        categories: Whether numbers are labels.

    Examples:
        >>> soil = ls.Regions([shapely.box(0, 0, 2, 4), shapely.box(2, 0, 4, 4)], ["clay", "sand"])
        >>> by_soil = ls.Model(window, "1 + soil", covariates={"soil": soil})
    """

    def __init__(
        self, shapes: Any, values: Any, *, crs: Any = None, categories: bool = False
    ) -> None:
        crs = known_system(getattr(shapes, "crs", None)) if crs is None else crs
        self.shapes = np.array(shapes, object)
        self.crs = None if crs is None else crs_text(crs)
        self._hold(values, categories)
        if self.shapes.ndim != 1 or self.shapes.shape != self.values.shape or not len(self.shapes):
            raise InputError("Regions takes a list of shapely polygons, and one value for each.")
        for number, shape in enumerate(self.shapes):
            if getattr(shape, "geom_type", "") not in ("Polygon", "MultiPolygon"):
                raise InputError(f"Region {number} is not a polygon. Remove it.")

    @property
    def _middle(self) -> float:
        return float(shapely.total_bounds(self.shapes)[::2].mean())

    def _at(self, x: Floats, y: Floats, t: Numbers) -> Floats:
        places = x + 1j * y
        distinct, inverse = np.unique(places, return_inverse=True)
        points = shapely.points(distinct.real, distinct.imag)
        owners = np.full(len(distinct), -1)
        region, point = shapely.STRtree(points).query(self.shapes, "intersects")
        owners[point[::-1]] = region[::-1]
        # Rounding, and conversion between systems, leave slivers along shared borders.
        stray = np.flatnonzero(owners < 0)
        bounds = shapely.total_bounds(self.shapes)
        slack = 1e-5 * np.ptp(bounds.reshape(2, 2), axis=0).max()
        point, region = shapely.STRtree(self.shapes).query_nearest(points[stray], slack)
        owners[stray[point]] = region
        return np.append(self.values, np.nan)[owners][inverse].reshape(x.shape)


class TimeSeries(Layer):
    """A covariate in time alone, joined by straight lines.

    Args:
        times: Numbers or dates.
        values: A number or a label at each.
        steps: Whether each holds until the next time, and the last for ever. Labels always do.
        categories: Whether numbers are labels.

    Examples:
        >>> effort = ls.TimeSeries([0, 5], np.log([1, 3]), steps=True)
        >>> watched = ls.Model(window, offset=effort)
    """

    def __init__(
        self, times: Any, values: Any, *, steps: bool = False, categories: bool = False
    ) -> None:
        self._hold(values, categories)
        self.times = times
        self.steps = bool(steps or self.levels)
        if self.values.shape != (np.size(times),):
            raise InputError("A TimeSeries takes a list of times, and one value for each.")

    def _at(self, x: Floats, y: Floats, t: Numbers) -> Floats:
        order = np.argsort(self.times)
        times = np.asarray(self.times)[order]
        values = self.values[order]
        if self.steps:
            return np.append(np.nan, values)[np.searchsorted(times, t, "right")]
        return np.asarray(np.interp(t, times, values, np.nan, np.nan))


class Radius(Layer):
    """The distance from the origin."""

    def _at(self, x: Floats, y: Floats, t: Numbers) -> Floats:
        return np.hypot(x, y)


def as_layer(given: Any, window: Window) -> Any:
    """A layer for data that carry their own coordinates. Anything else comes back as it is."""
    if hasattr(given, "dims") and hasattr(given, "coords"):
        given = Grid(given)
    elif isinstance(given, pd.Series) and isinstance(given.index, pd.DatetimeIndex):
        given = TimeSeries(given.index, given)
    elif isinstance(given, pd.DataFrame) and hasattr(given, "crs"):
        if len(names := given.columns.drop(given.geometry.name)) != 1:
            raise InputError(
                "Keep one column beside the geometry, as in zones[['soil', 'geometry']]."
            )
        given = Regions(given.geometry, given[names[0]])
    return given.on(window) if isinstance(given, Layer) else given
