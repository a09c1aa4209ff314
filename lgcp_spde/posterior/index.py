"""An index: the expected response, or the intensity, summed over the points of a table."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import FitWarning, InputError
from lgcp_spde._util.validation import listing, number
from lgcp_spde.core.draws import Draws
from lgcp_spde.geometry.columns import as_table, column
from lgcp_spde.posterior.prediction import prepared
from lgcp_spde.posterior.summary import describe
from lgcp_spde.posterior.views import PartPosterior
from lgcp_spde.predictive.terms import terms_at


def index(
    posterior: PartPosterior, draws: Draws, points: Any, by: Any, area: Any, time: Any
) -> pd.DataFrame:
    """Each draw is summed before it is summarised, so `mean` is the posterior mean of the sum."""
    window = posterior.part.window
    given = as_table(points, ["x", "y"] if window.spatial else ["x", "y", "t"], "points", window)
    if given.empty:
        raise InputError("An index needs a table of one or more points.")
    spec, draws, places, times, _ = prepared(posterior.part, draws, points, 1, time)
    table = given.iloc[np.resize(np.arange(len(given)), len(times))].assign(t=times)
    areas = column(table, area, "points") if isinstance(area, str) else number("area", area, low=0)
    names = ["t"] * bool(window.time) if by is None else [by] if isinstance(by, str) else list(by)
    if lacking := [name for name in names if name not in table]:
        raise InputError(f"by must name columns of the points, which lack {listing(lacking)}.")
    if names and "t" not in names and _repeats_places(table[names], places, times):
        names = ["t", *names]
    groups = table.groupby(names or np.zeros(len(table)), observed=True, dropna=False)
    owners = groups.ngroup().to_numpy()
    areas = areas + np.zeros(len(table))
    totals = np.zeros((groups.ngroups, len(draws)))
    first = 0
    for parts, *_ in terms_at(spec, draws, places, times):
        rows = slice(first, first := first + len(parts["intensity"]))
        np.add.at(totals, owners[rows], areas[rows, None] * parts["intensity"])
    labels = groups.size().index if names else pd.Index(["all"], name="region")
    return _without_unmeasured_moments(pd.DataFrame([describe(k) for k in totals], labels), totals)


def _repeats_places(labels: pd.DataFrame, places: Floats, times: Floats) -> bool:
    """Whether a group holds one place at several times, so that its sum would count it again."""
    columns = [*labels.to_numpy(object).T, *places[:, :2].T]
    return bool((pd.Series(times).groupby(columns, dropna=False).nunique() > 1).any())


def _without_unmeasured_moments(table: pd.DataFrame, totals: Floats) -> pd.DataFrame:
    """Where a few draws hold most of the variation, the mean and sd say only what those were."""
    unmeasured = (totals.std(axis=1) > table["q975"] - table["q025"]).to_numpy()
    if unmeasured.any():
        table.loc[unmeasured, ["mean", "sd"]] = np.nan
        warnings.warn(
            f"The index has no usable mean for {listing(table.index[unmeasured])}: a few draws are "
            "huge at points that the data say little about. Leave out the points beyond the "
            "data's range of places or covariates, or report q500 and the interval.",
            FitWarning,
            stacklevel=4,
        )
    return table
