"""From the background's events to those of the process with a history."""

from dataclasses import replace
from functools import partial

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.data.catalogue import past_of
from lgcp_spde.history.branching.excitation import excite
from lgcp_spde.history.branching.offspring import add_offspring
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.pairs import pair_survivors
from lgcp_spde.history.sums.tails import tail_survivors
from lgcp_spde.history.sums.total import survivors
from lgcp_spde.simulation.background import Background, in_order


def respond(
    events: Floats, past: Floats, kernel: Kernel, background: Background, budget: int
) -> Floats:
    """The background's `events`, thinned or added to by them and by those of the `past`."""
    if not kernel.jump:
        return events
    return (_by_frames if kernel.frames else _at_rest)(events, past, kernel, background, budget)


def _at_rest(
    events: Floats, past: Floats, kernel: Kernel, background: Background, budget: int
) -> Floats:
    start, end = background.period
    acts = past[:, 2] + kernel.recovery
    past = in_order(past[(acts > start - kernel.decay.reach) & (acts < end)])
    if kernel.jump > 0:
        return (excite if kernel.closed_form else add_offspring)(
            events, past, kernel, background, budget
        )
    return _inhibit(events, past, kernel, background.rng) if len(events) else events


def _by_frames(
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
        with background.during(start, end, partial(frames.today, frame=frame)):
            own = _at_rest(own, recent, still, background, budget)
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
