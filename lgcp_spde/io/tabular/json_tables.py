"""Tables in JSON: GeoJSON, an ArcGIS service's answer, pyCSEP's catalogues, and lists of rows."""

import functools
import json
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath, foreign
from lgcp_spde._util.validation import listing
from lgcp_spde.geometry.projections.projection import DEGREES, crs_text
from lgcp_spde.io.tabular.partial import warn_if_one_page
from lgcp_spde.io.tabular.table import Table

_CSEP = ["id", "origin_time", "latitude", "longitude", "depth", "magnitude"]


def from_json(text: str, path: FilePath) -> Table:
    """Any shapes are in the column "geometry"."""
    with foreign(path, "JSON"):
        try:
            content = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            content = [json.loads(line) for line in text.split("\n") if line.strip()]
        if isinstance(content, list) and content and all(isinstance(k, dict) for k in content):
            if content[0].get("type") == "Feature":
                return _geojson({"features": content}, path)
            return _of_rows(content, path)
        table = _of_answer(content, path) if isinstance(content, dict) else None
        if table:
            warn_if_one_page(table, content)
            return table
    keys = f", with {listing(list(content), 10)}" if isinstance(content, dict) else ""
    raise InputError(
        f"{path} is JSON{keys}, but neither GeoJSON nor a list of rows. Make it a DataFrame, as "
        "with pandas.json_normalize, and give that."
    )


def _of_answer(content: dict[str, Any], path: FilePath) -> Table | None:
    if "geometryType" in content or ("fields" in content and "features" in content):
        return _arcgis(content, path)
    if content.get("type") == "Topology":
        raise InputError(
            f"{path} is TopoJSON. Convert it with: ogr2ogr -f GeoJSON out.geojson FILE"
        )
    if {"features", "geometry", "geometries", "coordinates"} & set(content):
        return _geojson(content, path)
    if isinstance(content.get("catalog"), list):
        cells = pd.DataFrame(content["catalog"], columns=_CSEP)
        return _with_epochs(Table(cells, path), ["origin_time"])
    if isinstance(content.get("results"), list):  # an answer from GBIF and others
        return _of_rows(content["results"], path)
    return None


def _of_rows(rows: list[dict[str, Any]], path: FilePath) -> Table:
    return Table(_with_long_ids(pd.json_normalize(rows), rows), path)


def _frame(features: list[dict[str, Any]], key: str) -> pd.DataFrame:
    rows = [feature.get(key) or {} for feature in features]
    return _with_long_ids(pd.DataFrame(rows), rows)


def _with_long_ids(cells: pd.DataFrame, rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Beside a gap, pandas rounds whole numbers to floats, which hold only 53 bits."""
    for name, column in cells.items():
        if column.dtype.kind == "f" and column.abs().max() >= 2**53:
            exact = pd.array([row.get(name) for row in rows])
            if exact.dtype.kind in "iu":
                cells[name] = exact
    return cells


def _with_epochs(table: Table, names: list[str]) -> Table:
    """The format says that these columns are milliseconds since 1970."""
    for name in names:
        table.cells[name] = pd.to_datetime(table.cells[name].astype(float), unit="ms", utc=True)
        table.notes.append(f"The format has {name!r} in milliseconds since 1970.")
    return table


def _geojson(content: dict[str, Any], path: FilePath) -> Table:
    """It is in degrees, as the standard says, unless it names a system or is out of their range."""
    features = content.get("features", [content])
    shapes = [feature.get("geometry", feature) for feature in features]
    cells = _frame(features, "properties")
    cells["geometry"] = [shape and shapely.from_geojson(json.dumps(shape)) for shape in shapes]
    crs = (content.get("crs") or {}).get("properties", {}).get("name")
    in_range = (np.abs(shapely.get_coordinates(cells["geometry"])) <= [360, 90]).all()
    table = Table(cells, path, crs=crs_text(crs) if crs else DEGREES if in_range else None)
    table.crs_implied = not crs
    if _is_usgs(cells):
        heights = shapely.get_coordinates(cells["geometry"], include_z=True)[:, 2]
        if "depth" not in cells and len(heights) == len(cells):
            cells["depth"] = heights
        return _with_epochs(table, ["time", "updated"])
    return table


def _is_usgs(cells: pd.DataFrame) -> bool:
    if not {"time", "updated", "mag"} <= set(cells) or cells["time"].dtype.kind not in "if":
        return False
    return bool(cells["time"].abs().max() > 1e10)  # as seconds, that would be the year 2286


def _arcgis(content: dict[str, Any], path: FilePath) -> Table:
    features = content["features"]
    cells = _frame(features, "attributes")
    if "geometryType" in content:
        cells["geometry"] = [_esri_shape(feature.get("geometry") or {}) for feature in features]
    system = content.get("spatialReference") or {}
    crs = system.get("wkt")
    if code := system.get("latestWkid") or system.get("wkid"):
        crs = f"{'EPSG' if code < 32_768 else 'ESRI'}:{code}"
    table = Table(cells, path, crs=crs and crs_text(crs))
    dated = [k["name"] for k in content.get("fields", []) if k["type"] == "esriFieldTypeDate"]
    return _with_epochs(table, [name for name in dated if name in cells])


def _esri_shape(shape: dict[str, Any]) -> Any:
    if shape.get("rings"):
        return functools.reduce(shapely.symmetric_difference, map(shapely.Polygon, shape["rings"]))
    known = all(isinstance(shape.get(axis), int | float) for axis in "xy")
    return shapely.Point(shape["x"], shape["y"]) if known else None
