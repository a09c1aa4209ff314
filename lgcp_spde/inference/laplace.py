"""The Laplace approximation over the latent vector: the field, then the mean's coefficients."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from lgcp_spde.arrays import Floats
from lgcp_spde.inference.problem import Integrand, Problem
from lgcp_spde.linalg.cholesky import NotPositiveDefinite

#: The prior sd of each standardised coefficient.
COEFFICIENT_SD = 10.0
_TOLERANCE = 1e-13
_MOST_STEPS = 200
_MOST_FACTORS = 50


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
    by_precision: Floats  # ∂L/∂Q as blocks, leaving out the log determinant of Q


class Laplace:
    """Finds the latent mode for one set of weights and precision after another.

    With `free_coefficients` the latent vector includes them. Their rows of the Hessian are dense,
    so they stay out of the sparse factor and enter through a Schur complement. After each
    solve, `rate` is the intensity without history at the points, and `expected` the events there.
    """

    def __init__(self, problem: Problem, integrand: Integrand, free_coefficients: bool) -> None:
        self.problem, self.integrand, self.precision = problem, integrand, problem.precision
        self.design = integrand.design @ problem.transform
        self.totals = problem.totals @ problem.transform
        self.size = problem.counts.size
        self.free = len(self.totals) if free_coefficients else 0
        self.prior_mean = np.concatenate([np.zeros(self.size), problem.level[: self.free]])
        self.counts = np.concatenate([problem.counts.ravel(), self.totals[: self.free]])
        self.start = self.prior_mean
        self._factored_at = -1
        if self.precision:
            self._in_time = integrand.in_time.toarray()
            self._space_products = self.precision.space.products(integrand.in_space)
            self._time_products = self.precision.time.products(integrand.in_time).toarray()

    def approximate(
        self, weights: Floats, factors: tuple[Floats, Floats] | None, coefficients: Floats | None
    ) -> Latent:
        """`factors` are the values of Q_s and Q_t; `coefficients` are given unless they are free.

        The result leaves out ½ log|Q| and the history's sum over the events.
        """
        offset, constant = self.integrand.offset, self.problem.offset_total
        if coefficients is not None:
            offset = offset + self.design @ coefficients
            constant += float(self.totals @ coefficients)
        self._weights, self._offset = weights, offset
        if self.precision and factors:
            self._factors = (
                self.precision.space.matrix(factors[0]),
                self.precision.time.matrix(factors[1]),
            )
            self._blocks = np.outer(*factors)
        with np.errstate(over="ignore", invalid="ignore"):
            mode, value, rate = self._find_mode()
        self.start, self.rate, expected = mode, rate, weights * rate
        self.expected = expected
        value += constant - self._log_determinant / 2 - self.free * np.log(COEFFICIENT_SD)

        spread = np.zeros_like(expected)  # v, the variance of the log-intensity at each point
        for column in self._border.T:
            spread += self._predict(column) ** 2
        variance, moments = np.zeros(0), np.zeros((0, 0))
        if self.precision:
            inverse = self.problem.cholesky.selected_inverse()
            rows, columns = self.problem.pattern.rows, self.problem.pattern.columns
            folded = self.problem.pattern.fold(inverse)
            spread += self._space_products @ (folded @ self._time_products.T)
        skew = correction = self._solve(self._project(expected * spread))  # u
        if spread.max() > 4:
            # The expansion fails where v is large: there the mean is about 2 sds from the mode.
            tamed = np.where(spread > 4, 4 * np.sqrt(np.abs(spread)) - 4, spread)
            correction = self._solve(self._project(expected * tamed))
        if self.precision:
            variance = folded[np.ix_(self.precision.space.diagonal, self.precision.time.diagonal)]
            variance = variance.ravel() + (self._border[: self.size] ** 2).sum(axis=1)
            second = (mode - skew / 2)[rows] * mode[columns] - mode[rows] * skew[columns] / 2
            for column in self._border.T:
                second += column[rows] * column[columns]
            moments = folded + self.problem.pattern.fold(second)
        return Latent(
            log_likelihood=float(value),
            mode=mode,
            mean=mode - correction / 2,
            variance=variance,
            covariance=self._border[self.size :] @ self._border[self.size :].T,
            by_weight=-rate * (1 + (spread - self._predict(skew)) / 2),
            by_precision=-moments / 2,
        )

    def by_coefficients(self, values: Floats) -> Floats:
        """The sum of (place, time) values against each standardised term."""
        if self.design.shape[1] == 1:
            values = values.sum(axis=1)
        return values.ravel() @ self.design.reshape(values.size, len(self.totals))

    def _predict(self, latent: Floats) -> Floats:
        """B x: the latent vector's part of the log-intensity at the points."""
        if self.precision:
            field = latent[: self.size].reshape(self.problem.shape)
            values = self.integrand.in_space @ (field @ self._in_time.T)
        else:
            values = np.zeros(self.integrand.weights.shape)
        if self.free:
            values += self.design @ latent[self.size :]
        return values

    def _project(self, values: Floats) -> Floats:
        """Bᵀ values."""
        result = np.empty(len(self.counts))
        if self.precision:
            result[: self.size] = (self.integrand.in_space.T @ (values @ self._in_time)).ravel()
        if self.free:
            result[self.size :] = self.by_coefficients(values)
        return result

    def _prior_times(self, latent: Floats) -> Floats:
        result = latent / COEFFICIENT_SD**2
        if self.precision:
            in_space = self._factors[0] @ latent[: self.size].reshape(self.problem.shape)
            result[: self.size] = (self._factors[1] @ in_space.T).T.ravel()
        return result

    def _factor(self, expected: Floats) -> None:
        """Factor H. Then H⁻¹ is the inverse of its field block, plus `_border` `_border`ᵀ."""
        cross = np.zeros((len(self.counts), self.free))
        for j in range(self.free):
            cross[:, j] = self._project(expected * self.design[..., j])
        schur = cross[self.size :] + np.eye(self.free) / COEFFICIENT_SD**2
        border = np.vstack([np.zeros((self.size, self.free)), np.eye(self.free)])
        self._factored_at, self._log_determinant = -1, 0.0
        if self.precision:
            cholesky = self.problem.cholesky
            data = (self._space_products.T @ expected) @ self._time_products
            cholesky.factor(self.problem.pattern.entries(self._blocks + data))
            self._log_determinant = cholesky.log_determinant
            if self.free:
                border[: self.size] = -cholesky.solve(cross[: self.size])
                schur += cross[: self.size].T @ border[: self.size]
        if self.free:
            try:
                root = np.linalg.cholesky(schur)
                border = solve_triangular(root, border.T, lower=True).T
            except (np.linalg.LinAlgError, ValueError):
                raise NotPositiveDefinite from None
            self._log_determinant += 2 * np.log(np.diag(root)).sum()
        self._border, self._factored_at = border, self._factorisations()

    def _factorisations(self) -> int:
        return self.problem.cholesky.factorisations if self.precision else 0

    def _solve(self, right: Floats) -> Floats:
        solution = self._border @ (right @ self._border)
        if self.precision:
            solution[: self.size] += self.problem.cholesky.solve(right[: self.size])
        return solution

    def _find_mode(self) -> tuple[Floats, float, Floats]:
        """Newton's method, ending with a factor at the mode.

        An old factor is kept, as the preconditioner of conjugate steps, for as long as it goes
        on shrinking the decrement quickly.
        """
        latent = self.start.copy()
        rate = np.exp(self._offset + self._predict(latent))
        stale = self._factored_at != self._factorisations()
        previous, step, old_newton = np.inf, np.zeros_like(latent), np.zeros_like(latent)
        factors = 0
        floor = _TOLERANCE * max(1.0, len(self.problem.catalogue) / 1000)
        for _ in range(_MOST_STEPS):
            expected, pull = self._weights * rate, self._prior_times(latent - self.prior_mean)
            gradient = self.counts - pull - self._project(expected)
            factors += stale
            if factors > _MOST_FACTORS or not np.isfinite(gradient).all():
                break
            fresh = stale
            if fresh:
                self._factor(expected)
            newton = self._solve(gradient)
            decrement = gradient @ newton
            # Rounding in Q x puts a floor under the decrement when Q is ill-conditioned.
            if fresh and (decrement < 10 * floor or previous / 2 < decrement < 1e-6):
                value = self.counts @ latent - pull @ (latent - self.prior_mean) / 2
                return latent, value - expected.sum(), rate
            memory = 0.0 if fresh else max(0.0, gradient @ (newton - old_newton) / previous)
            step = newton + memory * step
            stale = not floor < decrement < previous / 3 and not (fresh and decrement > 1e-6)
            previous, old_newton = decrement, newton
            if decrement > floor:
                change = self._predict(step)
                bend = step @ self._prior_times(step)
                length = _line_search(expected, change, gradient @ step, bend)
                latent += length * step
                rate = np.exp(self._offset + self._predict(latent))
        self._factored_at = -1
        raise NoMode


def _line_search(expected: Floats, change: Floats, slope: float, bend: float) -> float:
    """The step length that about maximises the log density, which is concave along the line."""
    expected, change = expected.ravel(), change.ravel()
    weighted = expected * change
    length = slope / (bend + weighted @ change)
    reach = np.abs(change).max()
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
