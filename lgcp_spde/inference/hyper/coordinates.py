"""The coordinates in which the outer parameters are optimised and integrated."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtr

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.priors import BranchingPrior, JumpPrior, Prior
from lgcp_spde.history.kernel import (
    ALPHA,
    BETA,
    BRANCHING,
    CENTRE,
    ETA,
    GAMMA,
    JUMP,
    SATURATION,
    WIDTH,
    P,
    Q,
    decay_mass,
    log_alpha_per_jump,
    rate_of,
    spread_mass,
    working_of,
)
from lgcp_spde.inference.problem import Problem

#: From a parameter to its entry in z, back, and the log of the slope back. The rest take logs.
SCALES: dict[str, tuple[Callable[[Any], Any], ...]] = {
    ETA: (np.arctanh, np.tanh, lambda value: np.log(1 - value**2)),
    Q: (lambda value: np.log(value - 1), lambda z: 1 + np.exp(z), lambda value: np.log(value - 1)),
    GAMMA: (np.positive, np.positive, np.zeros_like),
}
_LOG = np.log, np.exp, np.log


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
    Under the additive link, alpha's entry is the log of the branching ratio.
    Methods accept complex z, and z with further axes.
    """

    def __init__(
        self, problem: Problem, start: Mapping[str, float], bayesian: bool, unit_jump: float = 1.0
    ) -> None:
        self.problem, self.bayesian, self.start = problem, bayesian, dict(start)
        self.settings = problem.spec.settings
        self.hyper = problem.spec.estimated
        self.coefficients = 0 if bayesian else len(problem.spec.mean.names)
        self.names = problem.spec.mean.names[: self.coefficients] + self.hyper
        self.unit_jump = unit_jump
        spec, catalogue = problem.spec, problem.catalogue
        size, duration = spec.window.size, spec.window.duration
        narrowest = 1e-5 * size
        if WIDTH in self.settings and 1 < len(catalogue.gaps) < len(catalogue):
            # With repeated places, the likelihood grows without bound as the kernel narrows.
            narrowest = min(float(np.quantile(catalogue.gaps, 0.005)), size / 100)
        self._wall = 20.0 + len(catalogue)  # the curvature of the penalty beyond a limit
        limits = {
            "sigma": (1e-4, 100),
            "range": (1e-4 * size, 30 * size),
            "theta": (1e-4 / duration, 1e4 / duration),
        }
        limits = {name: limits[name.partition(".")[2]] for name in spec.field_parameters}
        limits |= {BETA: (1e-2 / duration, 1e9 / duration), WIDTH: (narrowest, size)}
        limits |= {P: (0.05, 30), Q: (0.02, 30), SATURATION: (0.01, 100)}
        limits |= {ALPHA: (1e-6, 100)} if spec.additive else {}
        self.limits = {name: np.log(ends) for name, ends in limits.items()}
        self.limits |= {ETA: np.array([-2.3, 2.3]), GAMMA: np.array([-20, 20])}
        if spec.additive and spec.mark:
            # Narrow bins of the marks stand for them in an average.
            bins = np.linspace(catalogue.sizes.min(), catalogue.sizes.max(), 200)
            owners = np.unique(np.searchsorted(bins, catalogue.sizes), return_inverse=True)[1]
            counts = np.bincount(owners)
            self._marks = np.bincount(owners, catalogue.sizes) / counts, counts / counts.sum()

    def initial(self, coefficients: Floats) -> Floats:
        start = self.start
        hyper = [
            self._strength() if name == ALPHA else SCALES.get(name, _LOG)[0](start[name])
            for name in self.hyper
        ]
        return np.concatenate([coefficients[: self.coefficients], hyper])

    def _strength(self) -> float:
        if self.problem.spec.additive:
            return float(np.log(max(self.start[JUMP] * self._offspring_per_jump(self.start), 1e-6)))
        return self.start[JUMP] / self.unit_jump

    def values(self, z: Any) -> dict[str, Any]:
        """Every field and history parameter, the jump, and any branching ratio."""
        values: dict[str, Any] = {k: v for k, v in self.start.items() if k not in self.hyper}
        entries = dict(zip(self.hyper, z[self.coefficients :], strict=True))
        for name, entry in entries.items():
            if name != ALPHA:
                values[name] = SCALES.get(name, _LOG)[1](entry)
        if history := self.problem.spec.history:
            ratio = _alpha_per_jump(values)
            offspring = self._offspring_per_jump(values) if history.additive else None
            if ALPHA not in entries:
                values[JUMP] = values[ALPHA] / ratio
            else:
                values[JUMP] = (
                    entries[ALPHA] * self._jump_per_entry(values)
                    if offspring is None
                    else np.exp(entries[ALPHA]) / offspring
                )
                values[ALPHA] = values[JUMP] * ratio
            if offspring is not None:
                values[BRANCHING] = values[JUMP] * offspring
        return values

    def _offspring_per_jump(self, values: Mapping[str, Any]) -> Any:
        """A power law's total may be infinite, so its lags stop at the window's duration."""
        total, rate = spread_mass(values), rate_of(values)
        if GAMMA in values:
            pairs = zip(*self._marks, strict=True)
            total = total * sum(
                w * capped_exp(values[GAMMA] * (m - values.get(CENTRE, 0))) for m, w in pairs
            )
        if P not in values:
            return total / rate
        return total * decay_mass(rate, values[P], 0.0, self.problem.spec.window.duration)

    def _jump_per_entry(self, values: Mapping[str, Any]) -> Any:
        return self.unit_jump * np.sqrt(self._information(self.start) / self._information(values))

    def _information(self, values: Mapping[str, Any]) -> Any:
        """Roughly the jump's precision: the prior's, plus the pairs that the kernel spans."""
        window = self.problem.spec.window
        span = np.pi / (2 * rate_of(values) * values.get(P, 1) * window.duration + 2)
        for sign in (1, -1) if window.spatial else ():
            squared = values[WIDTH] ** 2 * (1 + sign * values[ETA]) / (2 * values.get(Q, 0.5))
            span = span / np.sqrt(np.pi + window.area / squared)
        span = span if window.spatial else span / (np.pi * window.area)
        prior, precision = self.settings[ALPHA], 1.0
        if self.bayesian and isinstance(prior, Prior) and not isinstance(prior, JumpPrior):
            precision = (_alpha_per_jump(values) / prior.spread) ** 2
        return precision + len(self.problem.catalogue) ** 2 * span

    def working(self, z: Any) -> Any:
        """The quantities in which the likelihood's gradient is computed."""
        values = self.values(z)
        result = list(z[: self.coefficients])
        result += [np.log(values[name]) for name in self.problem.spec.field_parameters]
        return np.array(result + (working_of(values) if self.problem.spec.history else []))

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
        prior = self.settings[name]
        assert isinstance(prior, Prior)
        value = values[stated_on(name, prior)]
        if name == ALPHA and not self.problem.spec.additive:
            log_scale = np.log(self._jump_per_entry(values))
            if not isinstance(prior, JumpPrior):
                log_scale = log_scale + np.log(_alpha_per_jump(values))
            return prior.log_density(value) + log_scale
        log_slope = SCALES.get(name, _LOG)[2](value)
        return prior.log_density(value) + log_slope - np.log(prior_mass(name, prior))


def stated_on(name: str, prior: object) -> str:
    """The quantity whose density a parameter's prior is."""
    if isinstance(prior, JumpPrior):
        return JUMP
    return BRANCHING if isinstance(prior, BranchingPrior) else name


@cache
def prior_mass(name: str, prior: Prior) -> float:
    """What is left of a prior that is cut to the parameter's range."""
    if name == ETA:
        return float(np.diff(ndtr((np.array([-1, 1]) - prior.centre) / prior.spread))[0])
    if name != Q:
        return 1.0
    reach = 25 * prior.spread
    edges = np.linspace(max(np.log(prior.centre) - reach, 0), np.log(prior.centre) + reach, 20_001)
    logs = (edges[1:] + edges[:-1]) / 2
    return float(np.exp(prior.log_density(np.exp(logs)) + logs) @ np.diff(edges))


def _alpha_per_jump(values: Mapping[str, Any]) -> Any:
    return capped_exp(log_alpha_per_jump(values))
