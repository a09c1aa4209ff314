"""Numbers from the columns of a user's table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde.arrays import Floats
from lgcp_spde.errors import InputError
from lgcp_spde.validation import listing


def as_table(given: Any, names: list[str], what: str) -> pd.DataFrame:
    """A table that should have the columns `names`. An interval's middle stands in for t."""
    if isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] == len(names):
        given = pd.DataFrame(given, columns=names)
    try:
        lone = isinstance(given, Mapping | pd.Series) and all(
            np.isscalar(given.get(name)) for name in names
        )
        table = pd.DataFrame([dict(given)] if lone else given)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a table with columns {names}, not a {type(given).__name__}. "
            "To load a file, use read_events."
        ) from None
    if "t" in names and "t" not in table and "t_low" in table and "t_high" in table:
        table = table.assign(t=(column(table, "t_low") + column(table, "t_high")) / 2)
    return table


def column(table: pd.DataFrame, name: str, what: str = "events", gaps: bool = False) -> Floats:
    """Finite numbers. With `gaps`, an empty cell is NaN."""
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
    if (bad := ~np.isfinite(values) & ~(gaps & table[name].isna().to_numpy())).any():
        raise InputError(
            f"Column {name!r} is missing, infinite or not a number in {bad.sum()} row(s): "
            f"{listing(table.index[bad])}. Correct or remove them."
        )
    return values


def coordinates(events: Any, timed: bool, what: str = "events") -> tuple[Floats, Floats, pd.Index]:
    """The places, times and row labels of a table. Without `timed`, every time is 0.5."""
    table = as_table(events, ["x", "y", "t"] if timed else ["x", "y"], what)
    places = np.column_stack([column(table, name, what) for name in "xy"])
    return places, column(table, "t", what) if timed else np.full(len(table), 0.5), table.index
