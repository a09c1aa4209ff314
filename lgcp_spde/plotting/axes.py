"""Units and dates on a panel's axes."""

from typing import Any

from lgcp_spde.geometry.units import has_dates, length_name, time_in_words, time_name
from lgcp_spde.geometry.window import Window
from lgcp_spde.plotting.maps import Panel

_LENGTHS = "x", "y", "distance", "distance from the event"
_TIMES = "t", "time since the event", "history.recovery"


def with_units(panel: Panel, window: Window, ax: Any) -> None:
    panel(ax)
    units = dict.fromkeys(_LENGTHS, length_name(window)) | dict.fromkeys(_TIMES, time_name(window))
    if ax.get_xlabel() == "t" and has_dates(window):
        _show_dates(ax, window)
    for axis in ax.xaxis, ax.yaxis:
        if unit := units.get(label := axis.get_label_text()):
            axis.set_label_text(f"{label} ({unit})", parse_math=False)


def _show_dates(ax: Any, window: Window) -> None:
    from matplotlib import dates

    ax.set_xlabel("date")
    if window.time_unit == "days" and dates.get_epoch().startswith("1970-01-01"):
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.locator_params(axis="x", nbins=3)
        ax.xaxis.set_major_formatter(lambda time, _: time_in_words(window, time))
