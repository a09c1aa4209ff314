"""An interpolant of a log density from its values and gradients at a few points."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from lgcp_spde._util.arrays import Floats

_LENGTHS = (0.5, 1.0, 2.0, 3.0)  # longer ones extrapolate too boldly into curved tails
_NUGGET = 1e-6
_BEYOND_SEEN = 3.0  # in the softened energy


def split_normal(y: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """Its energy and gradient, for sds `scales` below and above 0, by axis."""
    gradients = y / np.where(y < 0, scales[0], scales[1]) ** 2
    return (y * gradients).sum(axis=1) / 2, gradients


class Surrogate:
    """The energy: how far a log density is below its mode at y = 0, where its curvature is 1.

    It is a split normal, with sds `scales` (below and above, by axis), plus a Matérn 5/2 Gaussian
    process through the values and gradients. Both act on asinh(energy / knee), so that a point on a
    cliff does not disturb the fit where the mass is. Far from the points only the normal remains.
    A steep gradient would still dig a hole beside its point, so the process never lies much further
    below the normal than some point was seen to.
    """

    def __init__(self, points: Floats, energies: Floats, gradients: Floats, scales: Floats) -> None:
        self._points = points
        self._scales = scales
        self._knee = 2.0 + points.shape[1]
        base, base_gradients = split_normal(points, scales)
        residuals = np.column_stack(
            [
                self._soften(energies) - self._soften(base),
                gradients / np.hypot(1, energies / self._knee)[:, None]
                - base_gradients / np.hypot(1, base / self._knee)[:, None],
            ]
        )
        self._deepest = residuals[:, 0].min() - _BEYOND_SEEN
        # Points far below the mode are matched only loosely.
        slack = np.maximum(self._soften(energies) / self._knee - 1.2, 0)
        noise = np.repeat(_NUGGET + 0.01 * slack**2, residuals.shape[1])
        best = np.inf
        for length in _LENGTHS:
            factor = cho_factor(self._gram(length) + np.diag(noise))
            weights = cho_solve(factor, residuals.ravel())
            misfit = residuals.size / 2 * np.log(residuals.ravel() @ weights + 1e-300)
            misfit += np.log(np.diag(factor[0])).sum()
            if misfit < best:
                best = misfit
                self._length = length
                self._weights = weights.reshape(residuals.shape)

    def __call__(self, y: Floats) -> Floats:
        r = cdist(y, self._points) / self._length
        by_slope = self._weights[:, 1:] / (3 * self._length**2)
        tilts = y @ by_slope.T - (self._points * by_slope).sum(axis=1)
        loads = (1 + r) * (self._weights[:, 0] + tilts) + r * r * (self._weights[:, 0] / 3)
        residual = np.maximum((np.exp(-r) * loads).sum(axis=1), self._deepest)
        softened = self._soften(split_normal(y, self._scales)[0]) + residual
        return self._knee * np.sinh(np.minimum(softened / self._knee, 50))

    def _soften(self, energies: Floats) -> Floats:
        return self._knee * np.arcsinh(energies / self._knee)

    def _gram(self, length: float) -> Floats:
        """The covariances of the values and gradients."""
        count, size = self._points.shape
        apart = (self._points[:, None] - self._points) / length**2
        r = np.linalg.norm(apart, axis=2, keepdims=True) * length
        gram = np.empty((count, count, size + 1, size + 1))
        gram[..., 0, :1] = 3 + 3 * r + r * r
        gram[..., 0, 1:] = (1 + r) * apart
        gram[..., 1:, 0] = -(1 + r) * apart
        gram[..., 1:, 1:] = (1 + r[..., None]) * np.eye(size) / length**2
        gram[..., 1:, 1:] -= apart[..., None] * apart[..., None, :]
        gram *= np.exp(-r[..., None]) / 3
        return gram.transpose(0, 2, 1, 3).reshape(count * (size + 1), -1)
