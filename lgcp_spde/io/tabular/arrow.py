"""Parquet and Arrow tables, with the shapes of GeoParquet and GeoArrow."""

import io
import json
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.files import FilePath, foreign, optional
from lgcp_spde._util.limits import MOST_EVENTS, at_most
from lgcp_spde.io.tabular.table import Table


def from_parquet(data: bytes, path: FilePath) -> Table:
    parquet = optional("pyarrow.parquet", "parquet")
    with foreign(path, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        at_most(file.metadata.num_rows, MOST_EVENTS, f"{path} claims {{}} rows", "Fit it in parts.")
        return from_arrow(file.read(), path)


def from_feather(data: bytes, path: FilePath) -> Table:
    feather = optional("pyarrow.feather", "parquet")
    with foreign(path, "Arrow"):
        return from_arrow(feather.read_table(io.BytesIO(data)), path)


def is_arrow_table(source: Any) -> bool:
    return hasattr(source, "__arrow_c_stream__")


def from_arrow(given: Any, source: Any) -> Table:
    table = optional("pyarrow", "parquet").table(given)
    at_most(table.num_rows, MOST_EVENTS, f"{source} has {{}} rows", "Fit it in parts.")
    name, encoding, crs, implied = _geometry_of(table.schema)
    shapes = None
    if name:
        shapes = _shapes(table[name].combine_chunks(), encoding.lower())
        table = table.drop([name])
    cells = table.to_pandas(date_as_object=False)
    for field in table.schema:  # beside a gap, pandas would round long ids to floats
        whole = field.name in cells and str(field.type) in ("int64", "uint64")
        if whole and table[field.name].null_count and cells[field.name].abs().max() >= 2**53:
            cells[field.name] = pd.array(table[field.name].to_pylist())
    cells = cells.reset_index(drop=cells.index.names == [None])
    if name:
        cells["geometry"] = shapes
    crs = json.dumps(crs) if isinstance(crs, dict) else crs
    return Table(cells, source, crs=crs, crs_implied=implied)


def _geometry_of(schema: Any) -> tuple[str | None, str, Any, bool]:
    """The column, its encoding, its coordinate system, and whether that is only the default."""
    geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
    if name := geo.get("primary_column"):
        about = geo["columns"][name]
        return name, about.get("encoding", "wkb"), about.get("crs", "OGC:CRS84"), "crs" not in about
    for field in schema:
        marks = field.metadata or {}
        kind = marks.get(b"ARROW:extension:name", b"").decode()
        if kind.startswith("geoarrow."):
            about = json.loads(marks.get(b"ARROW:extension:metadata") or "{}")
            return field.name, kind.removeprefix("geoarrow."), about.get("crs"), False
    return None, "", None, False


def _shapes(array: Any, encoding: str) -> Any:
    import pyarrow

    array = getattr(array, "storage", array)
    if encoding in ("wkb", "wkt"):
        read = shapely.from_wkb if encoding == "wkb" else shapely.from_wkt
        return read(array.to_numpy(zero_copy_only=False))
    missing = array.is_null().to_numpy(zero_copy_only=False)
    offsets: list[Any] = []
    while pyarrow.types.is_list(array.type) or pyarrow.types.is_large_list(array.type):
        offsets.insert(0, array.offsets.to_numpy())
        array = array.values
    if pyarrow.types.is_struct(array.type):
        axes = [array.field(axis).to_numpy(zero_copy_only=False) for axis in "xy"]
        points = np.column_stack(axes)
    else:
        width = array.type.list_size
        points = array.values.to_numpy(zero_copy_only=False).reshape(-1, width)[array.offset :, :2]
    kind = shapely.GeometryType[encoding.upper()]
    shapes = shapely.from_ragged_array(kind, points, tuple(offsets) or None)[: len(missing)]
    return np.where(missing, None, shapes)  # type: ignore[call-overload]
