"""The columns of a catalogue that may measure each event's size."""

import re

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde.data.cells import COLUMNS
from lgcp_spde.data.times import DOUBTS
from lgcp_spde.geometry.columns import COORDINATES

_MAGNITUDE = re.compile(r"mag(nitude)?|m[lw]", re.IGNORECASE)
_MOST_COLUMNS = 4  # each costs a fit, and is one more chance of a false gain
#: A rank correlation with x, y or t, past which a column says where or when, as a serial number or
#: a longitude does.
_LIKE_A_COORDINATE = 0.5
#: In sds. A history's alpha is for a mark of 0, so beyond this it would leave floating point.
FARTHEST_MARK = 100


def _numbers(cells: pd.Series) -> pd.Series:
    values = pd.to_numeric(cells, errors="coerce").astype(float)
    return values.where(np.isfinite(values))


def _magnitude_column(table: pd.DataFrame) -> tuple[str, pd.Series] | None:
    for name, cells in table.items():
        if _MAGNITUDE.fullmatch(str(name).strip()) and _numbers(cells).nunique() > 1:
            return name, _numbers(cells)
    return None


def magnitudes_in(table: pd.DataFrame) -> Floats | None:
    """Those of the first column that is named so. A missing one is taken as the median."""
    found = _magnitude_column(table)
    return None if found is None else found[1].fillna(found[1].median()).to_numpy()


def possible_marks(
    modelled: pd.DataFrame, others: pd.DataFrame, end: float
) -> dict[str, tuple[Floats, Floats]]:
    """The magnitudes, or if there are none, the first few columns of numbers: their values for
    the `modelled` events, and for the `others` that act on those.

    Every event up to the period's `end` must have a value. Later ones are held out, and decide
    nothing.
    """
    magnitudes = _magnitude_column(modelled)
    names = [magnitudes[0]] if magnitudes else modelled.select_dtypes("number").columns
    taken = {*COORDINATES, *DOUBTS, *COLUMNS, *modelled.columns[modelled.columns.duplicated()]}
    ranks = modelled[["x", "y", "t"]].rank()
    ranks = ranks.loc[:, ranks.nunique() > 1]
    found: dict[str, tuple[Floats, Floats]] = {}
    for name in names:
        if name in taken or not isinstance(name, str) or len(found) == _MOST_COLUMNS:
            continue
        own, rest = _numbers(modelled[name]), _numbers(others[name])
        whole = own.notna().all() and (rest.notna() | (others["t"] > end)).all()
        if not (whole and own.nunique() > 2 and abs(own.mean()) < FARTHEST_MARK * own.std() / 2):
            continue
        order = own.rank().to_numpy()
        if all(abs(np.corrcoef(order, k)[0, 1]) < _LIKE_A_COORDINATE for k in ranks.to_numpy().T):
            found[name] = own.to_numpy(), rest.fillna(own.median()).to_numpy()
    return found
