"""One parameter at a time: its density beside its prior, and its profile."""

from copy import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import choice, number
from lgcp_spde.core.priors import Normal, Prior
from lgcp_spde.history.kernel import ALPHA, BRANCHING, JUMP, RECOVERY
from lgcp_spde.inference.hyper.coordinates import SCALES, Coordinates, prior_mass, stated_on
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.hyper.optimise import maximise
from lgcp_spde.inference.laplace.approximation import COEFFICIENT_SD
from lgcp_spde.inference.laplace.marginal import Likelihood
from lgcp_spde.inference.solve import Branch
from lgcp_spde.posterior.summary import Posterior

PEAK = "history.peak_jump"
_POINTS = 256
_SPREAD = [0.003, 0.03, 0.2, 0.5, 0.8, 0.97, 0.997]


def density(posterior: Posterior, name: str) -> pd.DataFrame:
    problem, derived = posterior.problem, posterior.derived
    choice("name", name, [*posterior.summary.index, *derived.index[derived["sd"] > 0]])
    parameter = ALPHA if name in (PEAK, BRANCHING) else name
    setting = problem.spec.settings.get(parameter)
    prior = setting if stated_on(parameter, setting) == {PEAK: JUMP}.get(name, name) else None
    if name in problem.spec.mean.names:
        row = problem.transform[problem.spec.mean.names.index(name)]
        weights, means, sds = posterior.mixture(row)
        centre, sd = posterior.summary.loc[name, ["mean", "sd"]]
        grid = centre + sd * np.linspace(-4.5, 4.5, _POINTS)
        heights = np.exp(-(((grid[:, None] - means) / sds) ** 2) / 2) @ (weights / sds)
        heights /= np.sqrt(2 * np.pi)
        prior = Normal(row @ problem.level, COEFFICIENT_SD * float(np.linalg.norm(row)))
    elif name == RECOVERY:
        grid, heights = posterior.recovery_density
        prior = None
    elif (draws := posterior.mark_draws.get(name)) is not None:
        grid, heights = _smooth(draws, np.full(len(draws), 1 / len(draws)), name)
    else:
        grid, heights = _smooth(posterior.draws[name], posterior.weights, name)
    table = pd.DataFrame({"value": grid, "density": heights, "prior": np.nan})
    if posterior.solution.method != "ml":
        if isinstance(prior, Prior):
            table["prior"] = np.exp(prior.log_density(grid)) / prior_mass(name, prior)
        elif name == RECOVERY:
            table["prior"] = 1 / np.ptp(grid)
    return table


def _smooth(draws: Floats, weights: Floats, name: str) -> tuple[Floats, Floats]:
    """A smoothed histogram, on a scale where the tails are light."""
    low, middle, high = _quantiles(draws, weights, [0.1, 0.5, 0.9])
    forward: Any = np.log
    back: Any = np.exp
    if name in SCALES:
        forward, back = SCALES[name][:2]
    elif name in (ALPHA, PEAK) or draws.min() < 0:
        forward, back = (
            lambda v: np.arcsinh((v - middle) / (high - low)),
            lambda s: middle + (high - low) * np.sinh(s),
        )
    with np.errstate(divide="ignore"):
        scaled = forward(draws).clip(-600, 600)
    first, last = _quantiles(scaled, weights, [3e-4, 1 - 3e-4])
    edges = np.linspace(first, last, _POINTS + 1)
    masses = gaussian_filter1d(np.histogram(scaled, edges, weights=weights)[0], 4)
    return back((edges[1:] + edges[:-1]) / 2), masses / np.diff(back(edges))


def _quantiles(draws: Floats, weights: Floats, levels: Any) -> Floats:
    order = np.argsort(draws)
    return np.interp(levels, np.cumsum(weights[order]), draws[order])


def profile(posterior: Posterior, name: str, values: Any) -> pd.DataFrame:
    solution, best = posterior.solution, posterior.best
    names = best.coordinates.hyper + [RECOVERY] * (len(solution.branches) > 1)
    if name not in names:
        raise InputError(
            f"There is no profile of {name!r}. This fit has one for {names or 'nothing'}. "
            f"{RECOVERY!r} has one only when it is a list: Hawkes(recovery=[0, 1, 2])."
        )
    if name == RECOVERY:
        if values is not None:
            raise InputError("The recovery times are set in the model: Hawkes(recovery=[...]).")
        values, branches = solution.recoveries, list[Branch | None](solution.branches)
    else:
        if values is None:
            values = _quantiles(posterior.draws[name], posterior.weights, _SPREAD)
        values = np.unique([number(f"Each value of {name}", v) for v in np.ravel(values).tolist()])
        branches = [_fixed(posterior, name, value) for value in values]
    table = pd.DataFrame({name: values})
    table["log_marginal_likelihood"] = [branch.score if branch else np.nan for branch in branches]
    if name == RECOVERY:
        scores = [[branch.score for branch in member.branches] for member in posterior.family]
        table["log_marginal_likelihood"] = np.mean(scores, axis=0)
        table["probability"] = posterior.shares
    table["log_marginal_likelihood"] += solution.marks.log_evidence if solution.marks else 0
    return table.assign(
        converged=[bool(branch and branch.optimum.converged) for branch in branches]
    )


def _fixed(posterior: Posterior, name: str, value: float) -> Branch | None:
    """The fit with one parameter held, searched for from the whole fit's maximum."""
    problem, best = copy(posterior.problem), posterior.best
    problem.spec = problem.spec.holding(name, value)
    vars(problem.spec)["frames"] = posterior.problem.spec.frames
    top, bayesian = best.optimum.point, best.coordinates.bayesian
    start = {k: float(v) for k, v in best.coordinates.values(top.z).items()} | {name: value}
    coordinates = Coordinates(problem, start, bayesian, max(abs(start.get(JUMP, 0)) / 2, 0.1))
    likelihood = Likelihood(problem, best.integrand, bayesian, problem.resolution)
    likelihood.laplace.start = top.mode
    objective = Objective(likelihood, coordinates, subgrid=best.subgrid)
    if (point := objective(coordinates.initial(top.z))) is None:
        return None
    return Branch(
        best.recovery, coordinates, maximise(objective, point), best.integrand, best.correction
    )
