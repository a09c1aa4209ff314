"""An xarray DataArray by the CF conventions: its axes, coordinate system, calendar and classes."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import optional
from lgcp_spde._util.times import dates

#: For each axis, the names, standard names and marks that it goes by.
_AXES = {
    "t": "t|time|date|valid_time",
    "y": "y|lat|latitude|northing|rlat|projection_y_coordinate|grid_latitude",
    "x": "x|lon|long|longitude|easting|rlon|projection_x_coordinate|grid_longitude",
}
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}


class Unpacked(NamedTuple):
    """`values` is (t, y, x) or (y, x). `classes` has the name of each code."""

    values: Any
    axes: dict[str, Any]
    crs: Any
    classes: dict[float, str]


def unpack(array: Any) -> Unpacked:
    array = array.squeeze()
    dims = {k: dim for k in _AXES for dim in array.dims if _is_axis(array, dim, k)}
    if (
        len(dims) != array.ndim
        or not {"x", "y"} <= set(dims)
        or set(array.dims) - set(array.coords)
    ):
        raise InputError(
            f"The array has dimensions {array.dims}. It needs x and y (or lon and lat), and may "
            "have time, each with coordinates. Rename them, or select along the others."
        )
    axes = {key: array[dim].values for key, dim in dims.items()}
    if "t" in axes:
        axes["t"] = _instants(array[dims["t"]])
    if crs := _system(array, dims["x"]):
        for key in "xy":
            axes[key] = axes[key] * _scale(array[dims[key]].attrs.get("units", ""), crs)
    return Unpacked(array.transpose(*dims.values()).values, axes, crs, classes_of(array.attrs))


def _is_axis(array: Any, dim: Any, key: str) -> bool:
    marks = array[dim].attrs if dim in array.coords else {}
    labels = dim, marks.get("standard_name"), marks.get("axis")
    return any(re.fullmatch(_AXES[key], str(label).lower()) for label in labels)


def _system(array: Any, x: Any) -> Any:
    import pyproj

    named = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    name = str(named or "spatial_ref").partition(":")[0]
    if name in array.coords:
        marks = array.coords[name].attrs
        try:
            return marks.get("crs_wkt") or pyproj.CRS.from_cf(marks).to_wkt()
        except (pyproj.exceptions.CRSError, KeyError) as error:
            raise InputError(
                f"The grid mapping {name!r} is unusable ({error}). Give crs=."
            ) from None
    if crs := array.attrs.get("crs"):
        return crs
    if named:
        raise InputError(
            f"The array's grid mapping, {name!r}, is not among its coordinates. Open its file with "
            "decode_coords='all', or with read_covariate, or give Grid(array, crs=...)."
        )
    marks = f"{x} {array[x].attrs.get('units', '')}".lower()
    return "EPSG:4326" if "lon" in marks or "deg" in marks else None


def _scale(units: Any, crs: Any) -> float:
    """From an axis's own unit of length to that of the coordinate system."""
    import pyproj

    parsed = pyproj.CRS(crs)
    metres = _METRES.get(str(units).lower().removesuffix("s"))
    if not (metres and parsed.is_projected):
        return 1.0
    return float(metres / parsed.axis_info[0].unit_conversion_factor)


def _instants(axis: Any) -> Any:
    """Dates, or plain numbers as they are. A model's calendar keeps a date's place in the year."""
    values = axis.values
    units = str(axis.attrs.get("units", ""))
    if values.dtype.kind in "fiu" and " since " in units:
        import xarray

        calendar = axis.attrs.get("calendar", "standard")
        if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
            optional("cftime", "xarray")
        try:
            values = xarray.decode_cf(xarray.Dataset({"at": ("step", values, axis.attrs)}))[
                "at"
            ].values
        except (ValueError, OverflowError):
            raise InputError(
                f"The times are in {units!r}, of the calendar {calendar!r}, which fixes no dates. "
                "Give the array's time coordinate as dates."
            ) from None
    if not (len(values) and hasattr(values[0], "calendar")):
        return values
    parts = pd.DataFrame([(k.year, k.month, k.day, k.hour, k.minute, k.second) for k in values])
    year, month, day = parts.to_numpy(float).T[:3]
    fraction = parts.to_numpy(float)[:, 3:] @ [3600, 60, 1] / 86400
    days = dates.days_since_1970(year, month, day) + fraction
    if np.isnan(days).any() or values[0].calendar == "360_day":
        ones = np.ones(len(year))
        first, following = (dates.days_since_1970(year + k, ones, ones) for k in (0, 1))
        length = 360 if values[0].calendar == "360_day" else 366
        days = first + (np.array([k.dayofyr for k in values]) - 1 + fraction) / length * (
            following - first
        )
    return dates.to_dates(days, "days")


def classes_of(marks: Mapping[str, Any]) -> dict[float, str]:
    """From the attributes flag_values and flag_meanings, which a GeoTIFF holds as text."""
    codes = marks.get("flag_values", ())
    if isinstance(codes, str):
        codes = re.findall(r"-?\d+", codes)
    names = str(marks.get("flag_meanings", "")).split()
    codes = np.ravel(codes).astype(float).tolist()
    return dict(zip(codes, names, strict=True)) if len(codes) == len(names) else {}
