"""From the calls of a formula to their components on a window."""

import numpy as np

from lgcp_spde._util.arrays import Booleans
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.limits import at_most
from lgcp_spde._util.validation import number, whole_number
from lgcp_spde.core.fields.component import Component
from lgcp_spde.latent.formula.groups import GroupEffects
from lgcp_spde.latent.formula.smooth import MOST_SPLINES, Curves, Smooth
from lgcp_spde.latent.formula.splines import Splines
from lgcp_spde.latent.formula.syntax import Call
from lgcp_spde.mean.design import Mean
from lgcp_spde.mean.variables import FormulaScope, Variable, as_factor
from lgcp_spde.parameters.priors import check_setting

_SPLINES = 20
_AXES = {"x", "y", "t"}
_MOST_CURVES = 50
_FEWEST_VALUES = 4


def check_calls(calls: list[Call], scope: FormulaScope) -> None:
    """Before the mean is built, so that its errors are not about terms that nobody wrote."""
    for call in calls:
        check_setting(f"The sigma of {call.name}", call.options.get("sigma"), low=0)
        if call.function == "s":
            _smooth_variables(call, scope)


def component_of(call: Call, mean: Mean, scope: FormulaScope, scale: float) -> Component:
    """The `mean` has the call's fixed terms. `scale` is a large change in the predictor."""
    sigma = call.options.get("sigma")
    if call.function == "iid":
        group = scope.variable(call.variable, labels=True)
        by = scope.variable(call.by) if call.by else None
        return GroupEffects(call.name, group, by, sigma, (by.typical_size() if by else 1) / scale)
    variable, by, owners = _smooth_variables(call, scope)
    values = variable(*mean.probes)
    count = whole_number(f"k in {call.name}", call.options.get("k", _SPLINES), 5, 500)
    at_most(count * len(owners), MOST_SPLINES, f"{call.name} has {{}} splines", "Lower k.")
    period = call.options.get("period")
    splines = Splines.over(values, count, period)
    samples = [values[own] for own in owners]
    spans = np.array([(each.min(), each.mean(), each.max()) for each in samples])
    design = mean.design(*mean.probes)
    slopes, heights = np.zeros((2, len(owners), len(mean.names)))
    line = [] if period else _line_columns(call, mean)
    for curve, (own, sample) in enumerate(zip(owners, samples, strict=True)):
        slopes[curve, line] = sample @ design[own][:, line] / (sample @ sample)
    if by:
        terms = [term for term in mean.terms() if set(term.variables) & set(by.sample) - _AXES]
        terms += filter(None, [mean.term(call.category)])
        columns = sorted({*line, *(column for term in terms for column in term.columns)})
        centred = (design - design.mean(axis=0))[:, columns]
        heights[:, columns] = [centred[own].mean(axis=0) for own in owners]
    if period:
        spans[:] = 0, period / 2, period
    curves = Curves(splines.structures(samples), spans, slopes, heights)
    return Smooth(
        call.name, variable, by, splines, curves, sigma, 1 / scale, "k" not in call.options
    )


def _smooth_variables(
    call: Call, scope: FormulaScope
) -> tuple[Variable, Variable | None, list[Booleans]]:
    """The variable, any category, and which of the probes each curve has."""
    if "period" in call.options:
        number(f"The period of s({call.variable})", call.options["period"], low=0)
    variable = scope.variable(call.variable)
    values = variable(*variable.probes)
    by = None
    owners: list[Booleans] = [np.ones(len(values), bool)]
    if call.by:
        too_many = InputError(
            f"In {call.name}, by must be a category of at most {_MOST_CURVES} levels. For an "
            f"effect that varies in space use Matern(by=...), and for many slopes iid(..., by=...)."
        )
        by = scope.variable(call.by, labels=True, too_many=too_many)
        if len(by.levels or ()) > _MOST_CURVES:
            raise too_many
        codes = by(*by.probes)
        owners = [codes == code for code in range(len(by.levels or ()))]
    if min(len(np.unique(values[own])) for own in owners) < _FEWEST_VALUES:
        raise InputError(
            f"{call.variable!r} takes under {_FEWEST_VALUES} values"
            f"{' in one of the levels' if by else ''}, which is too few for {call.name}. Use it as "
            f"a category, C({call.variable}), or as a straight line."
        )
    return variable, by, owners


def _line_columns(call: Call, mean: Mean) -> list[int]:
    """The mean's columns that are the variable itself, alone or within the levels of `by`."""
    own = as_factor(call.variable)
    found = [mean.term(text) for text in (own, f"{own}:{call.by}", f"{own}:{call.category}")]
    return [column for term in found if term for column in term.columns]
