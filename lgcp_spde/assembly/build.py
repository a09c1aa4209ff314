"""Bind a user's terms to their window."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from lgcp_spde.assembly.compatibility import refuse_hidden_parts, refuse_incompatible
from lgcp_spde.core.effect import Effect, NoEffect
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.observation import Observation
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.marks import Marks
from lgcp_spde.geometry.columns import as_table
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import Hawkes, frames_for, history_on
from lgcp_spde.latent.fields import fields_on
from lgcp_spde.latent.formula.binding import check_calls, component_of
from lgcp_spde.latent.formula.syntax import split_formula
from lgcp_spde.latent.terms import LatentTerm
from lgcp_spde.mean.covariates import Covariate
from lgcp_spde.mean.design import Mean


def assemble(
    window: Window,
    formula: str,
    covariates: Mapping[str, Covariate] | None,
    offset: Covariate | None,
    field: Sequence[LatentTerm],
    history: Hawkes | None,
    marks: Marks | None,
    observation: Observation,
) -> Specification:
    fixed, calls = split_formula(formula)
    if calls:
        Mean(window, "1", covariates, None)  # for its errors
        check_calls(calls, window, covariates)
    mean = Mean(window, fixed, covariates, offset)
    mean.written = formula
    of_formula = [component_of(call, mean, covariates, observation.unit) for call in calls]
    spec = Specification(
        window=window,
        mean=mean,
        field=Field((*fields_on(field, window, covariates, observation.unit), *of_formula)),
        effect=_effect(history, window, mean),
        marks=marks,
        mark_mean=Mean(window, marks.formula, covariates, None) if marks else None,
        observation=observation,
    )
    refuse_incompatible(spec)
    _ = spec.cells  # the mesh must cover the window
    refuse_hidden_parts(spec)
    return spec


def _effect(history: Hawkes | None, window: Window, mean: Mean) -> Effect:
    if history is None:
        return NoEffect()
    frames = None
    if history.rotation and window.spatial and window.time:
        frames = frames_for(history.rotation, mean.probes[0], window.duration)
    return history_on(history, window, frames)


def with_levels(spec: Specification, events: Any) -> Specification:
    """The model, with the events' own levels for categorical marks that were given none."""
    marks = spec.marks
    if not (marks and marks.family == "categorical" and marks.levels is None):
        return spec
    labels = pd.Categorical(marks.labels(as_table(events, [], "events")))
    return replace(spec, marks=replace(marks, levels=labels.remove_unused_categories().categories))
