"""The names of a window's units, and its times in words."""

import math

from lgcp_spde._util.rounding import to_place
from lgcp_spde._util.times.dates import UNITS
from lgcp_spde.geometry.projections.projection import unit_of
from lgcp_spde.geometry.window import Window

_DAY = 86_400
_CENTURIES = 7e9  # seconds from 1970, within which every library has dates


def length_name(window: Window) -> str:
    """Empty if it is not known."""
    if window.units and window.units[0]:
        return str(window.units[0])
    return unit_of(window.crs) if window.crs else ""


def has_dates(window: Window) -> bool:
    near = max(map(abs, window.period)) * UNITS[window.time_unit] < _CENTURIES
    return (window.dated or window.calendar) and near


def time_name(window: Window) -> str:
    """Empty if it is not known."""
    if window.dated or window.calendar:
        return window.time_unit
    return str(window.units[1]) if window.units else ""


def rate_unit(window: Window) -> str:
    """What a rate is per.

    >>> rate_unit(Window([(0, 0), (900, 0), (0, 900)], (0, 1), units=("km", "days")))
    'km² per day'
    """
    length = length_name(window)
    parts = [f"{length}²" if length else "unit area"] * window.spatial
    return " per ".join(parts + [one_time(window)] * bool(window.time))


def one_time(window: Window) -> str:
    name = time_name(window)
    return name[:-1] if name in UNITS else name or "unit time"


def time_in_words(window: Window, time: float) -> str:
    """A date, or a number to about a hundredth of the period.

    >>> time_in_words(Window(None, (0, 80)), 10.0176)
    '10.0'
    >>> time_in_words(Window(None, ("2009-01-01", "2016-01-01")), 15775.7)
    '2013-03-11'
    """
    if not has_dates(window):
        place = math.floor(math.log10(window.duration)) - 2
        return to_place(time, min(place, 0) if window.duration < 1e6 else place).replace(",", "")
    seconds = window.duration * UNITS[window.time_unit]
    clock = " %H:%M:%S" if seconds < _DAY / 4 else " %H:%M" if seconds < 30 * _DAY else ""
    return str(window.to_dates([time])[0].round("s").strftime("%Y-%m-%d" + clock))
