"""The marks by which a service says that a download holds only some of the rows asked for."""

import re
from typing import Any

from lgcp_spde.io.tabular.table import Table

#: The count of all the rows that match, at GBIF, iNaturalist, OBIS, and OGC and WFS services.
_TOTALS = "count", "total_results", "total", "numberMatched", "totalFeatures"
_OVERFLOW = r"""(?i)QUERY_STATUS\W+(value\W+)?OVERFLOW|INFO\b.{0,60}truncated result"""
_EDGE = 50_000  # characters at each end of a file, where a service puts its remarks


def warn_if_one_page(table: Table, answer: dict[str, Any]) -> None:
    """For an `answer` in JSON."""
    marks = dict(answer)
    for key in "properties", "metadata":  # of ArcGIS, and of the USGS
        if isinstance(answer.get(key), dict) and answer.get("type") != "Feature":
            marks |= answer[key]
    rows = len(table.cells)
    total = max((marks[key] for key in _TOTALS if type(marks.get(key)) is int), default=0)
    at_limit = marks.get("limit") == rows and not {*_TOTALS, "endOfRecords"} & set(answer)
    if total > rows:
        _warn(table, f"{rows:,} of {total:,}")
    elif at_limit or marks.get("exceededTransferLimit") or marks.get("endOfRecords") is False:
        _warn(table, f"{rows:,}")


def warn_if_overflowed(table: Table, text: str) -> None:
    """For the `text` of a VOTable, or of VizieR's other formats."""
    if re.search(_OVERFLOW, text[:_EDGE] + text[-_EDGE:]):
        _warn(table, f"{len(table.cells):,}")


def _warn(table: Table, rows: str) -> None:
    table.warn(
        f"The service cut {table.source} short at {rows} rows, so any rate from it is too low. Ask "
        "it for the rest."
    )
