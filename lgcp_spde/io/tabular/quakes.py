"""Seismologists' layouts: QuakeML, and the columns of ZMAP and pyCSEP, which have no names.

ObsPy reads QuakeML too. It builds an object for every pick and is a large install, while a
catalogue needs only five values of each event.
"""

import io
import re
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from lgcp_spde._util.files import FilePath, foreign
from lgcp_spde._util.limits import MOST_EVENTS, at_most
from lgcp_spde.io.tabular.table import Table

_COLUMNS = ["id", "time", "latitude", "longitude", "depth", "magnitude", "magnitude_type", "type"]
_ZMAP = "longitude latitude year month day magnitude depth hour minute second"
_ZMAP += " horizontal_error depth_error magnitude_error"
_CSEP = ["lon", "lat", "M", "time_string", "depth", "catalog_id", "event_id"]


def from_quakeml(text: str, path: FilePath) -> Table:
    """Each event's preferred origin and magnitude, or else its first."""
    rows = []
    with foreign(path, "QuakeML"):
        for _, element in ElementTree.iterparse(io.StringIO(text.lstrip())):
            if element.tag.rpartition("}")[2] == "event":
                rows.append(_event(element))
                element.clear()
                at_most(len(rows), MOST_EVENTS, f"{path} has over {{}} events", "Fit it in parts.")
    index = pd.RangeIndex(1, len(rows) + 1, name="event")
    table = Table(pd.DataFrame(rows, index, _COLUMNS, dtype=object), path, ".", "cells")
    table.put("depth", table.numbers("depth", gaps=True) / 1000)
    table.units = {"depth": "km"}
    table.notes.append(
        "QuakeML has depth in metres. It is converted to km, as in other catalogues."
    )
    table.leave_out((table.cells["type"] == "not existing").to_numpy(), "that were withdrawn")
    return table


def _event(event: Any) -> list[str]:
    origin = _preferred(event, "origin", "preferredOriginID")
    magnitude = _preferred(event, "magnitude", "preferredMagnitudeID")
    place = [_text(origin, f"{name}/{{*}}value") for name in _COLUMNS[1:5]]
    size = [_text(magnitude, "mag/{*}value"), _text(magnitude, "type")]
    return [event.get("publicID", ""), *place, *size, _text(event, "type")]


def _preferred(event: Any, kind: str, key: str) -> Any:
    every = event.findall(f"{{*}}{kind}")
    chosen = [each for each in every if each.get("publicID") == _text(event, key)]
    return next(iter(chosen or every), None)


def _text(element: Any, path: str) -> str:
    return "" if element is None else element.findtext(f"{{*}}{path}", "").strip()


def name_columns(table: Table) -> None:
    """In place, for a table with no header, if its values prove the layout."""
    names = None
    if _is_zmap(table):
        names, layout = _ZMAP.split()[: len(table.names)], "ZMAP"
    elif len(table.names) == len(_CSEP):
        stamps = table.cells.iloc[:100, 3].astype(str)
        if all(re.match(r"\d{4}-\d\d-\d\dT", stamp) for stamp in stamps) and _has_degrees(table):
            names, layout = _CSEP, "pyCSEP"
    if names:
        table.cells.columns = names
        table.headless = False
        table.warn(f"{table.source} has no header, and is read as {layout}: {', '.join(names)}.")


def _has_degrees(table: Table) -> bool:
    longitude, latitude = (table.parsed(name)[0] for name in table.names[:2])
    return bool(np.mean((np.abs(longitude) <= 360) & (np.abs(latitude) <= 90)) > 0.8)


def _is_zmap(table: Table) -> bool:
    if len(table.names) not in (9, 10, 13) or not _has_degrees(table):
        return False
    year, month, day, hour, minute = (table.parsed(table.names[k])[0] for k in (2, 3, 4, 7, 8))
    parts = np.array([month, day, hour, minute])
    in_range = (parts >= [[1], [1], [0], [0]]) & (parts <= [[12], [31], [24], [60]])
    return bool((in_range & (parts % 1 == 0)).all() and ((year > 999) & (year < 2200)).all())
