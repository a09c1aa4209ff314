"""Tables whose rows are shapes: counts in polygons, and a survey's effort."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath
from lgcp_spde._util.times.dates import ORIGIN, UNITS, to_dates
from lgcp_spde._util.validation import listing
from lgcp_spde.io.catalogue.places import chosen_system, guess_system, has_shapes, shapes_of
from lgcp_spde.io.catalogue.times import TimeOptions, Times, column_times
from lgcp_spde.io.tabular.formats import read_table
from lgcp_spde.io.tabular.table import Table, matching
from lgcp_spde.observations.detection.effort import ENDS

_SHAPES = "geometry|geom|wkt|shape"
_STARTS = "t|time|date|year"


class Shapes(NamedTuple):
    geometry: Any
    crs: str | None


def _shapes(table: Table, name: str, crs: str | None) -> Shapes:
    """`crs` is for a table that names none, and may be "plane"."""
    shapes, marked = shapes_of(table, name)
    table.refuse(name, shapes.isna().to_numpy(), "a shape")
    if not (marked or crs or has_shapes(table)):
        marked = guess_system(table, shapes)
    return Shapes(shapes, chosen_system(table, marked, crs))


def read_regions(
    path: FilePath,
    region: str,
    crs: str | None,
    times: TimeOptions,
    unit: str,
    t: str | None = None,
    timed: bool = False,
    **reading: Any,
) -> pd.DataFrame:
    """The column `region` holds shapes, and any t_low and t_high numbers. `attrs` has the `crs`.

    `t` names a column of the periods' starts. If the counts are `timed` and have no t_low, a column
    with a usual name is taken for it.
    """
    table = read_table(path, lambda names: bool(matching(names, region, "")), **reading)
    name = table.find(region, region, "region")
    shapes = _shapes(table, name, crs)
    columns: dict[str, Any] = {region: shapes.geometry}
    attrs = {"crs": shapes.crs} if shapes.crs else {}
    low, high = (table.find(None, f"t[ _.-]?{k}", f"t_{k}", needed=False) for k in ("low", "high"))
    if t is not None or (timed and low is None):
        low = table.find(t, _STARTS, "t", needed=False)
    if low is not None:
        starts, ends, dated = _periods(table, low, high, times)
        scale = UNITS[unit] if dated else 1
        columns |= {"t_low": starts / scale, "t_high": ends / scale}
        attrs |= {"time_unit": unit, "time_origin": ORIGIN} if dated else {}
    table.cells = table.cells.drop(columns=name)
    regions = table.typed().assign(**columns).reset_index(drop=True)
    regions.attrs = attrs
    return regions


def _periods(table: Table, low: Any, high: Any, options: TimeOptions) -> Times:
    """From the columns of their starts and of their ends. Without the second, a period is as long
    as the shortest wait from one start to the next."""
    table.settle_decimal([low] if high is None else [low, high])
    starts, ends, dated = column_times(table, low, options)
    if high is not None:
        return Times(starts, column_times(table, high, options).high, dated)
    if (ends > starts).all():  # they were written as months or years
        return Times(starts, ends, dated)
    distinct, rows = np.unique(starts, return_inverse=True)
    if len(distinct) < 2:
        raise InputError(
            f"{low!r} of {table.source} has one value, which does not show how long a period is. "
            "Give the columns t_low and t_high."
        )
    waits = np.diff(distinct)
    # Months and years differ in length, by up to a ninth.
    lengths = np.append(np.where(waits < 1.12 * waits.min(), waits, waits.min()), waits.min())
    if dated and waits.min() >= 28 * UNITS["days"]:
        dates = to_dates(distinct, "seconds")
        if (dates.day == dates.day[0]).all():
            months = pd.DateOffset(months=round(12 * waits.min() / UNITS["years"]))
            lengths = (dates + months - dates).total_seconds().to_numpy()
    return Times(starts, (distinct + lengths)[rows], dated)


def read_effort(path: FilePath) -> Shapes | pd.DataFrame:
    """From a GIS file, a column of WKT, or segments with x0, y0, x1 and y1."""
    table = read_table(path, lambda names: bool(matching(names, None, f"{_SHAPES}|x0")))
    if all(matching(table.names, None, end) for end in ENDS):
        names = [table.find(None, end, end) for end in ENDS]
        table.settle_decimal(names)
        return pd.DataFrame(dict(zip(ENDS, map(table.numbers, names), strict=True)))
    if len(found := matching(table.names, None, _SHAPES)) != 1:
        raise InputError(
            f"The effort in {path} needs one column of shapes named geometry or WKT, or the "
            f"columns {', '.join(ENDS)}. It has {listing(table.names, 20)}."
        )
    return _shapes(table, found[0], None)
