"""Cubic B-splines, and the penalty ∫ f″² that makes a smooth of them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import null_space

from lgcp_spde._util.arrays import Floats

_EVEN_SHARE = 0.25  # of the breaks' positions; the rest follows the values' quantiles
_HELD = 1e6  # the precision of a constraint, over that of the smooth


@dataclass(frozen=True, eq=False)
class Splines:
    """Cubic between the `breaks`. Beyond them they go on straight, or if `cyclic`, repeat."""

    breaks: Floats
    cyclic: bool

    @classmethod
    def over(cls, values: Floats, count: int, period: float | None) -> "Splines":
        if period:
            return cls(np.linspace(0, period, count + 1), True)
        quantiles = np.quantile(values, np.linspace(0, 1, count - 2))
        even = np.linspace(quantiles[0], quantiles[-1], count - 2)
        return cls(_EVEN_SHARE * even + (1 - _EVEN_SHARE) * quantiles, False)

    def __len__(self) -> int:
        return len(self.breaks) + (-1 if self.cyclic else 2)

    @property
    def _knots(self) -> Floats:
        """On a scale from 0 to 1."""
        breaks = (self.breaks - self.breaks[0]) / np.ptp(self.breaks)
        if self.cyclic:
            return np.concatenate([breaks[-4:-1] - 1, breaks, breaks[1:4] + 1])
        return np.pad(breaks, 3, "edge")

    def __call__(self, values: Floats) -> sparse.csr_matrix:
        """(value, spline), with four entries in each row."""
        if not len(values):
            return sparse.csr_matrix((0, len(self)))
        knots = self._knots
        scaled = (values - self.breaks[0]) / np.ptp(self.breaks)
        scaled = scaled % 1 if self.cyclic else scaled
        inside = scaled.clip(0, 1)
        matrix = BSpline.design_matrix(inside, knots, 3)
        data = matrix.data.reshape(-1, 4)
        data[:, :2] += np.outer(np.minimum(scaled, 0), [-3, 3]) / knots[4]
        data[:, 2:] += np.outer(np.maximum(scaled - 1, 0), [-3, 3]) / (1 - knots[-5])
        arrays = data.ravel(), matrix.indices % len(self), matrix.indptr
        return sparse.csr_matrix(arrays, shape=(len(values), len(self)))

    def penalty(self) -> Floats:
        """K, with ∫ f″² = uᵀ K u. Two Gauss points between breaks give it exactly."""
        knots = self._knots
        edges = knots[3:-3]
        widths = np.diff(edges)[:, None]
        points = edges[:-1, None] + widths * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
        coefficients = np.eye(len(self))[np.arange(len(knots) - 4) % len(self)]
        second = BSpline(knots, coefficients, 3)(points.ravel(), 2)
        return second.T * np.repeat(widths / 2, 2) @ second

    def structures(self, samples: list[Floats]) -> Floats:
        """For each sample of values, the precision of a curve, as (sample, spline, spline).

        K is blind to a constant and a slope. So each curve is held to have neither over its
        sample; if cyclic, to have no constant over the cycle. The curves have a variance of 1 on
        average over all the values.
        """
        penalty = self.penalty()
        held = []
        total = 0.0
        for values in samples:
            basis = self(values)
            if self.cyclic:
                constraints = np.full((1, len(self)), 1 / len(self))
            else:
                line = np.column_stack([np.ones(len(values)), values - values.mean()])
                constraints = (basis.T @ (line / np.sqrt((line**2).mean(axis=0)))).T / len(values)
            free = null_space(constraints)
            covariance = free @ np.linalg.solve(free.T @ penalty @ free, free.T)
            total += np.vdot(covariance, (basis.T @ basis).toarray())
            held.append(_HELD * constraints.T @ constraints)
        return penalty * total / sum(map(len, samples)) + np.array(held)
