"""A user's table of events, checked against a window and put in time order."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.dates import is_dated
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import choice, listing
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.times import propose, stated_times
from lgcp_spde.geometry.columns import as_table, column, coordinates
from lgcp_spde.geometry.window import describe_extent
from lgcp_spde.history.kernel import Past, past_of
from lgcp_spde.observations.binning import read_bins

_LARGEST_MARK = 50


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The modelled events, and in `past` the places and times of all that act as history.

    If any time is uncertain, `times` is one draw of them, and `stated` has what is known: see
    `stated_times`. `others` holds the rows (x, y, t) of the past that are not modelled, with any
    size. `sizes` are the marks that scale the history, and `marks` those that are modelled.
    With `counts`, each row is the middle of a bin, which has one of the `volumes`.
    """

    places: Floats
    times: Floats
    rows: pd.Index
    others: Floats
    stated: Floats = None
    sizes: Floats = None
    marks: Floats = None
    counts: Floats = None
    volumes: Floats = None

    @cached_property
    def past(self) -> Past:
        own = (self.places, self.times) + (() if self.sizes is None else (self.sizes,))
        if not len(self.others):
            return own
        rows = np.vstack([np.column_stack(own), self.others])
        return tuple(part.copy() for part in past_of(rows[np.argsort(rows[:, 2], kind="stable")]))

    @cached_property
    def recorded(self) -> Floats:
        """The modelled events as they were given, in an order that no draw changes."""
        rows = np.column_stack([self.places, self.times if self.stated is None else self.stated])
        rows = np.column_stack([rows, *(v for v in (self.marks, self.counts) if v is not None)])
        return rows[np.lexsort(rows.T)]

    def at(self, times: Floats) -> "Catalogue":
        """The same events at another draw of their times."""
        order = np.argsort(times, kind="stable")
        parts = self.places[order], times[order], self.rows[order]
        rest = (None if v is None else v[order] for v in (self.stated, self.sizes, self.marks))
        return Catalogue(*parts, self.others, *rest)

    def __len__(self) -> int:
        """The number of events."""
        return len(self.times) if self.counts is None else int(self.counts.sum())

    @cached_property
    def gaps(self) -> Floats:
        """The distance from each distinct place to the nearest other; inf if there is none."""
        distinct = np.unique(self.places, axis=0)
        return KDTree(distinct).query(distinct, k=2)[0][:, 1]


def with_levels(spec: Specification, events: Any) -> Specification:
    """The model, with the events' own levels for categorical marks that were given none."""
    marks = spec.marks
    if not (marks and marks.family == "categorical" and marks.levels is None):
        return spec
    labels = pd.Categorical(marks.labels(as_table(events, [], "events")))
    return replace(spec, marks=replace(marks, levels=labels.remove_unused_categories().categories))


def make_catalogue(
    spec: Specification, events: Any, outside: str, rng: np.random.Generator | None = None
) -> Catalogue:
    """Uncertain times are drawn once. The stated time decides whether an event is inside."""
    choice("outside", outside, ("error", "drop", "history"))
    if spec.counts:
        places, times, counts, volumes = read_bins(spec, events, outside)
        rows = pd.RangeIndex(len(times))
        return Catalogue(places, times, rows, np.zeros((0, 3)), counts=counts, volumes=volumes)
    timed = spec.window.time is not None
    table = as_table(events, ["x", "y", "t"] if timed else ["x", "y"], "events", spec.window)
    places, times, rows = coordinates(table, timed)
    start, end = spec.window.period
    slack = 1e-12 * spec.window.duration
    in_space = spec.window.contains(*places.T)
    inside = in_space & spec.window.follows(places, times)
    if spec.window.first_event and (again := pd.Index(places[:, 0]).duplicated(False)).any():
        raise InputError(
            f"Sequences end at their first event, but row(s) {listing(rows[again])} share one. "
            "Keep the first event of each, or leave out first_event."
        )
    if outside == "error" and not inside.all():
        if timed and _in_dates(events) and not spec.window.dated and times.min() > end:
            raise InputError(
                "The events' times are dates, but the window's period is in plain numbers, "
                f"{start:.7g} to {end:.7g}. Give the period as dates too."
            )
        raise InputError(_explain_outside(spec, places, times, rows, in_space, inside))
    order = np.lexsort((places[:, 1], places[:, 0], times))
    kept = order[inside[order]]
    others = order[~inside[order] & (outside == "history" or spec.window.first_event)]
    unmodelled, sizes = np.column_stack([places[others], times[others]]), None
    if spec.mark:
        sizes, earlier = np.split(
            _sizes(table.iloc[np.append(kept, others)], spec.mark), [len(kept)]
        )
        unmodelled = np.column_stack([unmodelled, earlier])
    marks = spec.marks.read(table.iloc[kept]) if spec.marks else None
    if not timed or (stated := stated_times(table)) is None:
        return Catalogue(places[kept], times[kept], rows[kept], unmodelled, None, sizes, marks)
    if spec.window.sequences is not None:
        raise InputError(
            "Events in sequences need exact times. Drop t_low, t_high and t_error, or count the "
            "events in bins: Model(..., counts=Counts(time=...))."
        )
    rng = np.random.default_rng(0) if rng is None else rng
    drawn, sides = blind_times(spec, places[kept], stated[kept], rng), times[others]
    # An event that is held out must not be drawn into the period, nor an earlier one.
    for period in (-np.inf, start - slack), (start - slack, end + slack), (end + slack, np.inf):
        some = (sides > period[0]) & (sides <= period[1])
        unmodelled[some, 2] = propose(stated[others[some]], period, rng)
    return Catalogue(places[kept], drawn, rows[kept], unmodelled, stated[kept], sizes, marks).at(
        drawn
    )


def _sizes(table: pd.DataFrame, name: str) -> Floats:
    sizes = column(table, name)
    if np.abs(sizes).max(initial=0) > _LARGEST_MARK:
        raise InputError(
            f"The history is scaled by exp(gamma × {name}), but {name!r} reaches "
            f"{np.abs(sizes).max():.3g}. Give its logarithm, or bring it within ±{_LARGEST_MARK}."
        )
    return sizes


def _in_dates(events: Any) -> bool:
    if not isinstance(events, pd.DataFrame):
        return False
    return "time_origin" in events.attrs or ("t" in events and is_dated(events["t"]))


def blind_times(
    spec: Specification, places: Floats, stated: Floats, rng: np.random.Generator
) -> Floats:
    """A draw of the times that knows of no fit, only of when nothing could be seen."""
    times, waiting = stated[:, 0].copy(), np.arange(len(stated))
    for _ in range(30):
        drawn = propose(stated[waiting], spec.window.period, rng)
        seen = np.isfinite(spec.mean.offset(places[waiting], drawn)) & ~spec.window.in_gap(drawn)
        times[waiting[seen]] = drawn[seen]
        if not len(waiting := waiting[~seen]):
            break
    return times


def _explain_outside(
    spec: Specification,
    places: Floats,
    times: Floats,
    rows: pd.Index,
    in_space: Booleans,
    inside: Booleans,
) -> str:
    window = spec.window
    text = f"{(~inside).sum()} of {len(rows)} events are outside the window, in row(s) "
    text += f"{listing(rows[~inside])}. "
    if not in_space.all():
        text += f"The events span {describe_extent(places)}, and the outline "
        text += f"{describe_extent(shapely.get_coordinates(window.outline))}. "
        if (~window.contains(places[:, 1], places[:, 0])).sum() < (~in_space).sum() / 10:
            text += "They fit if x and y are swapped. "
    if times.min() < window.period[0] or times.max() > window.period[1]:
        text += f"Their times run from {times.min():.7g} to {times.max():.7g}, and the window's "
        text += f"from {window.period[0]:.7g} to {window.period[1]:.7g}. "
    elif window.sequences is not None:
        text += "Each must lie between its sequence's start and end. "
    if (unseen := window.in_gap(times)).any():
        text += f"{unseen.sum()} fall in the window's gaps. "
    return text + (
        "Widen the window, or set outside to 'drop' to leave them out, or to 'history' to let "
        "them act on later events without being modelled."
    )
