"""The expansion of a likelihood of sums: F = Σ_g ℓ_g(ζ_g), with ζ = log(W exp η).

Let P = ∂ζ/∂η, whose entry (g, i) is point i's share of group g's sum. Then

    ∇F  = Pᵀ ℓ′
    ∇²F = diag(Pᵀ ℓ′) + Pᵀ diag(ℓ″ - ℓ′) P

The second term joins every two unknowns that one group touches. So a group costs the square of
their number, and H need not be definite away from the mode.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Numbers, Values, group_sums
from lgcp_spde.core.block import Derivatives, Likelihood
from lgcp_spde.inference.laplace.expansions import Covariance, Curvature, Expansion, by_sign, damp
from lgcp_spde.inference.laplace.gram import Gram
from lgcp_spde.inference.laplace.projectors import SiteProjector
from lgcp_spde.inference.sparsity import Pairs
from lgcp_spde.linalg.kronecker import PairPattern


def group_pairs(sums: sparse.csr_matrix, projector: SiteProjector) -> Pairs:
    """The pairs of unknowns that share a group."""

    def ones(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
        return sparse.csr_matrix((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)

    touches = ones(sums) @ ones(projector.matrix)
    joined = sparse.tril(touches.T @ touches, format="coo")
    return joined.row, joined.col


@dataclass(frozen=True, eq=False)
class SumExpansion(Expansion):
    """`sums` is W and `shares` is P. `pattern` holds the pairs of H, if there is a field."""

    projector: SiteProjector
    sums: sparse.csr_matrix
    shares: sparse.csr_matrix
    pattern: PairPattern | None

    @classmethod
    def at(
        cls,
        projector: SiteProjector,
        gram: Gram | None,
        likelihood: Likelihood,
        values: Values,
        eta: Floats,
        sums: sparse.csr_matrix,
        pattern: PairPattern | None,
    ) -> "SumExpansion":
        rates = np.exp(eta)
        totals = sums @ rates
        entries = sums.data * rates[sums.indices] / np.repeat(totals, np.diff(sums.indptr))
        shares = sparse.csr_matrix((entries, sums.indices, sums.indptr), sums.shape)
        zeta = np.log(totals)
        found = likelihood.derivatives(zeta, values)
        return cls(projector, gram, likelihood, values, eta, zeta, found, sums, shares, pattern)

    @cached_property
    def _on_groups(self) -> tuple[sparse.csr_matrix, Floats]:
        """C = P B, the groups' own projector: its part for the field, and for the coefficients."""
        return self.shares @ self.projector.matrix, self.shares @ self.projector.free_design

    def value_at(self, eta: Floats) -> float:
        zeta = np.log(self.sums @ np.exp(eta))
        return float(np.sum(self.likelihood.derivatives(zeta, self.values).value))

    def to_points(self, values: Floats) -> Floats:
        return self.shares.T @ values

    def hessian_times(self, change: Floats) -> Floats:
        _, first, second, _ = self.derivatives
        return self.score * change + self.to_points((second - first) * (self.shares @ change))

    def curvatures(self) -> Iterator[Curvature]:
        _, first, second, _ = self.derivatives
        yield from map(self._curvature, by_sign(self.score))
        yield from self._of_groups(first - second)

    def _of_groups(self, curvatures: Floats) -> Iterator[Curvature]:
        """Cᵀ diag(`curvatures`) C."""
        of_field, of_terms = self._on_groups
        for weights in by_sign(curvatures):
            field: Numbers = 0.0
            if self.pattern:
                field = self.pattern.values(of_field.T @ sparse.diags(weights) @ of_field)
            weighted = weights[:, None] * of_terms
            border = np.vstack([of_field.T @ weighted, of_terms.T @ weighted]).T
            yield Curvature(field, border, float(weights.sum()))

    def variances(self, covariance: Covariance) -> tuple[Floats, ...]:
        """v; then Var(P η) for each group; then Cov(ηᵢ, (P η)_g) for each entry of P."""
        shares = self.shares
        group = np.repeat(np.arange(shares.shape[0]), np.diff(shares.indptr))
        joint = np.zeros(shares.nnz)
        if self.pattern:
            inverse = self.pattern.matrix(covariance.packed / self.pattern.copies)
            with_unknowns = (self._on_groups[0] @ inverse).sorted_indices()
            rows = self.projector.matrix[shares.indices].tocoo()
            picked = np.asarray(with_unknowns[group[rows.row], rows.col]).ravel()
            joint += group_sums(rows.row, rows.data * picked, shares.nnz)
        for row in covariance.border:
            at_points = self.projector.apply(row)
            joint += at_points[shares.indices] * (shares @ at_points)[group]
        of_groups = group_sums(group, shares.data * joint, shares.shape[0])
        return self._point_variances(covariance), of_groups, joint

    def trace_gradient(self, variances: tuple[Floats, ...], damped: bool = False) -> Floats:
        """tr(S ∇²F) = Σ_g [ℓ′ v̄ + (ℓ″ - ℓ′) V], with v̄ = P v and V = Var(P η). With k for the
        covariances of `variances`, its derivative in ηᵢ with S fixed is Σ_g P_gi times

            ℓ″ v̄ + ℓ′ (vᵢ - v̄) + (ℓ‴ - ℓ″) V + 2 (ℓ″ - ℓ′) (k_gi - V).
        """
        shares = self.shares
        at_points, of_groups, joint = variances
        _, first, second, third = self.derivatives
        average = shares @ at_points
        by_group = (second - first) * (average - 2 * of_groups) + (third - second) * of_groups
        group = np.repeat(np.arange(shares.shape[0]), np.diff(shares.indptr))
        terms = by_group[group] + first[group] * at_points[shares.indices]
        terms += 2 * (second - first)[group] * joint
        if damped:
            terms *= (damp(average) / np.maximum(average, 1e-300))[group]
        return group_sums(shares.indices, shares.data * terms, shares.shape[1])

    def sensitivity(
        self, change: Derivatives, variances: tuple[Floats, ...], skew: Floats
    ) -> Floats:
        """∂ℓ + ½ (v̄ ∂ℓ′ + V (∂ℓ″ - ∂ℓ′)) - ½ (C u) ∂ℓ′, with u the `skew`."""
        at_points, of_groups, _ = variances
        by_first = self.shares @ (at_points - self.projector.apply(skew)) - of_groups
        return change.value + (change.first * by_first + change.second * of_groups) / 2


class AverageExpansion(SumExpansion):
    """For ζ = W η. Then P = W, which is fixed, and ∇²F = Wᵀ diag(ℓ″) W."""

    @classmethod
    def at(
        cls,
        projector: SiteProjector,
        gram: Gram | None,
        likelihood: Likelihood,
        values: Values,
        eta: Floats,
        sums: sparse.csr_matrix,
        pattern: PairPattern | None,
    ) -> "AverageExpansion":
        zeta = sums @ eta
        found = likelihood.derivatives(zeta, values)
        return cls(projector, gram, likelihood, values, eta, zeta, found, sums, sums, pattern)

    def value_at(self, eta: Floats) -> float:
        return float(np.sum(self.likelihood.derivatives(self.sums @ eta, self.values).value))

    def hessian_times(self, change: Floats) -> Floats:
        return self.to_points(self.derivatives.second * (self.sums @ change))

    def curvatures(self) -> Iterator[Curvature]:
        return self._of_groups(-self.derivatives.second)

    def variances(self, covariance: Covariance) -> tuple[Floats, ...]:
        """Those of ζ alone."""
        of_field, of_terms = self._on_groups
        of_border = np.hsplit(covariance.border, [of_field.shape[1]])
        total = ((of_field @ of_border[0].T + of_terms @ of_border[1].T) ** 2).sum(axis=1)
        if self.pattern:
            inverse = self.pattern.matrix(covariance.packed / self.pattern.copies)
            total += np.asarray(of_field.multiply(of_field @ inverse).sum(axis=1)).ravel()
        return (total,)

    def trace_gradient(self, variances: tuple[Floats, ...], damped: bool = False) -> Floats:
        (own,) = variances
        return self.to_points(self.derivatives.third * (damp(own) if damped else own))

    def sensitivity(
        self, change: Derivatives, variances: tuple[Floats, ...], skew: Floats
    ) -> Floats:
        moved = self.sums @ self.projector.apply(skew)
        return change.value + (change.second * variances[0] - change.first * moved) / 2
