"""The Laplace approximation over the latent vector: the field, then the mean's coefficients."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.inference.laplace.hessian import Factor, Hessian
from lgcp_spde.inference.laplace.projectors import Basis, EventBasis
from lgcp_spde.inference.problem import Integrand, Problem
from lgcp_spde.linalg.cholesky import NotPositiveDefinite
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
    by_terms: Floats  # the events' part of ∂L/∂γ, for coefficients that are given
    by_triggered: Floats  # ∂L/∂ an additive history at each event
    moments: Floats  # -2 ∂L/∂Q as blocks, leaving out the log determinant of Q


class Laplace:
    """Finds the latent mode for one set of weights and precision after another.

    With `free_coefficients` the latent vector includes them. After each solve, `start` is the
    mode, `factor` holds H there, `rate` is the intensity without history at the points, and
    `expected` is the events there. Under the additive link, `log_rates` is the log-intensity at
    the events, and `share` the background's share of that intensity.
    """

    def __init__(self, problem: Problem, integrand: Integrand, free_coefficients: bool) -> None:
        self.problem, self.integrand = problem, integrand
        self.basis = Basis(problem, integrand, free_coefficients)
        self.events = EventBasis(problem, free_coefficients) if problem.spec.additive else None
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
        self.log_rates: Floats = None
        self.share: Floats = None
        self._system: System | None = None
        self._solved = False

    @property
    def current(self) -> bool:
        """Whether the last solve succeeded, and the solver still holds its matrix."""
        return self._solved and self._system is getattr(self.problem.solver, "system", None)

    def approximate(
        self,
        weights: Floats,
        prior: Product | None,
        coefficients: Floats | None,
        batch: int,
        triggered: Floats = None,
    ) -> Latent:
        """`prior` is the field's precision, Q; `coefficients` are given unless they are free.
        `triggered` is an additive history at the events.

        The result leaves out ½ log|Q|, a log-linear history's sum over the events, and an
        additive one's integral.
        """
        basis, events, solver, size = self.basis, self.events, self.problem.solver, self.size
        mode, value, gradient, factor = self.find_mode(weights, prior, coefficients, triggered)
        expected, border = self.expected, factor.border
        value -= factor.log_schur / 2 + self.free * np.log(COEFFICIENT_SD)

        variance, moments = np.zeros(0), np.zeros((0, 0))
        if solver:
            log_determinant, moments = solver.invert(batch)
            value -= log_determinant / 2
            variance = moments[np.ix_(solver.whole.space.diagonal, solver.whole.time.diagonal)]
            variance = variance.ravel() + (border[:, :size] ** 2).sum(axis=0)

        def spread_on(points: Basis | EventBasis, like: Floats) -> Floats:
            """v, the log-intensity's variance."""
            total = points.spread(moments[solver.inner]) if solver else np.zeros_like(like)
            for row in border:
                total += points.predict(row) ** 2
            return total

        spread = spread_on(basis, expected)
        # The third derivative of minus the log-likelihood, and v, on each set of points.
        terms: list[tuple[Basis | EventBasis, Floats, Floats]] = [(basis, expected, spread)]
        if events:
            share, bend = self.share, self.share * (1 - self.share)
            terms.append((events, bend * (2 * share - 1), spread_on(events, share)))
        right = [sum(points.project(third * v) for points, third, v in terms)]
        if spread.max() > 4:
            right.append(sum(points.project(third * _tamed(v)) for points, third, v in terms))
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
        by_terms, by_triggered = self.totals, None
        if events:
            curve = (events.predict(skew) + (2 * share - 1) * terms[1][2]) / 2
            by_terms = (share - bend * curve) @ events.design
            by_triggered = (1 + share * curve) * np.exp(-self.log_rates)
        covariance = border[:, size:].T @ border[:, size:]
        mean = mode - self._skew[-1] / 2
        self._solved, self._system = True, getattr(solver, "system", None)
        slopes = by_weight, by_terms, by_triggered
        return Latent(float(value), mode, mean, variance, covariance, *slopes, moments)

    def prior_times(self, latent: Floats) -> Floats:
        result = latent / COEFFICIENT_SD**2
        if self._prior:
            result[: self.size] = self._prior(latent[None, : self.size])[0]
        return result

    def _hessian(self, trust: float = 1.0) -> Hessian:
        """An event that may have been triggered takes curvature away. `trust` scales that."""
        columns, system = self.basis.columns(self.expected), None
        columns[:, self.size :] += np.eye(self.free) / COEFFICIENT_SD**2
        blocks = guide = self.basis.blocks(self.expected) if self._prior else np.zeros(0)
        if self.events:
            lost = trust * self.share * (1 - self.share)
            columns -= self.events.columns(lost)
            if self._prior:
                blocks = blocks - self.events.blocks(lost)
                guide = guide * max(1 - lost.sum() / (self.expected.sum() + 1e-300), 0.1)
        if self._prior:
            system = System(self._prior, self.problem.near, blocks, guide)
        return Hessian(system, columns)

    def _factor(self, hessian: Hessian, old: Factor | None) -> tuple[Factor, bool]:
        """A factor of H, and True; or where H is indefinite, that of a definite stand-in."""
        for trust in (1.0, 0.8) if self.events else ():
            with suppress(NotPositiveDefinite):
                matrix = hessian if trust == 1 else self._hessian(trust)
                return Factor(matrix, self.problem.solver, old), trust == 1
        matrix = self._hessian(0.0) if self.events else hessian
        return Factor(matrix, self.problem.solver, old), not self.events

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def find_mode(
        self,
        weights: Floats,
        prior: Product | None,
        coefficients: Floats | None,
        triggered: Floats = None,
    ) -> tuple[Floats, float, Floats, Factor]:
        """Newton's method: the mode, the log density and its gradient there, and a factor of H.

        On the way, an old factor preconditions each step for as long as that is the cheaper.
        """
        self._prior, self._solved, events = prior, False, self.events
        offset, constant, counts = self.integrand.offset, self.problem.offset_total, self.counts
        at_events = events.offset if events else None
        if coefficients is not None:
            offset = offset + self.basis.design @ coefficients
            constant += float(self.totals @ coefficients)
            at_events = events and at_events + events.design @ coefficients
        solver, count = self.problem.solver, max(len(self.problem.catalogue), 1000)
        exact = solver is None or solver.exact
        floor = _EXACT * count / 1000 if exact else _ESTIMATED
        latent, previous, true = self.start.copy(), np.inf, True
        stale = solver is None or solver.system is None
        factor, self.factor = self.factor, None
        for _ in range(_MOST_STEPS):
            self.rate = self.basis.predict(latent)
            self.rate += offset
            self.expected = weights * np.exp(self.rate, out=self.rate)
            if events:
                own = events.predict(latent) + at_events
                self.log_rates = own if triggered is None else np.logaddexp(own, np.log(triggered))
                self.share = np.exp(own - self.log_rates)
                counts = events.project(self.share)
            pull = self.prior_times(latent - self.prior_mean)
            gradient = counts - pull - self.basis.project(self.expected)
            if not np.isfinite(gradient).all():
                break
            hessian = self._hessian()
            for fresh in (False, True):
                if fresh:
                    factor, true = self._factor(hessian, factor)
                elif stale or factor is None:
                    continue
                step = factor.precondition(gradient[None])[0]
                decrement = gradient @ step
                # Rounding in Q x puts a floor under the decrement when Q is ill-conditioned.
                if not (decrement < floor or previous / 2 < decrement < 1e-6):
                    break
            else:
                if not (true and factor):  # a saddle
                    break
                self.start, self.factor = latent, factor
                value = self.log_rates.sum() if events else counts @ latent + constant
                value -= pull @ (latent - self.prior_mean) / 2
                return latent, value - self.expected.sum(), gradient, factor
            assert factor is not None
            previous, stale = decrement, solver is None or not true
            if true and not (fresh and exact):
                # Solve no more closely than the step's own error, which is of second order.
                wanted = min(0.01, max(decrement / count, floor / decrement / 20))
                try:
                    step, in_time = factor.newton(hessian, gradient, np.sqrt(wanted))
                    stale = not in_time
                except NotPositiveDefinite:
                    if not events:
                        raise
                    stale = True  # the old factor's own step still leads uphill
            slope, bend = gradient @ step, step @ self.prior_times(step)
            mixture = (self.share, events.predict(step)) if events else (np.zeros(0),) * 2
            latent += step * _line_search(
                self.expected, self.basis.predict(step), slope, bend, mixture
            )
        raise NoMode


def _tamed(spread: Floats) -> Floats:
    """The expansion fails where v is large: there the mean is about 2 sds from the mode."""
    return np.where(spread > 4, 4 * np.sqrt(np.abs(spread)) - 4, spread)


def _line_search(
    expected: Floats, change: Floats, slope: float, bend: float, mixture: tuple[Floats, ...]
) -> float:
    """The step length that about maximises the log density.

    That is concave along the line, but for the `mixture`: the chance that each event is from the
    background, and the change in its log rate.
    """
    expected, change, (share, moves) = expected.ravel(), change.ravel(), mixture
    curvature = bend + np.einsum("i,i,i", expected, change, change)
    length = slope / max(curvature - share * (1 - share) @ moves**2, 1e-3 * curvature)
    reach = max(change.max(), -change.min(), np.abs(moves).max(initial=0))
    if not reach * length > 0.1:
        return length if np.isfinite(length) else 0.0

    def gain(length: float) -> float:
        excess = expected @ (np.expm1(length * change) - length * change)
        excess -= np.log(1 - share + share * np.exp(length * moves)).sum() - length * share @ moves
        return length * slope - length**2 * bend / 2 - excess

    length = min(length, 20 / reach)
    best = gain(length)
    for factor in (0.5, 2.0):
        while (trial := gain(length * factor)) > best and length * factor * reach < 50:
            length, best = length * factor, trial
    return length
