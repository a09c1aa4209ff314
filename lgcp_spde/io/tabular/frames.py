"""Tables of pandas and GeoPandas, and the few kinds of column that the readers know."""

from typing import Any

import pandas as pd

from lgcp_spde._util.spelling import as_seen, column_as_seen
from lgcp_spde.geometry.projections.projection import crs_text
from lgcp_spde.io.tabular.table import Table


def from_frame(frame: Any) -> Table:
    cells = pd.DataFrame(frame)
    # active_geometry_name is the public name for this, but only from GeoPandas 1.0.
    active = getattr(frame, "_geometry_column_name", None)
    if active is None or active not in cells:
        return Table(cells, "the table")
    cells = cells.rename(columns={"geometry": "geometry_original"} | {active: "geometry"})
    return Table(cells, "the table", crs=frame.crs and crs_text(frame.crs))


def tidy(table: Table) -> None:
    """In place. Names and text are as they look, and Arrow's text is text like any other."""
    cells = table.cells.set_axis(range(table.cells.shape[1]), axis=1)
    for number, column in cells.items():
        tidied = column_as_seen(_without_arrow(column))
        if tidied is not column:
            cells[number] = tidied
    names = pd.Index([as_seen(name) for name in table.cells.columns], tupleize_cols=False)
    table.cells = cells.set_axis(names, axis=1)
    table.units = {as_seen(name): unit for name, unit in table.units.items()}


def _without_arrow(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.ArrowDtype) or column.dtype.kind in "fiubMm":
        return column
    import pyarrow

    return pyarrow.array(column).to_pandas().set_axis(column.index)
