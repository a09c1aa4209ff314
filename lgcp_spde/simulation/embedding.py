"""Exact simulation by Poisson embedding.

The events are the points of one unit-rate Poisson process in (x, y, t, height) that lie under
the intensity. Only the part of that process that could lie under it is ever drawn.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.process import Process
from lgcp_spde.data.catalogue import past_of
from lgcp_spde.simulation.background import Background, BoundExceeded, in_order, over_budget


def simulate(
    process: Process,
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
    background = Background(process, values, rng, field, sizes)
    past = np.zeros((0, 3 + bool(process.effect.column))) if past is None else past
    influence = process.effect.influence(values, past_of(past))
    while True:
        try:
            thinned = process.window.first_event or influence.thins
            events = in_order(background.draw(budget * (20 if thinned else 1), budget))
            events = influence.respond(background.marked(events), background, budget)
        except BoundExceeded:
            continue
        if process.window.first_event:
            events = events[
                ~pd.Index(np.append(past[:, 0], events[:, 0])).duplicated()[len(past) :]
            ]
        if len(events) > budget:
            raise over_budget(f"The simulation has {len(events):,} events", budget)
        undrawn = further_columns(process)[events.shape[1] - 3 :]
        return np.column_stack([events, *background.marks_at(events, undrawn)])


def further_columns(process: Process) -> list[str]:
    """The history's mark, and then any other that is modelled."""
    return list(dict.fromkeys(filter(None, [process.effect.column, *process.marks.columns])))


def as_events(process: Process, rows: Floats) -> pd.DataFrame:
    return process.marks.labelled(
        pd.DataFrame(rows, columns=["x", "y", "t", *further_columns(process)])
    )
