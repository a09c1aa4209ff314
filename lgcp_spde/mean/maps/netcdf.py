"""The CF conventions that xarray and pyproj leave to their callers: which values are missing, and
the unit of a false easting."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats

#: What the NetCDF library puts in cells that were never written. Bytes have no such value.
_DEFAULT_FILLS = {"i2": -32_767, "u2": 65_535, "i4": -2_147_483_647, "u4": 4_294_967_295}
_FLOAT_FILL = 9.969209968386869e36
_PACKING = "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"
_KILOMETRES = "km", "kilometer", "kilometre"
_FARTHEST = 20_000  # km, half way round the globe
#: Where programs put a whole coordinate system, in a variable that should list its parameters.
_WHOLE_SYSTEMS = "spatial_ref", "proj4", "proj4_params", "proj4string", "proj4text", "epsg_code"


def with_gaps(array: Any) -> Any:
    """A DataArray in which the values that its file marks as missing are NaN.

    Arithmetic keeps an array's attributes, which are then out of date, but clears its encoding.
    So only an array that still has its encoding is changed.
    """
    if array.dtype.kind not in "fiu" or not {"dtype", "source"} & set(array.encoding):
        return array
    if set(_PACKING) & set(array.attrs):  # it was opened without unpacking, as by rioxarray
        import xarray

        unpacked = xarray.decode_cf(xarray.Dataset({"values": array.variable}), decode_times=False)
        variable = unpacked["values"].variable
        array = xarray.DataArray(variable, array.coords)
        array.encoding = variable.encoding
    missing = _is_missing(array.values.astype(float), array.attrs, array.encoding)
    return array.copy(data=np.where(missing, np.nan, array.values)) if missing.any() else array


def _is_missing(values: Floats, marks: Mapping[str, Any], encoding: Mapping[str, Any]) -> Booleans:
    stored = np.dtype(encoding.get("dtype", float))
    scale = float(encoding.get("scale_factor", 1))
    packed = (values - float(encoding.get("add_offset", 0))) / scale
    packed = packed if stored.kind == "f" else packed.round()
    missing = np.isclose(packed, _FLOAT_FILL)
    if encoding.get("_FillValue") is None:
        missing |= packed == _DEFAULT_FILLS.get(stored.str[1:], np.nan)
    ends = np.ravel(marks.get("valid_range", ()))
    limits = ends if len(ends) == 2 else (marks.get("valid_min"), marks.get("valid_max"))
    for sign, limit in zip((-1, 1), map(np.asarray, limits), strict=True):
        if limit.dtype.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
            limit = limit.astype(f"u{stored.itemsize}")
        if limit.dtype.kind == "f" and stored.kind != "f":
            # The conventions ask for the stored type. NCEP and others give unpacked floats.
            missing |= sign * (values - limit) > abs(scale) / 2
        elif limit.dtype.kind in "fiu":
            missing |= sign * (packed - limit.astype(float)) > 1e-7 * np.abs(limit.astype(float))
    return missing


def with_system(array: Any, crs: str | None) -> Any:
    """A DataArray whose attribute crs replaces its grid mapping: the user's `crs`, or else the
    mapping's system if it needs mending. With "plane", an unusable mapping is passed over."""
    named = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    name = str(named or "spatial_ref").partition(":")[0]
    system = crs
    if crs in (None, "plane"):
        system = _system_of(array, array.coords[name].attrs) if name in array.coords else None
    if system is None and crs is None:
        return array
    array = array.drop_vars([name, "spatial_ref"], errors="ignore").copy(deep=False)
    array.encoding.pop("grid_mapping", None)
    array.attrs.pop("grid_mapping", None)
    array.attrs["crs"] = system
    return array


def _system_of(array: Any, marks: Mapping[str, Any]) -> str | None:
    import pyproj

    if marks.get("crs_wkt"):
        return str(marks["crs_wkt"])
    with suppress(pyproj.exceptions.CRSError, KeyError):
        return str(pyproj.CRS.from_cf({**marks, **_false_origin(array, marks)}).to_wkt())
    for key in _WHOLE_SYSTEMS:
        with suppress(pyproj.exceptions.CRSError, KeyError):
            return str(pyproj.CRS(marks[key]).to_wkt())
    return None


def _false_origin(array: Any, marks: Mapping[str, Any]) -> dict[str, float]:
    """In metres, as pyproj takes it. The conventions give it in the unit of the axes."""
    origin = {key: float(marks[key]) for key in ("false_easting", "false_northing") if key in marks}
    units = {dim: str(array[dim].attrs.get("units", "")).lower() for dim in array.dims}
    axes = [array[dim].values for dim in units if units[dim].removesuffix("s") in _KILOMETRES]
    reach = _FARTHEST + max((np.abs(axis).max() for axis in axes), default=0)
    if not axes or any(abs(shift) > reach for shift in origin.values()):
        return origin  # as kilometres it would be off the globe, so the file has metres there
    return {key: 1000 * shift for key, shift in origin.items()}
