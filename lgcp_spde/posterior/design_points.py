"""The points at which a fit evaluated its hyperparameters, and the latent vector's normal there.

A factor of H is costly, so nearby draws of z share one, at such a design point z₀.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import linprog
from scipy.spatial.distance import cdist
from scipy.special import softmax

from lgcp_spde._util.arrays import Booleans, Floats, Integers
from lgcp_spde._util.errors import InputError
from lgcp_spde.inference.hyper.evaluation import Evaluation
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.inference.laplace.newton import NoMode
from lgcp_spde.inference.solution import ConditionalFit
from lgcp_spde.linalg.cholesky import NotPositiveDefinite

_NARROW = 0.25  # in z: a posterior within this of its mode needs no other design point
_LONGEST = 1.0  # the sum of the steps in the field's log parameters, for first order to hold
_TOLERANCE = 0.03

#: For draws of z: each design point, its draws, and whether those points alone span the posterior.
Pairing = Callable[[ConditionalFit, Floats], Iterator[tuple[Evaluation, Integers, bool]]]


def with_maximum(fit: ConditionalFit, z: Floats) -> Iterator[tuple[Evaluation, Integers, bool]]:
    """The `Pairing` of every draw with the first design point, which is the maximum."""
    assert fit.posterior is not None
    yield fit.posterior.points[0], np.arange(len(z)), False


def pair(
    fit: ConditionalFit, z: Floats, rng: np.random.Generator, few: bool = False
) -> Iterator[tuple[Evaluation, Integers, bool]]:
    """The `Pairing` by a blurred optimal transport, so draws go to near design points, and each
    design point gets its weight in the mixture. With `few`, that mixture is first pruned."""
    assert fit.posterior is not None
    points = fit.posterior.points
    weights = fit.posterior.point_weights
    top = fit.optimum
    offsets = np.array([point.z - top.point.z for point in points])
    if np.abs(offsets).max(initial=0) < _NARROW:
        yield from with_maximum(fit, z)
        return
    if few:
        weights = pruned(offsets, weights, ~fit.coordinates.beyond_field)
    others = rng.choice(fit.posterior.draws, 1000, p=fit.posterior.draw_weights)
    used = np.flatnonzero(weights > 1e-4)
    scales = others.std(axis=0) + 1e-12
    costs = cdist((np.vstack([others, z]) - top.point.z) / scales, offsets[used] / scales) ** 2 / 2
    likeness = np.maximum(softmax(-costs[:1000], axis=1), 1e-150)
    demand = np.ones(len(used))
    for _ in range(150):  # Sinkhorn's iteration
        demand = 1000 * weights[used] / (1 / (likeness @ demand) @ likeness)
    chances = softmax(np.log(demand) - costs[1000:], axis=1).cumsum(axis=1)
    picks = (chances[:, :-1] < rng.random((len(z), 1))).sum(axis=1)
    for pick in np.unique(picks):
        yield points[used[pick]], np.flatnonzero(picks == pick), True


def pruned(points: Floats, weights: Floats, of_field: Booleans) -> Floats:
    """Weights for a few of the `points`, which are (point, coordinate), with the same moments.

    Those kept are the mean and covariance of the coordinates `of_field`, on which the field's
    spread depends, and the mean and variance of any other that is too wide for first order. A
    vertex of the linear programme

        minimise Σ wᵢ |yᵢ|⁴ over w ≥ 0 with those moments,   y = (point - mean) / sd

    has no more points than moments, and they are the most central that will do.
    """
    offsets = points - weights @ points
    sds = np.sqrt(weights @ offsets**2) + 1e-12
    y = offsets / sds
    kept = of_field | (sds > _NARROW)
    first, second = np.nonzero(np.triu(np.outer(of_field, of_field)) | np.diag(kept))
    moments = np.column_stack([np.ones(len(y)), y[:, kept], y[:, first] * y[:, second]]).T
    used = weights > 0
    costs = np.square(y[used]).sum(axis=1) ** 2
    vertex = linprog(costs, A_eq=moments[:, used], b_eq=moments @ weights, method="highs-ds")
    if not vertex.success:
        return weights
    found = np.zeros(len(weights))
    found[used] = vertex.x.clip(0)
    return found


class LatentNormal:
    """The latent vector's normal at a design point, until the solver moves to another.

    moves: ∂x̂/∂θ, in the order of `Coordinates.working`.
    at_maximum: the design point is too wild for its rule, so the fit's own maximum stands in.
    """

    def __init__(
        self, likelihood: MarginalLikelihood, fit: ConditionalFit, design_point: Evaluation
    ) -> None:
        for point in (design_point, fit.optimum.point):
            values = fit.coordinates.values(point.z)
            likelihood.follow(values)
            likelihood.start = point.mode
            try:
                with np.errstate(all="ignore"):
                    self.factor = likelihood.mode(values, fit.coordinates.given(point.z)).factor
                    self.moves = likelihood.information(values).mode_derivatives
            except (NoMode, NotPositiveDefinite):
                continue
            self.at_maximum = point is not design_point
            self._sparsity = likelihood.layout.sparsity
            self._precision = likelihood.problem.workspace.precision
            self._values = values
            self._first = fit.coordinates.coefficients
            return
        raise InputError("This fit is too wild to draw from: see its checks().")

    def variance_corrected(self, noise: Floats, steps: Floats) -> Floats:
        """From `noise` with the covariance H⁻¹, to (H + ΔQ)⁻¹ for each row's `steps` in θ.

        With M = H⁻¹ ΔQ, and Q growing geometrically, the factor on `noise` is to second order

            I - M / 2 + 3 M² / 8 - M Q⁻¹ ΔQ / 4

        The first order alone would make the spread too small in the field's vaguest directions.
        """
        if not (sparsity := self._sparsity):
            return noise
        changes = sparsity.changes(sparsity.prior(self._values))
        own = steps[:, self._first : self._first + len(changes)]
        if not own.any():
            return noise
        own = own / np.maximum(np.abs(own).sum(axis=1, keepdims=True) / _LONGEST, 1)
        size = sparsity.whole.size

        def changed(vectors: Floats) -> Floats:
            image = np.zeros(vectors.shape)
            for step, change in zip(own.T, changes, strict=True):
                image[:, :size] += step[:, None] * change(vectors[:, :size])
            return image

        image = changed(noise)
        first = self.factor.solve(image, _TOLERANCE)
        inner = 3 / 8 * first
        inner[:, :size] -= [self._precision.solve(self._values, row) / 4 for row in image[:, :size]]
        return noise - first / 2 + self.factor.solve(changed(inner), _TOLERANCE)
