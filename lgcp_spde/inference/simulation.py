"""Exact simulation by Poisson embedding.

The events are the points of one unit-rate Poisson process in (x, y, t, height) that lie under
the intensity. Only the part of that process that could lie under it is ever drawn.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lgcp_spde.arrays import Floats
from lgcp_spde.inference.background import (
    Background,
    BoundExceeded,
    in_order,
    over_budget,
)
from lgcp_spde.inference.excitation import excite
from lgcp_spde.terms.kernel import Kernel
from lgcp_spde.terms.neighbours import (
    DEPTH,
)
from lgcp_spde.terms.specification import Specification
from lgcp_spde.terms.sums import survivors

_NONE = np.zeros((0, 3))


def simulate(
    spec: Specification,
    values: Mapping[str, float],
    budget: int,
    rng: np.random.Generator,
    field: Floats = None,
    past: Floats = _NONE,
) -> Floats:
    """Rows of (x, y, t), in time order. The field is drawn unless it is given, and the rows of
    `past` act as history."""
    background, kernel = Background(spec, values, rng, field), spec.kernel(values)
    while True:
        try:
            inhibited = kernel is not None and kernel.jump < 0
            events = in_order(background.draw(budget * (20 if inhibited else 1), budget))
            if kernel and kernel.jump:
                respond = _respond_by_frames if kernel.frames else _respond
                events = respond(events, past, kernel, background, budget)
        except BoundExceeded:
            continue
        if len(events) > budget:
            raise over_budget(f"The simulation has {len(events):,} events", budget)
        return events


def _respond(
    events: Floats, past: Floats, kernel: Kernel, background: Background, budget: int
) -> Floats:
    """The background's `events`, thinned or added to by the history."""
    (start, end), acts = background.period, past[:, 2] + kernel.recovery
    past = in_order(past[(acts > start - DEPTH / kernel.beta) & (acts < end)])
    if kernel.jump > 0:
        return excite(events, past, kernel, background, budget)
    return _inhibit(events, past, kernel, background.rng) if len(events) else events


def _respond_by_frames(
    events: Floats, past: Floats, kernel: Kernel, background: Background, budget: int
) -> Floats:
    frames, still, known = kernel.frames, replace(kernel, frames=None), len(past)
    assert frames is not None
    numbers = frames.number(events[:, 2])
    for frame, start, end in list(frames.between(*background.period)):
        recent = past[past[:, 2] > start - kernel.recovery - DEPTH / kernel.beta]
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
    tolerated = np.append(
        np.full(len(past), np.inf), rng.standard_exponential(len(events)) / -kernel.jump
    )
    rows = in_order(np.column_stack([np.concatenate([past, events]), tolerated]))
    kept = survivors(kernel, rows[:, :2], rows[:, 2], rows[:, 3].copy())
    return rows[kept & (rows[:, 3] < np.inf), :3]
