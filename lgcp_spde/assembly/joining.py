"""From several models to one joint model, in which a field that two of them hold is one field."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import listing
from lgcp_spde.assembly.description import Description
from lgcp_spde.core.fields.component import Component
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.sharing import Loadings
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogue, Catalogues
from lgcp_spde.history import history_of
from lgcp_spde.latent.fields import placeholder
from lgcp_spde.latent.separable import Separable
from lgcp_spde.observations.events import Events
from lgcp_spde.observations.together import typed_parts
from lgcp_spde.parameters.hyperparameters import Linear, Parameter
from lgcp_spde.parameters.priors import Normal, Setting, check_setting

#: For each model, a setting for each of its fields' loadings, by their names.
GivenLoadings = Mapping[str, Mapping[str, Setting]]
_PRIOR_SD = 3.0  # of a loading, in its unit


def leader_of(models: Mapping[str, Description]) -> str:
    """The first with a history, or else the first of events, or else the first."""

    def rank(name: str) -> tuple[bool, bool]:
        return bool(models[name].history), not models[name].observation.fixed_rule

    return max(models, key=rank)


def loading(model: str, field: str, unit: float, setting: Setting) -> Parameter:
    """`unit` is a large change in the model's predictor, over one in that of the field's owner."""
    usual = Parameter(f"{model}.{field}.loading", Normal(0.0, _PRIOR_SD * unit), Linear(unit))
    check_setting(usual.name, setting, -float("inf"))
    return usual.given(setting)


def join(
    models: Mapping[str, Description], parts: Mapping[str, Part], given: GivenLoadings
) -> Specification:
    """`parts` has each of the `models`, assembled alone. A field belongs to the first that holds
    it, with the leader counted first."""
    leader = leader_of(models)
    holders = Counter(id(term) for model in models.values() for term in model.field)
    owned: dict[int, tuple[Component, float]] = {}
    members = []
    for name in dict.fromkeys([leader, *models]):
        part = parts[name]
        terms: list[Any] = [*models[name].field, *[None] * len(part.field)]
        pairs = list(zip(part.field.components, terms, strict=False))
        new_names = {
            each.name: owned[id(term)][0].name if id(term) in owned else f"{name}.{each.name}"
            for each, term in pairs
            if id(term) in owned or not (holders[id(term)] > 1 or getattr(term, "name", None))
        }
        held = []
        parameters = {}
        for each, term in pairs:
            if id(term) in owned:
                each, unit = owned[id(term)]
                setting = given.get(name, {}).get(each.name)
                parameters[each.name] = loading(
                    name, each.name, part.observation.unit / unit, setting
                )
            else:
                each = each.renamed(new_names)
                owned |= {id(term): (each, part.observation.unit)} if term else {}
            held.append(each)
        if unknown := set(given.get(name, {})) - set(parameters):
            raise InputError(
                f"{name!r} has no loading on {listing(sorted(unknown))}. It has one on each field "
                f"that it takes from an earlier model, or from the leader: {list(parameters)}."
            )
        loadings = Loadings(list(parameters), list(parameters.values()))
        members.append(replace(part, field=Field(tuple(held)), name=name, loadings=loadings))
    joint = Specification(tuple(members))
    for reason in _of_names(joint):  # components are found by their names from here on
        raise InputError(reason)
    joint = joint.with_components(_spanning(each, joint) for each in joint.field.components)
    refuse_unjoinable(joint)
    return joint


def _spanning(component: Component, spec: Specification) -> Component:
    """A mesh that is left to the data must stand in for one over every window that uses it."""
    if not (isinstance(component, Separable) and "mesh" in component.open_axes):
        return component
    return component.on(placeholder(spec.extent_of(component.name)), component.knots)


def refuse_unjoinable(spec: Specification) -> None:
    if len(spec.parts) == 1:
        return
    for reasons in (_of_names, _of_windows, _of_histories):
        for reason in reasons(spec):
            raise InputError(reason)
    for part in spec.parts:
        _ = part.cells  # each mesh must cover each window that uses it


def _of_names(spec: Specification) -> Iterator[str]:
    fields = Counter(each.name for each in spec.field.components)
    unshared = [each for part in spec.parts for each in part.unshared_parameters]
    parameters = [each.name for each in (*spec.field.parameters, *unshared) if not each.borrowed]
    for name, count in (fields | Counter([*spec.coefficient_names, *parameters])).items():
        if count > 1:
            yield (
                f"Two things in the joint model are called {name!r}. To share a field, give both "
                "models the very same object. Otherwise give each field a name of its own."
            )


def _of_windows(spec: Specification) -> Iterator[str]:
    first = spec.leader.window
    for part in spec.parts:
        window = part.window
        if part.marks:
            yield f"{part.name!r} has marks. In a Joint, give them as a Response of their own."
        if window.crs != first.crs or window.spatial != first.spatial:
            yield (
                f"The windows of {spec.leader.name!r} and {part.name!r} are in different "
                "coordinate systems. Give one the other's: Window(outline, crs=other.crs)."
            )
        if window.time and first.time and window.time_unit != first.time_unit:
            yield f"The windows of {spec.leader.name!r} and {part.name!r} need the same time_unit."
        for each in part.field.components:
            if each.name in part.loadings.fields and each.variables:
                yield f"The field {each.name!r} has by=, so it cannot be shared. Give each its own."
            start, end = window.period
            slack = 1e-9 * window.duration
            moving = isinstance(each, Separable) and len(each.knots) > 1
            if moving and (each.knots[0] > start + slack or each.knots[-1] < end - slack):
                yield (
                    f"The knots of {each.name!r} do not cover the period of {part.name!r}. Give "
                    "the field a list of knots that covers every model's period."
                )


def _of_histories(spec: Specification) -> Iterator[str]:
    parts = {part.name: part for part in spec.parts}
    for name, own in parts.items():
        history = history_of(own)
        if history and name != spec.leader.name and len(history.grid) > 1:
            yield f"Only the first model with a history can find its delay. Give {name!r} a number."
        if own.effect and not history and name != spec.leader.name:
            yield f"Only the first model with a history can have a free kernel. Put {name!r} first."
        for source in own.effect.sources:
            other = parts.get(source)
            if other is None or type(other.observation) is not Events:
                yield f"The source {source!r} of {name!r} must name a joint model of plain events."
            elif other.effect and not other.effect.sources:
                yield f"{source!r} is a source, so its history needs sources too, if only itself."
            elif other.effect and type(other.effect) is not type(own.effect):
                yield f"{source!r} and {name!r} act on each other, so they need the same link."
            elif other.window.time != own.window.time:
                yield f"{source!r} acts on {name!r}, so they need the same period."


def joined_catalogues(spec: Specification, catalogues: Mapping[str, Catalogue]) -> Catalogues:
    """Each with any events that act on it from the others. Only the leader's can stay uncertain."""
    typed = typed_parts(spec)
    own = {
        part.name: catalogues[part.name].as_exact()
        for part in spec.parts
        if part is not spec.leader or part in typed
    }
    return tuple(part.effect.with_sources(part.name, {**catalogues, **own}) for part in spec.parts)
