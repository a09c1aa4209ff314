"""Signs that a table of events is not what the model takes it for."""

import re
from collections.abc import Iterator

import pandas as pd

from lgcp_spde.core.process import Process
from lgcp_spde.data.catalogue import Catalogue

_COUNT = re.compile(r"counts?|cases", re.IGNORECASE)
_STATUS = re.compile(r"status|event|cens(ored|or)?|died|dead|death|observed", re.IGNORECASE)


def misreadings(process: Process, table: pd.DataFrame, catalogue: Catalogue) -> Iterator[str]:
    marks = process.marks.term
    for name, column in table.items():
        if name in (process.effect.column, marks and marks.column):
            continue
        if _COUNT.fullmatch(str(name)) and pd.to_numeric(column, errors="coerce").max() > 1:
            yield (
                f"Each row is fitted as one event, and the column {name!r} is ignored. If rows are "
                "bins, give Model(..., counts=Counts(...)) in Python."
            )
        followed = process.window.sequences is not None
        if followed and _STATUS.fullmatch(str(name)) and column.nunique() == 2:
            yield (
                f"Each row is fitted as an event, whatever its {name!r}. If some are censored, "
                "leave them out, and give their times as the sequences' end."
            )
    values = catalogue.marks
    if marks and marks.excess and values is not None and marks.begin_far_above(values):
        yield (
            f"The least {marks.column!r}, {values.min():.7g}, is far above the threshold that was "
            f"given, {marks.threshold:g}, so the tail will be wrong. Give Marks the threshold over "
            "which the events were chosen, or none."
        )
