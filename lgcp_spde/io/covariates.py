"""A covariate from a raster, a file of polygons, or a table."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util import dates
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath, check_file, foreign, optional
from lgcp_spde._util.limits import MOST_PIXELS, at_most
from lgcp_spde._util.validation import listing
from lgcp_spde.io.events import NAMES, has_places, place_columns, places
from lgcp_spde.io.tables import Table, matching, read_table
from lgcp_spde.io.vectors import VECTOR_SUFFIXES, read_vectors
from lgcp_spde.mean.layers import Grid, Layer, Regions, TimeSeries

_RASTERS = {".tif": "GTiff", ".tiff": "GTiff", ".asc": "AAIGrid"}


def read_covariate(
    path: FilePath,
    column: str | int | None = None,
    *,
    categories: bool = False,
    crs: Any = None,
    day_first: bool | None = None,
) -> Layer:
    """A Grid from a raster, NetCDF or a table of grid points; Regions from a GIS file; or a
    TimeSeries from a table of times.

    `column` picks the column, variable or band. `categories` takes numbers as labels, and `crs`
    replaces the file's coordinate system.
    """
    if not isinstance(path, str | PathLike):
        raise InputError(
            f"read_covariate takes a file's path, not a {type(path).__name__}. For data in memory, "
            "use Grid, Regions or TimeSeries."
        )
    suffix = Path(path).suffix.lower()
    crs_given = crs is not None
    crs = None if crs == "plane" else crs
    if suffix in _RASTERS:
        values, x, y, marked = _raster(path, _RASTERS[suffix], column)
        return Grid(values, x, y, crs=crs if crs_given else marked, categories=categories)
    if suffix == ".nc":
        return Grid(_netcdf(path, column), crs=crs, categories=categories)
    if suffix in VECTOR_SUFFIXES:
        table = read_vectors(path)
        values = table.cells[_value_column(table, column, ["geometry"])]
        crs = crs if crs_given else table.crs
        return Regions(table.cells["geometry"], values, crs=crs, categories=categories)
    table = read_table(path, lambda k: has_places(k, {}) or bool(matching(k, None, NAMES["t"])))
    spatial = has_places([str(name) for name in table.cells.columns], {})
    found = place_columns(table, {}) if spatial else {}
    if (time := table.find(None, NAMES["t"], "t", needed=not spatial)) is not None:
        found["t"] = time
    name = _value_column(table, column, list(found.values()))
    table.settle_decimal([*found.values(), name])
    numbers, blank = table.parsed(name)
    labelled = categories or bool(np.isnan(numbers).all())
    values = table.cells[name].where(~blank) if labelled else table.numbers(name, gaps=True)
    axes, marked = places(table, found) if spatial else ({}, None)
    dated = False
    if time is not None:
        axes["t"], dated = table.times(time, "seconds", day_first, None)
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
    times = (
        None if time is None else dates.to_dates(grid["t"][0], "seconds") if dated else grid["t"][0]
    )
    if not spatial:
        return TimeSeries(times, cube, categories=labelled)
    crs = crs if crs_given else marked
    return Grid(cube, grid["x"][0], grid["y"][0], times, crs=crs, categories=labelled)


def _value_column(table: Table, column: Any, taken: list[Any]) -> Any:
    others = [name for name in table.cells.columns if name not in taken]
    found = others if column is None else matching(others, str(column), "")
    if len(found) != 1:
        raise InputError(
            f"{table.source} has the columns {listing(others, 20) or '(none)'}. Name the one to "
            "use: read_covariate(path, column), or FILE:COLUMN on the command line."
        )
    return found[0]


def _raster(path: FilePath, driver: str, band: Any) -> tuple[Any, ...]:
    local = check_file(path)
    rasterio = optional("rasterio", "gis")
    with foreign(path, "a raster"), rasterio.open(local, driver=driver) as file:
        at_most(file.width * file.height, MOST_PIXELS, f"{path} has {{}} pixels", "Crop it.")
        bands = [str(number) for number in file.indexes]
        if str(band) not in bands and (band is not None or len(bands) > 1):
            raise InputError(f"{path} has the bands {listing(bands)}. Name one, as in {path}:1.")
        to_map = file.transform
        number = int(band or 1)
        if to_map.b or to_map.d or to_map.is_identity:
            raise InputError(
                f"{path} is rotated, or has no coordinates. Warp it to a north-up grid."
            )
        values = file.read(number, masked=True).astype(float)
        values = values * file.scales[number - 1] + file.offsets[number - 1]
        x = to_map.c + to_map.a * (np.arange(file.width) + 0.5)
        y = to_map.f + to_map.e * (np.arange(file.height) + 0.5)
        return values, x, y, file.crs.to_wkt() if file.crs else None


def _netcdf(path: FilePath, name: Any) -> Any:
    local = check_file(path)
    xarray = optional("xarray", "xarray")
    with foreign(path, "NetCDF"), xarray.open_dataset(local) as dataset:
        names = [key for key, array in dataset.data_vars.items() if array.ndim >= 2]
        if name not in names and (name is not None or len(names) != 1):
            raise InputError(f"{path} has the variables {listing(names)}. Name the one to use.")
        array = dataset[name or names[0]]
        at_most(array.size, MOST_PIXELS, f"{path} has {{}} values", "Crop it.")
        return array.load()
