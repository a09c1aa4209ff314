"""What cannot be combined, and why. No other place refuses a combination of terms.

A term checks its own arguments, and that it covers the window. Everything else is here.
"""

from collections.abc import Iterator

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde.core.fields.component import Component
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.history import history_of
from lgcp_spde.latent.separable import Separable
from lgcp_spde.observations.binned import BinnedCounts
from lgcp_spde.observations.detection.fading import FadingEvents
from lgcp_spde.observations.detection.surveyed import SurveyedEvents
from lgcp_spde.observations.events import Events
from lgcp_spde.observations.measured.responses import Responses
from lgcp_spde.parameters.hyperparameters import Parameter


def refuse_incompatible(part: Part) -> None:
    """When a model is built, or loaded. No covariate is evaluated."""
    for reasons in (_of_field, _of_observation, _of_history):
        for reason in reasons(part):
            raise InputError(reason)


def _of_field(part: Part) -> Iterator[str]:
    components = part.field.components
    meshes = [each.mesh for each in components if each.mesh]
    if meshes and not part.window.spatial:
        yield "The window has no outline, so give it field=AR1(knots)."
    names = [each.name for each in components]
    for each in components:
        if names.count(each.name) > 1 and each.in_mean:
            yield f"The formula has {each.name} twice. Remove one."
        elif names.count(each.name) > 1:
            yield (
                f"Two fields are called {each.name!r}. Give each a name of its own, as in "
                "Matern(name='clumps')."
            )
        if strays := [k.name for k in each.parameters if not _belongs(k, each.name)]:
            yield f"The parameter {strays[0]!r} must be named '{each.name}.something'."
        yield from _of_constraints(each)


def _of_constraints(component: Component) -> Iterator[str]:
    rows = component.constraint_rows
    count, columns = rows.shape
    about = f"The constraints of {component.name!r}"
    if columns != component.size:
        yield f"{about} need a column for each of its {component.size} unknowns, not {columns}."
    if count and not np.isfinite(rows).all():
        yield f"{about} must be finite."
    if count and (np.linalg.matrix_rank(rows) < count or count == columns):
        yield f"{about} follow from each other, or leave no unknown free. Remove some."


def _belongs(parameter: Parameter, name: str) -> bool:
    return parameter.borrowed or parameter.name == f"{name}.{parameter.short_name}"


def _of_observation(part: Part) -> Iterator[str]:
    needs_events = part.effect or part.marks or part.window.first_event
    if needs_events and isinstance(part.observation, BinnedCounts):
        yield (
            "Counts lack the single events that a history, marks and first_event need. Leave "
            "those out, or give a row for each event, with its bin as t_low and t_high."
        )
    if needs_events and not isinstance(part.observation, Events):
        yield "A history, marks and first_event need single events. Leave those out."
    if isinstance(part.observation, SurveyedEvents) and part.window.time:
        yield "A survey along transects or in plots is of one moment. Give the window no period."
    history = history_of(part)
    if isinstance(part.observation, FadingEvents) and history and history.additive:
        yield (
            "Under the additive link, missed events would trigger others unseen. With imperfect "
            "detection, use the log link."
        )
    if (
        isinstance(part.observation, Responses)
        and part.observation.summed
        and not part.window.spatial
    ):
        yield "A beam, and counts in regions, need a window with an outline."


def _of_history(part: Part) -> Iterator[str]:
    window = part.window
    if part.effect and window.time is None:
        yield "A history needs a period: give Window(..., time=(start, end))."
    if part.effect and window.first_event:
        yield "A sequence that ends at its first event has no history: leave it out."
    if not (history := history_of(part)):
        return
    term = history.term
    in_space = term.sigma or term.eta or term.rotation or term.spread not in (None, "gaussian")
    if (in_space or term.widening is not None) and not window.spatial:
        yield "The window has no outline. Leave out sigma, eta, spread, rotation, widening."
    marks = part.marks.term
    if marks and marks.family == "categorical" and term.mark == marks.column:
        yield "A history's mark must be a number, and not a category."
    if history.additive and window.spatial and not history.has_compiled_spread:
        yield "The additive link cannot integrate this spread in space. Use the log link."


def refuse_hidden_parts(part: Part) -> None:
    """When a model is built. This one evaluates the offset."""
    history = history_of(part)
    if history and history.additive and part.mean.hides_anything():
        raise InputError(
            "Under the additive link an offset of -inf stops only the background, so triggered "
            "events would still be expected there. Cut what is unseen out of the window "
            "instead, as holes in its outline or as gaps."
        )


def sums_at_nodes(spec: Specification, integration: str) -> bool:
    """Whether the integral is taken at the mesh nodes."""
    parts = [part for part in spec.parts if not isinstance(part.observation, Responses)]
    if integration != "nodes" or not (spec.field and parts):
        return False
    if not all(map(_suits_nodes, parts)):
        raise InputError(
            "integration='nodes' is only for single events, the log link, and Matern fields on "
            "one mesh and knots, with no by, s(), iid() or independent dynamics. "
            "Use integration='auto'."
        )
    return True


def _suits_nodes(part: Part) -> bool:
    first = part.field.main
    return bool(first and first.mesh and type(part.observation) is Events) and all(
        isinstance(each, Separable)
        and each.dynamics != "independent"
        and not (each.by or part.effect.pointwise)
        and (each is first or (each.mesh is part.field.mesh and not each.open_axes))
        and np.array_equal(each.knots, part.knots)
        for each in part.field.components
    )
