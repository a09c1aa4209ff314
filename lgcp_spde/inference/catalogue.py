"""A user's table of events, checked against a window and put in time order."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from lgcp_spde.arrays import Booleans, Floats
from lgcp_spde.errors import InputError
from lgcp_spde.geometry.window import describe_extent
from lgcp_spde.terms.specification import Specification
from lgcp_spde.validation import choice, listing


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The modelled events, and in `past` the places and times of all that act as history."""

    places: Floats
    times: Floats
    rows: pd.Index
    past: tuple[Floats, Floats]

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def gaps(self) -> Floats:
        """The distance from each distinct place to the nearest other; inf if there is none."""
        distinct = np.unique(self.places, axis=0)
        return KDTree(distinct).query(distinct, k=2)[0][:, 1]


def coordinates(events: Any, timed: bool, what: str = "events") -> tuple[Floats, Floats, pd.Index]:
    """The places, times and row labels of a table. Without `timed`, every time is 0.5."""
    names = ["x", "y", "t"] if timed else ["x", "y"]
    if isinstance(events, np.ndarray) and events.ndim == 2 and events.shape[1] == len(names):
        events = pd.DataFrame(events, columns=names)
    try:
        lone = isinstance(events, Mapping | pd.Series) and all(
            np.isscalar(events.get(name)) for name in names
        )
        table = pd.DataFrame([dict(events)] if lone else events)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a table with columns {names}, not a {type(events).__name__}. "
            "To load a file, use read_events."
        ) from None
    columns = []
    for name in names:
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
        if (bad := ~np.isfinite(values)).any():
            raise InputError(
                f"Column {name!r} is missing, infinite or not a number in {bad.sum()} row(s): "
                f"{listing(table.index[bad])}. Correct or remove them."
            )
        columns.append(values)
    times = columns[2] if timed else np.full(len(table), 0.5)
    return np.column_stack(columns[:2]), times, table.index


def make_catalogue(spec: Specification, events: Any, outside: str) -> Catalogue:
    choice("outside", outside, ("error", "drop", "history"))
    places, times, rows = coordinates(events, spec.window.time is not None)
    start, end = spec.window.period
    slack = 1e-12 * spec.window.duration
    in_space = spec.window.contains(*places.T)
    inside = in_space & (times >= start - slack) & (times <= end + slack)
    if outside == "error" and not inside.all():
        raise InputError(_explain_outside(spec, places, times, rows, in_space, inside))
    order = np.lexsort((places[:, 1], places[:, 0], times))
    kept = order[inside[order]]
    past = order if outside == "history" else kept
    return Catalogue(places[kept], times[kept], rows[kept], (places[past], times[past]))


def _explain_outside(
    spec: Specification,
    places: Floats,
    times: Floats,
    rows: pd.Index,
    in_space: Booleans,
    inside: Booleans,
) -> str:
    window = spec.window
    text = f"{(~inside).sum()} of {len(rows)} events are outside the window, in row(s) "
    text += f"{listing(rows[~inside])}. "
    if not in_space.all():
        text += f"The events span {describe_extent(places)}, and the outline "
        text += f"{describe_extent(shapely.get_coordinates(window.outline))}. "
        if (~window.contains(places[:, 1], places[:, 0])).sum() < (~in_space).sum() / 10:
            text += "They fit if x and y are swapped. "
    if times.min() < window.period[0] or times.max() > window.period[1]:
        text += f"Their times run from {times.min():.7g} to {times.max():.7g}, and the window's "
        text += f"from {window.period[0]:.7g} to {window.period[1]:.7g}. "
    return text + (
        "Widen the window, or set outside to 'drop' to leave them out, or to 'history' to let "
        "them act on later events without being modelled."
    )
