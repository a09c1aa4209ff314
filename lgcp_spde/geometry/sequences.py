"""Independent sequences of events in time, each with its follow-up and covariates.

Inside the package, sequence k stands at the place (k, 0) and has an area of 1.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.limits import MOST_NODES, at_most
from lgcp_spde._util.times.dates import in_unit, is_dated
from lgcp_spde._util.validation import listing
from lgcp_spde.geometry.end_dates import through_last_days

_OTHER_NAMES = {
    "sequence": (),
    "start": ("entry", "begin", "tstart", "t_start", "start_date", "start_time"),
    "end": ("exit", "stop", "tstop", "t_end", "end_date", "end_time", "futime", "time", "duration"),
}


def as_sequences(given: Any, unit: str, last: float = np.inf) -> pd.DataFrame:
    """A row for each sequence, under its label. A `start` or `end` left out is infinite. So is an
    end at `last`, the window's, since that sequence is taken to go on in a forecast."""
    try:
        table = pd.DataFrame(index=range(given)) if isinstance(given, int) else pd.DataFrame(given)
    except (TypeError, ValueError):
        table = pd.DataFrame()
    if not len(table) or not table.columns.is_unique:
        raise InputError(
            "sequences must be their number, or a table with a row for each and no column twice."
        )
    at_most(len(table), MOST_NODES, "There are {} sequences", "Take a sample of them.")
    table = _named(table.rename(columns=str))
    table = table.set_index("sequence") if "sequence" in table else table
    if table.index.nlevels > 1 or (bad := table.index.duplicated() | table.index.isna()).any():
        labels = table.index if table.index.nlevels > 1 else table.index[bad]
        raise InputError(
            f"Each sequence needs one label of its own, unlike {listing(list(labels))}. Put the "
            "labels in a column named sequence, with one row for each."
        )
    dated = "end" in table and is_dated(table["end"])
    for name, default in ("start", -np.inf), ("end", np.inf):
        times = in_unit(table[name], unit, f"the sequences' {name}") if name in table else default
        table[name] = pd.to_numeric(times, errors="coerce")
    table = table.astype({"start": float, "end": float})
    to_last = table["end"] == last
    if dated:
        table["end"] = through_last_days(table["start"].to_numpy(), table["end"].to_numpy(), unit)
    if (bad := ~(table["start"] < table["end"])).any():
        raise InputError(
            f"The start or end is missing, or the end is not after the start, for sequence(s) "
            f"{listing(list(table.index[bad]))}. Correct or remove them."
        )
    table.loc[to_last | (table["end"] == last), "end"] = np.inf
    table = table.infer_objects().rename_axis("sequence")
    texts = [k for k, column in table.items() if column.dtype.kind == "O" and not _numbers(column)]
    return table.astype(dict.fromkeys(texts, "category"))


def _named(table: pd.DataFrame) -> pd.DataFrame:
    """The label and follow-up may be in any letter case. Other names for them draw a warning."""
    spellings = {name: name.strip().lower() for name in table.columns}
    for key, others in _OTHER_NAMES.items():
        if key in table:
            continue
        if same := [name for name, lower in spellings.items() if lower == key]:
            table = table.rename(columns={same[0]: key})
        elif like := [name for name, lower in spellings.items() if lower in others]:
            warnings.warn(
                f"The sequences have no column {key!r}, so each has the window's {key}. If "
                f"{like[0]!r} gives its own, rename it {key!r}.",
                DataWarning,
                stacklevel=5,
            )
    return table


def _numbers(text: pd.Series) -> bool:
    """Whether text has too many distinct numbers to be meant as categories."""
    values = pd.Series(text.dropna().astype(str).unique())
    return bool(pd.to_numeric(values, errors="coerce").notna().sum() > max(5, len(values) / 2))


def check_levels(column: pd.Series) -> None:
    """A covariate that is text gets a coefficient for each spelling, which is seldom meant if it
    is numbers, or if spellings nearly agree."""
    if column.dtype.kind != "O":
        return
    if not isinstance(column.dtype, pd.CategoricalDtype):
        odd = column[pd.to_numeric(column, errors="coerce").isna()]
        example = f", such as {odd.iloc[0]!r} for sequence {odd.index[0]}" if len(odd) else ""
        raise InputError(
            f"The sequences' {column.name!r} is mostly numbers, but held as text{example}. Make "
            f"them all numbers, or if they are categories, write C({column.name}) in the formula."
        )
    levels = pd.Series(column.cat.categories.astype(str))
    keys = levels.str.normalize("NFKC").str.casefold().str.strip().str.rstrip(".")
    if len(alike := levels[keys.duplicated(keep=False)]):
        warnings.warn(
            f"The sequences' {column.name!r} has levels that differ only in spelling, and each "
            f"gets a coefficient: {listing(list(map(repr, alike)))}. If they are one, merge them.",
            DataWarning,
            stacklevel=5,
        )


def numbers_of(sequences: pd.DataFrame, labels: Any, what: str) -> Floats:
    """The row of `sequences` that each label names."""
    numbers = sequences.index.get_indexer(labels := pd.Index(labels))
    if (numbers < 0).any():
        unknown = [repr(label) for label in labels[numbers < 0].unique().tolist()]
        raise InputError(
            f"{what} name the sequence(s) {listing(unknown)}, but the window's are "
            f"{listing([repr(label) for label in sequences.index[:6].tolist()])}. Add them to "
            "Window(..., sequences=), or correct the labels."
        )
    return numbers.astype(float)
