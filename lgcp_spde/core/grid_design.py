"""The mean's design on a grid of places by times, without a grid of both where none is needed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.threads import matmul

_CHUNK = 100_000  # points


@dataclass(frozen=True, eq=False)
class GridDesign:
    """X[p, t] = in_space[p] + in_time[t] + mixed[p, t] @ mixing, with the terms on the last axis.

    Only a term that needs both place and time is in `mixed`. The last two parts average to 0 over
    each of their axes, so that large values never cancel between the parts.

    >>> table = np.array([[[1.0, 0], [1, 2]], [[5, 0], [5, 2]]])
    >>> design = GridDesign.of(table)
    >>> design.mixed.size, np.array_equal(design.dense(), table)
    (0, True)
    """

    in_space: Floats
    in_time: Floats
    mixed: Floats
    mixing: Floats

    @classmethod
    def of(cls, table: Floats) -> "GridDesign":
        """From (place, time, term). Its time axis may have a length of one."""
        timed = np.array([(each != each[:, :1]).any() for each in np.moveaxis(table, 2, 0)], bool)
        placed = np.array([(each != each[:1]).any() for each in np.moveaxis(table, 2, 0)], bool)
        both = timed & placed
        mixed = table[..., both]
        in_space = table[:, 0].copy()
        in_time = table[0].copy()
        in_space[:, both] = mixed.mean(axis=1)
        mixed -= in_space[:, None, both]
        in_time[:, both] = mixed.mean(axis=0)
        mixed -= in_time[:, both]
        in_space[:, timed & ~placed] = 0
        return cls._centred(in_space, in_time * timed, mixed, np.eye(len(both))[both])

    @classmethod
    def apart(cls, at_places: Floats, at_times: Floats, timed: Booleans) -> "GridDesign":
        """From X at one time and X at one place, if each term is `timed` or in space alone."""
        timed = timed & (at_times != at_times[0]).any(axis=0)
        return cls.summed(at_places * ~timed, at_times * timed)

    @classmethod
    def summed(cls, in_space: Floats, in_time: Floats) -> "GridDesign":
        """With no mixed term."""
        none = np.zeros((len(in_space), len(in_time), 0))
        return cls._centred(in_space, in_time, none, np.zeros((0, in_space.shape[1])))

    @classmethod
    def _centred(
        cls, in_space: Floats, in_time: Floats, mixed: Floats, mixing: Floats
    ) -> "GridDesign":
        if not (in_time.any() or len(mixing)):
            return cls(in_space, in_time[:1], mixed[:, :1], mixing)
        level = in_time.mean(axis=0)
        return cls(in_space + level, in_time - level, mixed, mixing)

    @property
    def steady(self) -> bool:
        """Whether it is the same at all times."""
        return len(self.in_time) == 1

    @property
    def terms(self) -> int:
        return self.in_space.shape[1]

    def dense(self, places: slice = slice(None)) -> Floats:
        """(place, time, term), with a time axis of length one if it is steady."""
        table = self.in_space[places, None] + self.in_time
        return table + self.mixed[places] @ self.mixing if len(self.mixing) else table

    def transformed(self, matrix: Floats) -> "GridDesign":
        """X times a matrix."""
        parts = self.in_space @ matrix, self.in_time @ matrix
        return GridDesign(*parts, self.mixed, self.mixing @ matrix)

    def __matmul__(self, coefficients: Floats) -> Floats:
        """X β, which broadcasts to (place, time)."""
        values = (self.in_space @ coefficients)[:, None] + self.in_time @ coefficients
        return values + self.mixed @ (self.mixing @ coefficients) if len(self.mixing) else values

    def transpose(self, values: Floats) -> Floats:
        """Σ values X, for values that are (place, time)."""
        total = values.sum(axis=1) @ self.in_space
        if self.steady:
            return total
        total = total + values.sum(axis=0) @ self.in_time
        return total + np.tensordot(values, self.mixed, 2) @ self.mixing

    def gram(self, weights: Floats) -> Floats:
        """Σ weights X Xᵀ."""
        total = self.in_space.T * weights.sum(axis=1) @ self.in_space
        if self.steady:
            return total
        total += self.in_time.T * weights.sum(axis=0) @ self.in_time
        cross = self.in_space.T @ (weights @ self.in_time)
        if len(self.mixing):
            weighted = weights[..., None] * self.mixed
            with_others = self.in_space.T @ weighted.sum(axis=1)
            with_others += self.in_time.T @ weighted.sum(axis=0)
            cross += with_others @ self.mixing
            total += (
                self.mixing.T @ np.tensordot(weighted, self.mixed, ((0, 1), (0, 1))) @ self.mixing
            )
        return total + cross + cross.T

    def by_knot(self, weights: Floats, basis: Floats) -> Floats:
        """Σ over times of weights × basis × X, as (place, term, knot). `basis` is (time, knot)."""
        total = self.in_space[..., None] * matmul(weights, basis)[:, None]
        if not self.steady:
            products = self.in_time[..., None] * basis[:, None]
            total += (weights @ products.reshape(len(basis), -1)).reshape(total.shape)
        if len(self.mixing):
            total += (basis.T @ (weights[..., None] * self.mixed) @ self.mixing).swapaxes(1, 2)
        return total

    def condensed(self, weights: Floats) -> tuple[Floats, Floats]:
        """Weighted rows with the same first and second moments as the grid's.

        Unless it is steady, they are the mean, plus and minus each row of the covariance's root.
        That comes from QR, which keeps the digits that `gram` would lose to nearly equal terms.
        """
        if self.steady or not weights.any():
            return self.in_space, weights.sum(axis=1)
        shares = weights / weights.sum()
        mean = self.transpose(shares)
        root: Any = np.zeros((self.terms, self.terms))
        step = _CHUNK // len(self.in_time) + 1
        for start in range(0, len(shares), step):
            places = slice(start, start + step)
            rows = np.sqrt(shares[places, :, None]) * (self.dense(places) - mean)
            root = np.linalg.qr(np.vstack([root, rows.reshape(-1, self.terms)]), mode="r")
        spread = np.sqrt(self.terms) * np.vstack([root, -root])
        return mean + spread, np.full(len(spread), weights.sum() / len(spread))
