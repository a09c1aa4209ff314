"""A covariate from a raster, a file of polygons, or a table."""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath
from lgcp_spde._util.times import dates
from lgcp_spde._util.validation import listing
from lgcp_spde.geometry.projections.projection import crs_text
from lgcp_spde.io import rasters
from lgcp_spde.io.catalogue.places import has_places, has_shapes, place_columns, places
from lgcp_spde.io.catalogue.time_columns import TIME
from lgcp_spde.io.catalogue.times import TimeOptions, column_times, header_zone
from lgcp_spde.io.tabular.formats import read_table
from lgcp_spde.io.tabular.table import Table, matching
from lgcp_spde.mean.maps.layers import Grid, Layer, Regions, TimeSeries


def read_covariate(
    path: FilePath,
    column: str | int | None = None,
    *,
    categories: bool = False,
    crs: Any = None,
    day_first: bool | None = None,
) -> Layer:
    """Read a map or a series.

    Args:
        path: A raster, a NetCDF file, a file of polygons, or a table of grid points or of times.
        column: The column, variable or band.
        categories: Whether numbers are labels.
        crs: It replaces the file's coordinate system.
        day_first: How to read 01/02/2024.

    Returns:
        A `Grid`, `Regions` or `TimeSeries`.

    Examples:
        >>> fit.predict(grid=5)[["x", "y", "intensity"]].to_csv("map.csv", index=False)
        >>> isinstance(ls.read_covariate("map.csv"), ls.Grid)
        True
    """
    if not isinstance(path, str | PathLike):
        raise InputError(
            f"read_covariate takes a file's path, not a {type(path).__name__}. For data in memory, "
            "use Grid, Regions or TimeSeries."
        )
    suffix = Path(path).suffix.lower()

    def system(marked: str | None) -> str | None:
        return marked if crs is None else None if crs == "plane" else crs_text(crs)

    if suffix in (*rasters.DRIVERS, *rasters.NETCDF):
        if suffix in rasters.DRIVERS:
            grid = rasters.read_raster(path, column, categories)
        else:
            grid = rasters.read_netcdf(
                path, column, categories, "plane" if crs == "plane" else system(None)
            )
        grid.crs = system(grid.crs)
        return grid
    table = read_table(path, lambda k: has_places(k, {}) or bool(matching(k, None, TIME)))
    if has_shapes(table):
        values = table.cells[_value_column(table, column, ["geometry"])]
        return Regions(
            table.cells["geometry"], values, crs=system(table.crs), categories=categories
        )
    layer = _of_points(table, column, categories, day_first)
    if isinstance(layer, Grid):
        layer.crs = system(layer.crs)
    return layer


def _of_points(table: Table, column: Any, categories: bool, day_first: bool | None) -> Layer:
    """From a row for each point of a grid, or for each time."""
    path = table.source
    spatial = has_places(table.names, {})
    if not len(table.cells):
        raise InputError(f"{path} has a header but no rows. Export it again.")
    if not (spatial or matching(table.names, None, TIME)):
        raise InputError(
            f"{path} has no columns of places or times, such as x and y, or t. It has "
            f"{listing(table.names, 20)}. For a value in each district, give its polygons and the "
            "values to Regions."
        )
    found = place_columns(table, {}) if spatial else {}
    timed = matching(table.names, None, TIME)
    if column is not None and (spatial or len(timed) > 1):  # the values may be a temperature, T
        timed = [name for name in timed if name not in matching(timed, str(column), "")]
    elif len(timed) > 1 and len(table.names) == len(found) + 2:
        timed = [name for name in timed if name != "T"]
    time = table.find(None, "|".join(map(re.escape, timed)), "t") if timed else None
    if time is not None:
        found["t"] = time
    name = _value_column(table, column, list(found.values()))
    table.settle_decimal([*found.values(), name])
    numbers, blank = table.parsed(name)
    labelled = categories or bool(np.isnan(numbers).all())
    values = table.cells[name].where(~blank) if labelled else table.numbers(name, gaps=True)
    axes, marked = places(table, found) if spatial else ({}, None)
    dated = False
    if time is not None:
        low, high, dated = column_times(
            table, time, TimeOptions(day_first, header_zone(table, [time]))
        )
        axes["t"] = (low + high) / 2
    grid = {key: np.unique(axes[key], return_inverse=True) for key in "tyx" if key in axes}
    shape = [len(axis) for axis, _ in grid.values()]
    where = [index for _, index in grid.values()]
    if pd.DataFrame(axes).duplicated().any() or np.prod(shape, dtype=float) > 20 * len(values):
        raise InputError(
            f"The rows of {path} repeat a point, or lie on no grid. A covariate is needed "
            "everywhere, not only at the events: interpolate it to a grid."
        )
    cube = np.full(shape, np.nan, object if labelled else float)
    cube[tuple(where)] = values
    times = None
    if time is not None:
        first = np.unique(grid["t"][1], return_index=True)[1]
        times, layers = rasters.through_periods(low[first], high[first])
        cube = cube[layers] if len(times) > len(first) else cube
        times = dates.to_dates(times, "seconds") if dated else times
    if not spatial:
        return TimeSeries(times, cube, categories=labelled)
    return Grid(cube, grid["x"][0], grid["y"][0], times, crs=marked, categories=labelled)


def _value_column(table: Table, column: Any, taken: list[Any]) -> Any:
    others = [name for name in table.cells.columns if name not in taken]
    found = others if column is None else matching(others, str(column), "")
    if len(found) != 1:
        raise InputError(
            f"{table.source} has the columns {listing(others, 20) or '(none)'}. Name the one to "
            "use: read_covariate(path, column), or FILE:COLUMN on the command line."
        )
    return found[0]
