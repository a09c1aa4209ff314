"""Rows that are no events: totals, absences, and placeholders for an unknown place or date."""

from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.validation import listing
from lgcp_spde.io.tabular.table import Table, matching

_SUMMARY = r"(?i)((grand |sub-?)?totals?|sum|summe|gesamt|mean|average|median|count)\s*:?"
_FOOT = 5  # rows
_GAPS = [99, 999, 9999, 99_999, 999_999, 99.9, 99.99, 999.9, 999.99, 9999.9, 32_767, 32_768]
#: Days from 1970 to 0001-01-01, 1753-01-01, 1899-12-30, 1899-12-31, 1900-01-01 and 9999-12-31.
_NO_DATES = [0, -719_162, -79_257, -25_569, -25_568, -25_567, 2_932_896]
_MANY = 10_000  # rows
_FEWEST = 3  # other rows, to judge by


def totals(table: Table, numeric: list[Any]) -> Booleans:
    """Rows with a label such as Total, and a last row whose `numeric` columns are the sums of the
    others'. Among words, such a label may be a category, so the row's numbers must bear it out."""
    found = np.zeros(len(table.cells), bool)
    if len(found) < 2:
        return found
    for _, column in table.cells.items():
        if column.dtype.kind == "O" and _labelled(column.iloc[-_FOOT:]).any():
            rows = _labelled(column)
            others = column[~rows].iloc[:200].astype(str)
            if len(others) and others.str.fullmatch(r"[-+]?\d[\d.,]*").all():
                found |= rows
            elif not rows[:-_FOOT].any() and not rows.all():
                found |= rows & _summarise(table, numeric, rows)
    if len(numeric) > 1 and len(found) > _FEWEST and not found.any():
        found[-1] = all(_ends_with_sum(table.parsed(name)[0]) for name in numeric)
    return found


def _labelled(column: pd.Series) -> Booleans:
    return column.astype(str).str.fullmatch(_SUMMARY).to_numpy(bool)


def _summarise(table: Table, numeric: list[Any], rows: Booleans) -> Booleans:
    """Whether each row's `numeric` cells are empty, or a summary of those not in `rows`."""
    borne_out = np.ones(len(rows), bool)
    for name in numeric:
        values = table.parsed(name)[0]
        others = values[~rows & np.isfinite(values)]
        if len(others):
            summaries = np.array([others.sum(), others.mean(), np.median(others), len(others)])
            gaps = np.abs(values[:, None] - summaries).min(axis=1)
            borne_out &= ~(gaps > 0.02 * np.ptp(others))
    return borne_out


def _ends_with_sum(values: Floats) -> bool:
    if abs(values[-1]) <= 2 * abs(values[-2]):
        return False
    total = values[:-1].sum()
    return abs(values[-1] - total) <= 1e-6 * abs(total) and abs(total) > 2 * abs(values[:-1]).max()


def absences(table: Table) -> Booleans:
    """Records of Darwin Core, as at GBIF and OBIS, that say that a species was not there.

    As at GBIF, a record with no status is an absence if it counts no individuals.
    """

    def words(pattern: str) -> pd.Series:
        names = matching(table.names, None, f"(dwc[:_.])?{pattern}")
        if len(names) != 1:
            return pd.Series("", table.cells.index)
        return table.cells[names[0]].astype(str).str.lower().mask(table.blank(names[0]), "")

    if not matching(table.names, None, "(dwc[:_.])?(occurrence[ _]?status|decimal[ _]?latitude)"):
        return np.zeros(len(table.cells), bool)
    status = words("occurrence[ _]?status")
    absent = status.str.fullmatch("(.*/)?(absent|absence|not[ _]?detected)")
    absent |= (status == "") & words("individual[ _]?count").isin(["0", "0.0"])
    return (absent | words("absence").isin(["true", "1"])).to_numpy(bool)


def placeholder_places(table: Table, x: Floats, y: Floats, in_degrees: bool) -> Booleans:
    """Rows at 0, 0 or at a value such as -999, if that is far from every other row. Any other place
    that is as far, and that several rows share, is named and kept."""
    if len(x) > _MANY and _is_compact(x, y) and not (in_degrees and ((x == 0) & (y == 0)).any()):
        return np.zeros(len(x), bool)
    suspect = (x == y) & np.isin(x, [0, -1])
    suspect |= np.isin(np.abs(x), _GAPS) | np.isin(np.abs(y), _GAPS)
    impossible = suspect & in_degrees & ((np.abs(x) > 360) | (np.abs(y) > 90))
    if (~suspect).sum() < _FEWEST:
        return impossible
    some = np.flatnonzero(~suspect)[:: len(x) // 20_000 + 1]
    distances = np.hypot(x - np.median(x[some]), y - np.median(y[some]))
    spread = np.quantile(distances[some], 0.9, method="lower")
    far = distances > (max(10 * spread, 1) if in_degrees else 50 * spread or np.inf)
    dropped = impossible | (suspect & far)
    origin = (x == 0) & (y == 0) & ~dropped & in_degrees
    places, counts = np.unique(x[far & ~dropped] + 1j * y[far & ~dropped], return_counts=True)
    if origin.any() or counts.max(initial=0) >= _FEWEST:
        place = 0j if origin.any() else places[counts.argmax()]
        rows = table.cells.index[(x == place.real) & (y == place.imag)]
        table.warn(
            f"{len(rows):,} row(s) of {table.source} are at {place.real:g}, {place.imag:g} "
            f"({listing(rows)}), and are kept. If that stands for an unknown place, remove them."
        )
    return dropped


def _is_compact(x: Floats, y: Floats) -> bool:
    """Whether all the places span little more than the middle of a sample does. It is quick."""
    step = len(x) // _MANY
    return all(np.ptp(k) < 3 * np.ptp(np.quantile(k[::step], [0.1, 0.9])) for k in (x, y))


def placeholder_dates(seconds: Floats) -> Booleans:
    """Rows on a day that programs write for none, such as 1900-01-01, far from the rest."""
    days = np.floor(seconds / 86400)
    within = [
        day for day in _NO_DATES if days.min(initial=np.inf) <= day <= days.max(initial=-np.inf)
    ]
    suspect = np.isin(days, within)
    if not suspect.any() or (~suspect).sum() < _FEWEST:
        return np.zeros(len(seconds), bool)
    others = seconds[~suspect]
    reach = max(2 * np.ptp(others), 365 * 86400)
    return suspect & ((seconds < others.min() - reach) | (seconds > others.max() + reach))
