"""Tables whose rows are shapes: counts in polygons, and a survey's effort."""

from typing import Any, NamedTuple

import pandas as pd

from lgcp_spde._util.dates import ORIGIN, UNITS
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath
from lgcp_spde._util.validation import listing
from lgcp_spde.io.catalogue.places import chosen_system, guess_system, has_shapes, shapes_of
from lgcp_spde.io.catalogue.times import TimeOptions, column_times
from lgcp_spde.io.tabular.formats import read_table
from lgcp_spde.io.tabular.table import Table, matching
from lgcp_spde.observations.detection.effort import ENDS

_SHAPES = "geometry|geom|wkt|shape"


class Shapes(NamedTuple):
    geometry: Any
    crs: str | None


def _shapes(table: Table, name: str, crs: str | None) -> Shapes:
    """`crs` is for a table that names none, and may be "plane"."""
    shapes, marked = shapes_of(table, name)
    table.refuse(name, shapes.isna().to_numpy(), "a shape")
    if not (marked or crs or has_shapes(table)):
        marked = guess_system(table, shapes)
    return Shapes(shapes, chosen_system(table, marked, crs))


def read_regions(
    path: FilePath, region: str, crs: str | None, times: TimeOptions, unit: str, **reading: Any
) -> pd.DataFrame:
    """The column `region` holds shapes, and any t_low and t_high numbers. `attrs` has the `crs`."""
    table = read_table(path, lambda names: bool(matching(names, region, "")), **reading)
    name = table.find(region, region, "region")
    shapes = _shapes(table, name, crs)
    own: dict[str, Any] = {region: shapes.geometry}
    attrs = {"crs": shapes.crs} if shapes.crs else {}
    for end, key in enumerate(("t_low", "t_high")):
        if (found := table.find(None, key.replace("_", "[ _.-]?"), key, needed=False)) is not None:
            table.settle_decimal([found])
            read = column_times(table, found, times)
            own[key] = read[:2][end] / (UNITS[unit] if read.dated else 1)
            attrs |= {"time_unit": unit, "time_origin": ORIGIN} if read.dated else {}
    table.cells = table.cells.drop(columns=name)
    regions = table.typed().assign(**own).reset_index(drop=True)
    regions.attrs = attrs
    return regions


def read_effort(path: FilePath) -> Shapes | pd.DataFrame:
    """From a GIS file, a column of WKT, or segments with x0, y0, x1 and y1."""
    table = read_table(path, lambda names: bool(matching(names, None, f"{_SHAPES}|x0")))
    if all(matching(table.names, None, end) for end in ENDS):
        names = [table.find(None, end, end) for end in ENDS]
        table.settle_decimal(names)
        return pd.DataFrame(dict(zip(ENDS, map(table.numbers, names), strict=True)))
    if len(found := matching(table.names, None, _SHAPES)) != 1:
        raise InputError(
            f"The effort in {path} needs one column of shapes named geometry or WKT, or the "
            f"columns {', '.join(ENDS)}. It has {listing(table.names, 20)}."
        )
    return _shapes(table, found[0], None)
