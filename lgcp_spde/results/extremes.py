"""The largest marks: return levels, and the GEV law of a block's maximum."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde.arrays import Floats
from lgcp_spde.dates import in_unit
from lgcp_spde.errors import InputError
from lgcp_spde.geometry.window import Window, as_duration
from lgcp_spde.results.draws import Draws
from lgcp_spde.results.posterior import LEVELS, Posterior
from lgcp_spde.results.prediction import terms_at
from lgcp_spde.results.totals import totals
from lgcp_spde.terms.marks import SHAPE, Marks
from lgcp_spde.validation import number

_POINTS = 500
_COLUMNS = ["mean", "sd", "q025", "q500", "q975"]


def _tails(posterior: Posterior, draws: Draws, time: Any) -> tuple[Marks, Floats, Floats, Floats]:
    """For each draw: the events per unit time, the log scale at points that stand for equally
    many of them, and the shape."""
    spec, catalogue, integrand = (
        posterior.problem.spec,
        posterior.problem.catalogue,
        posterior.best.integrand,
    )
    window, marks = spec.window, spec.marks
    if not (marks and marks.excess and spec.mark_mean and window.time):
        raise InputError(
            "This needs a window with a period, and marks=Marks(column, 'pareto', threshold=...)."
        )
    counts, levels = totals(draws, integrand, window), (np.arange(_POINTS) + 0.5) / _POINTS
    rates = counts / window.watched(np.array(window.period), np.array([window.period])).sum()
    some = (levels * len(catalogue)).astype(int)
    places, times = catalogue.places[some], catalogue.times[some]
    if time is not None:
        time = number("time", in_unit(time, window.time_unit, "time"))
        if not window.time[0] <= time <= window.time[1]:
            raise InputError(f"time must lie in the window's period, {window.time}, not {time:g}.")
        # A burst at that moment would not last, so the history counts by its average.
        calm = replace(draws, groups=[replace(group, kernel=None) for group in draws.groups])
        cells = integrand.rule.cells
        chunks = terms_at(spec, calm, cells.points, np.full(len(cells.points), time))
        masses = np.vstack([parts["intensity"] for parts, *_ in chunks])
        masses *= np.repeat(cells.areas / cells.each, cells.each)[:, None]
        rates = masses.sum(axis=0) * counts / totals(calm, integrand, window)
        cumulative = masses.sum(axis=1).cumsum()
        places = cells.points[np.searchsorted(cumulative, levels * cumulative[-1])]
        times = np.full(_POINTS, time)
    coefficients = np.array([draws.values[f"marks.{term}"] for term in spec.mark_mean.names])
    log_scales = spec.mark_mean.design(places, times) @ coefficients
    return marks, rates, log_scales, draws.values.get(SHAPE, np.zeros(len(draws)))


def _rarity(rates: Floats, period: Any, window: Window, name: str) -> tuple[float, Floats]:
    length = as_duration(period, window.time_unit, name)
    return length, np.log(rates * length + 1e-300)


def _row(values: Floats) -> list[float]:
    return [values.mean(), values.std(), *np.quantile(values, LEVELS)]


def return_levels(posterior: Posterior, draws: Draws, periods: Any, time: Any) -> pd.DataFrame:
    (marks, rates, log_scales, shapes), rows = _tails(posterior, draws, time), {}
    for period in list(periods) if np.ndim(periods) else [periods]:
        length, rarity = _rarity(rates, period, posterior.problem.spec.window, "Each period")
        if np.median(rarity) < 0:
            raise InputError(
                f"Under one event is expected in a period of {length:g}, so its level is below the "
                f"threshold. Ask for periods above {1 / np.median(rates):.3g}."
            )
        rarity = rarity.clip(0)
        low, high = (marks.level(rarity, s, shapes) for s in (log_scales.min(0), log_scales.max(0)))
        for _ in range(30 if (high > low).any() else 0):
            middle = (low + high) / 2
            scaled = (middle - marks.threshold) * np.exp(-log_scales)
            with np.errstate(divide="ignore", invalid="ignore"):
                logs = np.where(shapes, np.log1p((shapes * scaled).clip(-1)) / shapes, scaled)
            common = np.exp(rarity - logs).mean(axis=0) > 1
            low, high = np.where(common, middle, low), np.where(common, high, middle)
        rows[length] = _row((low + high) / 2)
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="period"), _COLUMNS)


def gev(posterior: Posterior, draws: Draws, block: Any, time: Any) -> pd.DataFrame:
    marks, rates, log_scales, shapes = _tails(posterior, draws, time)
    if np.ptp(log_scales, axis=0).max() > 1e-9:
        remedy = "Give a time, or use" if time is None else "Use"
        raise InputError(
            f"The marks' scale varies, so no one GEV law holds. {remedy} return_levels()."
        )
    rarity = _rarity(rates, block, posterior.problem.spec.window, "block")[1]
    values = (
        marks.level(rarity, log_scales[0], shapes),
        np.exp(log_scales[0] + shapes * rarity),
        shapes,
    )
    index = pd.Index(["location", "scale", "shape"], name="parameter")
    return pd.DataFrame(map(_row, values), index, _COLUMNS)
