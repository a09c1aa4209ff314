"""From a user's table of measurements to its `Rows`."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.spelling import column_as_seen
from lgcp_spde._util.validation import choice, listing
from lgcp_spde.core.points import Sites
from lgcp_spde.core.predictor import Predictor
from lgcp_spde.data.rows import Rows
from lgcp_spde.geometry.columns import as_table, column, coordinates
from lgcp_spde.geometry.window import Window, describe_extent

WHAT = "the table"
_TRUTH = {"true": 1.0, "false": 0.0}
_BLANKS = ["", "na", "n/a", "#n/a", "<na>", "nan", "null"]


def refuse_rows(table: pd.DataFrame, bad: Booleans, fault: str, remedy: str) -> None:
    if bad.any():
        raise InputError(f"{fault} in {bad.sum()} row(s): {listing(table.index[bad])}. {remedy}")


def with_response(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The rows in which that column is not blank, under their own labels. The rest are counted."""
    if list(table.columns).count(name) != 1:
        return table  # reading the column says what is wrong
    values = table[name]
    blank = values.isna().to_numpy()
    if not pd.api.types.is_numeric_dtype(values.dtype):
        blank = blank | values.astype(str).str.strip().str.lower().isin(_BLANKS).to_numpy()
    if not blank.any():
        return table
    if blank.all():
        raise InputError(f"{name!r} is missing in every row. Check the column.")
    warnings.warn(
        f"Left out {blank.sum():,} of {len(table):,} rows, which have no {name!r}: "
        f"{listing(table.index[blank])}.",
        DataWarning,
        stacklevel=2,
    )
    return table[~blank]


def response_column(table: pd.DataFrame, name: str) -> Floats:
    """True and false are 1 and 0, also in a column that once had blanks among them."""
    if list(table.columns).count(name) == 1 and table[name].dtype.kind in "bO":
        cells = table[name].astype(object)
        table = cells.map(lambda cell: _TRUTH.get(str(cell).lower(), cell)).to_frame()
    return column(table, name, WHAT)


def placed(window: Window, given: Any) -> pd.DataFrame:
    """The table, with x, y and t in the window's coordinates."""
    timed = window.time is not None
    table = as_table(given, ["x", "y", "t"] if timed else ["x", "y"], WHAT, window)
    places, times, _ = coordinates(table, timed, WHAT)
    return table.assign(x=places[:, 0], y=places[:, 1], t=times)


def within(window: Window, table: pd.DataFrame, outside: str) -> pd.DataFrame:
    """The rows of a `placed` table that lie in the window."""
    choice("outside", outside, ("error", "drop", "history"))
    places = table[["x", "y"]].to_numpy()
    inside = window.contains(*places.T) & window.follows(places, table["t"].to_numpy())
    if outside == "error" and not inside.all():
        spans = f"The rows span {describe_extent(places)}. " * window.spatial
        if window.time:
            spans += f"Their times run from {table['t'].min():.7g} to {table['t'].max():.7g}. "
        remedy = f"{spans}Widen the window, or set outside='drop' to leave them out."
        refuse_rows(table, ~inside, "The place or time is outside the window", remedy)
    return table[inside]


def covariate_column(table: pd.DataFrame, name: str) -> Any:
    """Finite numbers, true or false, or the labels that occur."""
    if list(table.columns).count(name) != 1:
        column(table, name, WHAT)  # for its error
    values = table[name]
    refuse_rows(table, values.isna().to_numpy(), f"{name!r} is missing", "Fill or remove them.")
    if pd.api.types.is_bool_dtype(values.dtype):
        return values.to_numpy(bool)
    if pd.api.types.is_integer_dtype(values.dtype):
        return values.to_numpy(int)
    if pd.api.types.is_numeric_dtype(values.dtype):
        return column(table, name, WHAT)
    if values.dtype.kind in "mM":
        raise InputError(
            f"Column {name!r} holds times. Use t in the formula, or make it a number or a label."
        )
    labels = pd.Categorical(column_as_seen(values)).remove_unused_categories()
    numbers = pd.to_numeric(labels.categories.to_series(), errors="coerce").notna()
    if len(numbers) > 20 and 0.9 < numbers.mean() < 1:
        fault = f"{name!r} is nearly all numbers, but is text"
        refuse_rows(table, values.isin(numbers.index[~numbers]).to_numpy(), fault, "Correct them.")
    return labels


def as_rows(table: pd.DataFrame, names: Iterable[str]) -> Rows:
    """With those columns of a `placed` table."""
    kept = table[["x", "y", "t"]].copy()
    for name in names:
        kept[name] = covariate_column(table, name)
    return Rows(
        kept, np.column_stack([kept["x"], kept["y"], np.arange(len(kept))]), kept["t"].to_numpy()
    )


def sums(sites: Sites) -> sparse.csr_matrix | None:
    """W, as (row, point), unless each row is measured at one point."""
    if sites.weights is None:
        return None
    owners = sites.places[:, 2].astype(int)
    return sparse.csr_matrix((sites.weights, (owners, np.arange(len(owners)))))


def of_rows(sites: Sites, eta: Floats, link: str) -> Floats:
    """What each row's likelihood reads, from η at the sites. That may have a further axis."""
    if (weights := sums(sites)) is None:
        return eta
    if link == "identity":
        return weights @ eta
    top = eta.max(axis=0)
    return np.log(weights @ np.exp(eta - top)) + top


def of_model(process: Predictor) -> Rows:
    assert process.mean.rows
    return process.mean.rows
