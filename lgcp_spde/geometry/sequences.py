"""Independent sequences of events in time, each with its follow-up and covariates.

Inside the package, sequence k stands at the place (k, 0) and has an area of 1.
"""

from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde.arrays import Floats
from lgcp_spde.dates import in_unit
from lgcp_spde.errors import InputError
from lgcp_spde.limits import MOST_NODES, at_most
from lgcp_spde.validation import listing


def as_sequences(given: Any, unit: str) -> pd.DataFrame:
    """A row for each sequence, under its label. A `start` or `end` left out is infinite."""
    try:
        table = pd.DataFrame(index=range(given)) if isinstance(given, int) else pd.DataFrame(given)
    except (TypeError, ValueError):
        table = pd.DataFrame()
    if not len(table) or not table.columns.is_unique:
        raise InputError(
            "sequences must be their number, or a table with a row for each and no column twice."
        )
    at_most(len(table), MOST_NODES, "There are {} sequences", "Take a sample of them.")
    table = (table.set_index("sequence") if "sequence" in table else table).rename(columns=str)
    if table.index.nlevels > 1 or (bad := table.index.duplicated() | table.index.isna()).any():
        labels = table.index if table.index.nlevels > 1 else table.index[bad]
        raise InputError(
            f"Each sequence needs one label of its own, unlike {listing(list(labels))}. Put the "
            "labels in a column named sequence, with one row for each."
        )
    for name, default in ("start", -np.inf), ("end", np.inf):
        times = in_unit(table[name], unit, f"the sequences' {name}") if name in table else default
        table[name] = pd.to_numeric(times, errors="coerce")
    table = table.astype({"start": float, "end": float})
    if (bad := ~(table["start"] < table["end"])).any():
        raise InputError(
            f"The start or end is missing, or the end is not after the start, for sequence(s) "
            f"{listing(list(table.index[bad]))}. Correct or remove them."
        )
    labels = [name for name, kind in table.dtypes.items() if kind.kind == "O"]
    return table.astype(dict.fromkeys(labels, "category")).rename_axis("sequence")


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
