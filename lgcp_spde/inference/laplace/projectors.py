"""B, the map from the latent vector to the predictor at a block's points, and its products.

The latent vector is the field, followed by the standardised coefficients if they are free. So
B = [A X], with the field's sparse projector A and the dense design X.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.large_arrays import Transposed
from lgcp_spde.core.block import Block
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.points import Integrand, Sites, Total, on_grid
from lgcp_spde.inference.laplace.gram import (
    Gram,
    JoinedGram,
    KroneckerGram,
    ScatteredGram,
    SummedGram,
    ZeroGram,
)
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.sparsity import SparsityPairs
from lgcp_spde.linalg.kronecker import KroneckerPattern, PairPattern, row_pairs, row_products
from lgcp_spde.linalg.pattern import Pattern


class Placement(NamedTuple):
    """Where one model lies in the latent vector.

    rows: those of each component of its `field`, in a whole field of that `size`.
    lead: the number, among its own components, of the whole's lead.
    transform: from all the standardised coefficients to its own.
    """

    field: Field
    rows: list[slice]
    size: int
    lead: int | None
    transform: Floats

    @classmethod
    def of(cls, problem: Problem, part: Part) -> "Placement":
        spec = problem.spec
        lead = problem.workspace.lead
        rows = spec.rows_of(part)
        of_lead = None if lead is None else list(spec.field)[lead][1]
        own = rows.index(of_lead) if of_lead in rows else None
        return cls(part.field, rows, spec.field.size, own, problem.transform[spec.columns_of(part)])

    @property
    def unknowns(self) -> Integers:
        """The place in the whole field of each of its own."""
        return np.r_[(slice(0, 0), *self.rows)].astype(int)

    def scales(self, factors: Sequence[float]) -> Floats:
        """For each unknown of the whole field, from one for each of its own components."""
        scales = np.zeros(self.size)
        for rows, factor in zip(self.rows, factors, strict=True):
            scales[rows] = factor
        return scales


class Projector(ABC):
    """`design` is X, which times the standardised coefficients is an array on the points. `offset`
    is added to B x.

    The field has `size` unknowns, and `free` of the coefficients follow it: all, or none.
    """

    def __init__(self, placement: Placement, design: Any, offset: Floats, free: bool) -> None:
        self.placement = placement
        self.design = design
        self.offset = offset
        self.size = placement.size
        self.free = placement.transform.shape[1] if free else 0
        self._lead = placement.lead
        self._rows = placement.rows

    @abstractmethod
    def scaled(self, factors: Sequence[float]) -> "Projector":
        """With each of its components multiplied by a factor. Its `gram` is not for use."""

    @abstractmethod
    def _no_gram(self, entries: int) -> Gram: ...

    @abstractmethod
    def apply(self, latent: Floats) -> Floats:
        """B x, as a new array on the points."""

    @abstractmethod
    def transpose(self, values: Floats) -> Floats:
        """Bᵀ values."""

    @abstractmethod
    def design_transpose(self, values: Floats) -> Floats:
        """Xᵀ values, whether or not the coefficients are free."""

    @abstractmethod
    def border(self, weights: Floats) -> Floats:
        """The free coefficients' rows of Bᵀ diag(weights) B, as (free, size + free)."""

    @abstractmethod
    def add_pairs(self, pairs_met: SparsityPairs) -> None:
        """Add the pairs that share one of its points."""

    @abstractmethod
    def _lead_gram(self, pattern: KroneckerPattern) -> Gram: ...

    @abstractmethod
    def _rest_gram(self, pattern: PairPattern) -> Gram: ...

    def gram(self, pattern: Pattern) -> Gram:
        """For the field's block of Bᵀ diag(weights) B, on a pattern that holds its sparsity
        pairs."""
        grams = []
        if lead := pattern.lead:
            entries = len(lead.space) * len(lead.time)
            grams.append(self._no_gram(entries) if self._lead is None else self._lead_gram(lead))
        if rest := pattern.rest:
            in_rest = len(self._rows) > (self._lead is not None)
            grams.append(self._rest_gram(rest) if in_rest else self._no_gram(len(rest)))
        return grams[0] if len(grams) == 1 else JoinedGram(pattern, *grams)


class SiteProjector(Projector):
    """At scattered points. Arrays on them are flat, and `matrix` is A."""

    def __init__(self, placement: Placement, sites: Sites, free: bool) -> None:
        super().__init__(placement, sites.design @ placement.transform, sites.offset, free)
        field = placement.field
        own = field.projector(sites.places, sites.times)
        arrays = own.data, placement.unknowns[own.indices], own.indptr
        self.matrix = sparse.csr_matrix(arrays, shape=(len(sites.times), self.size))
        self.free_design = self.design[:, : self.free]
        self._factors = None
        self._lead_rows = slice(0, 0)
        if self._lead is not None:
            self._factors = field.components[self._lead].factors(sites.places, sites.times)
            self._lead_rows = self._rows[self._lead]

    def scaled(self, factors: Sequence[float]) -> "SiteProjector":
        other = copy(self)
        other.matrix = self.matrix.copy()
        other.matrix.data *= self.placement.scales(factors)[self.matrix.indices]
        return other

    def _no_gram(self, entries: int) -> Gram:
        return ZeroGram(entries, self.matrix.shape[:1])

    def apply(self, latent: Floats) -> Floats:
        return self.matrix @ latent[: self.size] + self.free_design @ latent[self.size :]

    def transpose(self, values: Floats) -> Floats:
        return np.append(self.matrix.T @ values.ravel(), values.ravel() @ self.free_design)

    def design_transpose(self, values: Floats) -> Floats:
        return values.ravel() @ self.design.reshape(values.size, self.design.shape[-1])

    def border(self, weights: Floats) -> Floats:
        weighted = weights.reshape(-1, 1) * self.free_design
        return np.vstack([self.matrix.T @ weighted, self.free_design.T @ weighted]).T

    def add_pairs(self, pairs_met: SparsityPairs) -> None:
        if self._factors:
            pairs_met.nodes.append(row_pairs(self._factors[0]))
        pairs_met.unknowns.append(row_pairs(self.matrix, self._lead_rows))

    def _lead_gram(self, pattern: KroneckerPattern) -> Gram:
        assert self._factors is not None
        in_space, in_time = self._factors
        products = row_products(pattern.space.products(in_space), pattern.time.products(in_time))
        return ScatteredGram(products)

    def _rest_gram(self, pattern: PairPattern) -> Gram:
        return ScatteredGram(pattern.products(self.matrix, self._lead_rows))


class UnseparatedProjector(SiteProjector):
    """On a grid, point by point, for a field that is no product over places and times."""

    def __init__(self, placement: Placement, integrand: Integrand, free: bool) -> None:
        super().__init__(placement, integrand.sites(), free)
        self._shape = integrand.shape
        self.design = self.design.reshape(*self._shape, self.design.shape[-1])
        self.offset = self.offset.reshape(self._shape)

    def apply(self, latent: Floats) -> Floats:
        return super().apply(latent).reshape(self._shape)


class TotalProjector(SiteProjector):
    """For one point that stands for the sum over many. Its likelihood is linear."""

    def __init__(self, placement: Placement, total: Total, free: bool) -> None:
        design = total.design[None] @ placement.transform
        Projector.__init__(self, placement, design, np.array([total.offset]), free)
        self.matrix = np.zeros((1, self.size))
        self.matrix[0, placement.unknowns] = total.projector
        self.free_design = self.design[:, : self.free]

    def scaled(self, factors: Sequence[float]) -> "TotalProjector":
        other = copy(self)
        other.matrix = self.matrix * self.placement.scales(factors)
        return other

    def add_pairs(self, pairs_met: SparsityPairs) -> None:
        """It has none."""

    def gram(self, pattern: Pattern) -> Gram:
        return self._no_gram(len(pattern))


class _Crossing(NamedTuple):
    """Where two components meet. `in_space` is (place, pair of nodes) and `in_time` (time, pair of
    knots): the products of their basis functions. `rows` and `columns` number the unknowns of each
    (pair of nodes, pair of knots). With `same`, the two are one component."""

    in_space: sparse.csr_matrix
    in_time: Floats
    rows: Integers
    columns: Integers
    same: bool


class GridProjector(Projector):
    """On a grid, where each component's A is a Kronecker product. Arrays are (place, time)."""

    def __init__(self, placement: Placement, integrand: Integrand, free: bool) -> None:
        design = integrand.design.transformed(placement.transform)
        super().__init__(placement, design, integrand.offset, free)
        self._shape = integrand.shape
        self._factors = [pair for pair in integrand.factors if pair]
        self._parts = [
            (rows, in_space, in_time.toarray())
            for rows, (in_space, in_time) in zip(self._rows, self._factors, strict=True)
        ]
        self._from_places = [Transposed(in_space) for in_space, _ in self._factors]

    def scaled(self, factors: Sequence[float]) -> "GridProjector":
        other = copy(self)
        pairs = zip(self._parts, factors, strict=True)
        other._parts = [(rows, space, factor * time) for (rows, space, time), factor in pairs]
        return other

    def _no_gram(self, entries: int) -> Gram:
        return ZeroGram(entries, self._shape)

    def apply(self, latent: Floats) -> Floats:
        terms = (on_grid(space, time, latent[rows]) for rows, space, time in self._parts)
        if self.free and not (self._parts or self.design.steady):
            return self.design @ latent[self.size :]
        values = next(terms) if self._parts else np.zeros(self._shape)
        for term in terms:
            values += term
        if self.free:
            values += self.design @ latent[self.size :]
        return values

    def transpose(self, values: Floats) -> Floats:
        result = np.zeros(self.size + self.free)
        for (rows, _, in_time), from_places in zip(self._parts, self._from_places, strict=True):
            if in_time.shape[1] == 1:
                result[rows] = from_places @ (values @ in_time[:, 0])
            else:
                result[rows] = ((from_places @ values) @ in_time).ravel()
        if self.free:
            result[self.size :] = self.design_transpose(values)
        return result

    def design_transpose(self, values: Floats) -> Floats:
        return self.design.transpose(values)

    def border(self, weights: Floats) -> Floats:
        result = np.zeros((self.free, self.size + self.free))
        if not self.free:
            return result
        result[:, self.size :] = self.design.gram(weights)
        for (rows, _, in_time), from_places in zip(self._parts, self._from_places, strict=True):
            by_knot = self.design.by_knot(weights, in_time)
            by_node = from_places @ by_knot.reshape(len(weights), -1)
            by_term = by_node.reshape(len(by_node), self.free, -1).swapaxes(0, 1)
            result[:, rows] = by_term.reshape(self.free, -1)
        return result

    @cached_property
    def _crossings(self) -> list[_Crossing]:
        found = []
        for one, other in combinations_with_replacement(range(len(self._factors)), 2):
            if one == other == self._lead:
                continue
            left_space, left_time = self._factors[one]
            right_space, right_time = self._factors[other]
            in_space, left_nodes, right_nodes = _used_products(left_space, right_space)
            in_time, left_knots, right_knots = _used_products(left_time, right_time)
            rows = self._rows[one].start + left_nodes[:, None] * left_time.shape[1] + left_knots
            columns = self._rows[other].start + right_nodes[:, None] * right_time.shape[1]
            pairs = rows.ravel(), (columns + right_knots).ravel()
            found.append(_Crossing(in_space, in_time.toarray(), *pairs, one == other))
        return found

    def add_pairs(self, pairs_met: SparsityPairs) -> None:
        if self._lead is not None:
            pairs_met.nodes.append(row_pairs(self._factors[self._lead][0]))
        pairs_met.unknowns.extend((each.rows, each.columns) for each in self._crossings)

    def _lead_gram(self, pattern: KroneckerPattern) -> Gram:
        assert self._lead is not None
        in_space, in_time = self._factors[self._lead]
        by_knots = pattern.time.products(in_time).toarray()
        return KroneckerGram(pattern.space.products(in_space), by_knots)

    def _rest_gram(self, pattern: PairPattern) -> Gram:
        terms: list[tuple[KroneckerGram, Integers, Floats]] = []
        for each in self._crossings:
            slots = pattern.find(each.rows, each.columns)
            # Within one component, an entry off the diagonal comes up in both of its orders.
            shares = 1 / pattern.copies[slots] if each.same else np.ones(1)
            terms.append((KroneckerGram(each.in_space, each.in_time), slots, shares))
        return SummedGram(terms, len(pattern))


def _used_products(
    left: sparse.csr_matrix, right: sparse.csr_matrix
) -> tuple[sparse.csr_matrix, Integers, Integers]:
    """The products of the columns that ever share a row, and which columns each is of."""
    products = row_products(left, right)
    used, columns = np.unique(products.indices, return_inverse=True)
    from_left, from_right = np.divmod(used.astype(np.int64), right.shape[1])
    return sparse.csr_matrix((products.data, columns, products.indptr)), from_left, from_right


def projector_for(placement: Placement, block: Block, free: bool) -> Projector:
    points = block.points
    if isinstance(points, Total):
        return TotalProjector(placement, points, free)
    if isinstance(points, Sites):
        return SiteProjector(placement, points, free)
    if block.sums is not None:
        return SiteProjector(placement, points.sites(), free)
    if all(points.factors):
        return GridProjector(placement, points, free)
    return UnseparatedProjector(placement, points, free)
