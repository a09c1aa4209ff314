"""The log score of events, or of counts, that come after the fitted ones.

    log p(data in the period | all earlier data), at the estimates

By the chain rule that is the log likelihood up to the period's end less that up to its start. So
the field learns from each event as the history does, and neither sees a later one.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde.core.draws import Scorer
from lgcp_spde.core.marking import Marking
from lgcp_spde.core.parts.part import Part
from lgcp_spde.data.catalogue import Catalogue, past_of
from lgcp_spde.data.times import DOUBTS, stated_times
from lgcp_spde.geometry.columns import as_table, coordinates, for_user
from lgcp_spde.geometry.window import Window, altered, as_period, join_gaps
from lgcp_spde.recording.events import as_recorded, for_places
from lgcp_spde.simulation.embedding import as_events

NEEDS_TIMES = "A held-out score needs a model with times, so that events are later."
Span = tuple[float, float]


class LaterEvents:
    #: Whether a row at the very start of a period belongs to it, and not to the time before.
    holds_start = False

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer
        self._part = scorer.part
        self._window: Window = scorer.part.window
        self._slack = 1e-9 * self._window.duration

    def score(self, given: Any, time: Any, outside: str) -> pd.DataFrame:
        part = self._part
        if part.name:
            raise InputError("In a joint fit, score events with cross_validate(by='time').")
        if not self._window.time:
            raise InputError(NEEDS_TIMES)
        table = self._as_recorded(as_table(given, ["x", "y", "t"], "events", self._window))
        times = coordinates(table, True)[1] + self._slack * self.holds_start
        first, last = self._window.period
        start, end = self._period(table, times, time)
        join = min(start, last)
        # With no events given between the two periods, nobody was watching.
        watched = start <= last or ((times > last) & (times <= start)).any()
        # Uncertain times are drawn within the stretch in which they are stated.
        stretches = [(join, start)] * bool(watched and join < start) + [(start, end)]
        later = [
            part.during(a, b).read(table[(times > a) & (times <= b)], outside) for a, b in stretches
        ]
        if not (count := len(scored := later[-1])):
            raise InputError(f"There are no events to score between {start:.7g} and {end:.7g}.")
        rows = self._rows_until(join, later)
        if part.field and start > first:
            gaps = [] if watched else [(last, start)]
            total = self._log_likelihood(rows, (first, end), count, gaps)
            total -= self._log_likelihood(rows, (first, start if watched else last), count, gaps)
        else:
            total = self._log_likelihood(rows, (start, end), count)
        of_marks = part.marks.log_density(self._scorer.values, scored, scored.places, scored.times)
        total += of_marks.sum()
        row = {"start": start, "end": end, "events": count, "score": total / count, "total": total}
        table = pd.DataFrame([row])
        return table.assign(mark_score=of_marks.mean()) if part.marks else table

    def block_totals(self, events: pd.DataFrame, edges: Floats) -> Floats:
        """The log score of the `events` between each two `edges`, from the window's end on."""
        first, last = self._window.period
        later = self._part.during(last, edges[-1]).read(events[events["t"] > last], "history")
        rows = self._rows_until(last, [later])
        return np.diff([self._log_likelihood(rows, (first, end), len(later)) for end in edges])

    def _as_recorded(self, events: pd.DataFrame) -> pd.DataFrame:
        """Later events are read as the fitted ones were."""
        recording = self._scorer.catalogue.reading.recording
        if events.columns.isin(DOUBTS).any():
            recording = replace(recording, time_step=0)
        first, last = self._window.period
        latest = coordinates(events, True)[1].max(initial=last)
        window = altered(self._window, time=(first, latest + self._window.duration))
        events = events.copy(deep=False)
        events.attrs = {"crs": window.crs, "time_unit": window.time_unit}
        marks = next(iter(self._part.marks.columns), None)
        return as_recorded(events, window, recording, for_places(None), marks).table

    def _period(self, table: pd.DataFrame, times: Floats, time: Any) -> Span:
        first, last = self._window.period
        if time is None:
            if not (times > last).any():
                raise InputError(
                    f"No events come after the window's end, {last:.7g}. Give later ones."
                )
            time = last, self._last_time(table, times)
        start, end = as_period(time, self._window.time_unit)
        if start < first:
            raise InputError(f"time must start at or after the window's start, {first:.7g}.")
        self._check_period(start, end)
        if start < last - self._slack:
            warnings.warn(
                f"The period starts before the fitted one ends, at {last:.7g}. The estimates have "
                "seen any events that the two share, so the score flatters the model.",
                DataWarning,
                stacklevel=6,
            )
        if end > last:
            self._part.warn_if_extrapolated(self._part.during(first, end))
        return start, end

    def _last_time(self, table: pd.DataFrame, times: Floats) -> float:
        stated = stated_times(table)
        return float(times.max() if stated is None else stated[:, 2].max())

    def _check_period(self, start: float, end: float) -> None:
        """Events can be scored over any period."""

    def _rows_until(self, time: float, later: list[Catalogue]) -> Floats:
        """The fitted data up to that time, and then the `later`."""
        fitted = self._rows(self._scorer.catalogue)
        return np.concatenate([fitted[fitted[:, 2] <= time], *map(self._rows, later)])

    def _rows(self, catalogue: Catalogue) -> Floats:
        """x, y and t, with any size."""
        return np.column_stack(catalogue.past)

    def _catalogue(self, part: Part, rows: Floats) -> Catalogue:
        """From the `_rows`, for the period of that `part`."""
        start = part.window.period[0]
        if start > self._window.period[0]:
            rows[rows[:, 2] == start, 2] -= 1e-11 * part.window.duration
        return part.read(for_reading(as_events(part, rows), part.window), "history")

    def _log_likelihood(
        self, rows: Floats, span: Span, scored: int, gaps: Sequence[Span] = ()
    ) -> float:
        """Of the data in `span`, less any `gaps`. Its error is under 0.001 for each event that is
        `scored`. The mean is held at the fitted one, by making it the offset."""
        part = replace(self._part.during(*span), marks=Marking())
        part = replace(
            part, window=altered(part.window, gaps=join_gaps([*part.window.gaps, *gaps]))
        )
        mean = self._part.mean
        intercept = self._scorer.coefficients[0] if mean.constant else 0.0
        if not mean.constant:
            part = replace(part, mean=mean.held_at(self._scorer.coefficients, part.window))
        catalogue = self._catalogue(part, rows[rows[:, 2] <= span[1]])
        values = {**self._scorer.values, "Intercept": intercept}
        return self._scorer.log_likelihood(part, catalogue, values, 0.1 + 1e-3 * scored)


class LaterCounts(LaterEvents):
    holds_start = True

    def _as_recorded(self, events: pd.DataFrame) -> pd.DataFrame:
        return events

    def _edges_until(self, end: float) -> Floats:
        longer = self._part.during(self._window.period[0], end)
        return np.asarray(longer.observation.bins.edges(longer.window))

    def _last_time(self, table: pd.DataFrame, times: Floats) -> float:
        edges = self._edges_until(times.max() + 1e3 * self._slack)
        return float(edges[np.searchsorted(edges, times.max())])

    def _check_period(self, start: float, end: float) -> None:
        last = self._window.period[1]
        misses = np.abs(self._edges_until(max(end, last))[:, None] - [min(start, last), start, end])
        if misses.min(axis=0).max() > self._slack:
            raise InputError("The window must end, and time begin and end, at the edge of a bin.")

    def _rows(self, catalogue: Catalogue) -> Floats:
        assert catalogue.counts is not None and catalogue.volumes is not None
        return np.column_stack([*catalogue.past, catalogue.counts, catalogue.volumes])

    def _catalogue(self, part: Part, rows: Floats) -> Catalogue:
        places, times, counts, volumes = past_of(rows[rows[:, 2] > part.window.period[0]])
        labels = pd.RangeIndex(len(times))
        return Catalogue(places, times, labels, rows[:0], counts=counts, volumes=volumes)


def for_reading(events: pd.DataFrame, window: Window) -> pd.DataFrame:
    """A table in the window's own coordinates, as a user would give it."""
    events.attrs["crs"] = window.crs
    return events if window.spatial else for_user(events, window)
