"""z, the vector in which the hyperparameters are optimised and integrated."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats, Numbers
from lgcp_spde._util.complex_step import STEP
from lgcp_spde.inference.problem import Problem

_DIFFERENCE = 1e-5  # in z


class Coordinates:
    """Maps z to parameter values. A step of 1 in any entry is large but not absurd.

    z holds the standardised coefficients, unless the fit is `bayesian` and integrates them out.
    Then each term has an entry for each of its estimated parameters: see `Parameterisation`.
    Any `latent` coefficients of the effects come last.
    Methods accept a complex z, and a z with further axes.
    """

    def __init__(self, problem: Problem, start: Mapping[str, float], bayesian: bool) -> None:
        spec = problem.spec
        self.problem = problem
        self.start = dict(start)
        self.bayesian = bayesian
        #: The number of coefficients in z, and the names of the entries that follow them.
        self.coefficients = 0 if bayesian else len(spec.coefficient_names)
        self.hyper = spec.estimated
        self.latent = spec.latent
        self.names = spec.coefficient_names[: self.coefficients] + self.hyper + self.latent
        catalogues = problem.catalogues
        self._terms = [
            each.parameterisation(catalogues[spec.holder_of(each.name)], self.start, bayesian)
            for each in spec.field.components
        ]
        self._effects = []  # their places among those
        for part, catalogue in zip(spec.parts, catalogues, strict=True):
            self._effects.append(len(self._terms))
            self._terms += part.parameterisations(catalogue, self.start, bayesian)
        self._limits = {
            each.name: each.limits for term in self._terms for each in term.estimated if each.limits
        }
        self._wall = 20.0 + sum(map(len, catalogues))  # the penalty's curvature beyond a limit

    def initial(self, coefficients: Floats) -> Floats:
        hyper = [entry for term in self._terms for entry in term.initial()]
        return np.concatenate(
            [coefficients[: self.coefficients], hyper, np.zeros(len(self.latent))]
        )

    def _entries(self, z: Numbers) -> dict[str, Numbers]:
        return dict(zip(self.hyper + self.latent, z[self.coefficients :], strict=True))

    def values(self, z: Numbers) -> dict[str, Numbers]:
        """Every hyperparameter, fixed or estimated, and any quantities that stand in for them."""
        entries = self._entries(z)
        return {name: value for term in self._terms for name, value in term.values(entries).items()}

    def given(self, z: Floats) -> Floats | None:
        """The standardised coefficients, if they are in z."""
        return None if self.bayesian else z[: self.coefficients]

    def working(self, z: Numbers) -> Numbers:
        """The quantities in which the likelihood's gradient is computed: any coefficients, and
        then those of the field, of the effect and of the observation."""
        values = self.values(z)
        own = [each for term in self._terms for each in term.working(values)]
        return np.array([*z[: self.coefficients], *own])

    @cached_property
    def of_effects(self) -> list[slice]:
        """Where those of each model's effect lie, among the working quantities."""
        values = self.values(self.initial(np.zeros(self.coefficients)))
        widths = [len(term.working(values)) for term in self._terms]
        edges = np.cumsum([self.coefficients, *widths])
        return [slice(edges[k], edges[k + 1]) for k in self._effects]

    @property
    def beyond_field(self) -> Booleans:
        """Which of `hyper` and `latent` are not the field's."""
        own = {each.name for each in self.problem.spec.field.parameters}
        return np.array([name not in own for name in self.hyper + self.latent], bool)

    def log_prior(self, z: Numbers, of_latent: bool = True) -> Numbers:
        """The log density of z. Without priors, it has only the penalty for passing a limit, and
        the latent entries' part."""
        total = -self._wall / 2 * sum(excess**2 for _, excess in self._excesses(z))
        values = self.values(z) if self.bayesian or self.latent else {}
        if self.bayesian:
            total = total + sum(term.log_prior(values) for term in self._terms)
        if of_latent and self.latent:
            total = total + sum(term.log_latent_prior(values) for term in self._terms)
        return total

    def prior_gradient(self, z: Floats) -> Floats:
        """By a complex step in every entry at once."""
        moved = self.log_prior(z[:, None] + 1j * STEP * np.eye(len(z)))
        return np.imag(moved) / STEP + np.zeros(len(z))

    def prior_information(self, z: Floats) -> Floats:
        """Minus the Hessian, by differences of the gradient. The latent entries are independent
        given the others, so one step in them all gives their diagonal."""
        here = self.prior_gradient(z)
        others = len(z) - len(self.latent)
        matrix = np.zeros((len(z), len(z)))
        for k, unit in enumerate(np.eye(len(z))[:others]):
            matrix[k] = (here - self.prior_gradient(z + _DIFFERENCE * unit)) / _DIFFERENCE
        if self.latent:
            step = _DIFFERENCE * (np.arange(len(z)) >= others)
            diagonal = (here - self.prior_gradient(z + step))[others:] / _DIFFERENCE
            matrix[others:] = np.hstack([matrix[:others, others:].T, np.diag(diagonal)])
        return (matrix + matrix.T) / 2

    def at_limits(self, z: Floats) -> list[str]:
        return [name for name, excess in self._excesses(z) if excess]

    def _excesses(self, z: Numbers) -> Iterator[tuple[str, Numbers]]:
        entries = self._entries(z)
        for name, (low, high) in self._limits.items():
            entry = entries[name]
            yield name, (entry - low) * (entry.real < low) + (entry - high) * (entry.real > high)
