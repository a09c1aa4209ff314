"""Functions for formulas that give a trend its shape."""

from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats


def steps(values: Any, cuts: Any) -> pd.Series:
    """The piece that each value is in, as a category. A piece includes its lower cut.

    >>> steps([0, 2, 7], [2, 5]).tolist()
    ['<2', '2 to 5', '>=5']
    """
    cuts = np.unique(np.array(cuts, float))
    names = [f"{cut:.10g}" for cut in cuts]
    inner = [f"{low} to {high}" for low, high in zip(names, names[1:], strict=False)]
    labels = [f"<{names[0]}", *inner, f">={names[-1]}"]
    return pd.Series(pd.Categorical.from_codes(np.searchsorted(cuts, values, "right"), labels))


def exp10(values: Any) -> Any:
    """formulaic's own function of this name is the tenth power."""
    return np.power(10.0, values)


def log(values: Any, base: Any = None) -> Any:
    """As R's. NumPy's would write its result into a second argument."""
    return np.log(values) if base is None else np.log(values) / np.log(base)


def rbf(
    values: Any, centres: Any = None, width: Any = None, df: Any = None, _state: Any = None
) -> dict[int, Floats]:
    """Gaussian bumps at `centres`, or `df` of them across the values' range.

    Their sd is `width`, by default the mean spacing of the centres.
    """
    values = np.asarray(values, float)
    state = {} if _state is None else _state
    if "centres" not in state:
        if (centres is None) == (df is None):
            raise ValueError("rbf takes either a list of centres or df.")
        low = values.min()
        span = np.ptp(values)
        centres = np.ravel(centres) if df is None else low + span * (np.arange(df) + 0.5) / df
        spacing = np.ptp(centres) / (len(centres) - 1) if len(centres) > 1 else span / 4
        state.update(centres=centres, width=spacing if width is None else width)
    bumps = np.exp(-(((values - state["centres"][:, None]) / state["width"]) ** 2) / 2)
    return dict(enumerate(bumps, start=1))
