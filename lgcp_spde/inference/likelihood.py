"""The Laplace log-likelihood of the outer parameters, with its exact gradient."""

from collections.abc import Mapping

import numpy as np

from lgcp_spde.arrays import Floats, Integers
from lgcp_spde.geometry.quadrature import Quadrature, refine_for_slopes
from lgcp_spde.inference.laplace import Laplace, Latent
from lgcp_spde.inference.problem import Integrand, Problem
from lgcp_spde.terms.hawkes import Kernel
from lgcp_spde.terms.history_integral import history_weights, lattice_sizes
from lgcp_spde.terms.neighbours import kernel_sums

_MOST_POINTS = 2_000_000


class Likelihood:
    """The history enters as an offset, through the weights; the field is then solved again.

    `fineness` multiplies the resolution of the history's lattice.
    """

    def __init__(
        self, problem: Problem, integrand: Integrand, free_coefficients: bool, fineness: int = 1
    ) -> None:
        self.problem, self.integrand, self.fineness = problem, integrand, fineness
        self.laplace = Laplace(problem, integrand, free_coefficients)
        self._lattice: Integers | None = None
        self._cached: tuple[Kernel, list[Floats], Floats] | None = None

    def on(self, rule: Quadrature, fineness: int) -> "Likelihood":
        """The same likelihood at another resolution."""
        integrand = self.integrand
        if rule is not integrand.rule:
            integrand = Integrand(self.problem.spec, rule, self.problem.at_nodes)
        other = Likelihood(self.problem, integrand, self.laplace.free > 0, fineness)
        other.laplace.start = self.laplace.start
        return other

    def sharpen(self, tolerance: float) -> bool:
        """Refine the rule if its error at the last solve is above `tolerance`, and say if so."""
        if self.problem.at_nodes:
            return False
        rule, laplace = self.integrand.rule, self.laplace
        with np.errstate(divide="ignore", invalid="ignore"):
            log_rate = np.log(laplace.rate)
            finer = refine_for_slopes(rule, laplace.expected, log_rate, tolerance, _MOST_POINTS)
        if finer is not rule:
            other = self.on(finer, self.fineness)
            self.integrand, self.laplace = other.integrand, other.laplace
            self._lattice = self._cached = None
        return finer is not rule

    def follow(self, kernel: Kernel) -> bool:
        """Lay a new lattice if the kernel has outgrown the old one, and say if so.

        The lattice moves only here, so the likelihood is smooth between calls.
        """
        past = self.problem.catalogue.past
        needed = lattice_sizes(self.integrand.rule, kernel, *past, self.fineness)
        if self._lattice is not None:
            fine_enough = (needed <= 1.25 * self._lattice).all()
            if fine_enough and np.mean(self._lattice / np.ceil(needed)) < 1.4:
                return False
        self._lattice, self._cached = np.ceil(needed - 1e-6).astype(np.int64).clip(1), None
        return True

    def _history(self, kernel: Kernel) -> tuple[list[Floats], Floats]:
        """The weights with their derivatives, and the kernel's sums over events."""
        if self._lattice is None:
            self.follow(kernel)
        if self._cached is None or self._cached[0] != kernel:
            assert self._lattice is not None
            catalogue, self._cached = self.problem.catalogue, None
            weights = history_weights(self.integrand.rule, kernel, *catalogue.past, self._lattice)
            sums = kernel_sums(kernel, *catalogue.past, catalogue.places, catalogue.times).sum(
                axis=0
            )
            self._cached = kernel, [self.integrand.collect(part) for part in weights], sums
        return self._cached[1:]

    def __call__(
        self, values: Mapping[str, float], kernel: Kernel | None, coefficients: Floats | None
    ) -> tuple[float, Floats, Latent]:
        """The value, its gradient in the order of `Coordinates.working`, and the latent fit."""
        precision, weights, factors = self.problem.precision, self.integrand.weights, None
        if kernel:
            (weights, *slopes), sums = self._history(kernel)
        if precision:
            space = precision.in_space(values["field.range"])
            time = precision.in_time(values.get("field.theta", 1.0))
            scale = values["field.sigma"] ** -2
            factors = scale * space.values, time.values
        latent = self.laplace.approximate(weights, factors, coefficients)
        value, gradient = latent.log_likelihood, []
        if coefficients is not None:
            gradient += [
                *self.laplace.totals + self.laplace.by_coefficients(latent.by_weight * weights)
            ]
        if precision:
            nodes, knots = precision.shape
            value += (knots * space.log_determinant + nodes * time.log_determinant) / 2
            value += nodes * knots * np.log(scale) / 2
            blocks = scale * latent.by_precision
            gradient += [
                -nodes * knots - 2 * space.values @ blocks @ time.values,
                knots * space.log_determinant_slope / 2 + space.slope @ blocks @ time.values,
            ]
            if knots > 1:
                gradient += [
                    nodes * time.log_determinant_slope / 2 + space.values @ blocks @ time.slope
                ]
        if kernel:
            value += kernel.jump * sums[0]
            at_events = sums * [1, kernel.jump, kernel.jump, kernel.jump]
            gradient += [*at_events + [np.vdot(latent.by_weight, part) for part in slopes]]
        return float(value), np.array(gradient), latent
