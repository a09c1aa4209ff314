"""The coordinates in which the outer parameters are optimised and integrated."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from lgcp_spde.arrays import Floats
from lgcp_spde.inference.problem import Problem
from lgcp_spde.terms.kernel import log_alpha_per_jump
from lgcp_spde.terms.priors import JumpPrior, Prior
from lgcp_spde.terms.specification import FIELD, HISTORY, JUMP, RECOVERY

ALPHA, BETA, WIDTH, ETA = HISTORY


def differentiate(function: Callable[[Any], Any], point: Floats) -> Floats:
    """The derivative along the last axis, by the complex step, which is exact to rounding.

    >>> differentiate(lambda z: z[0] ** 2 * z[1], np.array([3.0, 2.0]))
    array([12.,  9.])
    """
    steps = [np.imag(function(point + 1e-30j * unit)) / 1e-30 for unit in np.eye(len(point))]
    return np.stack(steps, axis=-1) if steps else np.zeros((*np.shape(function(point)), 0))


def capped_exp(exponent: Any) -> Any:
    """exp, held below overflow. It accepts a complex step."""
    return np.exp(np.where(np.real(exponent) > 300, 300, exponent))


class Coordinates:
    """Maps a vector z to parameter values. A step of 1 in any entry is large but not absurd.

    z holds the standardised coefficients, if they are maximised over; logs of the positive
    parameters; artanh(eta); and for alpha, the jump over its rough standard error, which the data
    fix nearly independently of the shape. `start` sets that last one's unit, with `unit_jump`.
    Methods accept complex z, and z with further axes.
    """

    def __init__(
        self, problem: Problem, start: Mapping[str, float], bayesian: bool, unit_jump: float = 1.0
    ) -> None:
        self.problem, self.bayesian, self.start = problem, bayesian, dict(start)
        self.settings = problem.spec.settings
        self.hyper = [name for name, given in self.settings.items() if isinstance(given, Prior)]
        self.coefficients = 0 if bayesian else len(problem.spec.mean.names)
        self.names = problem.spec.mean.names[: self.coefficients] + self.hyper
        self.unit_jump = unit_jump
        size, duration = problem.spec.window.size, problem.spec.window.duration
        catalogue, narrowest = problem.catalogue, 1e-5 * size
        if problem.spec.history and 1 < len(catalogue.gaps) < len(catalogue):
            # With repeated places, the likelihood grows without bound as the kernel narrows.
            narrowest = min(float(np.quantile(catalogue.gaps, 0.005)), size / 100)
        self._wall = 20.0 + len(catalogue)  # the curvature of the penalty beyond a limit
        self.limits = {
            "field.sigma": np.log([1e-4, 100]),
            "field.range": np.log([1e-4 * size, 30 * size]),
            "field.theta": np.log([1e-4 / duration, 1e4 / duration]),
            BETA: np.log([1e-2 / duration, 1e9 / duration]),
            WIDTH: np.log([narrowest, size]),
            ETA: np.array([-2.3, 2.3]),
        }

    def initial(self, coefficients: Floats) -> Floats:
        start = self.start
        hyper = [
            start[JUMP] / self.unit_jump
            if name == ALPHA
            else (np.arctanh if name == ETA else np.log)(start[name])
            for name in self.hyper
        ]
        return np.concatenate([coefficients[: self.coefficients], hyper])

    def values(self, z: Any) -> dict[str, Any]:
        """Every field and history parameter, and the jump."""
        values: dict[str, Any] = {k: v for k, v in self.start.items() if k not in self.hyper}
        entries = dict(zip(self.hyper, z[self.coefficients :], strict=True))
        for name, entry in entries.items():
            if name != ALPHA:
                values[name] = np.tanh(entry) if name == ETA else np.exp(entry)
        if self.problem.spec.history:
            ratio = _alpha_per_jump(values)
            if ALPHA in entries:
                values[JUMP] = entries[ALPHA] * self._jump_per_entry(values)
                values[ALPHA] = values[JUMP] * ratio
            else:
                values[JUMP] = values[ALPHA] / ratio
        return values

    def _jump_per_entry(self, values: Mapping[str, Any]) -> Any:
        return self.unit_jump * np.sqrt(self._information(self.start) / self._information(values))

    def _information(self, values: Mapping[str, Any]) -> Any:
        """Roughly the jump's precision: the prior's, plus the pairs that the kernel spans."""
        window = self.problem.spec.window
        span = np.pi / (2 * values[BETA] * window.duration + 2)
        for sign in (1, -1):
            span = span / np.sqrt(
                np.pi + window.area / (values[WIDTH] ** 2 * (1 + sign * values[ETA]))
            )
        prior, precision = self.settings[ALPHA], 1.0
        if self.bayesian and isinstance(prior, Prior) and not isinstance(prior, JumpPrior):
            precision = (_alpha_per_jump(values) / prior.spread) ** 2
        return precision + len(self.problem.catalogue) ** 2 * span

    def working(self, z: Any) -> Any:
        """The quantities in which the likelihood's gradient is computed."""
        values = self.values(z)
        result = list(z[: self.coefficients])
        result += [np.log(values[name]) for name in FIELD if name in values]
        if JUMP in values:
            widths = [values[WIDTH] * np.sqrt(1 + sign * values[ETA]) for sign in (1, -1)]
            result += [values[JUMP], np.log(values[BETA]), *np.log(widths)]
        return np.array(result)

    def log_prior(self, z: Any) -> Any:
        """The log density of z; without priors, only the penalty for passing a limit."""
        values, total = self.values(z), 0.0
        for name, entry in zip(self.hyper, z[self.coefficients :], strict=True):
            if name in self.limits:
                total -= self._wall / 2 * self._excess(name, entry) ** 2
            if self.bayesian:
                total += self._log_density(name, values)
        return total

    def _excess(self, name: str, entry: Any) -> Any:
        low, high = self.limits[name]
        return (entry - low) * (entry.real < low) + (entry - high) * (entry.real > high)

    def at_limits(self, z: Floats) -> list[str]:
        entries = zip(self.hyper, z[self.coefficients :], strict=True)
        return [
            name for name, entry in entries if name in self.limits and self._excess(name, entry)
        ]

    def _log_density(self, name: str, values: Mapping[str, Any]) -> Any:
        prior, value = self.settings[name], values[name]
        assert isinstance(prior, Prior)
        if name == ALPHA:
            log_scale = np.log(self._jump_per_entry(values))
            if isinstance(prior, JumpPrior):
                return prior.log_density(values[JUMP]) + log_scale
            return prior.log_density(value) + log_scale + np.log(_alpha_per_jump(values))
        if name == ETA:
            mass = np.diff(ndtr((np.array([-1, 1]) - prior.centre) / prior.spread))[0]
            return prior.log_density(value) + np.log((1 - value**2) / mass)
        return prior.log_density(value) + np.log(value)


def _alpha_per_jump(values: Mapping[str, Any]) -> Any:
    return capped_exp(log_alpha_per_jump(*(values[name] for name in (BETA, WIDTH, ETA, RECOVERY))))
