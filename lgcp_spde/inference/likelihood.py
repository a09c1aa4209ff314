"""The Laplace log-likelihood of the outer parameters, with its exact gradient."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from lgcp_spde.arrays import Booleans, Floats
from lgcp_spde.geometry.quadrature import Quadrature, splits_for_slopes
from lgcp_spde.inference.laplace import Laplace, Latent
from lgcp_spde.inference.problem import Integrand, Problem
from lgcp_spde.linalg.kronecker import Product
from lgcp_spde.terms.kernel import Kernel
from lgcp_spde.terms.matern import FieldPrior
from lgcp_spde.terms.sums import kernel_sums
from lgcp_spde.terms.weights import AnyLattice, lattice_for, weights_under

_MOST_POINTS = 2_000_000
_MOVE_TOLERANCE = 1e-3


class Likelihood:
    """The history enters as an offset, through the weights; the field is then solved again.

    `fineness` multiplies the resolution of the history's lattice. `moves` holds the mode's
    derivatives, if they are known.
    """

    def __init__(
        self, problem: Problem, integrand: Integrand, free_coefficients: bool, fineness: int = 1
    ) -> None:
        self.problem, self.integrand, self.fineness = problem, integrand, fineness
        self.laplace = Laplace(problem, integrand, free_coefficients)
        self.lattice: AnyLattice | None = None
        self._cached: tuple[Kernel, list[Floats], Floats, Floats] | None = None
        self.moves: Floats | None = None

    def __copy__(self) -> "Likelihood":
        other = object.__new__(Likelihood)
        vars(other).update(vars(self))
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the resolution, without the last evaluation."""
        arguments = self.problem, self.integrand, self.laplace.free > 0, self.fineness
        return Likelihood, arguments, {"lattice": self.lattice, "moves": self.moves}

    @property
    def resolution(self) -> tuple[Any, ...]:
        """All that tells this likelihood from the others of its problem."""
        rule = self.integrand.rule
        fine = self.lattice.key if self.lattice else ()
        return self.problem.iterative, rule.cells.corners, rule.steps, *fine

    @property
    def refinable(self) -> bool:
        return not self.problem.at_nodes and self.integrand.rule.size <= 0.9 * _MOST_POINTS

    def on(self, rule: Quadrature, fineness: int) -> "Likelihood":
        """The same likelihood at another resolution."""
        integrand = self.integrand
        if rule is not integrand.rule:
            integrand = Integrand(self.problem.spec, rule, self.problem.at_nodes)
        other = Likelihood(self.problem, integrand, self.laplace.free > 0, fineness)
        other.laplace.follow_on(self.laplace)
        other.moves = self.moves
        return other

    def under(self, problem: Problem) -> "Likelihood":
        """The same likelihood, for a copy of its problem that has another solver."""
        other = Likelihood(problem, self.integrand, self.laplace.free > 0, self.fineness)
        other.lattice, other.moves, other._cached = self.lattice, self.moves, self._cached
        return other

    def splits(self, tolerance: float) -> tuple[Booleans, Booleans] | None:
        """Where to refine the rule, if its error at the last solve is above `tolerance`."""
        rule, laplace = self.integrand.rule, self.laplace
        with np.errstate(divide="ignore", invalid="ignore"):
            log_rate = np.log(laplace.rate)
            return splits_for_slopes(rule, laplace.expected, log_rate, tolerance, _MOST_POINTS)

    def split(self, cells: Booleans, steps: Booleans) -> None:
        other = self.on(self.integrand.rule.split(cells, steps), self.fineness)
        self.integrand, self.laplace = other.integrand, other.laplace
        self.lattice = self._cached = None

    def follow(self, kernel: Kernel) -> bool:
        """Lay a new lattice if the kernel has outgrown the old one, and say if so.

        The lattice moves only here, so the likelihood is smooth between calls.
        """
        old, cells = self.lattice, self.integrand.rule.cells
        self.lattice = lattice_for(cells, kernel, self.problem.catalogue.past, self.fineness, old)
        if self.lattice is not old:
            self._cached = None
        return self.lattice is not old

    def _history(self, kernel: Kernel) -> tuple[list[Floats], Floats, Floats]:
        """The weights with their derivatives, and the kernel's sums and squares over events."""
        if self.lattice is None:
            self.follow(kernel)
        if self._cached is None or self._cached[0] != kernel:
            assert self.lattice is not None
            catalogue, self._cached = self.problem.catalogue, None
            weights = weights_under(self.integrand.rule, kernel, catalogue.past, self.lattice)
            sums = kernel_sums(kernel, *catalogue.past, catalogue.places, catalogue.times)
            collected = [self.integrand.collect(part) for part in weights]
            self._cached = kernel, collected, sums.sum(axis=0), sums.T @ sums
        return self._cached[1:]

    def at_events(self, kernel: Kernel) -> tuple[float, Floats]:
        """The sum of D over the events, and its four derivatives."""
        sums = self._history(kernel)[1]
        return kernel.jump * sums[0], sums * [1, kernel.jump, kernel.jump, kernel.jump]

    def __call__(
        self,
        values: Mapping[str, float],
        kernel: Kernel | None,
        coefficients: Floats | None,
        batch: int = 0,
    ) -> tuple[float, Floats, Latent]:
        """The value, its gradient in the order of `Coordinates.working`, and the latent fit."""
        weights, laplace = self.integrand.weights, self.laplace
        if kernel:
            weights, *slopes = self._history(kernel)[0]
        prior = self._prior(values) if self.problem.precision else None
        latent = laplace.approximate(weights, prior.matrix if prior else None, coefficients, batch)
        value, gradient = latent.log_likelihood, []
        if coefficients is not None:
            gradient += [
                *laplace.totals + laplace.basis.by_coefficients(latent.by_weight * weights)
            ]
        if prior:
            value += prior.log_determinant / 2
            gradient += [
                (trace - space @ latent.moments @ time) / 2 for space, time, trace in prior.slopes
            ]
        if kernel:
            total, at_events = self.at_events(kernel)
            value += total
            gradient += [*at_events + [np.vdot(latent.by_weight, part) for part in slopes]]
        return float(value), np.array(gradient), latent

    def mode(
        self,
        values: Mapping[str, float],
        kernel: Kernel | None = None,
        coefficients: Floats | None = None,
    ) -> Floats:
        """The latent mode alone, which leaves H factored."""
        weights = self._history(kernel)[0][0] if kernel else self.integrand.weights
        prior = self._prior(values).matrix if self.problem.precision else None
        offset = self.integrand.offset
        if coefficients is not None:
            offset = offset + self.laplace.basis.design @ coefficients
        return self.laplace.find_mode(weights, prior, offset)[0]

    def release(self) -> None:
        """Free the arrays of the last evaluation."""
        self._cached = None
        self.laplace.release()

    def _prior(self, values: Mapping[str, float]) -> FieldPrior:
        assert self.problem.precision is not None
        return self.problem.precision.at(*_field_values(values))

    def information(
        self, values: Mapping[str, float], kernel: Kernel | None, with_coefficients: bool
    ) -> tuple[Floats, Floats]:
        """Roughly minus the Hessian, and the mode's derivatives, at the last evaluation.

        If a parameter changes the latent gradient by r, the mode moves by H⁻¹ r, and takes up
        rᵀ H⁻¹ r of the information that the parameter would have alone. For the field's
        parameters this is the average of the observed and expected information.
        """
        laplace, precision, weights = self.laplace, self.problem.precision, self.integrand.weights
        basis, size = laplace.basis, laplace.size
        slopes: list[Floats] = []
        if kernel:
            (weights, *slopes), _, squares = self._history(kernel)
        terms = basis.design.shape[-1] * with_coefficients
        slopes = [weights * basis.design[..., j] for j in range(terms)] + slopes
        pulls = [-basis.project(laplace.rate * slope) for slope in slopes]
        alone = _gram(slopes, laplace.rate / np.maximum(weights, 1e-300))
        if kernel:
            # The events also show how D varies between the points of the rule.
            scales = np.array([1, kernel.jump, kernel.jump, kernel.jump])
            alone[-4:, -4:] = _at_least(squares * np.outer(scales, scales), alone[-4:, -4:])
        halves = np.ones(len(pulls))
        if precision:
            sigma, range_, theta = _field_values(values)
            field = laplace.start[None, :size]
            own = np.vstack(
                [-Product(precision.pattern, *s[:2])(field) for s in self._prior(values).slopes]
            )
            pulls += [np.pad(pull, (0, laplace.free)) for pull in own]
            shifts = [sigma**2 * precision.solve(range_, theta, pull) for pull in own]
            alone = block_diag(alone, own @ np.transpose(shifts))
            halves = np.append(halves, np.full(len(own), np.sqrt(0.5)))
        assert laplace.factor is not None
        right = np.reshape(pulls, (len(pulls), len(laplace.start)))
        moves = laplace.factor.solve(right, _MOVE_TOLERANCE)
        information = (alone - right @ moves.T) * np.outer(halves, halves)
        order = np.r_[:terms, len(slopes) : len(pulls), terms : len(slopes)]
        return information[np.ix_(order, order)], moves[order]


def _field_values(values: Mapping[str, float]) -> tuple[float, float, float]:
    return values["field.sigma"], values["field.range"], values.get("field.theta", 1.0)


def _gram(arrays: list[Floats], weights: Floats) -> Floats:
    gram = np.zeros((len(arrays), len(arrays)))
    for j, array in enumerate(arrays):
        weighted = weights * array
        gram[j, j:] = gram[j:, j] = [np.vdot(weighted, other) for other in arrays[j:]]
    return gram


def _at_least(matrix: Floats, floor: Floats) -> Floats:
    """`floor`, plus the definite part of what `matrix` adds to it."""
    scales = np.sqrt(np.diag(matrix + floor)) + 1e-150
    values, vectors = np.linalg.eigh((matrix - floor) / np.outer(scales, scales))
    return floor + (vectors * values.clip(0) @ vectors.T) * np.outer(scales, scales)
