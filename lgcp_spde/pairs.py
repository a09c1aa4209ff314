"""Tests for interaction between events that need no model of the hidden cause."""

import warnings
from typing import Any

import pandas as pd

from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.validation import Seed, choice, generator
from lgcp_spde.assembly.build import assemble
from lgcp_spde.data.recording import Recording
from lgcp_spde.data.ties import broken_time_share
from lgcp_spde.evidence.neighbours import Neighbours
from lgcp_spde.evidence.table import PairEvidence
from lgcp_spde.geometry.columns import as_table, column
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import Rotation, frames_for
from lgcp_spde.mean.variables import FormulaScope
from lgcp_spde.observations.events import Events
from lgcp_spde.recording.events import as_recorded, for_places


def pair_tests(
    events: Any,
    window: Window,
    mark: str | None = None,
    *,
    rotation: Rotation | None = None,
    outside: str = "error",
    recording: Recording | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Look for interaction between events, with no mesh and no fit.

    Args:
        events: A table of x, y and t.
        window: Where and when they could have been recorded.
        mark: A column of sizes, such as magnitudes. Only their order matters.
        rotation: With it, distances are as they were midway between a pair's times.
        outside: "error" or "drop", for events outside the window.
        recording: As for `Model`.
        seed: For the random signs, and any uncertain times. None gives the same result every time.

    Returns:
        The rows cox_bound, time_arrow and mark_arrow, each with its `p_value` and `finding`.

    Examples:
        >>> ls.pair_tests(events, window).index[0]
        'cox_bound'
    """
    if not isinstance(window, Window):
        raise InputError("pair_tests needs the events, and then a Window.")
    if window.time is None:
        raise InputError("The pair tests need a period: give Window(..., time=(start, end)).")
    if window.first_event:
        raise InputError("A sequence that ends at its first event has no pairs to test.")
    if rotation is not None and not (isinstance(rotation, Rotation) and window.spatial):
        raise InputError("rotation must be Rotation(radius, speed), on a window with an outline.")
    if not isinstance(mark, str | None):
        raise InputError("mark must be the name of a column of the events.")
    choice("outside", outside, ("error", "drop"))
    rng = generator(0 if seed is None else seed)
    if isinstance(events, pd.DataFrame) and not events.index.is_unique:
        events = events.reset_index(drop=True)
    if not isinstance(recording, Recording | None):
        raise InputError(f"recording must be Recording(...) or None, not {recording!r}.")
    events, window, _ = as_recorded(events, window, recording or Recording(), for_places(seed))
    part = assemble(FormulaScope(window), "1", None, (), None, None, Events())
    catalogue = part.read(events, outside, rng)
    if not len(catalogue):
        raise InputError("There are no events in the window, so there is nothing to test.")
    if (moved := broken_time_share(catalogue, window)) > 0:
        warnings.warn(
            f"{moved:.0%} of events follow another at once, as if tied times had been moved apart. "
            "That can break the Cox bound. Restore the times as they were recorded.",
            DataWarning,
            stacklevel=2,
        )
    marks = None
    if mark is not None:
        marks = column(as_table(events, [], "events").loc[catalogue.rows], mark)
    frames = frames_for(rotation, catalogue.places, window.duration) if rotation else None
    neighbours = Neighbours(window, catalogue.places, catalogue.times, frames)
    return PairEvidence.of(neighbours, marks, rng).table(rng)
