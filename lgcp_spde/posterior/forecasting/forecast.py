"""Catalogues simulated from the posterior: over the future, or over the window again."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import ExplosionError, FitWarning, InputError
from lgcp_spde._util.times.dates import in_unit
from lgcp_spde._util.validation import number, whole_number
from lgcp_spde.core.parts.part import Part
from lgcp_spde.geometry.columns import for_user
from lgcp_spde.geometry.window import Window
from lgcp_spde.posterior.draws import draw
from lgcp_spde.posterior.prediction import observed_part
from lgcp_spde.posterior.summary import LEVELS
from lgcp_spde.posterior.views import PartPosterior
from lgcp_spde.predictive.fields import fields_during
from lgcp_spde.simulation.embedding import as_events, further_columns, simulate

_BUDGET = 50  # times the events that the observed rate would give


def budget_for(usual: float, max_events: int | None) -> int:
    """The most events in a run, where the observed rate would give the `usual` number."""
    return (
        int(_BUDGET * usual + 2000)
        if max_events is None
        else whole_number("max_events", max_events, 1)
    )


def replicates(
    posterior: PartPosterior,
    part: Part,
    past: Floats,
    runs: int,
    rng: np.random.Generator,
    max_events: int | None = None,
) -> Iterator[Floats | None]:
    """Events over the window of `part`, after `past`, for one draw after another.

    None stands for a run that ran away.
    """
    part.observation.require_whole_process()
    if part.effect.sources:
        raise InputError(
            "One type among several that act on each other cannot be simulated alone. Use the "
            "joint fit's forecast()."
        )
    fitted = posterior.part
    draws = draw(posterior, whole_number("runs", runs, 1), rng)
    usual = len(posterior.catalogue) * part.window.duration / fitted.window.duration
    budget = budget_for(usual, max_events)
    for run, field in enumerate(fields_during(draws, fitted, part, rng)):
        try:
            sizes = posterior.catalogue.sizes
            values = draws.one(run)[0]
            yield simulate(
                part.observation.as_seen(part, values), values, budget, rng, field, past, sizes
            )
        except ExplosionError:
            yield None


def futures(
    posterior: PartPosterior,
    until: float,
    runs: int,
    rng: np.random.Generator,
    max_events: int | None,
) -> list[Floats | None]:
    part = posterior.part
    until = in_unit(until, part.window.time_unit, "until")
    if not part.window.time:
        raise InputError("A forecast needs a model with a period: Window(..., time=(start, end)).")
    end = part.window.period[1]
    future = part.during(end, number("until, a time after the window's end,", until, end))
    part.warn_if_extrapolated(future)
    past = np.column_stack(posterior.catalogue.past)
    results = list(replicates(posterior, future, past[past[:, 2] <= end], runs, rng, max_events))
    return with_warning(results)


def with_warning(results: list[Any]) -> list[Any]:
    runs = len(results)
    if lost := sum(result is None for result in results):
        warnings.warn(
            f"{lost} of {runs} runs ran away, or passed max_events. The mean and sd leave them "
            "out, and the quantiles count them as infinite.",
            FitWarning,
            stacklevel=3,
        )
    return results


def forecast(
    posterior: PartPosterior, until: float, periods: int, region: Any, *options: Any
) -> pd.DataFrame:
    window = posterior.part.window
    periods = whole_number("periods", periods, 1, 10_000)
    part = observed_part(window, region)
    return counted(futures(posterior, until, *options), part, until, periods)


def counted(results: list[Floats | None], part: Window, until: float, periods: int) -> pd.DataFrame:
    """The number of events in that part of the window, in each period."""
    edges = np.linspace(part.period[1], in_unit(until, part.time_unit, "until"), periods + 1)
    counts = np.full((len(results), periods), np.inf)
    for row, events in zip(counts, results, strict=True):
        if events is not None:
            row[:] = np.histogram(events[part.contains(*events[:, :2].T), 2], edges)[0]
    finished = pd.DataFrame(counts[np.isfinite(counts[:, 0])])
    table = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
    table["mean"] = finished.mean()
    table["sd"] = finished.std()
    table[["q025", "q500", "q975"]] = np.quantile(counts, LEVELS, axis=0, method="inverted_cdf").T
    return table.assign(runaway_share=1 - len(finished) / len(counts))


def as_table(part: Part, results: list[Floats | None]) -> pd.DataFrame:
    """All the runs' events. A run that ran away is one row without coordinates.

    A run may have no events, so `run` is categorical, and lists them all.
    """
    blank = np.full((1, 3 + len(further_columns(part))), np.nan)
    rows = [blank if events is None else events for events in results]
    table = as_events(part, np.concatenate(rows))
    runs = np.repeat(np.arange(len(rows)), [len(run) for run in rows])
    table.insert(0, "run", pd.Categorical(runs, np.arange(len(rows)), ordered=True))
    table = for_user(table.assign(runaway=table["t"].isna()), part.window)
    table.attrs["runs"] = len(rows)
    return table
