"""What a user says of how the events were recorded, and what a fit took them to be."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import choice, non_negative
from lgcp_spde.data.times import ANCHORS
from lgcp_spde.geometry.window import as_duration


@dataclass(frozen=True, kw_only=True)
class Recording:
    """How the events were recorded. Whatever is left out is read from the events themselves.

    Args:
        time_step: The step to which the times were rounded, as a number or a duration such as
            "7D". 0 says that they are exact.
        time_anchor: Where in its interval a rounded time is: the "start", "middle" or "end".
        cell: The side of the square about each place in which the event lay, in the window's
            unit of length. 0 says that the places are exact.
        duplicates: "drop" counts an event that is listed twice once, and "keep" counts every row.

    Examples:
        >>> exact = ls.Recording(time_step=0, cell=0, duplicates="keep")
        >>> weekly = ls.Model(window, recording=ls.Recording(time_step=7, time_anchor="start"))
    """

    time_step: Any = None
    time_anchor: str | None = None
    cell: float | None = None
    duplicates: str = "drop"

    def __post_init__(self) -> None:
        if np.ndim(self.time_step):
            raise InputError("time_step is one number. For uneven bins, give t_low and t_high.")
        if self.time_step not in (None, 0):
            as_duration(self.time_step, "days", "time_step")
        if self.time_anchor is not None:
            choice("time_anchor", self.time_anchor, tuple(ANCHORS))
        if self.cell is not None:
            non_negative("cell", self.cell)
        choice("duplicates", self.duplicates, ("drop", "keep"))


@dataclass(frozen=True)
class Reading:
    """What a fit took its events to be.

    words: that, in a line.
    recording: how to read further events of the same catalogue.
    cell: the side of a typical cell, below which no field is refined. It is 0 for exact places.
    narrowest: the least width of a history that such cells can show.
    """

    words: str = ""
    recording: Recording = Recording(time_step=0, cell=0, duplicates="keep")
    cell: float = 0.0
    narrowest: float = 0.0
