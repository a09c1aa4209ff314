"""The posterior of a result, as tables."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

from lgcp_spde._util.arrays import Floats, Numbers, weighted_sd
from lgcp_spde._util.complex_step import differentiate
from lgcp_spde._util.threads import tidy_pools
from lgcp_spde.core.draws import Draws
from lgcp_spde.estimation.pooling import rubin_factor
from lgcp_spde.estimation.result import Result
from lgcp_spde.inference.hyper.evaluation import Evaluation
from lgcp_spde.inference.solution import ConditionalFit, Solution, grid_widths

COLUMNS = ["mean", "sd", "q025", "q500", "q975", "mode"]
LEVELS = np.array([0.025, 0.5, 0.975])
_TAIL = 5e-4
_THRESHOLD_DROP = -np.log(1 - np.sqrt(0.95))  # the limit of that likelihood ratio: 3.68
_PLAUSIBLE = np.exp(-1.92)  # of the highest likelihood


class Posterior:
    """Mixes the conditional fits of a result: all that matter under "bayes", otherwise the best.

    With uncertain times, each draw of them counts equally, and `mode` holds their medians.
    """

    def __init__(self, result: Result) -> None:
        self.result = result
        self.problem = result.problem
        self.best = result.best
        self.latent = result.problem.spec.field
        names = self.problem.spec.mark_names
        #: The mode and equally likely draws of each parameter of the marks.
        self.mark_mode = dict(zip(names, result.marks.mode.tolist(), strict=True))
        self.mark_draws = dict(zip(names, result.marks.draws.T, strict=True))
        self.family: list[Solution] = [*result.siblings, result]
        modes = [self.quantities(s.best, s.best.optimum.point.z) for s in self.family]
        self.mode = {name: float(np.median([mode[name] for mode in modes])) for name in modes[0]}
        self.shares = np.mean([member.shares for member in self.family], axis=0)
        #: The fits that are mixed, with their weights.
        self.mixed: list[tuple[ConditionalFit, float]] = []
        for member in self.family:
            used = [k for k, fit in enumerate(member.conditionals) if fit.posterior]
            total = member.shares[used].sum() * len(self.family)
            self.mixed += [(member.conditionals[k], member.shares[k] / total) for k in used]
        points: list[Evaluation] = []
        draws = []
        draw_weights = []
        point_weights = []
        for fit, share in self.mixed:
            assert fit.posterior is not None
            draws.append(self.quantities(fit, fit.posterior.draws.T))
            draw_weights.append(share * fit.posterior.draw_weights)
            points += fit.posterior.points
            point_weights.append(share * fit.posterior.point_weights)
        self.weights = _normalised(draw_weights)
        self.points = points
        self.point_weights = _normalised(point_weights)
        self.draws = {
            name: np.concatenate(
                [np.broadcast_to(d[name], len(w)) for d, w in zip(draws, draw_weights, strict=True)]
            )
            for name in self.mode
        }
        self.draws = self.unwrapped(self.draws)

    @property
    def whole(self) -> "Posterior":
        """This and the next two methods let it stand where a part's posterior does."""
        return self

    def whole_name(self, name: str) -> str:
        return name

    def share_of(self, draws: Draws) -> Draws:
        return draws

    def unwrapped(self, values: Mapping[str, Floats]) -> dict[str, Floats]:
        """With each angle as near to its mode as whole turns allow."""
        found = dict(values)
        for name, each in self.problem.spec.parameters.items():
            if period := each.scale.period:
                found[name] = found[name] - period * np.round(
                    (found[name] - self.mode[name]) / period
                )
        return found

    def quantities(self, fit: ConditionalFit, z: Numbers) -> dict[str, Numbers]:
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            values = fit.coordinates.values(z)
            return values | self.problem.spec.derived(values)

    @cached_property
    def field(self) -> tuple[Floats, Floats]:
        """The mean and sd of each unknown of the field."""
        size = self.problem.spec.field.size
        weights = self.point_weights
        mean = sum(w * p.mean[:size] for w, p in zip(weights, self.points, strict=True))
        variance = sum(
            w * (p.variance + (p.mean[:size] - mean) ** 2)
            for w, p in zip(weights, self.points, strict=True)
        )
        return np.asarray(mean), np.sqrt(variance)

    @cached_property
    @tidy_pools()  # so that its last digits do not depend on which call first needed it
    def summary(self) -> pd.DataFrame:
        rows = self._coefficient_rows()
        rows |= {name: self._row(name) for name in self.best.coordinates.hyper}
        if len(self.result.conditionals) > 1:
            rows[str(self.problem.spec.grid_name)] = self._recovery_row()
        for name, draws in self.mark_draws.items():
            mode = self.mark_mode[name]
            low, median, high = np.quantile(draws, LEVELS)
            mean, median = (mode, mode) if self.result.method == "ml" else (draws.mean(), median)
            rows[name] = [mean, draws.std(), low, median, high, mode]
        return _table(rows)

    @cached_property
    @tidy_pools()
    def derived(self) -> pd.DataFrame:
        return _table({name: self._row(name) for name in self.problem.spec.derived(self.mode)})

    def _row(self, name: str) -> list[float]:
        order = np.argsort(self.draws[name], kind="stable")  # ties, alike on every processor
        draws = self.draws[name][order]
        weights = self.weights[order]
        levels = np.cumsum(weights) - weights / 2
        low, median, high = np.interp(LEVELS, levels, draws)
        mode = float(self.mode[name])
        if self.result.method == "ml":
            estimates, variances = np.transpose([self._delta(b, name) for b, _ in self.mixed])
            between = rubin_factor(len(estimates)) * estimates.var()
            return [mode, np.sqrt(variances.mean() + between), low, mode, high, mode]
        # Exponentials of parameters can have tails too heavy for moments, so those are capped.
        draws = draws.clip(*np.interp([_TAIL, 1 - _TAIL], levels, draws))
        mean = draws[0] if draws[0] == draws[-1] else weights @ draws
        return [mean, np.sqrt(weights @ (draws - mean) ** 2), low, median, high, mode]

    def _delta(self, fit: ConditionalFit, name: str) -> tuple[float, float]:
        """An estimate, and its variance by the delta method."""
        z = fit.optimum.point.z
        slope = differentiate(lambda at: self.quantities(fit, at)[name], z)
        return self.quantities(fit, z)[name], float(slope @ fit.optimum.covariance @ slope)

    @cached_property
    def standardised(self) -> tuple[Floats, Floats, Floats]:
        """The means and covariances of a normal mixture for γ, and γ's mode. The covariances allow
        for the models that lost narrowly."""
        means, covariances, mode = self._given_the_model()
        for shift in self.result.rival_shifts:
            standardised = np.linalg.solve(self.problem.transform, shift)
            covariances = covariances + np.outer(standardised, standardised)
        return means, covariances, mode

    def _given_the_model(self) -> tuple[Floats, Floats, Floats]:
        optimum = self.best.optimum
        size = self.problem.spec.field.size
        if self.result.method == "ml":
            count = self.best.coordinates.coefficients
            estimates = np.array([b.optimum.point.z[:count] for b, _ in self.mixed])
            spreads = np.array([b.optimum.covariance[:count, :count] for b, _ in self.mixed])
            middle = estimates.mean(axis=0)
            return (
                middle + rubin_factor(len(spreads)) ** 0.5 * (estimates - middle),
                spreads,
                middle,
            )
        covariances = np.array([point.covariance for point in self.points])
        if self.result.method == "eb":
            # Only the field's hyperparameters are held: the others' uncertainty carries over.
            moving = np.flatnonzero(self.best.coordinates.beyond_field)
            by_z = optimum.coefficient_derivatives[:, moving]
            covariances += by_z @ optimum.covariance[np.ix_(moving, moving)] @ by_z.T
        modes = [member.best.optimum.point.mode[size:] for member in self.family]
        return np.array([p.mean[size:] for p in self.points]), covariances, np.mean(modes, axis=0)

    @cached_property
    def coefficients(self) -> Floats:
        """The coefficients' posterior means."""
        return self.problem.transform @ (self.point_weights @ self.standardised[0])

    @cached_property
    def coefficient_covariance(self) -> Floats:
        means, covariances, _ = self.standardised
        weights = self.point_weights
        offsets = means - weights @ means
        mixed = np.tensordot(weights, covariances, 1) + offsets.T * weights @ offsets
        return self.problem.transform @ mixed @ self.problem.transform.T

    def mixture(self, row: Floats) -> tuple[Floats, Floats, Floats]:
        """The weights, means and sds of the normal mixture for `row` · γ."""
        means, covariances, _ = self.standardised
        return self.point_weights, means @ row, np.sqrt(covariances @ row @ row)

    def _coefficient_rows(self) -> dict[str, list[float]]:
        rows = zip(self.problem.spec.coefficient_names, self.problem.transform, strict=True)
        mode = self.standardised[2]
        return {name: [*_normal_mixture(*self.mixture(row)), mode @ row] for name, row in rows}

    @cached_property
    def recovery_density(self) -> tuple[Floats, Floats]:
        """The likelihood joined linearly between grid values: the grid knows no more."""
        grid = self.result.grid
        fine = np.unique(np.linspace(grid[:-1], grid[1:], 401))
        return fine, np.interp(fine, grid, self.shares / grid_widths(grid) / np.ptp(grid))

    def _recovery_row(self) -> list[float]:
        """Quantiles never reach the grid's ends, so the interval is extended to the best value,
        and to 0 if that is within the likelihood's own 95% interval.

        The likelihood jumps at the lag of each close pair. A grid that was found samples those
        jumps, so its interval also takes in the 95% interval of a change point.
        """
        fine, heights = self.recovery_density
        middles = (fine[1:] + fine[:-1]) / 2
        weights = _normalised([(heights[1:] + heights[:-1]) * np.diff(fine)])
        mean = float(weights @ middles)
        low, median, high = np.interp(LEVELS, np.append(0, np.cumsum(weights)), fine)
        sd = weighted_sd(middles, weights)
        best = self.mode[str(self.problem.spec.grid_name)]
        low = 0.0 if fine[0] == 0 and heights[0] > _PLAUSIBLE * heights.max() else min(low, best)
        high = max(high, best)
        if self.result.found_delay:
            grid = self.result.grid
            logs = np.interp(fine, grid, np.log(np.interp(grid, fine, heights) + 1e-300))
            near = fine[logs > logs.max() - _THRESHOLD_DROP]
            low = min(low, near[0])
            high = max(high, near[-1])
        if self.result.method == "ml":
            return [best, sd, low, best, high, best]
        return [mean, sd, low, median, high, best]


def describe(draws: Floats) -> dict[str, float]:
    """The `COLUMNS` of equally likely draws, which have no mode."""
    row = draws.mean(), draws.std(), *np.quantile(draws, LEVELS)
    return dict(zip(COLUMNS[:-1], row, strict=True))


def _normalised(parts: list[Floats]) -> Floats:
    weights = np.concatenate(parts)
    return weights / weights.sum()


def _normal_mixture(weights: Floats, means: Floats, sds: Floats) -> list[float]:
    mean = float(weights @ means)
    sd = float(np.sqrt(weights @ (sds**2 + (means - mean) ** 2)))

    def excess(score: float, level: float) -> float:
        return weights @ ndtr((mean - means + score * sd) / sds) - level

    return [mean, sd, *(mean + sd * brentq(excess, -10, 10, (level,)) for level in LEVELS)]


def _table(rows: Mapping[str, list[float]]) -> pd.DataFrame:
    index = pd.Index(list(rows), name="parameter")
    table = pd.DataFrame(list(rows.values()), index=index, columns=COLUMNS, dtype=float)
    # The joint mode can lie far from a marginal's mass, as the intercept's does in a rough field.
    table["mode"] = table["mode"].where(
        table["mode"].between(table["q025"], table["q975"]), table["q500"]
    )
    # Only an estimate by "ml" can still be outside.
    table["q025"] = np.minimum(table["q025"], table["mode"])
    table["q975"] = np.maximum(table["q975"], table["mode"])
    return table
