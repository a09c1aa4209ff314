"""The probability that the intensity, or one of its terms, is above a level: at points, or on
average over polygons."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import choice, number
from lgcp_spde.core.draws import Draws
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.window import Window
from lgcp_spde.observations.measured.drawn import TableDraws
from lgcp_spde.observations.measured.rows import sums
from lgcp_spde.posterior.prediction import named_parts, period_within, prepared, region_totals
from lgcp_spde.posterior.views import PartPosterior
from lgcp_spde.predictive.terms import PARTS, point_table, terms_at


def exceedance(
    posterior: PartPosterior,
    draws: Draws,
    level: float,
    of: str,
    points: Any,
    region: Any,
    grid: int,
    time: Any,
) -> pd.DataFrame:
    fitted = posterior.part
    of = "intensity" if of == fitted.observation.quantity else of
    choice("of", of, (*PARTS, "count"))
    level = number("threshold", level)
    if points is not None and region is not None:
        raise InputError("Give either points or region, and not both.")
    given = points if region is None else region
    if listed := fitted.observation.summed_rows(posterior.with_draws(draws), given):
        if time is not None:
            raise InputError("Each row's period is in t_low and t_high, so leave out time.")
        above = _in_rows(listed, of) > level
        return pd.DataFrame({"probability": above.mean(axis=1)}, listed.table.index)
    regions = _as_regions(given, fitted.window)
    if regions is not None or region is not None:
        named = _in_regions(posterior, draws, of, region if regions is None else regions, time)
        chances = pd.Series({name: (values > level).mean() for name, values in named}, dtype=float)
        return chances.rename_axis("region").to_frame("probability")
    if of == "count":
        raise InputError("A point has no count. Give polygons, or use of='intensity'.")
    spec, draws, places, times, rows = prepared(fitted, draws, points, grid, time)
    chunks = [(p[of] > level).mean(axis=1) for p, *_ in terms_at(spec, draws, places, times)]
    return point_table(spec.window, places, times, rows).assign(probability=np.concatenate(chunks))


def _columns(table: Any) -> Any:
    return getattr(table, "keys", tuple)()


def _is_polygon(item: Any) -> bool:
    return isinstance(item, shapely.Polygon | shapely.MultiPolygon | Window)


def _as_regions(given: Any, window: Window) -> Mapping[Any, Any] | None:
    """Polygons by their names, or by their rows of a table. None if these are not polygons."""
    if _is_polygon(given):
        return {"all": given}
    if isinstance(given, Mapping) and any(map(_is_polygon, given.values())):
        return given
    if isinstance(given, list | tuple) and any(map(_is_polygon, given)):
        return {"all": given}
    shapes = given["geometry"] if "geometry" in _columns(given) else given
    shapes = getattr(shapes, "geometry", shapes)  # a GeoDataFrame's column may have any name
    listed = isinstance(shapes, list) or getattr(shapes, "ndim", None) == 1
    if not (listed and any(map(_is_polygon, shapes))):
        return None
    shapes = pd.Series(shapes)
    if not shapes.index.is_unique:
        raise InputError("The polygons' row labels repeat. Use reset_index() to number them.")
    crs = getattr(given, "crs", None)
    return {k: Window(v, crs=crs) if crs and window.crs else v for k, v in shapes.items()}


def _in_rows(rows: TableDraws, of: str) -> Floats:
    """As (row, draw), for a table like the fitted one of counts in polygons. A row's intensity is
    its count over its exposure, or over its area and period."""
    weights = sums(rows.sites)
    assert weights is not None
    if of != "count":
        weights = weights.multiply(1 / weights.sum(axis=1))
    chunks = terms_at(rows.part, rows.draws, rows.sites.places, rows.sites.times)
    return _summed(weights, chunks, "intensity" if of == "count" else of)


def _in_regions(
    posterior: PartPosterior, draws: Draws, of: str, regions: Any, time: Any
) -> Iterator[tuple[Any, Floats]]:
    """Each region's name, and its count or its average in each draw. `time` is a period or an
    instant."""
    part = posterior.part
    window = part.window
    instant = time is not None and np.ndim(time) == 0
    if of == "count" or (of == "intensity" and not (instant or part.mean.rows)):
        for name, total in region_totals(posterior, draws, regions, time).items():
            yield name, total.counts / (1 if of == "count" else total.volume)
        return
    if columns := part.observation.columns_used(part):
        raise InputError(
            f"The model uses the column(s) {columns}, which a polygon lacks. Give points that have "
            "them, or fit them as maps in covariates."
        )
    start, end = period_within(window, None if instant else time)
    steps = np.union1d(part.steps.clip(start, end), [start, end])
    for name, region in named_parts(window, regions):
        rule = Quadrature(part.cells.within(region), steps, instant or not window.time)
        weights = rule.weights() * (instant or ~window.in_gap(rule.times))
        points = pd.DataFrame(rule.cells.points, columns=["x", "y"])
        times = None if not window.time else time if instant else rule.times
        chunks = terms_at(*prepared(part, draws, points, 1, times)[:4])
        yield name, _summed(weights.T.reshape(1, -1) / weights.sum(), chunks, of)[0]


def _summed(weights: Any, chunks: Iterator[Any], of: str) -> Floats:
    """`weights` (row, point) times one of the parts that `terms_at` gives, as (row, draw)."""
    weights = sparse.csc_matrix(weights)
    total: Any = 0.0
    first = 0
    for parts, *_ in chunks:
        last = first + len(parts[of])
        total = total + weights[:, first:last] @ parts[of]
        first = last
    return total
