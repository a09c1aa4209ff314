"""What an R file holds: data frames with their dates and shapes, outlines and meshes."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath, foreign
from lgcp_spde._util.validation import listing
from lgcp_spde.geometry.projections.projection import crs_text
from lgcp_spde.io.tabular.table import Table

_DEEPEST = 4  # lists within lists


@dataclass
class RShapes:
    """An sf column, an sp set of polygons, or a spatstat window."""

    shapes: list[Any]
    crs: str | None = None


@dataclass
class Frame:
    """A data frame, or a spatstat pattern with its `window`."""

    cells: pd.DataFrame
    crs: str | None = None
    window: RShapes | None = None
    units: dict[str, str] = field(default_factory=dict)


@dataclass
class _Durations:
    """A difftime. They stay numbers, since a column of days since the start may be the time."""

    values: Any
    unit: str

    @classmethod
    def of(cls, values: Any, attributes: Mapping[str, Any]) -> "_Durations":
        return cls(_numbers(values), str(attributes["units"][0]))


def is_r(data: bytes) -> bool:
    return bool(re.match(rb"RD[XAB][23]\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n", data))


def read_r(data: bytes, path: FilePath) -> Any:
    import rdata

    own: dict[Any, Any] = {
        "data.frame": _frame,
        "POSIXct": _instants,
        "Date": _days,
        "ppp": _pattern,
        "integer64": _long_integers,
        "hms": _clocks,
        "ITime": _clocks,
        "difftime": _Durations.of,
    }
    own |= {"sfg": _shape, "sfc": _column, "owin": _window}
    own |= dict.fromkeys(["SpatialPolygons", "SpatialPolygonsDataFrame"], _sp_polygons)
    with foreign(path, "an R file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about R classes that have no Python twin
        parsed = rdata.parser.parse_data(data, extension=".rda" if data[:2] == b"RD" else ".rds")
        return rdata.conversion.convert(parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **own})


def objects_in(content: Any, is_wanted: Callable[[Any], bool]) -> dict[str, Any]:
    """By their names in R, such as survey$boundary."""

    def search(item: Any, label: str, depth: int) -> Iterator[tuple[str, Any]]:
        if is_wanted(item):
            yield label, item
        elif isinstance(item, dict | list) and depth < _DEEPEST:
            for key, part in item.items() if isinstance(item, dict) else enumerate(item, 1):
                yield from search(part, f"{label}${key}".lstrip("$"), depth + 1)

    return dict(search(content, "", 0))


def named(objects: Mapping[str, Any], name: str | None) -> list[str]:
    """The labels that fit a name, or without one, all. Of several, those that lie least deep."""
    labels = [k for k in objects if name is None or k == name or k.endswith(f"${name}")]
    least = min((label.count("$") for label in labels), default=0)
    return labels if name is None else [label for label in labels if label.count("$") == least]


def from_r(data: bytes, path: FilePath, name: str | None) -> Table:
    frames = objects_in(read_r(data, path), lambda item: isinstance(item, Frame))
    if len(chosen := named(frames, name)) != 1:
        held = f"the data frames {listing(list(frames), 20)}" if frames else "no data frame"
        raise InputError(
            f"{path} is an R file that holds {held}. Name one with sheet= (--sheet), or save the "
            "table alone with saveRDS."
        )
    frame = frames[chosen[0]]
    return Table(frame.cells, path, crs=frame.crs, units=frame.units)


def _frame(columns: Any, attributes: Mapping[str, Any]) -> Frame:
    cells: dict[str, Any] = {}
    crs = None
    units = {}
    for name, column in dict(columns).items():
        if isinstance(column, RShapes):
            cells["geometry"] = pd.Series(column.shapes, dtype=object)
            crs = column.crs
        elif isinstance(column, _Durations):
            cells[str(name)] = pd.Series(column.values)
            units[str(name)] = column.unit
        elif isinstance(column, list):
            continue
        elif np.ma.isMA(column):
            cells[str(name)] = pd.Series(column.data).mask(np.ma.getmaskarray(column))
        elif np.ndim(column) == 1:
            cells[str(name)] = pd.Series(column)
    table = pd.DataFrame(cells)
    return Frame(table.set_axis(pd.RangeIndex(1, len(table) + 1)), crs, units=units)


def _numbers(values: Any) -> Any:
    values = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isfinite(values), values, np.nan)  # R's NA is a NaN of its own


def _instants(seconds: Any, attributes: Mapping[str, Any]) -> pd.Series:
    return pd.Series(np.round(_numbers(seconds) * 1e6).astype("M8[us]")).dt.tz_localize("UTC")


def _days(days: Any, attributes: Mapping[str, Any]) -> pd.Series:
    return _instants(86400 * _numbers(days), attributes).dt.tz_localize(None)


def _long_integers(values: Any, attributes: Mapping[str, Any]) -> pd.Series:
    """bit64 keeps each in the bits of a double, and its NA is the least of them."""
    integers = np.asarray(np.ma.getdata(values), np.float64).view(np.int64)
    missing = integers == np.iinfo(np.int64).min
    return pd.Series(pd.arrays.IntegerArray(integers, missing) if missing.any() else integers)


def _clocks(seconds: Any, attributes: Mapping[str, Any]) -> pd.Series:
    return pd.Series(np.round(_numbers(seconds) * 1e6).astype("m8[us]"))


def _polygon(rings: Any) -> Any:
    rings = [np.asarray(ring)[:, :2] for ring in rings]
    return shapely.Polygon(rings[0], rings[1:]) if rings else shapely.Polygon()


def _shape(value: Any, attributes: Mapping[str, Any]) -> Any:
    kinds = set(attributes["class"])
    if "POINT" in kinds:
        return shapely.Point(value[:2]) if np.isfinite(value[:2]).all() else None
    if "POLYGON" in kinds:
        return _polygon(value)
    if "MULTIPOLYGON" in kinds:
        return shapely.MultiPolygon([_polygon(part) for part in value])
    return shapely.GeometryCollection()


def _system(*texts: Any) -> str | None:
    """The first of R's descriptions that is a coordinate system."""
    for text in texts:
        if len(found := [k for k in np.ravel(text) if isinstance(k, str) and k]):
            try:
                return crs_text(str(found[0]))
            except InputError:
                continue
    return None


def _column(shapes: Any, attributes: Mapping[str, Any]) -> RShapes:
    crs = attributes.get("crs") or {}
    shapes = list(shapes.values() if isinstance(shapes, dict) else shapes)
    return RShapes(shapes, _system(*(crs.get(key) for key in ("wkt", "input", "proj4string"))))


def _even_odd(rings: list[Any]) -> list[Any]:
    """The area that lies within an odd number of the rings."""
    area = shapely.Polygon()
    for ring in rings:
        area = area.symmetric_difference(shapely.make_valid(shapely.Polygon(ring)))
    return [area]


def _window(value: Any, attributes: Mapping[str, Any]) -> RShapes:
    kind = value["type"][0]
    if kind == "rectangle":
        (left, right), (bottom, top) = value["xrange"], value["yrange"]
        return RShapes([shapely.box(left, bottom, right, top)])
    if kind != "polygonal":
        return RShapes([])
    rings = value["bdry"].values() if isinstance(value["bdry"], dict) else value["bdry"]
    return RShapes(_even_odd([np.column_stack([ring["x"], ring["y"]]) for ring in rings]))


def _sp_polygons(value: Any, attributes: Mapping[str, Any]) -> RShapes:
    parts = value.polygons.values() if isinstance(value.polygons, dict) else value.polygons
    shapes = [_even_odd([np.asarray(ring.coords) for ring in part.Polygons])[0] for part in parts]
    return RShapes(shapes, _system(value.proj4string.projargs))


def _pattern(value: Any, attributes: Mapping[str, Any]) -> Frame:
    marks = value.get("marks")
    others = {} if marks is None else {"marks": marks}
    if isinstance(marks, Frame):
        others = {name: column.array for name, column in marks.cells.items()}
    cells = _frame({"x": value["x"], "y": value["y"]} | others, attributes).cells
    return Frame(cells, window=value["window"])
