"""Exact simulation by Poisson embedding.

The events are the points of one unit-rate Poisson process in (x, y, t, height) that lie under
the intensity. Only the part of that process that could lie under it is ever drawn.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.process import Process
from lgcp_spde.data.catalogue import past_of
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.pairs import pair_survivors
from lgcp_spde.history.sums.tails import tail_survivors
from lgcp_spde.history.sums.total import survivors
from lgcp_spde.simulation.background import Background, BoundExceeded, in_order, over_budget
from lgcp_spde.simulation.excitation import excite
from lgcp_spde.simulation.offspring import add_offspring


def simulate(
    spec: Process,
    values: Mapping[str, float],
    budget: int,
    rng: np.random.Generator,
    field: Floats | None = None,
    past: Floats | None = None,
    sizes: Floats | None = None,
) -> Floats:
    """Rows of x, y, t and the `further_columns`, in time order.

    The field is drawn unless it is given, and the rows of `past` act as history.
    """
    background = Background(spec, values, rng, field, sizes)
    kernel = spec.effect.at(values)
    past = np.zeros((0, 3 + bool(spec.effect.column))) if past is None else past
    while True:
        try:
            thinned = spec.window.first_event or (kernel is not None and kernel.jump < 0)
            events = in_order(background.draw(budget * (20 if thinned else 1), budget))
            events = background.marked(events)
            if kernel and kernel.jump:
                respond = _respond_by_frames if kernel.frames else _respond
                events = respond(events, past, kernel, background, budget)
        except BoundExceeded:
            continue
        if spec.window.first_event:
            events = events[
                ~pd.Index(np.append(past[:, 0], events[:, 0])).duplicated()[len(past) :]
            ]
        if len(events) > budget:
            raise over_budget(f"The simulation has {len(events):,} events", budget)
        if spec.marks and spec.marks.column != spec.effect.column:
            return np.column_stack([events, background.marks_at(events)])
        return events


def further_columns(spec: Process) -> list[str]:
    return list(
        dict.fromkeys(filter(None, [spec.effect.column, spec.marks.column if spec.marks else None]))
    )


def as_events(spec: Process, rows: Floats) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=["x", "y", "t", *further_columns(spec)])
    if (marks := spec.marks) and marks.levels:
        codes = table[marks.column].fillna(-1).astype(int)
        table[marks.column] = pd.Categorical.from_codes(codes, list(marks.levels))
    return table


def _respond(
    events: Floats, past: Floats, kernel: Kernel, background: Background, budget: int
) -> Floats:
    """The background's `events`, thinned or added to by the history."""
    start, end = background.period
    acts = past[:, 2] + kernel.recovery
    past = in_order(past[(acts > start - kernel.decay.reach) & (acts < end)])
    if kernel.jump > 0:
        return (excite if kernel.closed_form else add_offspring)(
            events, past, kernel, background, budget
        )
    return _inhibit(events, past, kernel, background.rng) if len(events) else events


def _respond_by_frames(
    events: Floats, past: Floats, kernel: Kernel, background: Background, budget: int
) -> Floats:
    frames = kernel.frames
    still = replace(kernel, frames=None)
    known = len(past)
    assert frames is not None
    numbers = frames.number(events[:, 2])
    for frame, start, end in list(frames.between(*background.period)):
        recent = past[past[:, 2] > start - kernel.recovery - kernel.decay.reach]
        own, recent = (
            np.column_stack([frames.then(rows[:, :2], frame), rows[:, 2]])
            for rows in (events[numbers == frame], recent)
        )
        with background.during(frames, frame, start, end):
            own = _respond(own, recent, still, background, budget)
        past = np.vstack([past, np.column_stack([frames.today(own[:, :2], frame), own[:, 2]])])
        if len(past) - known > budget:
            break
    return past[known:]


def _inhibit(events: Floats, past: Floats, kernel: Kernel, rng: np.random.Generator) -> Floats:
    """Keep each background event, in time order, with probability exp(D)."""
    depths = rng.standard_exponential(len(events))
    if bound := kernel.saturation:
        with np.errstate(divide="ignore"):
            depths = bound * np.arctanh(np.minimum(depths / bound, 1))
    limits = np.append(np.full(len(past), np.inf), depths / -kernel.jump)
    rows = np.concatenate([past, events])
    order = np.argsort(rows[:, 2], kind="stable")
    rows = rows[order]
    limits = limits[order]
    if kernel.gaussian:
        kept = survivors(kernel, rows[:, :2], rows[:, 2], limits)
    elif kernel.compiled:
        kept = tail_survivors(kernel, past_of(rows), limits)
    else:
        kept = pair_survivors(kernel, past_of(rows), limits)
    return rows[kept & (order >= len(past))]
