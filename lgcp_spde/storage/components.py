"""Latent components, and the variables that they read, as plain data and back."""

from collections.abc import Mapping, Sequence
from typing import Any

from lgcp_spde._util.arrays import Floats, Tree
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.fields.component import Component
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.specification import Specification
from lgcp_spde.geometry.quadrature import Quadrature
from lgcp_spde.geometry.window import Window
from lgcp_spde.latent.fields import borrow
from lgcp_spde.latent.formula.groups import GroupEffects
from lgcp_spde.latent.formula.smooth import Smooth
from lgcp_spde.latent.matern import MaternField
from lgcp_spde.latent.separable import Separable
from lgcp_spde.latent.temporal import TemporalField
from lgcp_spde.mean.variables import Variable, formula_of
from lgcp_spde.parameters.priors import Setting
from lgcp_spde.storage.mean import restore_mean, store_mean

_KINDS: dict[str, type[Component]] = {
    "matern": MaternField,
    "temporal": TemporalField,
    "groups": GroupEffects,
    "smooth": Smooth,
}
_VARIABLES = "variable", "group", "by"
_OF_VARIABLE = "expression", "levels", "steady", "uniform"


def store_component(component: Component) -> Tree:
    saved = component.saved()
    for kind, known in _KINDS.items():
        if type(component) is known:
            variables = {name: store_variable(saved[name]) for name in _VARIABLES if name in saved}
            return {"kind": kind} | saved | variables
    own = {"class": type(component).__name__, "size": component.size, "state": saved}
    return {"kind": "own", "name": component.name} | own


def store_variable(variable: Variable | None) -> Tree | None:
    if variable is None:
        return None
    return {"source": store_mean(variable)} | {k: getattr(variable, k) for k in _OF_VARIABLE}


def restore_field(
    entries: list[Tree],
    windows: Mapping[str, Window],
    settings: Mapping[str, Mapping[str, Setting]],
    own_kinds: Sequence[type],
) -> Field:
    """`windows` and `settings` have each component's, by name. `own_kinds` are the user's."""
    components = []
    for saved in entries:
        own = settings[saved["name"]]
        window = windows[saved["name"]]
        if saved["kind"] == "own":
            components.append(_restore_own(saved, window, own, own_kinds))
            continue
        variables = {k: restore_variable(saved[k], window) for k in _VARIABLES if saved.get(k)}
        components.append(_KINDS[saved["kind"]].restored(saved | variables, window, own))
    for saved, component in zip(entries, components, strict=True):
        if saved.get("borrowed") and isinstance(component, Separable):
            borrow(component, saved["borrowed"], components)
    return Field(tuple(components))


def own_class(name: str, classes: Sequence[type], argument: str) -> Any:
    """The user's class of that name. `argument` is where `load` takes it."""
    for candidate in classes:
        if candidate.__name__ == name:
            return candidate
    raise InputError(
        f"This fit has a term of the class {name[:60]!r}, and a file holds no code. Give the "
        f"class: load(path, {argument}=[...])."
    )


def _restore_own(
    saved: Tree, window: Window, settings: Mapping[str, Setting], kinds: Sequence[type]
) -> Component:
    kind = own_class(saved["class"], kinds, "components")
    component = kind.restored(saved["state"], window, settings)
    if (component.name, component.size) != (saved["name"], saved["size"]):
        raise InputError(
            f"{kind.__name__}.restored gave {component.name!r} with {component.size} unknowns, and "
            f"the fit has {saved['name'][:60]!r} with {saved['size']}. Give that fit's class."
        )
    component.parameters = tuple(k.given(settings.get(k.short_name)) for k in component.parameters)
    return component


def restore_variable(saved: Tree, window: Window) -> Variable:
    source = saved["source"] | {"formula": formula_of(saved["expression"])}
    variable: Any = restore_mean(source, window, Variable)
    vars(variable).update({name: saved[name] for name in _OF_VARIABLE})
    return variable


def points_on(spec: Specification, rule: Quadrature) -> list[tuple[Floats, Floats]]:
    """For each variable, points at which its values give all those on a rule."""
    places = rule.cells.points
    return [
        (places[:0], rule.times[:0]) if spec.window.rows else variable.on_grid(places, rule.times)
        for variable in spec.variables
    ]
