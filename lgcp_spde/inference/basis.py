"""B, the map from the latent vector to the log-intensity at the points, and its products."""

import numpy as np

from lgcp_spde.arrays import Floats
from lgcp_spde.inference.problem import Integrand, Problem
from lgcp_spde.threads import matmul


class Basis:
    """The latent vector is the field, followed by `free` of the standardised coefficients.

    Arrays on the points are (place, time).
    """

    def __init__(self, problem: Problem, integrand: Integrand, free_coefficients: bool) -> None:
        self.design = integrand.design @ problem.transform
        self.size, self._shape = problem.counts.size, problem.shape
        self.free = self.design.shape[-1] if free_coefficients else 0
        self._points = integrand.weights.shape
        if self.size:
            self._in_space, self._in_time = integrand.in_space, integrand.in_time.toarray()
            self._space_products = problem.near.space.products(integrand.in_space)
            self._time_products = problem.near.time.products(integrand.in_time).toarray()

    def predict(self, latent: Floats) -> Floats:
        """B x."""
        if self.size:
            field = latent[: self.size].reshape(self._shape)
            values = self._in_space @ (field @ self._in_time.T)
        else:
            values = np.zeros(self._points)
        if self.free:
            values += self.design @ latent[self.size :]
        return values

    def project(self, values: Floats) -> Floats:
        """Bᵀ values."""
        result = np.empty(self.size + self.free)
        if self.size:
            result[: self.size] = ((self._in_space.T @ values) @ self._in_time).ravel()
        if self.free:
            result[self.size :] = self.by_coefficients(values)
        return result

    def by_coefficients(self, values: Floats) -> Floats:
        """The sum of values against each standardised term."""
        if self.design.shape[1] == 1:
            values = values.sum(axis=1)
        return values.ravel() @ self.design.reshape(values.size, self.design.shape[-1])

    def blocks(self, values: Floats) -> Floats:
        """The field's part of Bᵀ diag(values) B."""
        return matmul(self._space_products.T @ values, self._time_products)

    def columns(self, values: Floats) -> Floats:
        """The free coefficients' columns of Bᵀ diag(values) B, as rows."""
        result = np.empty((self.free, self.size + self.free))
        if not self.free:
            return result
        if self.design.shape[1] == 1:
            flat = self.design[:, 0]
            result[:, self.size :] = flat.T * values.sum(axis=1) @ flat
            by_knot = (values @ self._in_time)[..., None] * self.design if self.size else None
        else:
            weighted = values[..., None] * self.design
            flat = self.design.reshape(-1, self.free)
            result[:, self.size :] = weighted.reshape(flat.shape).T @ flat
            by_knot = self._in_time.T @ weighted if self.size else None
        if by_knot is not None:
            by_node = self._in_space.T @ by_knot.reshape(len(values), -1)
            result[:, : self.size] = by_node.reshape(self.size, self.free).T
        return result

    def spread(self, folded: Floats) -> Floats:
        """The diagonal of B Z Bᵀ, for a matrix Z on the field alone."""
        return self._space_products @ matmul(folded, self._time_products.T)
