"""Bind a user's terms to their window."""

from collections.abc import Sequence

from lgcp_spde.assembly.compatibility import refuse_hidden_parts, refuse_incompatible
from lgcp_spde.core.effect import Effect, NoEffect
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.marking import Marking, MarkRegression
from lgcp_spde.core.observation import Observation
from lgcp_spde.core.parts.part import Part
from lgcp_spde.data.marks import Marks
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import Hawkes, effect_on, frames_for
from lgcp_spde.latent.fields import fields_on
from lgcp_spde.latent.formula.binding import check_calls, component_of
from lgcp_spde.latent.formula.syntax import split_formula
from lgcp_spde.latent.terms import LatentTerm
from lgcp_spde.mean.covariates import Covariate
from lgcp_spde.mean.design import Mean
from lgcp_spde.mean.variables import FormulaScope


def assemble(
    scope: FormulaScope,
    formula: str,
    offset: Covariate | None,
    field: Sequence[LatentTerm],
    history: Hawkes | None,
    marks: Marks | None,
    observation: Observation,
) -> Part:
    fixed, calls = split_formula(formula)
    if calls:
        scope.mean("1")  # for its errors
        check_calls(calls, scope)
    mean = scope.mean(fixed, offset)
    mean.written = formula
    of_formula = [component_of(call, mean, scope, observation.unit) for call in calls]
    part = Part(
        window=scope.window,
        mean=mean,
        field=Field((*fields_on(field, scope, observation.unit), *of_formula)),
        effect=_effect(history, scope.window, mean),
        marks=MarkRegression(marks, scope.mean(marks.formula)) if marks else Marking(),
        observation=observation,
    )
    refuse_incompatible(part)
    _ = part.cells  # the mesh must cover the window
    refuse_hidden_parts(part)
    return part


def _effect(history: Hawkes | None, window: Window, mean: Mean) -> Effect:
    if history is None:
        return NoEffect()
    frames = None
    if history.rotation and window.spatial and window.time:
        frames = frames_for(history.rotation, mean.probes[0], window.duration)
    return effect_on(history, window, frames)
