"""Times that are known only roughly: to an interval, an error or a grid."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.times.dates import in_unit, is_dated, to_dates
from lgcp_spde._util.validation import choice, listing
from lgcp_spde.geometry.columns import as_table, column
from lgcp_spde.geometry.window import as_duration

#: Where in its interval a rounded time may be, as a share of the step.
ANCHORS = {"middle": 0.5, "start": 0.0, "end": 1.0}
#: The columns that state what is known of a time.
DOUBTS = "t_low", "t_high", "t_error"
#: The least share of the kernel that must survive the errors in time for them to resolve it.
RESOLVED = 0.75
_MOST_VALUES = 0.5  # per event, on a grid


class TimeErrors(NamedTuple):
    """What uncertain times and places did to a fit of a history.

    surviving: the share of the kernel's strength that the errors leave.
    guided: the share of the draws that the kernel guided.
    """

    surviving: float
    guided: float


def stated_times(table: pd.DataFrame) -> Floats | None:
    """Rows of (t, low, high, sd), or None if every time is exact. An empty cell adds no doubt."""
    if ("t_low" in table) != ("t_high" in table):
        raise InputError("An interval needs both columns, t_low and t_high. Add the other one.")
    times = column(table, "t")
    low, high, sd = (
        column(table, name, gaps=True) if name in table else np.full(len(times), np.nan)
        for name in DOUBTS
    )
    slack = 1e-9 * np.abs(high - low)
    for fault, bad in (
        ("Only one of t_low and t_high is given", np.isnan(low) != np.isnan(high)),
        ("t_low is above t_high", low > high),
        ("t is not between t_low and t_high", (times < low - slack) | (times > high + slack)),
        ("t_error is negative", sd < 0),
    ):
        if bad.any():
            raise InputError(
                f"{fault} in {bad.sum()} row(s): {listing(table.index[bad])}. Correct them. For "
                "ages, t_low is minus the upper bound."
            )
    stated = np.column_stack([times, np.fmin(low, times), np.fmax(high, times), np.nan_to_num(sd)])
    return stated if (stated[:, 2] > stated[:, 1]).any() or stated[:, 3].any() else None


def propose(stated: Floats, period: tuple[float, float], rng: np.random.Generator) -> Floats:
    """Times in the period, given nothing but each event's own interval and error."""
    low, high = stated[:, 1:3].clip(*period).T
    times = low + (high - low) * rng.random(len(low))
    vague = stated[:, 3] > 0
    sds = stated[vague, 3]
    first, last = (ndtr((end - times[vague]) / sds) for end in period)
    times[vague] += sds * ndtri(first + (last - first) * rng.random(len(sds))).clip(-8, 8)
    return times.clip(*period)


def on_grid(values: Floats) -> bool:
    return 1 < len(np.unique(values)) <= _MOST_VALUES * len(values)


def grid_step(values: Floats) -> float | None:
    """The step of an even grid through the values, on which some places may be empty.

    >>> grid_step(np.array([0.1, 0.2, 0.3, 0.6])), grid_step(np.array([1.0, 2.0, 3.5]))
    (0.1, None)
    """
    gaps = np.diff(np.unique(values))
    steps = gaps / gaps.min()
    if np.abs(steps - steps.round()).max() > 0.1 or np.median(steps) > 2.5:
        return None
    return float(f"{gaps.sum() / steps.round().sum():.12g}")


def grid_bins(values: Floats) -> tuple[Floats, Floats]:
    """Each value's bin: half a step either way, or on an uneven grid, half way to the next value.

    >>> grid_bins(np.array([1.0, 2.0, 3.5]))
    (array([0.5 , 1.5 , 2.75]), array([1.5 , 2.75, 4.25]))
    """
    if step := grid_step(values):
        return values - step / 2, values + step / 2
    grid, places = np.unique(values, return_inverse=True)
    padded = np.pad(grid, 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return edges[places], edges[places + 1]


def bin_times(events: Any, width: Any = None, *, anchor: str | None = None) -> pd.DataFrame:
    """Give each rounded time its bin, as columns. A fit finds evenly rounded times by itself.

    Args:
        events: A table with a column t.
        width: That of the bins. Without it, the grid is read from the times.
        anchor: Where in its bin a time is: "start", "middle" or "end". By default it is the
            middle, or for dates, which are cut short and not rounded, the start.

    Returns:
        A copy of the events, with each one's bin as t_low and t_high.

    Examples:
        >>> ls.bin_times({"t": [10, 10, 20, 20, 40, 40]}).iloc[-1].tolist()
        [40.0, 35.0, 45.0]
    """
    table = as_table(events, ["t"], "events").copy()
    attrs = dict(getattr(events, "attrs", {}))
    if "t_low" in table or "t_high" in table:
        raise InputError("The events already have intervals. Remove t_low and t_high to bin them.")
    stamps = table["t"] if list(table).count("t") == 1 and is_dated(table["t"]) else None
    unit = attrs.get("time_unit", "days")
    times = column(table if stamps is None else table.assign(t=in_unit(stamps, unit, "t")), "t")
    anchor = anchor or ("start" if stamps is not None or "time_origin" in attrs else "middle")
    choice("anchor", anchor, tuple(ANCHORS))
    if width is not None:
        width = as_duration(width, unit, "width")
        low = times - width * ANCHORS[anchor]
        high = low + width
    elif not on_grid(times):
        raise InputError(
            f"{len(times):,} events with {len(np.unique(times)):,} distinct time(s) show no grid. "
            "If the times are rounded, give the bins' width."
        )
    else:
        low, high = grid_bins(times)
        if anchor == "start":
            low = times
            high = 2 * high - times
        elif anchor == "end":
            low = 2 * low - times
            high = times
    if stamps is not None:
        low = to_dates(low, unit)
        high = to_dates(high, unit)
    table = table.assign(t_low=low, t_high=high)
    table.attrs = attrs
    return table
