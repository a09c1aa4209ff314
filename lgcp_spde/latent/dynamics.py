"""Q_t: the precision in time of a field at its knots, for each way that it can change."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.times.dates import UNITS
from lgcp_spde.data.rows import Rows
from lgcp_spde.geometry.fem import time_projector
from lgcp_spde.geometry.window import Window
from lgcp_spde.linalg.kronecker import PairPattern


@dataclass(frozen=True)
class KroneckerFactor:
    """One Kronecker factor of a precision, as `values` on its pattern. For each of its
    parameters, `derivatives` has that of the values and that of the log determinant."""

    values: Floats
    log_determinant: float
    derivatives: list[tuple[Floats, float]]


class Dynamics(ABC):
    """A Markov chain u_k = a_k u_(k-1) + √(v_k) ε_k, with unit variance at the first knot.

    Each step adds a_k² / v_k and 1 / v_k to the diagonal of Q_t at its ends, and puts -a_k / v_k
    between them. log|Q_t| = -Σ log v_k.

    in_words: what the report calls it.
    has_rate: whether it has the parameter θ.
    stationary: whether it is the same process from any later knot on.
    """

    in_words: str
    has_rate = True
    stationary = True

    def __init__(self, knots: Floats) -> None:
        self.knots = knots
        below = sparse.eye(len(knots) + 1, k=-1, format="csr")[:-1, :-1]  # one knot has no such row
        self.pattern = PairPattern(sparse.eye(len(knots)) + below)

    @abstractmethod
    def _steps(self, lags: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """a and v, for `lags` θ Δt, and then their derivatives in log θ."""

    @abstractmethod
    def covariance(self, theta: float) -> Floats:
        """Q_t⁻¹, as (knot, knot)."""

    @staticmethod
    def projector(knots: Floats, times: Floats) -> sparse.csr_matrix:
        return time_projector(knots, times)

    @staticmethod
    def counted_knots(count: int, window: Window, rows: Rows | None) -> Floats:
        """Those of a user who gave only their number."""
        return np.linspace(*window.period, count)

    @staticmethod
    def covering(knots: Floats, start: float, end: float) -> Floats:
        """A user's list, with any knots that go without saying."""
        return knots

    def at(self, theta: float) -> KroneckerFactor:
        a, v, by_a, by_v = self._steps(theta * np.diff(self.knots))
        values = self._tridiagonal(a * a / v, -a / v, 1 / v)
        values[0] += 1
        rise = by_v / v
        change = self._tridiagonal(a * (2 * by_a - a * rise) / v, (a * rise - by_a) / v, -rise / v)
        has_theta = self.has_rate and len(self.knots) > 1
        return KroneckerFactor(values, -np.log(v).sum(), [(change, -float(rise.sum()))] * has_theta)

    def _tridiagonal(self, at_start: Floats, between: Floats, at_end: Floats) -> Floats:
        values = np.zeros(len(self.pattern))
        values[:-1:2] += at_start
        values[2::2] += at_end
        values[1::2] = between
        return values

    def run(self, theta: float, field: Floats, first: int) -> None:
        """In place: turn the independent columns of (node, knot), from `first` on, into the
        process that goes on from those before."""
        a, v, _, _ = self._steps(theta * np.diff(self.knots))
        for k in range(first, len(self.knots)):
            field[:, k] *= np.sqrt(v[k - 1])
            field[:, k] += a[k - 1] * field[:, k - 1]


class Autoregressive(Dynamics):
    """a = exp(-θ Δt) and v = 1 - a², so the variance stays 1."""

    in_words = "AR(1)"

    def _steps(self, lags: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        a = np.exp(-lags)
        return a, -np.expm1(-2 * lags), -lags * a, 2 * lags * a * a

    def covariance(self, theta: float) -> Floats:
        return np.exp(-theta * np.abs(self.knots[:, None] - self.knots))


class RandomWalk(Dynamics):
    """a = 1 and v = 2 θ Δt. Over short times it changes as fast as an AR(1) with that θ."""

    in_words = "a random walk"
    stationary = False

    def _steps(self, lags: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        return np.ones(len(lags)), 2 * lags, np.zeros(len(lags)), 2 * lags

    def covariance(self, theta: float) -> Floats:
        return 1 + 2 * theta * (np.minimum.outer(self.knots, self.knots) - self.knots[0])


class Independent(Dynamics):
    """a = 0 and v = 1. A line between independent values would lose half its variance on the way,
    so each value holds from its knot until the next."""

    in_words = "drawn anew"
    has_rate = False

    def _steps(self, lags: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        zeros = np.zeros(len(lags))
        return zeros, zeros + 1, zeros, zeros

    def covariance(self, theta: float) -> Floats:
        return np.eye(len(self.knots))

    @staticmethod
    def projector(knots: Floats, times: Floats) -> sparse.csr_matrix:
        latest = (np.searchsorted(knots, times, side="right") - 1).clip(0)
        arrays = np.ones(len(times)), latest, np.arange(len(times) + 1)
        return sparse.csr_matrix(arrays, shape=(len(times), len(knots)))

    @staticmethod
    def counted_knots(count: int, window: Window, rows: Rows | None) -> Floats:
        """Rows that were measured in `count` seasons, or in fewer, get a field for each season.
        So does each year of a period that is `count` years long."""
        start, end = window.period
        if rows:
            table = rows.table
            times = np.unique(table["t_low" if "t_low" in table else "t"])
            waits = np.diff(times)
            longest = np.argsort(-waits)
            between, within = waits[longest[: count - 1]], waits[longest[count - 1 :]]
            if len(between) and between.min() > 2 * within.max(initial=0):
                return np.unique([start, *times[1 + longest[: count - 1]], end])
        year = UNITS["years"] / UNITS[window.time_unit] if window.dated or window.calendar else 1
        in_years = abs(window.duration / year - count) < 0.05
        return np.linspace(start, end, count + in_years)

    @staticmethod
    def covering(knots: Floats, start: float, end: float) -> Floats:
        """The first and last values hold for up to a step beyond the knots, as a year's does."""
        steps = np.diff(knots)
        slack = 1e-9 * (end - start)
        if knots[-1] + slack < end <= knots[-1] + 1.01 * steps[-1]:
            knots = np.append(knots, end)
        if knots[0] - steps[0] <= start < knots[0] - slack:
            knots = np.append(start, knots[1:])
        return knots


DYNAMICS: dict[str, type[Dynamics]] = {
    "ar1": Autoregressive,
    "independent": Independent,
    "random_walk": RandomWalk,
}
