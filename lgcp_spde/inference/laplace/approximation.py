"""The Laplace approximation at the mode x̂, and its exact derivatives.

    L = Σ_b F(x̂) - ½ (x̂ - m)ᵀ Q (x̂ - m) + ½ log|Q| - ½ log|H|

A parameter moves log|H| both directly and through the mode. The second way is the same for all of
them, and comes from one solve:

    u = -H⁻¹ Σ_b Bᵀ ∂tr(S ∇²F)/∂η,    which at points is    -H⁻¹ Σ_b Bᵀ (ℓ‴ v)

The sums are over the blocks. S = B H⁻¹ Bᵀ is the covariance of η, and v is its diagonal.

u also corrects the mode for skewness: the posterior mean is about x̂ - u/2.
"""

from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.block import Derivatives
from lgcp_spde.inference.laplace.expansions import LARGE_VARIANCE, Covariance, Expansion
from lgcp_spde.inference.laplace.loadings import Loaded
from lgcp_spde.inference.laplace.newton import Mode
from lgcp_spde.inference.sparsity import PriorPrecision
from lgcp_spde.linalg.solver import Solver
from lgcp_spde.parameters.priors import COEFFICIENT_SD

_SKEW_TOLERANCE = 1e-4


class Moments(NamedTuple):
    """Of the latent vector: `variance` is the field's, and `covariance` the free coefficients'."""

    mode: Floats
    mean: Floats
    variance: Floats
    covariance: Floats


def _invert(solver: Solver, batches: range) -> tuple[float, Floats]:
    """log|H| and the packed H⁻¹, as means over the batches."""
    log_determinant, inverse = solver.invert(batches[0])
    for count, batch in enumerate(batches[1:], 2):
        other_log, other = solver.invert(batch)
        log_determinant += (other_log - log_determinant) / count
        inverse += (other - inverse) / count
    return log_determinant, inverse


class Approximation:
    """The solver must still hold H at the mode. `batches` number an iterative solver's probes.

    `value` is L. `skews` holds u, and then any damped u. `earlier_skews` start their solve.
    """

    def __init__(
        self, mode: Mode, prior: PriorPrecision | None, batches: range, earlier_skews: Floats | None
    ) -> None:
        here, factor = mode
        layout = here.joint.layout
        solver = layout.solver
        size = layout.size
        border = factor.border
        self._here = here
        self._prior = prior

        value = here.value - factor.log_schur / 2 - layout.free * np.log(COEFFICIENT_SD)
        variance = np.zeros(0)
        inverse: Floats = np.zeros(0)
        near = inverse
        if solver and prior:
            log_determinant, inverse = _invert(solver, batches)
            value += (prior.log_determinant - log_determinant) / 2
            near = inverse[solver.inner]
            variance = inverse[solver.whole.diagonal] + (border[:, :size] ** 2).sum(axis=0)
        self._variances = {each: each.variances(Covariance(near, border)) for each in here.curved}
        #: It is kept only if loadings need it.
        loaded = any(part.loadings for part in layout.problem.spec.parts)
        self._covariance = Covariance(near if loaded else np.zeros(0), border)
        del near

        right = [self._skew_gradient(damped=False)]
        if any(v[0].max(initial=0) > LARGE_VARIANCE for v in self._variances.values()):
            right.append(self._skew_gradient(damped=True))
        start = None if earlier_skews is None else earlier_skews[[0, -1][: len(right)]]
        self.skews = factor.solve(np.array(right), _SKEW_TOLERANCE, start)
        skew = self.skews[0]
        # The rest of the way to the mode would still change log|H|.
        self.value = float(value - skew @ here.gradient / 2)

        if solver:
            left = np.vstack([here.latent - skew, border])[:, :size]
            solver.whole.add_products(
                inverse, left, np.vstack([here.latent, border])[:, :size], 1.0
            )
        #: H⁻¹ + (x̂ - u) x̂ᵀ, packed on the field's pattern.
        self._second_moment = inverse
        covariance = border[:, size:].T @ border[:, size:]
        self.moments = Moments(here.latent, here.latent - self.skews[-1] / 2, variance, covariance)

    def _skew_gradient(self, damped: bool) -> Floats:
        total = np.zeros(len(self._here.latent))
        for each, variances in self._variances.items():
            total -= each.projector.transpose(each.trace_gradient(variances, damped))
        return total

    def by_precision(self) -> list[float]:
        """∂L/∂θ = ½ ∂log|Q| - ½ tr(∂Q H⁻¹) - ½ (x̂ - u)ᵀ ∂Q x̂, for each parameter of the field."""
        sparsity = self._here.joint.layout.sparsity
        if not (sparsity and self._prior):
            return []
        return [slope / 2 for slope in sparsity.slopes(self._prior, self._second_moment)]

    def by_coefficients(self) -> Floats:
        """∂L/∂γ = Σ_b Xᵀ (∇F + ½ ∂tr(S ∇²F)/∂η - ½ ∇²F B u), for given coefficients."""
        total = np.zeros(len(self._here.joint.layout.problem.level))
        for each in self._here.expansions:
            total += each.projector.design_transpose(each.score)
        for each, variances in self._variances.items():
            through_mode = each.hessian_times(each.projector.apply(self.skews[0]))
            through_mode -= each.trace_gradient(variances)
            total -= each.projector.design_transpose(through_mode) / 2
        return total

    def by_loading(self, block: Loaded) -> float:
        """With B′ = ∂B/∂λ, and the `border` rows r of H⁻¹, one block's share of ∂L/∂λ is

        (B′x̂)ᵀ (∇F + ½ ∂tr(S ∇²F)/∂η - ½ ∇²F B u) - ½ (B′u)ᵀ ∇F - ½ tr(H⁻¹ ∂H)
        """
        each = block.expansion
        near, border = self._covariance
        of_mode, of_skew, *of_border = block.change(
            np.vstack([self._here.latent, self.skews[0], border])
        )
        total = np.vdot(of_mode - of_skew / 2, each.score)
        if each.likelihood.linear:
            return float(total)
        through_mode = each.hessian_times(each.projector.apply(self.skews[0]))
        total -= np.vdot(of_mode, through_mode - each.trace_gradient(self._variances[each])) / 2
        for row, change in zip(border, of_border, strict=True):
            total += np.vdot(change, each.hessian_times(each.projector.apply(row)))
        return float(total - np.sum(near * block.curvature_change()) / 2)

    def sensitivity(self, expansion: Expansion, change: Derivatives) -> Floats:
        """∂L/∂φ for each of a block's ℓ, if φ changes it and its derivatives by `change`."""
        if expansion.likelihood.linear:
            return change.value - change.first * expansion.projector.apply(self.skews[0]) / 2
        return expansion.sensitivity(change, self._variances[expansion], self.skews[0])
