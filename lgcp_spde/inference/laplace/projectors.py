"""B, the map from the latent vector to the log-intensity at points, and its products."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.threads import matmul
from lgcp_spde.inference.problem import Integrand, Problem
from lgcp_spde.linalg.kronecker import row_products


class Basis:
    """The latent vector is the field, followed by `free` of the standardised coefficients.

    Arrays on the points are (place, time).
    """

    def __init__(self, problem: Problem, integrand: Integrand, free_coefficients: bool) -> None:
        self.design = integrand.design @ problem.transform
        self.size, self._points = problem.counts.size, integrand.weights.shape
        self.free = self.design.shape[-1] if free_coefficients else 0
        sides = list(zip(problem.spec.parts, integrand.projectors, strict=True))
        self._parts = [(part, space, time.toarray()) for part, (space, time) in sides]
        self._crossed = []
        if len(sides) == 1:
            near, (space, time) = problem.near, integrand.projectors[0]
            self._products = near.space.products(space), near.time.products(time).toarray()
        elif sides:
            self._entries = len(pairs := problem.near.space)
            for (one, left), (other, right) in combinations_with_replacement(sides, 2):
                (space, i, j), (time, k, m) = map(_used_products, left, right)
                slots = pairs.find(one.numbers(i, k), other.numbers(j, m))
                # Within one part, an entry off the diagonal comes up in both of its orders.
                shares = 1 / pairs.copies[slots] if one is other else 1.0
                self._crossed.append((space, time.toarray(), slots, shares))

    def predict(self, latent: Floats) -> Floats:
        """B x."""
        terms = (s @ (latent[p.rows].reshape(p.shape) @ t.T) for p, s, t in self._parts)
        values = next(terms) if self.size else np.zeros(self._points)
        for term in terms:
            values += term
        if self.free:
            values += self.design @ latent[self.size :]
        return values

    def project(self, values: Floats) -> Floats:
        """Bᵀ values."""
        result = np.empty(self.size + self.free)
        for part, in_space, in_time in self._parts:
            result[part.rows] = ((in_space.T @ values) @ in_time).ravel()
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
        if not self._crossed:
            return matmul(self._products[0].T @ values, self._products[1])
        total = np.zeros(self._entries)
        for space, time, slots, shares in self._crossed:
            sums = shares * (space.T @ values @ time)
            total += np.bincount(slots.ravel(), sums.ravel(), self._entries)
        return total[:, None]

    def columns(self, values: Floats) -> Floats:
        """The free coefficients' columns of Bᵀ diag(values) B, as rows."""
        result = np.empty((self.free, self.size + self.free))
        if not self.free:
            return result
        flat, steady = self.design.reshape(-1, self.free), self.design.shape[1] == 1
        weighted = (values.sum(axis=1, keepdims=True) if steady else values)[
            ..., None
        ] * self.design
        result[:, self.size :] = weighted.reshape(flat.shape).T @ flat
        for part, in_space, in_time in self._parts:
            by_knot = (
                (values @ in_time)[..., None] * self.design if steady else in_time.T @ weighted
            )
            by_node = in_space.T @ by_knot.reshape(len(values), -1)
            result[:, part.rows] = by_node.reshape(-1, self.free).T
        return result

    def spread(self, folded: Floats) -> Floats:
        """The diagonal of B Z Bᵀ, for a matrix Z on the field alone."""
        if not self._crossed:
            return self._products[0] @ matmul(folded, self._products[1].T)
        return sum(s @ (folded[slots, 0] * shares @ t.T) for s, t, slots, shares in self._crossed)


def _used_products(left: sparse.csr_matrix, right: sparse.csr_matrix) -> tuple[Floats, ...]:
    """The products of the columns that ever share a row, and which columns each is of."""
    products = row_products(left, right)
    used, columns = np.unique(products.indices, return_inverse=True)
    arrays = products.data, columns, products.indptr
    return sparse.csr_matrix(arrays), *np.divmod(used, right.shape[1])


class EventBasis:
    """The same at the events, which the additive link needs one by one."""

    def __init__(self, problem: Problem, free_coefficients: bool) -> None:
        spec, points = problem.spec, (problem.catalogue.places, problem.catalogue.times)
        self.design, self.offset = (
            problem.at_events[:, :-1] @ problem.transform,
            problem.at_events[:, -1],
        )
        self._free = self.design[:, : self.design.shape[1] * free_coefficients]
        self._field = sparse.csr_matrix((len(self.offset), 0))
        if spec.parts:
            near, self._field = problem.near, spec.projector(*points)
            self._shape = len(near.space), len(near.time)
            if len(spec.parts) > 1:
                self._products = near.space.products(self._field)
            else:
                space, time = spec.parts[0].projectors(*points)
                self._products = row_products(near.space.products(space), near.time.products(time))

    def predict(self, latent: Floats) -> Floats:
        size = self._field.shape[1]
        return self._field @ latent[:size] + self._free @ latent[size:]

    def project(self, values: Floats) -> Floats:
        return np.append(self._field.T @ values, values @ self._free)

    def blocks(self, values: Floats) -> Floats:
        return (self._products.T @ values).reshape(self._shape)

    def columns(self, values: Floats) -> Floats:
        weighted = values[:, None] * self._free
        return np.vstack([self._field.T @ weighted, self._free.T @ weighted]).T

    def spread(self, folded: Floats) -> Floats:
        return self._products @ folded.ravel()
