"""Grids from GeoTIFF, ASCII and NetCDF files, with the names that those give to classes."""

import io
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import (
    FilePath,
    check_file,
    foreign,
    optional,
    read_bytes,
    refuse_entities,
)
from lgcp_spde._util.limits import MOST_PIXELS, at_most
from lgcp_spde._util.systems import known_system
from lgcp_spde._util.validation import listing
from lgcp_spde.io.tabular.table import matching
from lgcp_spde.mean.maps.conventions import classes_of
from lgcp_spde.mean.maps.layers import Grid
from lgcp_spde.mean.maps.netcdf import with_system

DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".asc": "AAIGrid"}
NETCDF = ".nc", ".nc4", ".cdf"
_NAME_USAGE = "2"  # of a column in GDAL's attribute table
_NO_DATA = 9e36  # NetCDF and ArcGIS fill gaps with more than this, and a copy may not declare it


def read_raster(path: FilePath, band: Any, categories: bool) -> Grid:
    """`band` is a number or a description."""
    local = check_file(path)
    rasterio = optional("rasterio", "gis")
    sidecar = _sidecar(local)
    with (
        foreign(path, "a raster"),
        rasterio.open(local, driver=DRIVERS[local.suffix.lower()]) as file,
    ):
        at_most(file.width * file.height, MOST_PIXELS, f"{path} has {{}} pixels", "Crop it.")
        number = _band(path, file.descriptions, band)
        to_map = file.transform
        if to_map.b or to_map.d or to_map.is_identity:
            raise InputError(
                f"{path} is rotated, or has no coordinates. Warp it to a north-up grid."
            )
        values = file.read(number, masked=True).astype(float)
        values = np.ma.masked_where(np.isfinite(values) & (np.abs(values) > _NO_DATA), values)
        values = values * file.scales[number - 1] + file.offsets[number - 1]
        x = to_map.c + to_map.a * (np.arange(file.width) + 0.5)
        y = to_map.f + to_map.e * (np.arange(file.height) + 0.5)
        names = _classes(sidecar, number) or classes_of(file.tags() | file.tags(number))
        crs = known_system(file.crs.to_wkt()) if file.crs else None
    return Grid(values, x, y, crs=crs, categories=categories or bool(names))._named(names)


def _band(path: FilePath, descriptions: tuple[str | None, ...], given: Any) -> int:
    numbers = range(1, len(descriptions) + 1)
    labels = [(name or "").lower() for name in descriptions]
    found = [k for k in numbers if given is None or str(given) == str(k)]
    found = found or [k for k in numbers if str(given).lower() == labels[k - 1]]
    if len(found) != 1:
        bands = [
            f"{k} ({name})" if name else k for k, name in zip(numbers, descriptions, strict=True)
        ]
        raise InputError(f"{path} has the bands {listing(bands, 20)}. Name one, as in {path}:1.")
    return found[0]


def _sidecar(path: Path) -> Any:
    """The root of the file in which GDAL keeps what a format has no place for."""
    if not (sidecar := path.with_name(f"{path.name}.aux.xml")).is_file():
        return None
    data = read_bytes(sidecar)
    refuse_entities(io.BytesIO(data), sidecar)
    with foreign(sidecar, "XML"):
        return ElementTree.fromstring(data)


def _classes(sidecar: Any, band: int) -> dict[float, str]:
    if sidecar is None or (own := sidecar.find(f"PAMRasterBand[@band='{band}']")) is None:
        return {}
    if listed := own.findall("CategoryNames/Category"):
        return {code: each.text for code, each in enumerate(listed) if each.text}
    fields = own.findall("GDALRasterAttributeTable/FieldDefn")
    rows = pd.DataFrame([[cell.text for cell in row] for row in own.iterfind("*/Row")])
    codes = [k for k, each in enumerate(fields) if each.findtext("Name", "").lower() == "value"]
    names = [k for k, each in enumerate(fields) if each.findtext("Usage") == _NAME_USAGE]
    names = names or [k for k, each in enumerate(fields) if each.findtext("Type") == "2"]
    if not (codes and names and len(rows)):
        return {}
    return {float(code): name for code, name in rows[[codes[0], names[0]]].dropna().to_numpy()}


def read_netcdf(path: FilePath, name: Any, categories: bool, crs: str | None) -> Grid:
    """`crs` replaces the file's, and may be "plane"."""
    local = check_file(path)
    xarray = optional("xarray", "xarray")
    with local.open("rb") as file:
        if file.read(4) == b"\x89HDF" and not {"h5netcdf", "netcdf4"} & set(
            xarray.backends.list_engines()
        ):
            raise InputError(f"{path} is NetCDF-4, which needs h5netcdf: pip install h5netcdf h5py")
    options = {"decode_times": False, "decode_coords": "all"}
    with foreign(path, "NetCDF"), xarray.open_dataset(local, **options) as dataset:
        names = [key for key, array in dataset.data_vars.items() if array.ndim >= 2]
        chosen = names if name is None else matching(names, str(name), "")
        if len(chosen) != 1:
            raise InputError(f"{path} has the variables {listing(names)}. Name the one to use.")
        array = dataset[chosen[0]]
        at_most(array.size, MOST_PIXELS, f"{path} has {{}} values", "Crop it.")
        array = _within_bounds(array.load(), dataset)
    return Grid(with_system(array, crs), categories=categories)


def _within_bounds(array: Any, dataset: Any) -> Any:
    """A cell's coordinate may be anywhere within its bounds, as a monthly mean is often stamped on
    the first day. Each is moved to the middle. The outer layers in time last to their bounds."""
    for dim in array.dims:
        axis = array[dim]
        name = axis.encoding.get("bounds") or axis.attrs.get("bounds")
        if name not in dataset.variables or dataset[name].shape != (len(axis), 2) or len(axis) < 2:
            continue
        low, high = np.sort(dataset[name].values.astype(float)).T
        marks = {key: mark for key, mark in axis.attrs.items() if key != "bounds"}
        if " since " not in str(marks.get("units")):
            if (axis.values == low).all() or (axis.values == high).all():
                array = array.assign_coords({dim: (dim, (low + high) / 2, marks)})
        elif not re.search(
            rf"\b({re.escape(dim)}|time): point", array.attrs.get("cell_methods", "")
        ):
            times, layers = through_periods(low, high)
            array = array.isel({dim: layers}).assign_coords({dim: (dim, times, marks)})
    return array


def through_periods(low: Floats, high: Floats) -> tuple[Floats, Integers]:
    """Times for values that stand for periods, and which value is at each. They are the periods'
    middles, and the start of the first and the end of the last."""
    middles = (low + high) / 2
    order = np.argsort(middles)
    times = np.concatenate([low[order[:1]], middles[order], high[order[-1:]]])
    needed = np.ones(len(times), bool)
    needed[[0, -1]] = (high > low)[order[[0, -1]]]
    return times[needed], np.pad(order, 1, "edge")[needed]
