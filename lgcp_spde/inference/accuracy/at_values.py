"""L at parameters that are given, on a rule that is refined for them."""

from collections.abc import Mapping

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde.inference.hyper.search import UNUSABLE
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.inference.laplace.newton import NoMode
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.sizing import LARGEST_DOUBLED
from lgcp_spde.linalg.cholesky import NotPositiveDefinite

_MOST_BATCHES = 16


def log_likelihood_at(
    problem: Problem, values: Mapping[str, float], tolerance: float
) -> tuple[float, float]:
    """L, on a rule refined towards `tolerance`, and its Monte Carlo error."""
    likelihood = MarginalLikelihood(
        problem, problem.integrand, False, 3 * problem.numerics.resolution
    )
    names = problem.spec.coefficient_names
    coefficients = np.linalg.solve(problem.transform, [values[name] for name in names])
    try:
        value = likelihood.value(values, coefficients)
        for _ in range(4):
            if not (splits := likelihood.splits(tolerance) if likelihood.refinable else None):
                break
            likelihood.split(*splits)
            value = likelihood.value(values, coefficients)
        while not problem.fixed_rule and 8 * likelihood.integrand.rule.size <= LARGEST_DOUBLED:
            likelihood = likelihood.on(likelihood.integrand.rule.doubled(), likelihood.fineness)
            before = value
            value = likelihood.value(values, coefficients)
            if abs(value - before) < tolerance or likelihood.integrand.rule.size > 250_000:
                break
        if not problem.numerics.iterative:
            return value, 0.0
        estimates = [value]
        for batch in range(1, _MOST_BATCHES):
            estimates.append(likelihood.value(values, coefficients, range(batch, batch + 1)))
            error = float(np.std(estimates, ddof=1) / np.sqrt(len(estimates)))
            if batch >= 2 and error < tolerance / 20:
                break
    except (NoMode, NotPositiveDefinite):
        raise InputError(UNUSABLE.format(dict(values))) from None
    return float(np.mean(estimates)), error
