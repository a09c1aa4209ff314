"""Grids from GeoTIFF, ASCII and NetCDF files, with the names that those give to classes."""

import io
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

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
from lgcp_spde._util.validation import listing
from lgcp_spde.mean.conventions import classes_of
from lgcp_spde.mean.layers import Grid

DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".asc": "AAIGrid"}
NETCDF = ".nc", ".nc4", ".cdf"
_NAME_USAGE = "2"  # of a column in GDAL's attribute table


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
        values = values * file.scales[number - 1] + file.offsets[number - 1]
        x = to_map.c + to_map.a * (np.arange(file.width) + 0.5)
        y = to_map.f + to_map.e * (np.arange(file.height) + 0.5)
        names = _classes(sidecar, number) or classes_of(file.tags() | file.tags(number))
        crs = file.crs.to_wkt() if file.crs else None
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


def read_netcdf(path: FilePath, name: Any, categories: bool) -> Grid:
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
        if name not in names and (name is not None or len(names) != 1):
            raise InputError(f"{path} has the variables {listing(names)}. Name the one to use.")
        array = dataset[name or names[0]]
        at_most(array.size, MOST_PIXELS, f"{path} has {{}} values", "Crop it.")
        array = array.load()
    return Grid(array, categories=categories)
