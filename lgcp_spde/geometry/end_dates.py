"""Whether the end of a row's period is an instant, or the last day or year that it includes."""

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.times.dates import UNITS, to_dates


def closing_step(starts: Floats, ends: Floats, unit: str, dated: bool) -> float:
    """What to add to the ends of counted periods: a day, or 1 for whole numbers, or nothing.

    Periods that abut end at instants. Those that stop one step short of the next include their
    last, as do those that end where they start. Where no period follows another, dates include
    their last day if that completes whole weeks or months.
    """
    step = UNITS["days"] / UNITS[unit] if dated else 1.0
    periods = np.unique(np.column_stack([starts, ends]) / step, axis=0).round(6)
    first, last = periods.T
    whole = (periods % 1 == 0).all()
    if not len(periods) or not (dated or whole):
        return 0.0
    if whole and (first == last).any():
        return step
    abutting, short = (np.isin((last + k).round(6), first).sum() for k in (0, 1))
    if abutting or short:
        return step * bool(short > abutting)
    if not (dated and whole):
        return 0.0
    monthly = [to_dates(first, "days").day == to_dates(last + k, "days").day for k in (0, 1)]
    weekly = (last + 1 - first) % 7 == 0
    return step * bool((monthly[1] | (weekly & ~monthly[0])).all())


def through_last_days(starts: Floats, ends: Floats, unit: str) -> Floats:
    """The ends of follow-up that were given as dates, with each bare date's day included.

    Rows that mostly begin where another ends are pieces of longer spells, and stay as they are.
    """
    day = UNITS["days"] / UNITS[unit]
    first, last = (starts / day).round(6), (ends / day).round(6)
    if (last[np.isfinite(last)] % 1).any():
        return ends
    abutting, short = (np.isin(last + k, first).mean() for k in (0, 1))
    pieces = abutting > max(2 * short, 1 / 3) and (first < last).all()
    return ends if pieces else ends + day
