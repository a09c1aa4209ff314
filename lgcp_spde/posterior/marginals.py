"""One parameter at a time: its density beside its prior, and its profile."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import choice, number
from lgcp_spde.history import ALPHA, BRANCHING, JUMP, PEAK, RECOVERY
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.hyper.optimise import maximise
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.inference.solution import ConditionalFit
from lgcp_spde.parameters.hyperparameters import Log, Parameter
from lgcp_spde.parameters.priors import COEFFICIENT_SD, Normal, Prior
from lgcp_spde.posterior.summary import Posterior
from lgcp_spde.posterior.views import AnyPosterior

_POINTS = 256
_SPREAD = [0.003, 0.03, 0.2, 0.5, 0.8, 0.97, 0.997]


def density(posterior: AnyPosterior, name: str) -> pd.DataFrame:
    name = posterior.whole_name(name)
    posterior = posterior.whole
    problem = posterior.problem
    derived = posterior.derived
    choice("name", name, [*posterior.summary.index, *derived.index[derived["sd"] > 0]])
    parameter = problem.spec.parameters.get(re.sub(f"({PEAK}|{BRANCHING})$", ALPHA, name))
    prior = None
    mass = 1.0
    if parameter and parameter.prior and parameter.stated_on == re.sub(f"{PEAK}$", JUMP, name):
        prior = parameter.prior
        mass = parameter.scale.mass(prior)
    if name in problem.spec.coefficient_names:
        row = problem.transform[problem.spec.coefficient_names.index(name)]
        weights, means, sds = posterior.mixture(row)
        centre, sd = posterior.summary.loc[name, ["mean", "sd"]]
        grid = centre + sd * np.linspace(-4.5, 4.5, _POINTS)
        heights = np.exp(-(((grid[:, None] - means) / sds) ** 2) / 2) @ (weights / sds)
        heights /= np.sqrt(2 * np.pi)
        prior = Normal(row @ problem.level, COEFFICIENT_SD * float(np.linalg.norm(row)))
    elif name == problem.spec.grid_name:
        grid, heights = posterior.recovery_density
        prior = None
    elif (draws := posterior.mark_draws.get(name)) is not None:
        grid, heights = _smooth(draws, np.full(len(draws), 1 / len(draws)), name, None)
    else:
        grid, heights = _smooth(posterior.draws[name], posterior.weights, name, parameter)
    table = pd.DataFrame({"value": grid, "density": heights, "prior": np.nan})
    if posterior.result.method != "ml":
        if isinstance(prior, Prior):
            table["prior"] = np.exp(prior.log_density(grid)) / mass
        elif name == problem.spec.grid_name:
            table["prior"] = 1 / np.ptp(grid)
    return table


def _smooth(
    draws: Floats, weights: Floats, name: str, parameter: Parameter | None
) -> tuple[Floats, Floats]:
    """A smoothed histogram, on a scale where the tails are light."""
    low, middle, high = _quantiles(draws, weights, [0.1, 0.5, 0.9])
    forward: Any = np.log
    back: Any = np.exp
    if parameter and not name.endswith(ALPHA) and parameter.scale != Log():
        forward = parameter.scale.entry
        back = parameter.scale.value
    elif name.endswith((ALPHA, PEAK)) or draws.min() < 0:
        forward = partial(_squeezed, middle, high - low)
        back = partial(_stretched, middle, high - low)
    with np.errstate(divide="ignore"):
        scaled = forward(draws).clip(-600, 600)
    first, last = _quantiles(scaled, weights, [3e-4, 1 - 3e-4])
    edges = np.linspace(first, last, _POINTS + 1)
    masses = gaussian_filter1d(np.histogram(scaled, edges, weights=weights)[0], 4)
    return back((edges[1:] + edges[:-1]) / 2), masses / np.diff(back(edges))


def _quantiles(draws: Floats, weights: Floats, levels: Any) -> Floats:
    order = np.argsort(draws)
    return np.interp(levels, np.cumsum(weights[order]), draws[order])


def profile(posterior: AnyPosterior, name: str, values: Any) -> pd.DataFrame:
    name = posterior.whole_name(name)
    posterior = posterior.whole
    solution = posterior.result
    best = posterior.best
    delay = str(posterior.problem.spec.grid_name)
    names = best.coordinates.hyper + [delay] * (len(solution.conditionals) > 1)
    if name not in names:
        raise InputError(
            f"There is no profile of {name!r}. This fit has one for {names or 'nothing'}. "
            f"{RECOVERY!r} has one only when it is a list: Hawkes(recovery=[0, 1, 2])."
        )
    if name == delay:
        if values is not None:
            raise InputError("The recovery times are set in the model: Hawkes(recovery=[...]).")
        values = solution.grid
        fits = list[ConditionalFit | None](solution.conditionals)
    else:
        if values is None:
            values = _quantiles(posterior.draws[name], posterior.weights, _SPREAD)
        values = np.unique([number(f"Each value of {name}", v) for v in np.ravel(values).tolist()])
        for value in values:
            posterior.problem.spec.in_range(name, value)
        fits = [_fixed(posterior, name, value) for value in values]
    table = pd.DataFrame({name: values})
    table["log_marginal_likelihood"] = [fit.score if fit else np.nan for fit in fits]
    if name == delay:
        scores = [[fit.score for fit in member.conditionals] for member in posterior.family]
        table["log_marginal_likelihood"] = np.mean(scores, axis=0)
        table["probability"] = posterior.shares
    table["log_marginal_likelihood"] += solution.marks.log_evidence
    return table.assign(converged=[bool(fit and fit.optimum.converged) for fit in fits])


def _fixed(posterior: Posterior, name: str, value: float) -> ConditionalFit | None:
    """The fit with one parameter held, searched for from the whole fit's maximum."""
    problem = replace(posterior.problem, spec=posterior.problem.spec.holding(name, value))
    best = posterior.best
    top = best.optimum.point
    bayesian = best.coordinates.bayesian
    start = {k: float(v) for k, v in best.coordinates.values(top.z).items()} | {name: value}
    coordinates = Coordinates(problem, start, bayesian)
    likelihood = MarginalLikelihood(problem, best.integrands, bayesian, problem.numerics.resolution)
    likelihood.start = top.mode
    objective = Objective(likelihood, coordinates, subgrid=best.subgrid)
    if (point := objective(coordinates.initial(top.z))) is None:
        return None
    optimum = maximise(objective, point)
    return ConditionalFit(best.held, coordinates, optimum, best.integrands, best.correction)


def _squeezed(middle: float, width: float, value: Floats) -> Floats:
    """A scale for long tails of either sign."""
    return np.arcsinh((value - middle) / width)


def _stretched(middle: float, width: float, scaled: Floats) -> Floats:
    return middle + width * np.sinh(scaled)
