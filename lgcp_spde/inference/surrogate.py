"""An interpolant of a log density from its values and gradients at a few points."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from lgcp_spde.arrays import Floats

_LENGTHS = (1.5, 2.5, 4.0, 6.5)
_NUGGETS = (1e-6, 1e-4, 1e-2)


class Surrogate:
    """The fall of a log density from its mode at y = 0, where its curvature is the identity.

    It is a split normal, with sds `scales` (below and above, by axis), plus a Gaussian process
    through the values and gradients. Both act on asinh(fall / knee), so that a point on a cliff
    does not disturb the fit where the mass is. Far from the points only the normal remains.
    """

    def __init__(self, points: Floats, falls: Floats, slopes: Floats, scales: Floats) -> None:
        self._points, self._scales, self._knee = points, scales, 5.0 + points.shape[1]
        base, base_slopes = self._split_normal(points)
        residuals = np.column_stack(
            [
                self._soften(falls) - self._soften(base),
                slopes / np.hypot(1, falls / self._knee)[:, None]
                - base_slopes / np.hypot(1, base / self._knee)[:, None],
            ]
        ).ravel()
        best = np.inf
        for length in _LENGTHS:
            gram = self._gram(length)
            for nugget in _NUGGETS:
                factor = cho_factor(gram + nugget * np.eye(len(gram)))
                weights = cho_solve(factor, residuals)
                misfit = len(gram) / 2 * np.log(residuals @ weights + 1e-300)
                misfit += np.log(np.diag(factor[0])).sum()
                if misfit < best:
                    best, self._length = misfit, length
                    self._weights = weights.reshape(len(points), -1)

    def __call__(self, y: Floats) -> Floats:
        points, length = self._points, self._length
        distances = (y**2).sum(axis=1)[:, None] - 2 * y @ points.T + (points**2).sum(axis=1)
        by_slope = self._weights[:, 1:] / length**2
        loads = self._weights[:, 0] + y @ by_slope.T - (points * by_slope).sum(axis=1)
        residual = (np.exp(-distances / (2 * length**2)) * loads).sum(axis=1)
        softened = self._soften(self._split_normal(y)[0]) + residual
        return self._knee * np.sinh(np.minimum(softened / self._knee, 50))

    def _soften(self, falls: Floats) -> Floats:
        return self._knee * np.arcsinh(falls / self._knee)

    def _split_normal(self, y: Floats) -> tuple[Floats, Floats]:
        slopes = y / np.where(y < 0, self._scales[0], self._scales[1]) ** 2
        return (y * slopes).sum(axis=1) / 2, slopes

    def _gram(self, length: float) -> Floats:
        """The covariances of values and gradients under a squared-exponential kernel."""
        count, size = self._points.shape
        apart = (self._points[:, None] - self._points) / length**2
        gram = np.ones((count, count, size + 1, size + 1))
        gram[..., 0, 1:], gram[..., 1:, 0] = apart, -apart
        gram[..., 1:, 1:] = np.eye(size) / length**2 - apart[..., None] * apart[..., None, :]
        gram *= np.exp(-(apart**2).sum(axis=2) * length**2 / 2)[..., None, None]
        return gram.transpose(0, 2, 1, 3).reshape(count * (size + 1), -1)
