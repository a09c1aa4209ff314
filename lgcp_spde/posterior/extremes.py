"""The largest marks: return levels, and the GEV law of a block's maximum."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats, group_sums
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.times.dates import in_unit
from lgcp_spde._util.validation import number
from lgcp_spde.core.draws import Draws
from lgcp_spde.core.parts.part import Part
from lgcp_spde.data.marks import SHAPE, Marks
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.window import Window, as_duration
from lgcp_spde.posterior.summary import describe
from lgcp_spde.posterior.views import PartPosterior
from lgcp_spde.predictive.terms import terms_at
from lgcp_spde.predictive.totals import totals

# Shares of the events, counted from the largest scale. A rare zone there can set the whole tail.
_STRATA = np.unique([*np.geomspace(1e-8, 1, 400), *np.linspace(0, 1, 200), 1 - 1e-8])


class _Tails(NamedTuple):
    """For each draw: the events per unit time, the log scale at points that stand for `shares` of
    them, and the shape."""

    marks: Marks
    rates: Floats
    log_scales: Floats
    shares: Floats
    shapes: Floats


def _tails(posterior: PartPosterior, draws: Draws, time: Any) -> _Tails:
    part = posterior.part
    catalogue = posterior.catalogue
    window = part.window
    integrand = posterior.integrand
    marks, mean = part.marks.tail()
    if not window.time:
        raise InputError("This needs a window with a period: Window(..., time=(start, end)).")
    counts = totals(draws, integrand, window)
    rates = counts / window.watched(np.array(window.period), np.array([window.period])).sum()
    places = catalogue.places
    times = catalogue.times
    masses: Floats = np.ones(len(catalogue))
    if time is not None:
        time = number("time", in_unit(time, window.time_unit, "time"))
        # A burst at that moment would not last, so the history counts by its average.
        calm = draws.without_history()
        places = integrand.rule.cells.points
        masses, total = _at_time(part, calm, integrand.rule.cells, time)
        rates = total * counts / totals(calm, integrand, window)
        times = np.full(len(places), time)
    coefficients = np.array([draws.values[f"marks.{term}"] for term in mean.names])
    design = mean.design(places, times)
    order = np.argsort(-design @ coefficients.mean(axis=1))
    middles = (_STRATA[1:] + _STRATA[:-1]) / 2 * masses.sum()
    picks, strata = np.unique(
        order[np.searchsorted(masses[order].cumsum(), middles)], return_inverse=True
    )
    shares = group_sums(strata, np.diff(_STRATA))
    shapes = draws.values.get(SHAPE, 0 * rates)
    return _Tails(marks, rates, design[picks] @ coefficients, shares, shapes)


def _at_time(part: Part, draws: Draws, cells: Cells, time: float) -> tuple[Floats, Floats]:
    """The mean rate of events at each of the cells' points, and each draw's total."""
    start, end = part.window.period
    if not start <= time <= end:
        raise InputError(f"time must lie in the window's period, {start, end}, not {time:g}.")
    chunks = terms_at(part, draws, cells.points, np.full(len(cells.points), time))
    rates = np.vstack([parts["intensity"] for parts, *_ in chunks])
    rates *= np.repeat(cells.areas / cells.each, cells.each)[:, None]
    if cells.spans is not None:
        entry, leaving = cells.spans.T
        rates[(time < entry) | ((time >= leaving) & (leaving < end))] = 0
    if not rates.any():
        raise InputError(
            f"No event can occur at time {time:g}: nothing is followed then, or the offset is "
            "-inf. Choose another time."
        )
    return rates.mean(axis=1), rates.sum(axis=0)


def _rarity(rates: Floats, period: Any, window: Window, name: str) -> tuple[float, Floats]:
    length = as_duration(period, window.time_unit, name)
    if np.median(rates) * length < 1:
        unit = f" {window.time_unit}" * window.dated
        raise InputError(
            f"Under one event is expected in {length:g}{unit}, so the level would be below the "
            f"threshold. {name} must be above {1 / np.median(rates):.3g}{unit}."
        )
    return length, np.log(rates * length + 1e-300)


def return_levels(posterior: PartPosterior, draws: Draws, periods: Any, time: Any) -> pd.DataFrame:
    marks, rates, log_scales, shares, shapes = _tails(posterior, draws, time)
    rows = {}
    for period in list(periods) if np.ndim(periods) else [periods]:
        length, rarity = _rarity(rates, period, posterior.part.window, "Each period")
        rarity = rarity.clip(0)
        low, high = (marks.level(rarity, s, shapes) for s in (log_scales.min(0), log_scales.max(0)))
        for _ in range(30 if (high > low).any() else 0):
            middle = (low + high) / 2
            scaled = (middle - marks.threshold) * np.exp(-log_scales)
            with np.errstate(divide="ignore", invalid="ignore"):
                logs = np.where(shapes, np.log1p((shapes * scaled).clip(-1)) / shapes, scaled)
            common = shares @ np.exp(rarity - logs) > 1
            low = np.where(common, middle, low)
            high = np.where(common, high, middle)
        rows[length] = describe((low + high) / 2)
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="period"))


def gev(posterior: PartPosterior, draws: Draws, block: Any, time: Any) -> pd.DataFrame:
    marks, rates, log_scales, _, shapes = _tails(posterior, draws, time)
    if np.ptp(log_scales, axis=0).max() > 1e-9:
        remedy = "Give a time, or use" if time is None else "Use"
        raise InputError(
            f"The marks' scale varies, so no one GEV law holds. {remedy} return_levels()."
        )
    rarity = _rarity(rates, block, posterior.part.window, "block")[1]
    values = (
        marks.level(rarity, log_scales[0], shapes),
        np.exp(log_scales[0] + shapes * rarity),
        shapes,
    )
    index = pd.Index(["location", "scale", "shape"], name="parameter")
    return pd.DataFrame(map(describe, values), index)
