"""The log score of held-out events."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde.assembly.compatibility import require_point_process
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue, past_of
from lgcp_spde.data.times import DOUBTS, stated_times
from lgcp_spde.estimation import pipeline
from lgcp_spde.estimation.marks import log_mark_density
from lgcp_spde.geometry.columns import as_table, coordinates, for_user
from lgcp_spde.geometry.window import altered, as_period, join_gaps
from lgcp_spde.inference.accuracy.at_values import log_likelihood_at
from lgcp_spde.mean.design import Mean
from lgcp_spde.mean.exposure import Tilted, raster_of
from lgcp_spde.observations.binned import bins_of
from lgcp_spde.posterior.summary import Posterior
from lgcp_spde.recording.events import as_recorded, for_places
from lgcp_spde.simulation.embedding import as_events

_PATIENCE = 50  # evaluations: a score leaves the direct solver where a fit of that length would


def score(posterior: Posterior, events: Any, time: Any, outside: str) -> pd.DataFrame:
    """log p(events in the period | all earlier events), at the estimates.

    By the chain rule it is the log-likelihood up to the period's end less that up to its start,
    so the field learns from each event as the history does, and neither sees a later one.
    """
    fitted = posterior.problem.spec
    require_point_process(fitted, "A held-out score")
    if posterior.whole is not posterior:
        raise InputError("In a joint fit, score events with cross_validate(by='time').")
    bins = bins_of(fitted.observation)
    if not fitted.window.time or (bins and bins.time is None):
        raise InputError("A held-out score needs a model with times, so that events are later.")
    given = as_table(events, ["x", "y", "t"], "events", fitted.window)
    if fitted.observation.single_events:
        given = _as_recorded(posterior, given)
    times = coordinates(given, True)[1]
    first, last = fitted.window.period
    start, end = _period(fitted, given, times, time)
    if start < last - 1e-9 * fitted.window.duration:
        warnings.warn(
            f"The period starts before the fitted one ends, at {last:.7g}. The estimates have seen "
            "any events that the two share, so the score flatters the model.",
            DataWarning,
            stacklevel=3,
        )
    if end > last:
        fitted.warn_if_extrapolated(fitted.during(first, end))
    # A bin holds its start, and an event at the very start belongs to the time before.
    join = min(start, last)
    times = times + 1e-9 * fitted.window.duration * bool(bins)
    # With no events given between the two periods, nobody was watching.
    gap = (last, start) if start > last and not ((times > last) & (times <= start)).any() else None
    # Uncertain times are drawn within the stretch in which they are stated.
    parts = [
        pipeline.read(fitted.during(a, b), given[(times > a) & (times <= b)], outside)
        for a, b in ((join, start), (start, end))
        if a < b and (a, b) != gap
    ]
    if not (count := len(parts[-1])):
        raise InputError(f"There are no events to score between {start:.7g} and {end:.7g}.")
    own = _rows(posterior.problem.catalogue)
    past = np.concatenate([own[own[:, 2] <= join], *map(_rows, parts)])
    if fitted.field and start > first:
        spans = [(first, end), (first, last if gap else start)]
    else:
        spans = [(start, end)]
        gap = None
    totals = [_log_likelihood(posterior, past, span, gap, 0.1 + 1e-3 * count) for span in spans]
    of_marks = log_mark_density(fitted, parts[-1], posterior.mark_mode)
    total = totals[0] - sum(totals[1:]) + of_marks
    table = pd.DataFrame(
        {"start": start, "end": end, "events": count, "score": total / count, "total": [total]}
    )
    return table.assign(mark_score=of_marks / count) if fitted.marks else table


def _as_recorded(posterior: Posterior, events: pd.DataFrame) -> pd.DataFrame:
    """Later events are read as the fitted ones were."""
    spec = posterior.problem.spec
    recording = posterior.problem.catalogue.reading.recording
    if events.columns.isin(DOUBTS).any():
        recording = replace(recording, time_step=0)
    first, last = spec.window.period
    latest = coordinates(events, True)[1].max(initial=last)
    window = altered(spec.window, time=(first, latest + spec.window.duration))
    events = events.copy(deep=False)
    events.attrs = {"crs": window.crs, "time_unit": window.time_unit}
    marks = spec.marks.column if spec.marks else None
    return as_recorded(events, window, recording, for_places(None), marks).table


def block_totals(posterior: Posterior, events: pd.DataFrame, edges: Floats) -> Floats:
    """The log score of the `events` between each two `edges`, which begin at the window's end."""
    fitted = posterior.problem.spec
    first, last = fitted.window.period
    later = pipeline.read(fitted.during(last, edges[-1]), events[events["t"] > last], "history")
    own = _rows(posterior.problem.catalogue)
    past = np.concatenate([own[own[:, 2] <= last], _rows(later)])
    tolerance = 0.1 + 1e-3 * len(later)
    return np.diff([_log_likelihood(posterior, past, (first, k), None, tolerance) for k in edges])


def as_given(spec: Specification, catalogue: Catalogue) -> pd.DataFrame:
    """A table of the events, and of those that only act as history, with their stated times."""
    own = np.column_stack([catalogue.places, catalogue.times])
    if catalogue.sizes is not None:
        own = np.column_stack([own, catalogue.sizes])
    table = as_events(replace(spec, marks=None), np.vstack([own, catalogue.others]))
    if catalogue.stated is not None:
        exact = np.outer(catalogue.others[:, 2], [1, 1, 1, 0])
        table[["t", "t_low", "t_high", "t_error"]] = np.vstack([catalogue.stated, exact])
    table.attrs["crs"] = spec.window.crs
    return table if spec.window.spatial else for_user(table, spec.window)


def _period(
    spec: Specification, given: pd.DataFrame, times: Floats, time: Any
) -> tuple[float, float]:
    window = spec.window
    bins = bins_of(spec.observation)
    first, last = window.period
    slack = 1e-9 * window.duration
    if time is None and not (times + slack * bool(bins) > last).any():
        raise InputError(f"No events come after the window's end, {last:.7g}. Give later ones.")
    if time is None and bins:
        longer = spec.during(first, times.max() + 1e3 * slack)
        edges = (bins_of(longer.observation) or bins).edges(longer.window)
        time = last, edges[np.searchsorted(edges, times.max() + slack)]
    elif time is None:
        stated = stated_times(given)
        time = last, times.max() if stated is None else stated[:, 2].max()
    start, end = as_period(time, window.time_unit)
    if start < first:
        raise InputError(f"time must start at or after the window's start, {first:.7g}.")
    longer = spec.during(first, max(end, last))
    if counts := bins_of(longer.observation):
        misses = np.abs(counts.edges(longer.window)[:, None] - [min(start, last), start, end])
        if misses.min(axis=0).max() > slack:
            raise InputError("The window must end, and time begin and end, at the edge of a bin.")
    return start, end


def _rows(catalogue: Catalogue) -> Floats:
    """x, y and t, with any size, or any count and volume."""
    binned = () if catalogue.counts is None else (catalogue.counts, catalogue.volumes)
    return np.column_stack([*catalogue.past, *binned])


def _log_likelihood(
    posterior: Posterior,
    past: Floats,
    span: tuple[float, float],
    gap: tuple[float, float] | None,
    tolerance: float,
) -> float:
    """The log likelihood of the events in `span`, less any `gap`, at the fit's parameters.

    The field is integrated out. The mean is held at the fitted one, by making it the offset.
    """
    fitted = posterior.problem.spec
    values = dict(posterior.mode)
    spec = replace(fitted.during(*span), marks=None)
    coefficients = posterior.coefficients

    def log_background(x: Floats, y: Floats, t: Floats) -> Floats:
        places = np.column_stack([x, y])
        return fitted.mean.design(places, t) @ coefficients + fitted.mean.offset(places, t)

    def terms(x: Floats, y: Floats, t: Floats) -> Floats:
        return fitted.mean.design(np.column_stack([x, y]), t) @ coefficients

    raster = raster_of(fitted.mean.given_offset)
    held = Tilted(raster, terms) if raster else log_background
    if gap:
        spec = replace(spec, window=altered(spec.window, gaps=join_gaps([*spec.window.gaps, gap])))
    if fitted.mean.constant:
        values["Intercept"] = coefficients[0]
    else:
        spec = replace(spec, mean=Mean(spec.window, "1", None, held))
        spec.mean.cuts = fitted.mean.cuts
        values["Intercept"] = 0.0
    past = past[past[:, 2] <= span[1]]
    if bins_of(spec.observation):
        places, times, counts, volumes = past_of(past[past[:, 2] > span[0]])
        catalogue = Catalogue(
            places, times, pd.RangeIndex(len(times)), past[:0], counts=counts, volumes=volumes
        )
    else:
        if span[0] > fitted.window.period[0]:
            past[past[:, 2] == span[0], 2] -= 1e-11 * spec.window.duration
        table = as_events(spec, past)
        table.attrs["crs"] = spec.window.crs
        table = table if spec.window.spatial else for_user(table, spec.window)
        catalogue = pipeline.read(spec, table, "history")
    resolution = posterior.problem.numerics.resolution if not spec.observation.fixed_rule else 1
    spec = spec.covering(catalogue.places, catalogue.times)
    problem = pipeline.pose(spec, catalogue, resolution=resolution, evaluations=_PATIENCE)
    return log_likelihood_at(problem, values, tolerance)[0]
