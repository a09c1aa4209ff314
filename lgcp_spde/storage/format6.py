"""Version 6 of the saved fit: version 5, with these additions. docs/saving.md explains it.

Each catalogue has `recorded`: any cells and magnitudes of its events, and how it was read. The
`record` has `link_gain`. A history's starting values may have `history.mark_unit`.
`python_arithmetic` is true for formulas that were fitted before this version. A raster that is
an offset has `flat`: whether each pixel holds its value throughout, and is not interpolated.
"""

from collections.abc import Iterator

from lgcp_spde._util.arrays import Tree
from lgcp_spde.storage import format5
from lgcp_spde.storage.schema import (
    Scope,
    array,
    flag,
    label,
    number,
    one_of,
    optional,
    record,
    text,
)

_RECORDING = record(
    time_step=optional(label),
    time_anchor=optional(one_of("start", "middle", "end")),
    cell=optional(number),
    duplicates=one_of("drop", "keep"),
)
_RECORDED = record(
    recorded=optional(
        record(
            cells=optional(array("events", 7, finite=True)),
            magnitudes=optional(array("events", finite=True)),
            reading=record(words=text, recording=_RECORDING, cell=number, narrowest=number),
        )
    )
)
_LINK = record(link_gain=optional(number))
_PIXELS = record(flat=optional(flag, False))
_ARITHMETIC = record(python_arithmetic=optional(flag, True))


def read(tree: Tree, room: float) -> Tree:
    """From any version: that of 5, with `recorded` and `link_gain`, which may be None."""
    found = format5.read(tree, room)
    for given, checked in (tree, found), (tree.get("marks", {}), found["marks"]):
        if not checked:
            continue
        if tree["version"] < 6:
            given = checked
        checked |= _ARITHMETIC(given, Scope(room))
        checked["record"] = checked["record"] | _LINK(given["record"], Scope(room))
        for stated, fit in zip(_with_events(given), _with_events(checked), strict=True):
            fit |= _RECORDED(stated, Scope(room, {"events": len(fit["events"]["times"])}))
    _add_flat_rasters(tree, found, room)
    return found


def _add_flat_rasters(tree: Tree, found: Tree, room: float) -> None:
    holders = [(tree, found), *zip(tree.get("models", ()), found["models"], strict=False)]
    for given, checked in holders:
        offset = checked["model"] and checked["model"]["mean"]["offset"]
        if isinstance(offset, dict) and offset["kind"] == "Grid":
            offset |= _PIXELS(given["model"]["mean"]["offset"], Scope(room))


def _with_events(tree: Tree) -> Iterator[Tree]:
    yield from (tree["fit"], *tree["fit"]["siblings"])
    yield from (item["fit"] for item in tree["models"] if item.get("fit"))
