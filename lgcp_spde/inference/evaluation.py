"""The log-likelihood at parameters that the user gives."""

import warnings
from collections.abc import Mapping

import numpy as np

from lgcp_spde._util.errors import FitWarning, InputError
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.inference.accuracy.resolution import LARGEST_DOUBLED
from lgcp_spde.inference.laplace.approximation import NoMode
from lgcp_spde.inference.laplace.marginal import Likelihood
from lgcp_spde.inference.problem import Problem
from lgcp_spde.linalg.cholesky import NotPositiveDefinite

UNUSABLE = (
    "The likelihood overflows or cannot be factored at {}. Check the fixed parameters and the "
    "offset against the units of the window, or leave the parameters out to estimate them."
)
_TOLERANCE = 0.1
_BATCHES = 16


def log_likelihood(problem: Problem, values: Mapping[str, float]) -> float:
    """Exact without a field, and otherwise with the field integrated out."""
    value, error = estimate(problem, values, _TOLERANCE)
    if error > _TOLERANCE:
        warnings.warn(
            f"The iterative solver's log-likelihood has a Monte Carlo error of {error:.2g}. Most "
            "of that cancels between nearby parameters; solver='direct' has none.",
            FitWarning,
            stacklevel=3,
        )
    return value + log_mark_density(problem.spec, problem.catalogue, values)


def log_mark_density(
    spec: Specification, catalogue: Catalogue, values: Mapping[str, float]
) -> float:
    if not spec.marks:
        return 0.0
    predictors = spec.mark_predictors(values, catalogue.places, catalogue.times)
    return float(spec.marks.log_density(catalogue.marks, *predictors).sum())


def estimate(
    problem: Problem, values: Mapping[str, float], tolerance: float
) -> tuple[float, float]:
    """The log-likelihood, on a rule refined towards `tolerance`, and its Monte Carlo error."""
    likelihood = Likelihood(problem, problem.integrand, False, 3 * problem.resolution)
    coefficients = np.linalg.solve(problem.transform, [values[k] for k in problem.spec.mean.names])
    arguments = values, problem.spec.kernel(values), coefficients
    try:
        value = likelihood(*arguments)[0]
        for _ in range(4):
            if not (splits := likelihood.splits(tolerance) if likelihood.refinable else None):
                break
            likelihood.split(*splits)
            value = likelihood(*arguments)[0]
        while not problem.fixed_rule and 8 * likelihood.integrand.rule.size <= LARGEST_DOUBLED:
            likelihood = likelihood.on(likelihood.integrand.rule.doubled(), likelihood.fineness)
            before, value = value, likelihood(*arguments)[0]
            if abs(value - before) < tolerance or likelihood.integrand.rule.size > 250_000:
                break
        if not problem.iterative:
            return value, 0.0
        estimates = [value, *(likelihood(*arguments, batch)[0] for batch in range(1, _BATCHES))]
    except (NoMode, NotPositiveDefinite):
        raise InputError(UNUSABLE.format(dict(values))) from None
    return float(np.mean(estimates)), float(np.std(estimates, ddof=1) / np.sqrt(_BATCHES))
