"""The Laplace log-likelihood of the outer parameters, with its exact gradient."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde.geometry.quadrature import Quadrature, splits_for_slopes
from lgcp_spde.history.integrals.additive import triggered_total
from lgcp_spde.history.integrals.weights import AnyLattice, lattice_for, weights_under
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.total import effect
from lgcp_spde.inference.laplace.approximation import Laplace, Latent
from lgcp_spde.inference.problem import Integrand, Problem
from lgcp_spde.linalg.kronecker import Product

_MOST_POINTS = 2_000_000
_MOVE_TOLERANCE = 1e-3


class History(NamedTuple):
    """What a kernel does to the likelihood.

    It gives the rule its `weights`, with their `slopes`, and adds `total`, which has `gradient`.
    An additive one is `triggered` at the events. `at_events` has the term's derivatives there.
    """

    kernel: Kernel | None
    weights: Floats
    slopes: list[Floats]
    total: float
    gradient: Floats
    triggered: Floats
    at_events: Floats


class Likelihood:
    """The history enters as an offset, in the weights or at the events; the field is then solved.

    `fineness` multiplies the resolution of the history's lattice. `moves` holds the mode's
    derivatives, if they are known.
    """

    def __init__(
        self, problem: Problem, integrand: Integrand, free_coefficients: bool, fineness: int = 1
    ) -> None:
        self.problem, self.integrand, self.fineness = problem, integrand, fineness
        self.laplace = Laplace(problem, integrand, free_coefficients)
        self.lattice: AnyLattice | None = None
        self._cached: History | None = None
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
        return not self.problem.fixed_rule and self.integrand.rule.size <= 0.9 * _MOST_POINTS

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
        old, past = self.lattice, self.problem.catalogue.past
        if not kernel.additive:
            self.lattice = lattice_for(self.integrand.rule, kernel, past, self.fineness, old)
        if self.lattice is not old:
            self._cached = None
        return self.lattice is not old

    def history(self, kernel: Kernel | None) -> History:
        if kernel is None:
            return History(None, self.integrand.weights, [], 0.0, np.zeros(0), None, None)
        if self.lattice is None:
            self.follow(kernel)
        if self._cached is None or self._cached.kernel != kernel:
            catalogue, integrand, self._cached = self.problem.catalogue, self.integrand, None
            values, slopes = effect(kernel, catalogue.past, catalogue.places, catalogue.times)
            if kernel.additive:
                total, gradient = triggered_total(kernel, catalogue.past, self.problem.spec.window)
                self._cached = History(
                    kernel, integrand.weights, [], -total, -gradient, values, slopes
                )
            else:
                found = weights_under(integrand.rule, kernel, catalogue.past, self.lattice)
                weights, *rest = (integrand.collect(part) for part in found)
                totals = values.sum(), slopes.sum(axis=0)
                self._cached = History(kernel, weights, rest, *totals, None, slopes)
        return self._cached

    def __call__(
        self,
        values: Mapping[str, float],
        kernel: Kernel | None,
        coefficients: Floats | None,
        batch: int = 0,
    ) -> tuple[float, Floats, Latent]:
        """The value, its gradient in the order of `Coordinates.working`, and the latent fit."""
        history, laplace, precision = self.history(kernel), self.laplace, self.problem.precision
        prior = precision.at(values) if precision else None
        latent = laplace.approximate(
            history.weights, prior.matrix if prior else None, coefficients, batch, history.triggered
        )
        value, gradient = latent.log_likelihood + history.total, []
        if coefficients is not None:
            by_points = laplace.basis.by_coefficients(latent.by_weight * history.weights)
            gradient += [*latent.by_terms + by_points]
        if prior:
            value += prior.log_determinant / 2
            gradient += [
                (trace - space @ latent.moments @ time) / 2 for space, time, trace in prior.slopes
            ]
        if history.triggered is not None:
            gradient += [*history.gradient + latent.by_triggered @ history.at_events]
        else:
            gradient += [*history.gradient + [np.vdot(latent.by_weight, s) for s in history.slopes]]
        return float(value), np.array(gradient), latent

    def mode(
        self,
        values: Mapping[str, float],
        kernel: Kernel | None = None,
        coefficients: Floats | None = None,
    ) -> Floats:
        """The latent mode alone, which leaves H factored."""
        history, precision = self.history(kernel), self.problem.precision
        prior = precision.at(values).matrix if precision else None
        return self.laplace.find_mode(history.weights, prior, coefficients, history.triggered)[0]

    def release(self) -> None:
        """Free the arrays of the last evaluation."""
        self._cached = None
        self.laplace.release()

    def information(
        self, values: Mapping[str, float], kernel: Kernel | None, with_coefficients: bool
    ) -> tuple[Floats, Floats]:
        """Roughly minus the Hessian, and the mode's derivatives, at the last evaluation.

        If a parameter changes the latent gradient by r, the mode moves by H⁻¹ r, and takes up
        rᵀ H⁻¹ r of the information that the parameter would have alone. For the field's
        parameters this is the average of the observed and expected information.
        """
        laplace, precision, history = self.laplace, self.problem.precision, self.history(kernel)
        basis, size, weights = laplace.basis, laplace.size, history.weights
        terms = basis.design.shape[-1] * with_coefficients
        slopes = [weights * basis.design[..., j] for j in range(terms)] + history.slopes
        pulls = [-basis.project(laplace.rate * slope) for slope in slopes]
        alone = _gram(slopes, laplace.rate / np.maximum(weights, 1e-300))
        if kernel and (events := laplace.events):
            share, design = laplace.share, events.design[:, :terms]
            by_kernel = history.at_events * np.exp(-laplace.log_rates)[:, None]
            scores = np.hstack([share[:, None] * design, by_kernel])
            alone = block_diag(alone - design.T * share @ design, 0 * np.eye(kernel.slopes))
            alone += scores.T @ scores
            scores[:, :terms] -= design
            pulls += [0.0] * kernel.slopes
            pulls = [p - events.project(share * s) for p, s in zip(pulls, scores.T, strict=True)]
        elif kernel:
            # The events also show how D varies between the points of the rule.
            squares = history.at_events.T @ history.at_events
            alone[terms:, terms:] = _at_least(squares, alone[terms:, terms:])
        halves = np.ones(known := len(pulls))
        if precision:
            field, changes = laplace.start[None, :size], precision.at(values).slopes
            own = np.vstack([-Product(precision.pattern, *s[:2])(field) for s in changes])
            pulls += [np.pad(pull, (0, laplace.free)) for pull in own]
            alone = block_diag(alone, own @ np.transpose([precision.solve(values, p) for p in own]))
            halves = np.append(halves, np.full(len(own), np.sqrt(0.5)))
        assert laplace.factor is not None
        right = np.reshape(pulls, (len(pulls), len(laplace.start)))
        moves = laplace.factor.solve(right, _MOVE_TOLERANCE)
        information = (alone - right @ moves.T) * np.outer(halves, halves)
        order = np.r_[:terms, known : len(pulls), terms:known]
        return information[np.ix_(order, order)], moves[order]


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
