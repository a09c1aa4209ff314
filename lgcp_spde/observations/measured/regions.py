"""The observation of `Counts(region=...)`: the number of events in each polygon and period."""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Floats, Tree, Values
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.limits import at_most
from lgcp_spde._util.times.dates import is_dated
from lgcp_spde._util.validation import listing
from lgcp_spde.core.draws import Fitted, RegionTotal
from lgcp_spde.core.fields.component import LogBackground
from lgcp_spde.core.findings import Check, Estimates
from lgcp_spde.core.observation import Observation, not_events
from lgcp_spde.core.points import Sites
from lgcp_spde.core.process import Process
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.rows import Rows
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.columns import as_table, column, refuse_distorted, system_of_shape
from lgcp_spde.geometry.end_dates import closing_step
from lgcp_spde.geometry.projections.projection import convert_shape, crs_text, in_degrees
from lgcp_spde.geometry.repair import valid
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.mean.borders import borders_of
from lgcp_spde.mean.exposure import conserving, raster_of, thirds
from lgcp_spde.observations.counts import Counts
from lgcp_spde.observations.measured.drawn import TableDraws
from lgcp_spde.observations.measured.response import Response
from lgcp_spde.observations.measured.responses import Responses, Support
from lgcp_spde.observations.measured.rows import WHAT, of_model, of_rows, refuse_rows
from lgcp_spde.observations.regional import totals_beyond_data

REGION_ERROR = "region_error"
_LEAST_INSIDE = 0.99  # of a region's area
_PROBES = 20_000
_MOST_POINTS = 5_000_000
_MOST_BORDERS = 20_000
_TOLERANCE = 0.1  # of a count's sd


class RegionCounts(Responses):
    """A count has the mean ∫ exp η over its region and period. `fineness` doubles the rule."""

    quantity = "intensity"
    equations = Observation.equations
    legend = Observation.legend
    process_name = Observation.process_name

    def __init__(self, counts: Counts, fineness: int = 1) -> None:
        family = "negative_binomial" if counts.overdispersed else "poisson"
        super().__init__(Response(counts.column, family))
        self.counts = counts
        self.fineness = fineness
        self.summed = True

    @property
    def columns(self) -> list[str]:
        return [
            name for name in (self.counts.region, "t_low", "t_high", self.counts.exposure) if name
        ]

    def describe(self) -> str:
        return f"counts in polygons, in the {self._family_in_words} family"

    def for_table(self, table: pd.DataFrame, resolution: int) -> "RegionCounts":
        return RegionCounts(self.counts, resolution)

    def placed(self, window: Window, given: Any, outside: str) -> pd.DataFrame:
        """Each shape is cut to the window, and held as text."""
        name = str(self.counts.region)
        table = pd.DataFrame(given) if hasattr(given, "keys") else as_table(given, [], WHAT)
        crs = getattr(given, "attrs", {}).get("crs")
        crs = getattr(given, "crs", crs) if "crs" not in table else crs
        shapes = _shapes(table, name, crs, window)
        kept = shapely.intersection(shapes, window.outline)
        start, end, step = _periods(table, window)
        first, last = window.period
        # A window that ends on a row's last day includes that day too.
        last += step * np.isclose(end - step, last, rtol=0, atol=1e-6 * step).any()
        inside = shapely.area(kept) >= _LEAST_INSIDE * shapely.area(shapes)
        slack = 1e-9 * window.duration
        inside &= (start >= first - slack) & (end <= last + slack)
        remedy = "Widen the window, or set outside='drop' to leave them out."
        fault = "The region or its period reaches outside the window"
        refuse_rows(table, ~inside & (outside == "error"), fault, remedy)
        kept = shapely.buffer(valid(kept[inside]), 0)
        x, y = shapely.get_coordinates(shapely.point_on_surface(kept)).T
        start, end = (each[inside].clip(first, last) for each in (start, end))
        own = {"x": x, "y": y, "t": (start + end) / 2, "t_low": start, "t_high": end}
        return table[inside].assign(**own, **{name: shapely.to_wkb(kept, hex=True)})

    def rows_of(
        self, window: Window, table: pd.DataFrame, names: Iterable[str]
    ) -> tuple[Window, Rows]:
        """The probes fill the regions and their periods."""
        if window.time:
            window = altered(window, time=(window.time[0], max([window.time[1], *table["t_high"]])))
        table = super().rows_of(window, table, names)[1].table
        rng = np.random.default_rng(0)
        count = _PROBES // max(len(table), 1) + 1
        uniforms = rng.random((len(table), count, 4))
        places = np.zeros((len(table), count, 3))
        for shape, own in self._by_region(table):
            parts = shapely.get_parts(shapely.constrained_delaunay_triangles(shape))
            corners = shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3]
            found = Cells(corners, np.zeros(len(corners), int)).place(uniforms[own].reshape(-1, 4))
            places[own, :, :2] = found.reshape(len(own), count, 2)
        places[..., 2] = np.arange(len(table))[:, None]
        start, end = table[["t_low", "t_high"]].to_numpy(float).T[..., None]
        times = start + (end - start) * uniforms[..., 3]
        return window, Rows(table, places.reshape(-1, 3), times.ravel())

    def _by_region(self, table: pd.DataFrame) -> Iterator[tuple[Any, Any]]:
        """Each distinct shape, and the numbers of its rows."""
        groups = table.groupby(self.counts.region, observed=True, sort=False).indices
        return ((shapely.from_wkb(text), own) for text, own in groups.items())

    def support(self, process: Process) -> Support:
        """Gauss points in the parts of the mesh's triangles, and of the steps between knots."""
        window = process.window
        table = of_model(process).table
        periods = table[["t_low", "t_high"]].to_numpy(float)
        cells = self._cells(process)
        tree = shapely.STRtree(shapely.polygons(cells.corners))
        timeless = not self._changes(process)
        steps = np.zeros(0) if timeless else self._steps(process)
        pieces = []
        count = 0
        for shape, own in self._by_region(table):
            inside = cells.take(tree.query(shape)).within(altered(window, outline=shape))
            for row in own:
                start, end = periods[row]
                edges = [start, *steps[(steps > start) & (steps < end)], end]
                rule = Quadrature(inside, np.array(edges), timeless)
                pieces.append(_points_of(rule, process, row))
                count += rule.size
            at_most(count, _MOST_POINTS, "The regions need over {} points", "Coarsen the mesh.")
        places, times, weights, factors = map(np.concatenate, zip(*pieces, strict=True))
        owners = places[:, 2].astype(int)
        volumes = np.bincount(owners, weights, len(table))
        refuse_rows(table, volumes <= 0, "The period lies in the window's gaps", "Remove them.")
        if name := self.counts.exposure:
            exposures = column(table, name, WHAT)
            refuse_rows(table, exposures <= 0, "The exposure is not above 0", "Remove them.")
            weights *= (exposures / volumes)[owners]
        return places, times, weights * factors

    def _cells(self, process: Process) -> Cells:
        cells = process.cells
        mean = process.mean
        layers = [layer for name, layer in mean.covariates.items() if name in mean.sample]
        for layer in (*layers, mean.given_offset):
            if len(segments := borders_of(layer, process.window, _MOST_BORDERS)):
                cells = cells.cut_along(segments)
        for _ in range(int(np.log2(self.fineness))):
            cells = cells.split(np.ones(len(cells), bool))
        return cells

    def _steps(self, process: Process) -> Floats:
        """A mean that changes in time gets at least 8 steps."""
        steps = process.steps
        if self._mean_changes(process):
            steps = np.union1d(steps, np.linspace(*process.window.period, 9))
        return np.unique(np.linspace(steps[:-1], steps[1:], self.fineness + 1))

    def _changes(self, process: Process) -> bool:
        """Whether the intensity changes within a period."""
        moving = len(process.knots) > 1 or process.window.gaps or self._mean_changes(process)
        return bool(process.window.time and moving)

    @staticmethod
    def _mean_changes(process: Process) -> bool:
        places, times = process.mean.probes
        later = np.roll(times, 1)
        return any(
            not np.array_equal(mean.design(places, times), mean.design(places, later))
            or not np.array_equal(mean.offset(places, times), mean.offset(places, later))
            for mean in (process.mean, *process.field.variables)
        )

    def point_count(self, process: Process) -> float | None:
        return None

    def region_totals(self, fitted: Fitted, regions: Iterable[Window]) -> Iterator[RegionTotal]:
        """With an exposure, the predictor is a rate for each person, and not for each area."""
        if self.counts.exposure:
            raise not_events("An expected count")
        return (total._replace(beside={}) for total in totals_beyond_data(fitted, regions))

    def summed_rows(self, fitted: Fitted, given: Any) -> TableDraws | None:
        if self.counts.region not in getattr(given, "keys", tuple)():
            return None
        return self.at_table(fitted, given, "error")

    def resolution(self, process: Process, catalogue: Catalogue) -> None:
        return None

    def measure(
        self, process: Process, catalogue: Catalogue, rule: Quadrature, fitted: LogBackground
    ) -> dict[str, float]:
        """How many sds the expected counts move under a finer rule, as a root mean square."""
        totals = []
        for each in (self, RegionCounts(self.counts, 2 * self.fineness)):
            try:
                places, times, weights = each.support(process)
            except InputError:
                return {REGION_ERROR: np.nan}
            sites = Sites(places, times, np.zeros(0), np.zeros(0), weights)
            totals.append(np.exp(of_rows(sites, fitted(places, times), self.link)))
        return {REGION_ERROR: float(np.sqrt(np.mean((totals[0] - totals[1]) ** 2 / totals[1])))}

    def checks(self, estimates: Estimates) -> Iterator[Check]:
        error = estimates.measures[REGION_ERROR]
        finding = f"A finer integral moves the expected counts by about {error:.2g} of their sds."
        yield Check(
            "integral over regions",
            error <= _TOLERANCE,
            error,
            "A finer integral was too large to try." if np.isnan(error) else finding,
            "Refit with resolution=2 or more, and report how far the estimates move.",
        )

    def saved(self) -> Tree:
        names = "region", "column", "overdispersed", "exposure"
        return {name: getattr(self.counts, name) for name in names} | {"fineness": self.fineness}

    @classmethod
    def restored(cls, saved: Tree, window: Window, settings: Values) -> "RegionCounts":
        options = {name: value for name, value in saved.items() if name != "fineness"}
        counts = cls(Counts(**options), saved["fineness"])
        counts.parameters = tuple(k.given(settings[k.short_name]) for k in counts.parameters)
        return counts


def _points_of(rule: Quadrature, process: Process, row: int) -> tuple[Floats, ...]:
    """The places, times and weights, and the factors that keep the total of a raster's offset."""
    weights = rule.weights() * ~process.window.in_gap(rule.times)
    patches = partial(thirds, rule.cells.corners)
    raster = raster_of(process.mean.given_offset)
    points, factors = conserving(raster, patches, rule.cells.points, rule.times)
    place, instant = np.nonzero(weights)
    places = np.column_stack([points[place, instant], np.full(len(place), row)])
    return places, rule.times[instant], weights[place, instant], factors[place, instant]


def _shapes(table: pd.DataFrame, name: str, crs: Any, window: Window) -> Any:
    """Valid polygons in the window's plane, from shapes or from well-known text."""
    if list(table.columns).count(name) != 1:
        column(table, name, WHAT)  # for its error
    shapes = np.array(table[name], object)
    texts = np.array([isinstance(each, str) for each in shapes], bool)
    shapes[texts] = shapely.from_wkt(shapes[texts], on_invalid="ignore")
    shapes[[not isinstance(each, shapely.Geometry) for each in shapes]] = None
    polygonal = np.isin(shapely.get_type_id(shapes), (3, 6))
    polygonal[polygonal] = np.isfinite(shapely.area(shapes[polygonal]))
    invalid = polygonal & ~shapely.is_valid(shapes)
    shapes[invalid] = valid(shapes[invalid])
    polygonal &= shapely.area(shapes) > 0
    refuse_rows(table, ~polygonal, f"{name!r} is not a polygon", "Give shapes, or their WKT.")
    if invalid.any():
        warnings.warn(
            f"The polygon is not valid in row(s) {listing(table.index[invalid])}, so it was "
            "repaired.",
            DataWarning,
            stacklevel=2,
        )
    shapes = shapely.force_2d(shapes)
    if not len(shapes):
        return shapes
    extent = shapely.box(*shapely.total_bounds(shapes))
    if not window.crs:
        if crs and not in_degrees(crs_text(crs)):
            refuse_distorted(extent.centroid, crs_text(crs))
        return shapes
    crs = crs_text(crs) if crs else _system(extent, window)
    return valid(np.array([convert_shape(k, crs, window.crs) for k in shapes], object))


def _system(extent: Any, window: Window) -> str:
    """That of regions which name none. They lie in the window, as x and y if that is possible."""
    if window.outline.envelope.buffer(0.01 * window.size).covers(extent):
        return str(window.crs)
    return str(system_of_shape(extent, window, "the regions"))


def _periods(table: pd.DataFrame, window: Window) -> tuple[Floats, Floats, float]:
    """From t_low and t_high, or without them the window's own. The third is what was added to the
    ends, if they name the last day or year that was counted."""
    if not (window.time and ("t_low" in table or "t_high" in table)):
        if window.time and "t" in table:
            raise InputError("Give each count its period, in the columns t_low and t_high.")
        return np.full(len(table), window.period[0]), np.full(len(table), window.period[1]), 0.0
    timed = as_table(table[[k for k in ("t_low", "t_high") if k in table]], [], WHAT)
    dated = window.dated or window.calendar or any(is_dated(timed[name]) for name in timed)
    timed = timed.assign(x=0.0, y=0.0)
    timed.attrs = {key: value for key, value in timed.attrs.items() if key != "crs"}
    timed = as_table(timed, ["x", "y", "t"], WHAT, altered(window, crs=None))
    start, end = (column(timed, name, WHAT) for name in ("t_low", "t_high"))
    step = closing_step(start, end, window.time_unit, dated)
    refuse_rows(table, end + step <= start, "t_high is not after t_low", "Correct them.")
    if step and not dated:
        warnings.warn(
            "t_high is taken as the last day or year that was counted, and so as included.",
            DataWarning,
            stacklevel=2,
        )
    return start, end + step, step
