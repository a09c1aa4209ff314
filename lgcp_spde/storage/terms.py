"""The registry of tags, and each term with its variables as plain data, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

from lgcp_spde._util.arrays import Tree
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.fields.component import Component
from lgcp_spde.core.term import Term
from lgcp_spde.latent.formula.groups import GroupEffects
from lgcp_spde.latent.formula.smooth import Smooth
from lgcp_spde.latent.matern import MaternField
from lgcp_spde.latent.temporal import TemporalField
from lgcp_spde.mean.variables import FormulaScope, Variable, formula_of
from lgcp_spde.observations.binned import BinnedCounts
from lgcp_spde.observations.detection.fading import FadingEvents
from lgcp_spde.observations.detection.surveyed import SurveyedEvents
from lgcp_spde.observations.events import Events
from lgcp_spde.observations.measured.regions import RegionCounts
from lgcp_spde.observations.measured.responses import Responses
from lgcp_spde.parameters import priors
from lgcp_spde.parameters.priors import Prior, Setting
from lgcp_spde.storage.mean import restore_mean, store_mean

#: The class of each tag. `schema/model.py` has the entries of each.
TAGS: dict[str, Any] = {
    "matern": MaternField,
    "temporal": TemporalField,
    "groups": GroupEffects,
    "smooth": Smooth,
    "events": Events,
    "bins": BinnedCounts,
    "response": Responses,
    "regions": RegionCounts,
    "fading": FadingEvents,
    "survey": SurveyedEvents,
    "PCRange": priors.PCRange,
    "PCSigma": priors.PCSigma,
    "PCTime": priors.PCTime,
    "BranchingPrior": priors.BranchingPrior,
    "LogNormal": priors.LogNormal,
    "Normal": priors.Normal,
    "JumpPrior": priors.JumpPrior,
    "Stretch": priors.Stretch,
    "AnyDirection": priors.AnyDirection,
}
_TAG_OF = {kind: tag for tag, kind in TAGS.items()}
_VARIABLES = "variable", "group", "by"
_OF_VARIABLE = "expression", "levels", "steady", "uniform"


def tag_of(kind: type) -> str:
    if kind not in _TAG_OF:
        raise InputError(
            f"A saved fit has no place for a {kind.__name__}, so nothing was written. Keep the "
            "fit's tables instead, such as summary() and field()."
        )
    return _TAG_OF[kind]


def store_term(term: Term) -> Tree:
    tag = tag_of(type(term))
    saved = term.saved()
    variables = {name: _store_variable(saved[name]) for name in _VARIABLES if saved.get(name)}
    return {"kind": tag} | saved | variables


def restore_term(saved: Tree, scope: FormulaScope, settings: Mapping[str, Setting]) -> Any:
    """`settings` has each of its parameters' own, by their short names."""
    entries = {name: entry for name, entry in saved.items() if name != "kind"}
    entries |= {k: _restore_variable(saved[k], scope) for k in _VARIABLES if saved.get(k)}
    return TAGS[saved["kind"]].restored(entries, scope.window, settings)


def _store_variable(variable: Variable) -> Tree:
    return {"source": store_mean(variable)} | {k: getattr(variable, k) for k in _OF_VARIABLE}


def _restore_variable(saved: Tree, scope: FormulaScope) -> Variable:
    source = saved["source"] | {"formula": formula_of(saved["expression"])}
    variable: Any = restore_mean(source, scope, Variable)
    vars(variable).update({name: saved[name] for name in _OF_VARIABLE})
    return variable


def store_setting(setting: float | Prior) -> Any:
    return (
        {"prior": tag_of(type(setting))} | vars(setting) if isinstance(setting, Prior) else setting
    )


def restore_setting(saved: Any) -> Setting:
    if not isinstance(saved, dict):
        return saved
    return TAGS[saved["prior"]](**{name: saved[name] for name in saved if name != "prior"})


def store_component(component: Component) -> Tree:
    """One that the user wrote goes by its class's name."""
    if type(component) in _TAG_OF:
        return store_term(component)
    own = {"class": type(component).__name__, "size": component.size, "state": component.saved()}
    return {"kind": "own", "name": component.name} | own


def restore_component(
    saved: Tree, scope: FormulaScope, settings: Mapping[str, Setting], classes: Sequence[type]
) -> Component:
    """`classes` are the user's."""
    if saved["kind"] != "own":
        return restore_term(saved, scope, settings)
    kind = own_class(saved["class"], classes, "components")
    component = kind.restored(saved["state"], scope.window, settings)
    if (component.name, component.size) != (saved["name"], saved["size"]):
        raise InputError(
            f"{kind.__name__}.restored gave {component.name!r} with {component.size} unknowns, and "
            f"the fit has {saved['name'][:60]!r} with {saved['size']}. Give that fit's class."
        )
    component.parameters = tuple(k.given(settings.get(k.short_name)) for k in component.parameters)
    return component


def own_class(name: str, classes: Sequence[type], argument: str) -> Any:
    """The user's class of that name. `argument` is where `load` takes it."""
    for candidate in classes:
        if candidate.__name__ == name:
            return candidate
    raise InputError(
        f"This fit has a term of the class {name[:60]!r}, and a file holds no code. Give the "
        f"class: load(path, {argument}=[...])."
    )
