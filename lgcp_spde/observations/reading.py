"""From a user's table of single events to a Catalogue."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import listing
from lgcp_spde.core.process import Process
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.cells import COLUMNS, PlaceCells
from lgcp_spde.data.sizes import magnitudes_in, possible_marks
from lgcp_spde.data.times import propose, stated_times
from lgcp_spde.geometry.columns import as_table, column, coordinates
from lgcp_spde.geometry.window import describe_extent
from lgcp_spde.recording.events import in_dates

_REDRAWS = 30


def read_catalogue(
    process: Process, events: Any, outside: str, rng: np.random.Generator
) -> Catalogue:
    """Uncertain times are drawn once. The stated time decides whether an event is inside."""
    timed = process.window.time is not None
    table = as_table(events, ["x", "y", "t"] if timed else ["x", "y"], "events", process.window)
    places, times, rows = coordinates(table, timed)
    start, end = process.window.period
    slack = 1e-12 * process.window.duration
    in_space = process.window.contains(*places.T)
    inside = in_space & process.window.follows(places, times)
    if process.window.first_event and (again := pd.Index(places[:, 0]).duplicated(False)).any():
        raise InputError(
            f"Sequences end at their first event, but row(s) {listing(rows[again])} share one. "
            "Keep the first event of each, or leave out first_event."
        )
    if outside == "error" and not inside.all():
        if timed and in_dates(events) and not process.window.dated and times.min() > end:
            raise InputError(
                "The events' times are dates, but the window's period is in plain numbers, "
                f"{start:.7g} to {end:.7g}. Give the period as dates too."
            )
        raise InputError(_explain_outside(process, places, times, rows, in_space, inside))
    order = np.lexsort((places[:, 1], places[:, 0], times))
    kept = order[inside[order]]
    others = order[~inside[order] & (outside == "history" or process.window.first_event)]
    unmodelled = np.column_stack([places[others], times[others]])
    sizes = None
    if process.effect.column:
        acting = table.iloc[np.append(kept, others)]
        sizes, earlier = np.split(column(acting, process.effect.column), [len(kept)])
        unmodelled = np.column_stack([unmodelled, earlier])
    marks = process.marks.read(table.iloc[kept])
    catalogue = Catalogue(places[kept], times[kept], rows[kept], unmodelled, None, sizes, marks)
    if COLUMNS[0] in table:
        catalogue = replace(catalogue, cells=table[COLUMNS].to_numpy(float)[kept])
        catalogue = _where_seen(process, catalogue, rng)
    if not timed:
        return catalogue
    catalogue = replace(catalogue, magnitudes=magnitudes_in(table.iloc[kept]))
    if "mark" in process.effect.open_choices:
        spare = possible_marks(table.iloc[kept], table.iloc[others], end + slack)
        catalogue = replace(catalogue, spare=spare)
    if (stated := stated_times(table)) is None:
        return catalogue
    if process.window.sequences is not None:
        if process.window.first_event or stated[:, 3].any():
            raise InputError(
                "Events in sequences take no t_error, and first events no interval either. Drop "
                "those columns, or count the events in bins: Model(..., counts=Counts(time=...))."
            )
        stated[kept, 1:3] = stated[kept, 1:3].clip(
            *np.hsplit(process.window.spans_at(places[kept]), 2)
        )
    drawn = _blind_times(process, places[kept], stated[kept], rng)
    sides = times[others]
    # An event that is held out must not be drawn into the period, nor an earlier one.
    for period in (-np.inf, start - slack), (start - slack, end + slack), (end + slack, np.inf):
        some = (sides > period[0]) & (sides <= period[1])
        unmodelled[some, 2] = propose(stated[others[some]], period, rng)
    return replace(catalogue, others=unmodelled, stated=stated[kept]).at(drawn)


def _where_seen(process: Process, catalogue: Catalogue, rng: np.random.Generator) -> Catalogue:
    """A place that was drawn where the offset lets nothing be seen is drawn again."""
    assert catalogue.cells is not None
    places = catalogue.places.copy()
    cells = PlaceCells(catalogue.cells, process.window)
    for _ in range(_REDRAWS):
        unseen = np.isinf(process.mean.offset(places, catalogue.times))
        if not unseen.any():
            break
        drawn, found = cells.draw(rng)
        places[unseen & found] = drawn[unseen & found]
    return replace(catalogue, places=places)


def blind_draw(
    process: Process, catalogue: Catalogue, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Times and places for the events, from a draw that knows of no fit."""
    places = catalogue.places
    if catalogue.cells is not None:
        drawn, found = PlaceCells(catalogue.cells, process.window).draw(rng)
        seen = found & np.isfinite(process.mean.offset(drawn, catalogue.times))
        places = np.where(seen[:, None], drawn, places)
    if catalogue.stated is None:
        return catalogue.times, places
    return _blind_times(process, places, catalogue.stated, rng), places


def _blind_times(
    process: Process, places: Floats, stated: Floats, rng: np.random.Generator
) -> Floats:
    """A draw of the times that knows of no fit, only of when nothing could be seen."""
    times = stated[:, 0].copy()
    waiting = np.arange(len(stated))
    for _ in range(_REDRAWS):
        drawn = propose(stated[waiting], process.window.period, rng)
        seen = np.isfinite(process.mean.offset(places[waiting], drawn)) & ~process.window.in_gap(
            drawn
        )
        times[waiting[seen]] = drawn[seen]
        if not len(waiting := waiting[~seen]):
            break
    return times


def _explain_outside(
    process: Process,
    places: Floats,
    times: Floats,
    rows: pd.Index,
    in_space: Booleans,
    inside: Booleans,
) -> str:
    window = process.window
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
