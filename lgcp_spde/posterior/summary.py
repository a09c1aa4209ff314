"""The posterior of a solution, as tables."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.specification import Specification
from lgcp_spde.estimation.imputation import rubin_factor
from lgcp_spde.history.kernel import BETA, BRANCHING, JUMP, RECOVERY, SATURATION, P, rate_of
from lgcp_spde.inference.hyper.coordinates import capped_exp, differentiate
from lgcp_spde.inference.hyper.objective import Point
from lgcp_spde.inference.solve import Branch, Solution, grid_widths
from lgcp_spde.latent.matern import Matern

COLUMNS = ["mean", "sd", "q025", "q500", "q975", "mode"]
LEVELS = np.array([0.025, 0.5, 0.975])
_TAIL = 5e-4


def derive(values: Mapping[str, Any], spec: Specification) -> dict[str, Any]:
    """The quantities that are easier to read than the parameters they come from."""
    derived = {}
    for part in spec.parts:
        _, range_, theta = part.values(values)
        if isinstance(part.term, Matern):
            derived[f"{part.name}.phi"] = range_ / np.sqrt(8 * part.term.nu)
        if len(part.knots) > 1:
            derived[f"{part.name}.correlation_time"] = 1 / theta
    if not spec.history:
        return derived
    half = np.expm1(np.log(2) / values[P]) if P in values else np.log(2)
    derived["history.half_life"] = half / rate_of(values)
    if P in values:
        derived["history.c"] = 1 / values[BETA]
    if spec.additive:
        return derived | {BRANCHING: values[BRANCHING]}
    peak, bound = values[JUMP], values.get(SATURATION)
    height = peak if bound is None else bound * np.tanh(peak / bound)
    return derived | {"history.peak_jump": peak, "history.peak_multiplier": capped_exp(height)}


class Posterior:
    """Mixes the branches of a solution: all that matter under "bayes", otherwise the best.

    With uncertain times, each draw of them counts equally, and `mode` holds their medians.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution, self.problem, self.best = solution, solution.problem, solution.best
        spec = self.problem.spec
        #: The mode and equally likely draws of each parameter of the marks.
        self.mark_mode: dict[str, float] = {}
        self.mark_draws: dict[str, Floats] = {}
        if solution.marks and spec.marks and spec.mark_mean:
            names = spec.marks.names(spec.mark_mean.names)
            self.mark_mode = dict(zip(names, solution.marks.mode.tolist(), strict=True))
            self.mark_draws = dict(zip(names, solution.marks.draws.T, strict=True))
        self.family = [*solution.siblings, solution]
        modes = [self.quantities(s.best, s.best.optimum.point.z) for s in self.family]
        self.mode = {name: float(np.median([mode[name] for mode in modes])) for name in modes[0]}
        self.shares = np.mean([member.shares for member in self.family], axis=0)
        #: The branches that are mixed, with their weights.
        self.parts: list[tuple[Branch, float]] = []
        for member in self.family:
            used = [k for k, branch in enumerate(member.branches) if branch.posterior]
            total = member.shares[used].sum() * len(self.family)
            self.parts += [(member.branches[k], member.shares[k] / total) for k in used]
        points: list[Point] = []
        draws, draw_weights, point_weights = [], [], []
        for branch, share in self.parts:
            assert branch.posterior is not None
            draws.append(self.quantities(branch, branch.posterior.draws.T))
            draw_weights.append(share * branch.posterior.draw_weights)
            points += branch.posterior.points
            point_weights.append(share * branch.posterior.point_weights)
        self.weights, self._points = _normalised(draw_weights), points
        self._point_weights = _normalised(point_weights)
        self.draws = {
            name: np.concatenate(
                [np.broadcast_to(d[name], len(w)) for d, w in zip(draws, draw_weights, strict=True)]
            )
            for name in self.mode
        }

    def quantities(self, branch: Branch, z: Any) -> dict[str, Any]:
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            values = branch.coordinates.values(z)
            return values | derive(values, self.problem.spec)

    @cached_property
    def field(self) -> tuple[Floats, Floats]:
        """The field's mean and sd, in the shape that its specification has."""
        size, weights = self.problem.counts.size, self._point_weights
        mean = sum(w * p.mean[:size] for w, p in zip(weights, self._points, strict=True))
        variance = sum(
            w * (p.variance + (p.mean[:size] - mean) ** 2)
            for w, p in zip(weights, self._points, strict=True)
        )
        return np.reshape(mean, self.problem.shape), np.sqrt(variance).reshape(self.problem.shape)

    @cached_property
    def summary(self) -> pd.DataFrame:
        rows = self._coefficient_rows()
        rows |= {name: self._row(name) for name in self.best.coordinates.hyper}
        if len(self.solution.branches) > 1:
            rows[RECOVERY] = self._recovery_row()
        for name, draws in self.mark_draws.items():
            mode, (low, median, high) = self.mark_mode[name], np.quantile(draws, LEVELS)
            mean, median = (mode, mode) if self.solution.method == "ml" else (draws.mean(), median)
            rows[name] = [mean, draws.std(), low, median, high, mode]
        return _table(rows)

    @cached_property
    def derived(self) -> pd.DataFrame:
        return _table({name: self._row(name) for name in derive(self.mode, self.problem.spec)})

    def _row(self, name: str) -> list[float]:
        order = np.argsort(self.draws[name])
        draws, weights = self.draws[name][order], self.weights[order]
        levels = np.cumsum(weights) - weights / 2
        low, median, high = np.interp(LEVELS, levels, draws)
        mode = float(self.mode[name])
        if self.solution.method == "ml":
            estimates, variances = np.transpose([self._delta(b, name) for b, _ in self.parts])
            between = rubin_factor(len(estimates)) * estimates.var()
            return [mode, np.sqrt(variances.mean() + between), low, mode, high, mode]
        # Exponentials of parameters can have tails too heavy for moments, so those are capped.
        draws = draws.clip(*np.interp([_TAIL, 1 - _TAIL], levels, draws))
        mean = draws[0] if draws[0] == draws[-1] else weights @ draws
        return [mean, np.sqrt(weights @ (draws - mean) ** 2), low, median, high, mode]

    def _delta(self, branch: Branch, name: str) -> tuple[float, float]:
        """An estimate, and its variance by the delta method."""
        z = branch.optimum.point.z
        slope = differentiate(lambda at: self.quantities(branch, at)[name], z)
        return self.quantities(branch, z)[name], slope @ branch.optimum.covariance @ slope

    @cached_property
    def standardised(self) -> tuple[Floats, Floats, Floats]:
        """The means and covariances of a normal mixture for γ, and γ's mode."""
        optimum, size = self.best.optimum, self.problem.counts.size
        if self.solution.method == "ml":
            count = self.best.coordinates.coefficients
            estimates = np.array([b.optimum.point.z[:count] for b, _ in self.parts])
            spreads = np.array([b.optimum.covariance[:count, :count] for b, _ in self.parts])
            middle = estimates.mean(axis=0)
            return (
                middle + rubin_factor(len(spreads)) ** 0.5 * (estimates - middle),
                spreads,
                middle,
            )
        covariances = np.array([point.covariance for point in self._points])
        if self.solution.method == "eb":
            # Only the field's hyperparameters are held: the history's uncertainty carries over.
            moving = np.flatnonzero([k.startswith("history.") for k in self.best.coordinates.hyper])
            drift = optimum.drift[:, moving]
            covariances += drift @ optimum.covariance[np.ix_(moving, moving)] @ drift.T
        modes = [member.best.optimum.point.mode[size:] for member in self.family]
        return np.array([p.mean[size:] for p in self._points]), covariances, np.mean(modes, axis=0)

    @cached_property
    def coefficients(self) -> Floats:
        """The coefficients' posterior means."""
        return self.problem.transform @ (self._point_weights @ self.standardised[0])

    @cached_property
    def coefficient_covariance(self) -> Floats:
        (means, covariances, _), weights = self.standardised, self._point_weights
        offsets = means - weights @ means
        mixed = np.tensordot(weights, covariances, 1) + offsets.T * weights @ offsets
        return self.problem.transform @ mixed @ self.problem.transform.T

    def mixture(self, row: Floats) -> tuple[Floats, Floats, Floats]:
        """The weights, means and sds of the normal mixture for `row` · γ."""
        means, covariances, _ = self.standardised
        return self._point_weights, means @ row, np.sqrt(covariances @ row @ row)

    def _coefficient_rows(self) -> dict[str, list[float]]:
        rows = zip(self.problem.spec.mean.names, self.problem.transform, strict=True)
        mode = self.standardised[2]
        return {name: [*_normal_mixture(*self.mixture(row)), mode @ row] for name, row in rows}

    @cached_property
    def recovery_density(self) -> tuple[Floats, Floats]:
        """The likelihood joined linearly between grid values: the grid knows no more."""
        grid = self.solution.recoveries
        fine = np.unique(np.linspace(grid[:-1], grid[1:], 401))
        return fine, np.interp(fine, grid, self.shares / grid_widths(grid) / np.ptp(grid))

    def _recovery_row(self) -> list[float]:
        fine, heights = self.recovery_density
        middles = (fine[1:] + fine[:-1]) / 2
        weights = _normalised([(heights[1:] + heights[:-1]) * np.diff(fine)])
        mean = weights @ middles
        quantiles = np.interp(LEVELS, np.append(0, np.cumsum(weights)), fine)
        sd, best = weighted_sd(middles, weights), self.mode[RECOVERY]
        if self.solution.method == "ml":
            return [best, sd, min(quantiles[0], best), best, max(quantiles[2], best), best]
        return [mean, sd, *quantiles, best]


def describe(draws: Floats) -> dict[str, float]:
    """The `COLUMNS` of equally likely draws, which have no mode."""
    row = draws.mean(), draws.std(), *np.quantile(draws, LEVELS)
    return dict(zip(COLUMNS[:-1], row, strict=True))


def weighted_sd(values: Floats, weights: Floats) -> float:
    return float(np.sqrt(weights @ (values - weights @ values) ** 2))


def _normalised(parts: list[Floats]) -> Floats:
    weights = np.concatenate(parts)
    return weights / weights.sum()


def _normal_mixture(weights: Floats, means: Floats, sds: Floats) -> list[float]:
    mean = weights @ means
    sd = np.sqrt(weights @ (sds**2 + (means - mean) ** 2))

    def excess(score: float, level: float) -> float:
        return weights @ ndtr((mean - means + score * sd) / sds) - level

    return [mean, sd, *(mean + sd * brentq(excess, -10, 10, (level,)) for level in LEVELS)]


def _table(rows: Mapping[str, list[float]]) -> pd.DataFrame:
    index = pd.Index(list(rows), name="parameter")
    return pd.DataFrame(list(rows.values()), index=index, columns=COLUMNS, dtype=float)
