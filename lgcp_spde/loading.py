"""Opening a saved fit."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from lgcp_spde._util.errors import InputError
from lgcp_spde.core.fields.component import Component
from lgcp_spde.core.parts.part import Part
from lgcp_spde.diagnostics.analysis import Analysis
from lgcp_spde.diagnostics.parts import Parts
from lgcp_spde.estimation.result import Result
from lgcp_spde.fit import Fit
from lgcp_spde.joint import Joint
from lgcp_spde.joint_fit import JointFit
from lgcp_spde.latent.formula.syntax import split_formula
from lgcp_spde.likelihoods.family import Family
from lgcp_spde.mean.covariates import Covariate
from lgcp_spde.model import Model
from lgcp_spde.storage import fits


def load(
    path: str | PathLike[str],
    *,
    covariates: Mapping[str, Covariate] | None = None,
    offset: Covariate | None = None,
    mean: str | Mapping[str, str] | None = None,
    mark_formula: str | None = None,
    components: Sequence[type[Component]] = (),
    families: Sequence[type[Family]] = (),
) -> Fit:
    """Open a saved fit. Nothing in the file is run.

    For a joint fit, `mean` and `offset` are dicts by the models' names. So may `covariates` be.

    Args:
        path: The file.
        covariates: Functions are not saved. Give them again if you need the model at new points.
        offset: Likewise.
        mean: The formula again, to allow one that is more than arithmetic to run.
        mark_formula: Likewise, for the marks.
        components: The classes of any components that you wrote yourself.
        families: Likewise, for families.

    Returns:
        The fit.

    Examples:
        >>> fit.save("survey.lgcp")
        >>> ls.load("survey.lgcp").summary().equals(fit.summary())
        True
    """
    kinds = _classes(components, Component, "components") + _classes(families, Family, "families")
    fit = fits.read(path, _tried, kinds)
    given: Any = covariates or {}
    parts = fit._result.problem.spec.parts
    names = {part.name for part in parts}
    by_part: Any = [{"": mean}, {"": offset}] if names == {""} else [mean or {}, offset or {}]
    if not all(isinstance(each, dict) and set(each) <= names for each in by_part):
        raise InputError(f"mean and offset must be dicts by the models' names, {sorted(names)}.")
    for part in parts:
        own = given[part.name] if isinstance(given.get(part.name), dict) else given
        _supply(part, own, *(each.get(part.name) for each in by_part))
        for of_marks in part.marks.means:
            of_marks.supply(mark_formula, given, None)
    if fit._parts.marks:
        _supply(fit._parts.marks.part, given, mark_formula, None)
    return fit


def _classes(given: Any, base: type, argument: str) -> list[type]:
    classes = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(each, type) and issubclass(each, base) for each in classes):
        raise InputError(
            f"{argument} must be a list of classes, each a subclass of {base.__name__}."
        )
    return classes


def _supply(part: Part, covariates: Any, mean: Any, offset: Covariate | None) -> None:
    part.mean.supply(mean, covariates, offset)
    fixed, calls = split_formula(mean)
    if fixed not in (None, part.mean.formula):
        raise InputError("The fixed terms in the file are not those of its formula. Fit again.")
    repeated = {text for call in calls for text in (call.variable, call.by)}
    for variable in part.variables:
        formula = variable.formula if variable.expression in repeated else None
        variable.supply(formula, covariates, None)


def _tried(result: Result, marks: fits.OfMarks | None) -> Fit:
    """A file that is inconsistent fails here, and not later."""
    parts = Parts(Analysis(result), marks)
    for submodel in parts.submodels:
        _ = submodel.analysis.own_checks
    return JointFit(parts, Joint._chosen) if len(parts.models) > 1 else Fit(parts, Model._chosen)
