"""Shapes with their attributes, from GeoJSON, shapefiles and GeoPackages."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath, check_file, foreign, optional, read_text
from lgcp_spde._util.limits import MOST_EVENTS, at_most
from lgcp_spde._util.validation import listing
from lgcp_spde.geometry.projection import DEGREES, crs_text
from lgcp_spde.io.tables import Table

_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3"}
VECTOR_SUFFIXES = (".geojson", ".json", *_SIGNATURES)


def read_vectors(path: FilePath, layer: str | None = None) -> Table:
    """The shapes are in the column "geometry"."""
    if (suffix := Path(path).suffix.lower()) not in _SIGNATURES:
        return geojson(read_text(path), path)
    local = check_file(path)
    pyogrio = optional("pyogrio", "gis")
    with local.open("rb") as file:  # GDAL would otherwise follow a file that points elsewhere
        if not file.read(16).startswith(_SIGNATURES[suffix]):
            raise InputError(f"{path} is not a {suffix} file. Export it again.")
    with foreign(path, "a shapefile or GeoPackage"):
        layers = [name for name, kind in pyogrio.list_layers(local) if kind]
        if layer not in layers and (layer or len(layers) != 1):
            raise InputError(f"{path} has the layers {listing(layers, 20)}. Name the one to use.")
        layer = layer or layers[0]
        count = pyogrio.read_info(local, layer)["features"]
        at_most(count, MOST_EVENTS, f"{path} claims {{}} shapes", "Cut it down.")
        about, _, shapes, fields = pyogrio.raw.read(local, layer, datetime_as_string=True)
        cells = pd.DataFrame(dict(zip(about["fields"], fields, strict=True)), range(len(shapes)))
        return Table(cells.assign(geometry=shapely.from_wkb(shapes)), path, crs=about["crs"])


def geojson(text: str, path: FilePath) -> Table:
    """It is in degrees, as the standard says, unless it names a system or is out of their range."""
    with foreign(path, "GeoJSON"):
        content = json.loads(text)
        features = content.get("features", [content])
        shapes = [feature.get("geometry", feature) for feature in features]
        cells = pd.DataFrame([feature.get("properties") or {} for feature in features])
        cells["geometry"] = [shape and shapely.from_geojson(json.dumps(shape)) for shape in shapes]
        crs = (content.get("crs") or {}).get("properties", {}).get("name")
        in_range = (np.abs(shapely.get_coordinates(cells["geometry"])) <= [360, 90]).all()
    return Table(cells, path, crs=crs_text(crs) if crs else DEGREES if in_range else None)


def polygons_in(shapes: Any) -> list[Any]:
    parts = [shape for shape in shapes if shape is not None]
    for _ in range(3):  # collections, and the multipolygons in them
        parts = list(shapely.get_parts(parts)) if parts else []
    return [part for part in parts if part.geom_type == "Polygon" and not part.is_empty]
