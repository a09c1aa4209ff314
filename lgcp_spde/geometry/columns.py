"""Numbers from the columns of a user's table."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.limits import MOST_EVENTS, at_most
from lgcp_spde._util.times.dates import UNITS, durations, in_unit, is_dated
from lgcp_spde._util.validation import listing
from lgcp_spde.geometry.projections.distortion import distortion, source_of, system_of
from lgcp_spde.geometry.projections.projection import (
    DEGREES,
    convert,
    convert_shape,
    crs_text,
    in_degrees,
)
from lgcp_spde.geometry.repair import valid
from lgcp_spde.geometry.sequences import numbers_of
from lgcp_spde.geometry.window import Window, as_polygon

#: The columns that say where and when an event was.
COORDINATES = "x", "y", "t", "sequence"
_DEGREES = ("longitude", "latitude"), ("lon", "lat")
_PLAINLY = 10  # how many times as much of the window the right reading of a shape covers


def as_table(given: Any, names: list[str], what: str, window: Window | None = None) -> pd.DataFrame:
    """A table that should have the columns `names`. An interval's middle stands in for t.

    With a `window`, degrees, geometries and dates are put in its coordinates.
    """
    if window and not window.spatial:
        names = names[2:]
        if isinstance(given, np.ndarray | list | pd.Series | pd.Index) and np.ndim(given) == 1:
            given = given if any(isinstance(v, Mapping) for v in list(given[:1])) else {"t": given}
    if isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] == len(names):
        given = pd.DataFrame(given, columns=names)
    try:
        lone = isinstance(given, Mapping | pd.Series) and not any(
            np.ndim(v) for _, v in given.items()
        )
        lone = lone and any(name in given for name in (*names, "longitude", "lon"))
        table = pd.DataFrame([dict(given)] if lone else given)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a table with columns {names}, not a {type(given).__name__}. "
            "To load a file, use read_events."
        ) from None
    at_most(len(table), MOST_EVENTS, f"{what} has {{}} rows", "Take it in parts.")
    if window:
        table = (
            _placed(table, given, window, what)
            if window.spatial
            else _in_sequence(table, window, what)
        )
        table = _timed(table, getattr(given, "attrs", {}), window) if "t" in names else table
    if "t" in names and "t" not in table and "t_low" in table and "t_high" in table:
        table = table.assign(t=(column(table, "t_low") + column(table, "t_high")) / 2)
    if window and not window.spatial and "t" in names and "t" not in table:
        own = [name for name in table if name not in ("x", "y")]
        raise InputError(
            f"{what} needs a column named 't', and has {listing(own, 12) or 'no columns'}. Rename "
            "the one you mean, or pass the table through read_events."
        )
    return table


def points_of(shapes: Any) -> tuple[Floats, Floats]:
    good = np.array(
        [getattr(s, "geom_type", "") == "Point" and not s.is_empty for s in shapes], bool
    )
    if not good.all():
        raise InputError(
            f"The geometry is missing, or not a point, in row(s) {listing(shapes.index[~good])}. "
            "Remove them, or take their centroids."
        )
    x, y = shapely.get_coordinates(np.asarray(shapes)).T
    return x, y


def _in_sequence(table: pd.DataFrame, window: Window, what: str) -> pd.DataFrame:
    if window.sequences is None:
        if list(table).count("sequence") == 1 and table["sequence"].nunique() > 1:
            raise InputError(
                f"{what} have several values of sequence, but the window has none. List them in "
                "Window(None, time, sequences=), or drop that column to pool the events."
            )
        return table.assign(x=0.0, y=0.0)
    if list(table).count("sequence") != 1:
        raise InputError(f"The window has sequences, so {what} need one column named sequence.")
    return table.assign(x=numbers_of(window.sequences, table["sequence"], what), y=0.0)


def _placed(table: pd.DataFrame, given: Any, window: Window, what: str) -> pd.DataFrame:
    crs = getattr(given, "attrs", {}).get("crs")
    has_plane = "x" in table and "y" in table
    pair = next((p for p in _DEGREES if p[0] in table and p[1] in table), None)
    if not window.crs:
        _refuse_distorted(table, given)
    if has_plane and (not window.crs or crs == window.crs):
        if pair and not window.crs:
            _warn_if_unrelated(table[["x", "y", *pair]])
        return table
    if hasattr(given, "geometry") and hasattr(given, "crs"):
        x, y = points_of(given.geometry)
        crs = given.crs and crs_text(given.crs)
    elif pair:
        x, y = (column(table, name, what) for name in pair)
        crs = DEGREES
    elif has_plane and crs:
        x, y = (column(table, name, what) for name in "xy")
    elif has_plane:
        places = np.column_stack([column(table, name, what) for name in "xy"])
        refuse_degrees(places, window, what)
        if not source_of(window.crs):
            return table
        x, y = places.T
        crs = system_of(places, window.crs)
    else:
        return table
    if crs and (window.crs or in_degrees(crs)):
        x, y = convert(x, y, crs, window._known_crs())
    table = table.assign(x=x, y=y)
    table.attrs = table.attrs | {"crs": window.crs}
    return table


def _refuse_distorted(table: pd.DataFrame, given: Any) -> None:
    """A window with no system cannot undo the scale of the one that the rows say they are in."""
    crs = getattr(given, "attrs", {}).get("crs")
    if hasattr(given, "geometry") and hasattr(given, "crs"):
        crs = given.crs
        places = shapely.get_coordinates(np.asarray(given.geometry))
    elif crs and "x" in table and "y" in table:
        places = np.column_stack([column(table, name) for name in "xy"])
    if crs and len(places) and not in_degrees(crs_text(crs)):
        refuse_distorted(shapely.points(np.median(places, axis=0)), crs_text(crs))


def refuse_distorted(shape: Any, crs: str) -> None:
    fault = not crs.startswith("+proj=laea") and distortion(shape, crs)
    if fault:
        raise InputError(
            f"The data's coordinate system {fault} there, and the window has none. Give it "
            f"theirs, so that this can be undone: Window(outline, crs={crs!r:.60})."
        )


def in_plane(region: Any, window: Window, what: str) -> Any:
    """Polygons in the window's own x and y, from a shape, a list of them, a Window or a
    GeoDataFrame. The last two may have a coordinate system."""
    name = what.capitalize()
    if isinstance(region, list | tuple) and any(hasattr(each, "geom_type") for each in region):
        region = shapely.union_all([as_polygon(each, name) for each in region])
    if hasattr(region, "geometry"):
        region = Window(region, crs=region.crs or "plane")
    outline = region.outline if isinstance(region, Window) else as_polygon(region, name)
    crs = region.crs if isinstance(region, Window) else None
    crs = crs or system_of_shape(outline, window, what)
    return valid(convert_shape(outline, crs, window._known_crs())) if crs else outline


def system_of_shape(shape: Any, window: Window, what: str) -> str | None:
    """That of polygons which name none, told by where they fall on the window.

    They are in degrees if as such they cover much more of it. Any shape of some size does so when
    it holds the whole window, and is then in degrees only if it misses the window as x and y.
    """
    points = shapely.get_coordinates(shape)
    if not window.crs or (np.abs(points) > [360, 90]).any():
        return system_of(points, window.crs)
    corners = shapely.get_coordinates(window.outline.convex_hull)
    east, north = window.to_degrees(*corners.T)
    middle = shape.centroid.x
    globe = shapely.linestrings((east - middle + 180) % 360 - 180 + middle, north).convex_hull
    as_degrees, as_plane = (
        _nearby_share(shape, area) for area in (globe, window.outline.convex_hull)
    )
    if as_degrees == 0 or (as_degrees > 0.99 and as_plane > 0):
        return system_of(points, window.crs)
    if as_degrees > _PLAINLY * as_plane:
        return DEGREES
    if as_plane > _PLAINLY * as_degrees:
        return window.crs
    raise InputError(
        f"The coordinates of {what} fall on the window both as degrees and as its x and y. Say "
        "which: Window(shape, crs='EPSG:4326'), or Window(shape, crs=window.crs)."
    )


def _nearby_share(shape: Any, area: Any) -> float:
    """Of the area and a margin about it, the share that the shape covers."""
    around = area.buffer(0.1 * np.sqrt(area.area))
    return float(around.intersection(shape).area / around.area)


def within_degrees(places: Floats, window: Window) -> bool:
    """Whether the places all lie in the window's span of longitude and latitude."""
    if not (window.crs and len(places)):
        return False
    east, north = window.to_degrees(*shapely.get_coordinates(window.outline).T)
    east, longitudes = ((part - east[0] + 180) % 360 for part in (east, places[:, 0]))
    slack = 0.1 * max(np.ptp(east), np.ptp(north))
    return bool(np.abs(places).max() <= 360) and all(
        span.min() - slack <= given.min() and given.max() <= span.max() + slack
        for span, given in ((east, longitudes), (north, places[:, 1]))
    )


def refuse_degrees(places: Floats, window: Window, what: str) -> None:
    """Places that all lie in the window's span of degrees are not meant as its x and y."""
    if not within_degrees(places, window):
        return
    message = (
        f"The x and y of {what} look like degrees, but the window is in a projected plane. "
        "Name those columns longitude and latitude (--longitude x --latitude y), and give a "
        "region as Window(shape, crs='EPSG:4326'). If nothing is in degrees, read the window "
        "with crs='plane' (--crs plane)."
    )
    if len(places) > 3:
        raise InputError(message)
    warnings.warn(message, DataWarning, stacklevel=6)


def _warn_if_unrelated(columns: pd.DataFrame) -> None:
    """Catalogues that were projected apart and then joined lie on top of each other."""
    values = columns.iloc[:: len(columns) // 5000 + 1].apply(pd.to_numeric, errors="coerce")
    values = values.to_numpy(float, na_value=np.nan)
    if len(values := values[np.isfinite(values).all(axis=1)]) < 20 or values.shape[1] != 4:
        return
    east, north = np.radians(values[:, 2:].T)
    vectors = np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )
    vectors, plane = (part - part.mean(axis=0) for part in (vectors, values[:, :2]))
    if (plane - vectors @ np.linalg.lstsq(vectors, plane, rcond=None)[0]).std() > 0.1 * plane.std():
        warnings.warn(
            "x and y are used, but they are not one projection of the longitude and latitude "
            "beside them. To use those, read the table with longitude= and latitude= "
            "(--longitude, --latitude), or give the window a crs.",
            DataWarning,
            stacklevel=6,
        )


def _timed(table: pd.DataFrame, attrs: Mapping[str, Any], window: Window) -> pd.DataFrame:
    unit = attrs.get("time_unit", window.time_unit) if window.dated else window.time_unit
    changes = {}
    single = set(table.columns.drop_duplicates(keep=False))
    for name in {"t", "t_low", "t_high", "t_error"} & single:
        if name == "t_error" and table[name].dtype.kind == "m":
            changes[name] = durations(table[name], window.time_unit, name)
        elif is_dated(table[name]):
            changes[name] = in_unit(table[name], window.time_unit, f"column {name!r}")
        elif unit != window.time_unit:
            changes[name] = column(table, name, gaps=True) * UNITS[unit] / UNITS[window.time_unit]
    if changes:
        table = table.assign(**changes)
        table.attrs = table.attrs | {"time_unit": window.time_unit}
    return table


def for_user(table: pd.DataFrame, window: Window) -> pd.DataFrame:
    """Add longitude and latitude after y, if the window has a coordinate system. In time only,
    put any sequence in place of x and y."""
    if not window.spatial:
        if window.sequences is not None:
            numbers = table["x"].fillna(-1).to_numpy(int)
            labels = pd.Series(window.sequences.index).reindex(numbers).array
            table.insert(list(table).index("x"), "sequence", labels)
        return table.drop(columns=["x", "y"])
    if window.crs:
        longitude, latitude = window.to_degrees(table["x"], table["y"])
        table.insert(place := list(table).index("y") + 1, "longitude", longitude)
        table.insert(place + 1, "latitude", latitude)
        table.attrs["crs"] = window.crs
    return table


def column(table: pd.DataFrame, name: str, what: str = "events", gaps: bool = False) -> Floats:
    """Finite numbers. With `gaps`, an empty cell is NaN."""
    if list(table.columns).count(name) != 1:
        raise InputError(
            f"{what} needs exactly one column named {name!r}, and has "
            f"{listing(list(table.columns), 12) or 'no columns'}. Rename the one you mean."
        )
    if table[name].dtype.kind in "mMcb":
        raise InputError(
            f"Column {name!r} holds {table[name].dtype} values. Convert it to plain numbers, "
            "in the units of the window."
        )
    values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~np.isfinite(values) & ~(gaps & table[name].isna().to_numpy())).any():
        raise InputError(
            f"Column {name!r} is missing, infinite or not a number in {bad.sum()} row(s): "
            f"{listing(table.index[bad])}. Correct or remove them."
        )
    return values


def coordinates(
    events: Any, timed: bool, what: str = "events", window: Window | None = None
) -> tuple[Floats, Floats, pd.Index]:
    """The places, times and row labels of a table. Without `timed`, every time is 0.5."""
    table = as_table(events, ["x", "y", "t"] if timed else ["x", "y"], what, window)
    places = np.column_stack([column(table, name, what) for name in "xy"])
    return places, column(table, "t", what) if timed else np.full(len(table), 0.5), table.index
