"""The Laplace approximation over the latent vector: the field, then the mean's coefficients."""

from dataclasses import dataclass

import numpy as np

from lgcp_spde.arrays import Floats
from lgcp_spde.inference.basis import Basis
from lgcp_spde.inference.hessian import Factor, Hessian
from lgcp_spde.inference.problem import Integrand, Problem
from lgcp_spde.linalg.kronecker import Product
from lgcp_spde.linalg.solver import System

#: The prior sd of each standardised coefficient.
COEFFICIENT_SD = 10.0
# Newton's decrement at the mode. Differences of estimated gradients take longer steps.
_EXACT, _ESTIMATED = 1e-12, 1e-6
_SKEW_TOLERANCE = 1e-4
_MOST_STEPS = 100


class NoMode(ArithmeticError):
    """Newton's method did not find the latent mode."""


@dataclass(frozen=True)
class Latent:
    """The Gaussian approximation, and what the gradient of `log_likelihood` is made from."""

    log_likelihood: float
    mode: Floats
    mean: Floats
    variance: Floats  # of the field
    covariance: Floats  # of the coefficients
    by_weight: Floats  # ∂L/∂w
    moments: Floats  # -2 ∂L/∂Q as blocks, leaving out the log determinant of Q


class Laplace:
    """Finds the latent mode for one set of weights and precision after another.

    With `free_coefficients` the latent vector includes them. After each solve, `start` is the
    mode, `factor` holds H there, `rate` is the intensity without history at the points, and
    `expected` is the events there.
    """

    def __init__(self, problem: Problem, integrand: Integrand, free_coefficients: bool) -> None:
        self.problem, self.integrand = problem, integrand
        self.basis = Basis(problem, integrand, free_coefficients)
        self.totals = problem.totals @ problem.transform
        self.size, self.free = self.basis.size, self.basis.free
        self.prior_mean = np.concatenate([np.zeros(self.size), problem.level[: self.free]])
        self.counts = np.concatenate([problem.counts.ravel(), self.totals[: self.free]])
        self.start = self.prior_mean
        self.factor: Factor | None = None
        self._skew: Floats | None = None
        self.release()

    def follow_on(self, other: "Laplace") -> None:
        """Start from where `other` ended."""
        self.start, self.factor, self._skew = other.start, other.factor, other._skew

    def release(self) -> None:
        self.rate: Floats = None
        self.expected: Floats = None
        self._system: System | None = None
        self._solved = False

    @property
    def current(self) -> bool:
        """Whether the last solve succeeded, and the solver still holds its matrix."""
        return self._solved and self._system is getattr(self.problem.solver, "system", None)

    def approximate(
        self, weights: Floats, prior: Product | None, coefficients: Floats | None, batch: int
    ) -> Latent:
        """`prior` is the field's precision, Q; `coefficients` are given unless they are free.

        The result leaves out ½ log|Q| and the history's sum over the events.
        """
        basis, solver, size = self.basis, self.problem.solver, self.size
        offset, constant = self.integrand.offset, self.problem.offset_total
        if coefficients is not None:
            offset = offset + basis.design @ coefficients
            constant += float(self.totals @ coefficients)
        mode, value, gradient, factor = self.find_mode(weights, prior, offset)
        expected, border = self.expected, factor.border
        value += constant - factor.log_schur / 2 - self.free * np.log(COEFFICIENT_SD)

        variance, moments = np.zeros(0), np.zeros((0, 0))
        if solver:
            log_determinant, moments = solver.invert(batch)
            value -= log_determinant / 2
            spread = basis.spread(moments[solver.inner])  # v, the log-intensity's variance
            variance = moments[np.ix_(solver.whole.space.diagonal, solver.whole.time.diagonal)]
            variance = variance.ravel() + (border[:, :size] ** 2).sum(axis=0)
        else:
            spread = np.zeros_like(expected)
        for row in border:
            spread += basis.predict(row) ** 2
        right = [basis.project(expected * spread)]
        if spread.max() > 4:
            # The expansion fails where v is large: there the mean is about 2 sds from the mode.
            tamed = np.where(spread > 4, 4 * np.sqrt(np.abs(spread)) - 4, spread)
            right.append(basis.project(expected * tamed))
        start = None if self._skew is None else self._skew[[0, -1][: len(right)]]
        self._skew = factor.solve(np.array(right), _SKEW_TOLERANCE, start)
        skew = self._skew[0]  # u
        value -= skew @ gradient / 2  # what the rest of the way to the mode would do to log|H|
        if solver:
            left, beside = np.vstack([mode - skew, border]), np.vstack([mode, border])
            solver.whole.add_products(moments, left[:, :size], beside[:, :size], 1.0)
        by_weight = basis.predict(skew)
        by_weight -= spread
        by_weight -= 2
        by_weight *= self.rate
        by_weight /= 2
        covariance = border[:, size:].T @ border[:, size:]
        mean = mode - self._skew[-1] / 2
        self._solved, self._system = True, getattr(solver, "system", None)
        return Latent(float(value), mode, mean, variance, covariance, by_weight, moments)

    def prior_times(self, latent: Floats) -> Floats:
        result = latent / COEFFICIENT_SD**2
        if self._prior:
            result[: self.size] = self._prior(latent[None, : self.size])[0]
        return result

    def _hessian(self) -> Hessian:
        columns, system = self.basis.columns(self.expected), None
        columns[:, self.size :] += np.eye(self.free) / COEFFICIENT_SD**2
        if self._prior:
            system = System(self._prior, self.problem.near, self.basis.blocks(self.expected))
        return Hessian(system, columns)

    @np.errstate(over="ignore", invalid="ignore")
    def find_mode(
        self, weights: Floats, prior: Product | None, offset: Floats
    ) -> tuple[Floats, float, Floats, Factor]:
        """Newton's method: the mode, the log density and its gradient there, and a factor of H.

        On the way, an old factor preconditions each step for as long as that is the cheaper.
        """
        self._prior, self._solved = prior, False
        solver, events = self.problem.solver, max(len(self.problem.catalogue), 1000)
        exact = solver is None or solver.exact
        floor = _EXACT * events / 1000 if exact else _ESTIMATED
        latent, previous = self.start.copy(), np.inf
        stale = solver is None or solver.system is None
        factor, self.factor = self.factor, None
        for _ in range(_MOST_STEPS):
            self.rate = self.basis.predict(latent)
            self.rate += offset
            self.expected = weights * np.exp(self.rate, out=self.rate)
            pull = self.prior_times(latent - self.prior_mean)
            gradient = self.counts - pull - self.basis.project(self.expected)
            if not np.isfinite(gradient).all():
                break
            hessian = self._hessian()
            for fresh in (False, True):
                if fresh:
                    factor = Factor(hessian, solver, factor)
                elif stale or factor is None:
                    continue
                step = factor.precondition(gradient[None])[0]
                decrement = gradient @ step
                # Rounding in Q x puts a floor under the decrement when Q is ill-conditioned.
                if not (decrement < floor or previous / 2 < decrement < 1e-6):
                    break
            else:
                assert factor is not None
                self.start, self.factor = latent, factor
                value = self.counts @ latent - pull @ (latent - self.prior_mean) / 2
                return latent, value - self.expected.sum(), gradient, factor
            assert factor is not None
            previous, stale = decrement, solver is None
            if not (fresh and exact):
                # Solve no more closely than the step's own error, which is of second order.
                wanted = min(0.01, max(decrement / events, floor / decrement / 20))
                step, in_time = factor.newton(hessian, gradient, np.sqrt(wanted))
                stale = not in_time
            bend = step @ self.prior_times(step)
            change = self.basis.predict(step)
            latent += step * _line_search(self.expected, change, gradient @ step, bend)
        raise NoMode


def _line_search(expected: Floats, change: Floats, slope: float, bend: float) -> float:
    """The step length that about maximises the log density, which is concave along the line."""
    expected, change = expected.ravel(), change.ravel()
    length = slope / (bend + np.einsum("i,i,i", expected, change, change))
    reach = max(change.max(), -change.min())
    if not reach * length > 0.1:
        return length if np.isfinite(length) else 0.0

    def gain(length: float) -> float:
        excess = expected @ (np.expm1(length * change) - length * change)
        return length * slope - length**2 * bend / 2 - excess

    length = min(length, 20 / reach)
    best = gain(length)
    for factor in (0.5, 2.0):
        while (trial := gain(length * factor)) > best and length * factor * reach < 50:
            length, best = length * factor, trial
    return length
