"""A surrogate for many parameters, most of which are nearly normal.

Write y = (a, b), with a on the axes that are `filled` with points. Given a, the rest b are taken as
a split normal about a ridge μ(a), which is quadratic:

    E(a, b) = E*(a) + split normal(b - μ(a))

With a curvature of 1 in b, a point with the gradient g in b has μ = b - g, and E* = E - |g|² / 2.
The bend matters: a field's sd rises whichever way its range or its stretch leaves the mode.
"""

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde.inference.hyper.surrogate import Surrogate, split_normal

_PENALTY = 1.0  # on the ridge's coefficients, since at first there are more of them than points
_STEEPEST = 3.0  # a gradient in b past which the ridge is too far off to be placed


class RidgeSurrogate:
    """With every axis filled, it is a plain `Surrogate`."""

    def __init__(
        self, points: Floats, energies: Floats, gradients: Floats, scales: Floats, filled: Booleans
    ) -> None:
        self._filled = filled
        self._scales = scales[:, ~filled]
        used = points[:, filled].any(axis=1) | ~points.any(axis=1)
        a, b = points[np.ix_(used, filled)], points[np.ix_(used, ~filled)]
        across = gradients[np.ix_(used, ~filled)].clip(-_STEEPEST, _STEEPEST)
        size = a.shape[1]
        products = (a[:, :, None] * a[:, None]).reshape(len(a), -1)
        # Ridge regression in its dual form. Points far below the mode count for little.
        doubts = _PENALTY * (1 + (energies[used] / size) ** 4)
        weights = np.linalg.solve(products @ products.T + np.diag(doubts), b - across)
        self._bends = (products.T @ weights).reshape(size, size, b.shape[1])
        along = gradients[np.ix_(used, filled)] + 2 * np.einsum(
            "ijk,nj,nk->ni", self._bends, a, across
        )
        lowest = energies[used] - (across**2).sum(axis=1) / 2
        self._on_ridge = Surrogate(a, lowest, along, scales[:, filled])

    def _ridge(self, a: Floats) -> Floats:
        return np.einsum("nj,njk->nk", a, np.tensordot(a, self._bends, 1))

    def onto_ridge(self, y: Floats) -> Floats:
        moved = y.copy()
        moved[:, ~self._filled] = self._ridge(y[:, self._filled])
        return moved

    def __call__(self, y: Floats) -> Floats:
        a, b = y[:, self._filled], y[:, ~self._filled]
        return self._on_ridge(a) + split_normal(b - self._ridge(a), self._scales)[0]
