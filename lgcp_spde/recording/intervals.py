"""The interval that each date, or each rounded time, stands for."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.lattices import ValueGrid, lattice_of
from lgcp_spde._util.times.dates import UNITS, in_unit, to_dates
from lgcp_spde.data.recording import Recording
from lgcp_spde.data.ties import instant_of
from lgcp_spde.data.times import ANCHORS, grid_bins, on_grid
from lgcp_spde.geometry.window import as_duration

#: In log likelihood. With less, the usual anchor stands, and costs only half a step at the ends.
CLEARLY_BETTER = 2.0
_NAMES = {1: "second", 60: "minute", 3600: "hour", 86_400: "day", 604_800: "week"}


class Intervals(NamedTuple):
    """Each time's `low` and `high` end, which are equal if it is exact.

    words: a clause that says so.
    step, anchor: those of all the intervals, or None if they differ.
    end: that of the period, which takes in any interval that begins at its given end.
    """

    low: Floats
    high: Floats
    words: str
    step: float | None = None
    anchor: str | None = None
    end: float | None = None


def intervals_of(
    times: Floats,
    recording: Recording,
    unit: str,
    dated: bool,
    period: tuple[float, float] | None = None,
) -> Intervals | None:
    """None if the times are exact. If they are `dated`, they count `unit`s since 1970.

    >>> intervals_of(np.repeat([0.0, 1, 2], 9), Recording(), "days", False, (0, 3)).anchor
    'start'
    """
    if recording.time_step == 0:
        return None
    if recording.time_step is not None:
        step = as_duration(recording.time_step, unit, "time_step")
        lattice = ValueGrid(step, np.ones(len(times), bool))
        return _on_lattice(times, lattice, recording.time_anchor, unit, dated, period)
    restored = _with_ties_restored(times)
    if dated and (months := _of_calendar(restored, unit)):
        return months
    found = _rounding(restored, unit, dated)
    if found:
        restored = np.where(found.rounded, restored, times)
        return _on_lattice(restored, found, recording.time_anchor, unit, dated, period)
    if on_grid(restored):
        low, high = grid_bins(restored)
        count = len(np.unique(restored))
        words = f"the times take {count:,} values, and each reaches half way to the next"
        return Intervals(low, high, words)
    return None


def _with_ties_restored(times: Floats) -> Floats:
    """Ties that someone moved apart by an instant go back to the first of them."""
    distinct, rows = np.unique(times, return_inverse=True)
    gaps = np.diff(distinct)
    firsts = np.append(True, gaps > instant_of(gaps, len(times)))
    return distinct[firsts][np.cumsum(firsts) - 1][rows]


def _rounding(times: Floats, unit: str, dated: bool) -> ValueGrid | None:
    """Evenly spaced numbers that never repeat may be exact, but a date is not."""
    tied = len(np.unique(times)) < len(times)
    lattice = lattice_of(times) if tied else None
    day = UNITS["days"] / UNITS[unit]
    if not dated or (lattice and lattice.step >= 0.9 * day):
        return lattice
    days = times / day
    at_midnight = np.abs(days - days.round()) < 1e-7
    chance = lattice.step / day if lattice else 1 / 1440  # clocks are mostly read to the minute
    # Midnight is what a missing time of day becomes.
    if at_midnight.all() or at_midnight.sum() >= 5 * max(chance * len(times), 1):
        return ValueGrid(day, at_midnight)
    return lattice


def _of_calendar(times: Floats, unit: str) -> Intervals | None:
    """Dates that all fall on one day of the month stand for months, or for years."""
    distinct, rows = np.unique(times, return_inverse=True)
    if len(distinct) < 3 or np.diff(distinct).min() * UNITS[unit] < 27 * UNITS["days"]:
        return None
    dates = pd.DatetimeIndex(to_dates(distinct, unit)).tz_localize(None).round("D")
    if dates.day.nunique() > 1 and not dates.is_month_end.all():
        return None
    name = "month" if dates.month.nunique() > 1 else "year"
    periods = dates.to_period(name[0].upper())
    low, high = (np.asarray(in_unit(k.start_time, unit, "t"))[rows] for k in (periods, periods + 1))
    return Intervals(low, high, f"each date stands for its {name}")


def _on_lattice(
    times: Floats,
    lattice: ValueGrid,
    anchor: str | None,
    unit: str,
    dated: bool,
    period: tuple[float, float] | None,
) -> Intervals:
    step, rounded = lattice
    at_noon = np.allclose(times[rounded] * UNITS[unit] / UNITS["days"] % 1, 0.5)
    if anchor is None and dated and not at_noon:
        anchor = "start"
    end = None
    if period:
        anchor, end = _best_tiling(times[rounded], step, period, anchor)
    anchor = anchor or "middle"
    low = times - rounded * step * ANCHORS[anchor]
    name = _NAMES.get(round(step * UNITS[unit])) if dated else None
    span = f"its {name}" if name else f"an interval of {step:.4g}, of which it is the {anchor}"
    if rounded.all():
        return Intervals(low, low + step, f"each time stands for {span}", step, anchor, end)
    words = f"{rounded.sum():,} of the times are rounded, and each of those stands for {span}"
    return Intervals(low, low + rounded * step, words, None, anchor, end)


def _best_tiling(
    times: Floats, step: float, period: tuple[float, float], anchor: str | None
) -> tuple[str, float]:
    """The anchor, unless it is given, and the period's end under which the times are likeliest.

    At an even rate, a time's likelihood is its interval's length in the period, over the period's
    length. So the values 0 to 9 begin their intervals in a period from 0 to 10, and 1 to 10 end
    them. Where the times go on past the period, an interval may lie outside it.
    """
    start, end = period
    slack = 1e-6 * step
    goes_back = times.min() < start - slack
    goes_on = times.max() > end + slack
    inside = times[(times >= start - slack) & (times <= end + slack)]

    def log_likelihood(option: tuple[str, float]) -> float:
        low = inside - step * ANCHORS[option[0]]
        high = low + step
        excused = (goes_back & (high < start + slack)) | (goes_on & (low > end - slack))
        shares = (np.minimum(high, option[1]) - np.maximum(low, start))[~excused] / step
        stretch = (option[1] - start) / (end - start)
        return float(np.log(shares.clip(1e-12)).sum() - len(inside) * np.log(stretch))

    options = [(name, end) for name in ([anchor] if anchor else ["middle", "start", "end"])]
    if anchor in (None, "start") and abs(times.max() - end) < slack:
        options.append(("start", end + step))
    best = max(options, key=log_likelihood)
    clear = log_likelihood(best) > log_likelihood(options[0]) + CLEARLY_BETTER
    return best if clear else options[0]


def end_with_its_day(times: Floats, end: float, unit: str) -> float:
    """A period that ends on a date includes that day, if events fall on it and the catalogue or the
    month ends with it. Otherwise the date is where a longer catalogue was cut in two.

    >>> end_with_its_day(np.array([3.5, 9.2]), 9.0, "days")
    10.0
    """
    day = UNITS["days"] / UNITS[unit]
    days = end / day
    if abs(days - round(days)) > 1e-7 or not ((times >= end) & (times < end + day)).any():
        return end
    ends_month = pd.DatetimeIndex(to_dates([end], unit)).round("D").is_month_end[0]
    return end + day if ends_month or times.max() < end + day else end
