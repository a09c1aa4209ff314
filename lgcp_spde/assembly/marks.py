"""Marks that need the engine: they are a response, measured at the events' places."""

from collections.abc import Mapping

import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import listing
from lgcp_spde.assembly.description import Description
from lgcp_spde.core.parts.part import Part
from lgcp_spde.data.marks import SD, Marks
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.latent.formula.syntax import has_calls
from lgcp_spde.latent.terms import as_terms
from lgcp_spde.mean.covariates import Covariate
from lgcp_spde.mean.design import Mean, UnknownVariable
from lgcp_spde.observations.measured.response import Response
from lgcp_spde.observations.measured.responses import Responses

Covariates = Mapping[str, Covariate] | None


def model_of_marks(marks: Marks, window: Window, covariates: Covariates) -> Description | None:
    """None, unless they have a field, a smooth or a random effect, or use the events' columns."""
    if marks.field is None and not (isinstance(marks.formula, str) and has_calls(marks.formula)):
        try:
            Mean(window, marks.formula, covariates, None)
        except UnknownVariable:
            pass
        else:
            return None
    if marks.family == "pareto":
        raise InputError(
            "Pareto marks take no field, smooth or column of the events, and their formula may use "
            "only x, y, t and the covariates. Check it, or use the family 'exponential'."
        )
    _refuse_many_levels(marks)
    family = "binomial" if marks.family == "categorical" else marks.family
    observation = Responses(Response(marks.column, family), threshold=marks.threshold, marks=marks)
    window = altered(window, first_event=False)
    terms = as_terms(marks.field), None, None, observation
    return Description(window, marks.formula, covariates, None, *terms)


def _refuse_many_levels(marks: Marks) -> None:
    if marks.levels and len(marks.levels) > 2:
        raise InputError(
            f"With a field, a smooth or columns of the events, {marks.column!r} must have two "
            f"levels, and it has {listing(marks.levels)}. Keep two, or fit each as a type of event "
            "in a Joint, whose relative_risk() compares any two."
        )


def with_own_levels(marks: Marks, events: pd.DataFrame) -> Marks:
    """With the levels, or the threshold, that the events show."""
    marks = marks.for_events(events)
    _refuse_many_levels(marks)
    return marks


def as_responses(marks: Marks, events: pd.DataFrame) -> pd.DataFrame:
    """The second of two levels becomes 1, and the first 0."""
    return events.assign(**{marks.column: marks.read(events)})


def shown_name(marks: Marks, part: Part, name: str) -> str:
    """What a row of their own fit is called beside those of the intensity."""
    if name in part.mean.names:
        return marks.prefixes[0] + name
    return SD if name == "response.sd" else f"marks.{name}"
