"""The log score of held-out events."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde.arrays import Floats
from lgcp_spde.errors import DataWarning, InputError
from lgcp_spde.geometry.columns import as_table, coordinates
from lgcp_spde.geometry.window import altered, as_period, join_gaps
from lgcp_spde.inference import sizing
from lgcp_spde.inference.catalogue import make_catalogue
from lgcp_spde.inference.evaluation import estimate
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.timing import stated_times
from lgcp_spde.results.posterior import Posterior
from lgcp_spde.terms.mean import Mean


def score(posterior: Posterior, events: Any, time: Any, outside: str) -> pd.DataFrame:
    """log p(events in the period | all earlier events), at the estimates.

    By the chain rule it is the log-likelihood up to the period's end less that up to its start,
    so the field learns from each event as the history does, and neither sees a later one.
    """
    window, own = posterior.problem.spec.window, np.column_stack(posterior.problem.catalogue.past)
    if not window.time:
        raise InputError("A held-out score needs a model with a period, so that events are later.")
    given = as_table(events, ["x", "y", "t"], "events", window)
    times = coordinates(given, True)[1]
    first, last = window.time
    if time is None and not (times > last).any():
        raise InputError(f"No events come after the window's end, {last:.7g}. Give later ones.")
    if time is None:
        stated = stated_times(given)
        time = last, times.max() if stated is None else stated[:, 2].max()
    start, end = as_period(time, window.time_unit)
    if start < first:
        raise InputError(f"time must start at or after the window's start, {first:.7g}.")
    if start < last - 1e-9 * window.duration:
        warnings.warn(
            f"The period starts before the fitted one ends, at {last:.7g}. The estimates have seen "
            "any events that the two share, so the score flatters the model.",
            DataWarning,
            stacklevel=3,
        )
    if end > last:
        posterior.problem.spec.mean.warn_if_extrapolated()
    join = min(start, last)
    # Uncertain times are drawn within the stretch in which they are stated.
    parts = [
        make_catalogue(
            posterior.problem.spec.during(a, b), given[(times > a) & (times <= b)], outside
        )
        for a, b in ((join, start), (start, end))
        if a < b
    ]
    if not (count := len(parts[-1])):
        raise InputError(f"There are no events to score between {start:.7g} and {end:.7g}.")
    past = np.concatenate([own[own[:, 2] <= join], *(np.column_stack(p.past) for p in parts)])
    # With no events given between the two periods, nobody was watching.
    gap = (last, start) if start > last and not len(parts[0].past[1]) else None
    if posterior.problem.spec.field and start > first:
        spans = [(first, end), (first, last if gap else start)]
    else:
        spans, gap = [(start, end)], None
    totals = [_log_likelihood(posterior, past, span, gap, 0.1 + 1e-3 * count) for span in spans]
    total = totals[0] - sum(totals[1:])
    return pd.DataFrame(
        {"start": start, "end": end, "events": count, "score": total / count, "total": [total]}
    )


def _log_likelihood(
    posterior: Posterior,
    past: Floats,
    span: tuple[float, float],
    gap: tuple[float, float] | None,
    tolerance: float,
) -> float:
    fitted, values = posterior.problem.spec, dict(posterior.mode)
    spec, coefficients = fitted.during(*span), posterior.coefficients

    def log_background(x: Floats, y: Floats, t: Floats) -> Floats:
        places = np.column_stack([x, y])
        return fitted.mean.design(places, t) @ coefficients + fitted.mean.offset(places, t)

    if gap:
        spec = replace(spec, window=altered(spec.window, gaps=join_gaps([*spec.window.gaps, gap])))
    if fitted.mean.constant:
        values["Intercept"] = coefficients[0]
    else:
        spec = replace(spec, mean=Mean(spec.window, "1", None, log_background))
        values["Intercept"] = 0.0
    past = past[past[:, 2] <= span[1]]
    if span[0] > fitted.window.period[0]:  # an event at the very start belongs to the time before
        past[past[:, 2] == span[0], 2] -= 1e-11 * spec.window.duration
    catalogue = make_catalogue(spec, past, "history")
    resolution = posterior.problem.resolution
    sizes = sizing.sizes_of(spec, len(catalogue), False, resolution)
    problem = Problem(spec, catalogue, False, resolution, sizing.is_iterative(sizes, "auto", 3))
    return estimate(problem, values, tolerance)[0]
