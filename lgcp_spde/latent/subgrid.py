"""The clustering that a field has on scales finer than its mesh and knots.

The data follow a continuous field with spectrum f. The model's field lies on a regular mesh, with
spectrum F at the nodes and basis functions whose transform is b, so it couples each wavevector
to its aliases. At a rate λ, fitting it applies A = I - g b bᵀ to the data, with
g = λF / (1 + λF Σb²). The residuals keep the covariance A (diag f - F b bᵀ) A, which a history
term mistakes for its own. Its diagonal is tabulated here, by wavenumber and frequency.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import j0

from lgcp_spde._util.arrays import Floats, Tree
from lgcp_spde.latent.spde import SPECTRA, spectral_mass

_EDGES = np.array([[1, 0], [-0.5, 0.75**0.5], [-0.5, -(0.75**0.5)]])
_RECIPROCAL = 2 * np.pi * np.linalg.inv(_EDGES[:2]).T
_ANGLES = (np.arange(3) + 0.5) * np.pi / 18  # the lattice's symmetries supply the rest
_ALIASES = np.arange(-2, 3)
_STIFFNESS = 10.0  # holds the continuous field's log parameters near the fitted ones


@dataclass(frozen=True)
class MeshScales:
    """A typical edge and knot step, where the events are. `step` is 0 for a constant field.

    An equal share of the `events` falls at each of the `rates`.
    """

    edge: float
    step: float
    duration: float
    rates: Floats
    events: int


class _Spectra(NamedTuple):
    """f, F, b², and the sums over aliases of b² and of f b²."""

    true: Floats
    nodal: Floats
    basis: Floats
    mass: Floats
    seen: Floats


def _gauss(edges: Floats, order: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    edges = np.unique(edges)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def _doublings(low: float, high: float) -> Floats:
    return np.geomspace(low, high, int(abs(np.log2(high / low))) + 2)


def _in_space(nu: float, range_: float, edge: float, wavenumbers: Floats) -> _Spectra:
    """Arrays of (wavenumber, angle), for unit variance, on equilateral triangles."""
    kappa_squared = 8 * nu / range_**2
    vectors = edge * wavenumbers[:, None, None] * np.c_[np.cos(_ANGLES), np.sin(_ANGLES)]

    def true(k: Floats) -> Floats:
        s = (k**2).sum(axis=-1) / edge**2 / kappa_squared
        return 4 * np.pi * nu / kappa_squared / (1 + s) ** (nu + 1)

    def basis(k: Floats) -> Floats:
        return np.sinc(k @ _EDGES.T / (2 * np.pi)).prod(axis=-1) ** 2

    versines = (2 * np.sin(vectors @ _EDGES.T / 2) ** 2).sum(axis=-1)
    s = 4 / 3 * versines / edge**2 / kappa_squared
    nodal = 4 * np.pi / kappa_squared / spectral_mass(nu) / np.polyval(SPECTRA[nu][::-1], s)
    shifts = np.stack(np.meshgrid(_ALIASES, _ALIASES), axis=-1).reshape(-1, 2)
    cell = np.round(vectors @ _EDGES[:2].T / (2 * np.pi))
    aliases = vectors[..., None, :] + (shifts - cell[..., None, :]) @ _RECIPROCAL
    seen = (true(aliases) * basis(aliases)).sum(axis=-1)
    return _Spectra(true(vectors), nodal, basis(vectors), 1 - versines / 6, seen)


def _in_time(theta: float, scales: MeshScales, frequencies: Floats) -> _Spectra:
    """The spectra in time at angular `frequencies`.

    The true one is 2θ / (θ² + ω²). At knots Δ apart, with r = exp(-θΔ), it is that of an AR(1)
    process: Δ (1 - r²) / (1 - 2 r cos ωΔ + r²). Linear interpolation multiplies it by sinc⁴.
    """
    if not (step := scales.step):
        whole = np.array([scales.duration])
        one = np.ones(1)
        return _Spectra(whole, whole, one, one, whole)

    def true(turns: Floats) -> Floats:
        return 2 * theta / (theta**2 + (2 * np.pi * turns / step) ** 2)

    turns = frequencies * step / (2 * np.pi)
    versines = 2 * np.sin(np.pi * turns) ** 2
    lag = theta * step
    nodal = -step * np.expm1(-2 * lag) / (np.expm1(-lag) ** 2 + 2 * np.exp(-lag) * versines)
    aliases = (turns - turns.round())[:, None] + _ALIASES
    seen = (true(aliases) * np.sinc(aliases) ** 4).sum(axis=1)
    return _Spectra(true(turns), nodal, np.sinc(turns) ** 4, 1 - versines / 3, seen)


def _share_of_pairs(covariance: Any) -> Any:
    """1 - exp(-covariance), which levels off at a half: nearer to 1, inhibition would cost the
    likelihood nothing."""
    share = 1 - np.exp(-covariance if covariance.real > -0.5 else 0.5)
    return share if share.real < 0.3 else 0.3 + 0.2 * np.tanh((share - 0.3) / 0.2)


class MaternSubgrid:
    """`fitted` holds the sigma, range and theta of the field on the mesh."""

    def __init__(self, nu: float, fitted: Floats, scales: MeshScales, recovery: float) -> None:
        self._nu = nu
        self.scales = scales
        self._recovery = recovery
        self.fitted = fitted
        wavenumbers = 1 / fitted[1], 1 / scales.edge
        edges = (
            0,
            _doublings(0.01 * min(wavenumbers), 1e4 * max(wavenumbers)),
            np.arange(24) / scales.edge,
        )
        self._wavenumbers, by_wavenumber = _gauss(np.hstack(edges), 4)
        by_wavenumber *= self._wavenumbers / (2 * np.pi)
        self._frequencies: Floats = np.zeros(1)
        by_frequency: Floats = np.array([1 / scales.duration])
        if scales.step:
            top = 6 * np.pi / scales.step
            lowest = min(1e-3 / scales.duration, fitted[2])
            panels = int(np.clip(top * recovery / 2, 12, 100))
            edges = 0, _doublings(lowest, top / 2), np.linspace(0, top, panels + 1)
            self._frequencies, by_frequency = _gauss(np.hstack(edges), 6)
            by_frequency /= np.pi
        self._weights = np.outer(by_wavenumber, by_frequency)
        #: The parameters of the continuous field that the fitted one stands for.
        self.continuous = self._undiscretise(fitted)
        sigma, range_, self._theta = self.continuous * [1, 1, bool(scales.step)]
        _, nodal, basis, mass, _ = self._spectra(fitted)
        true, *_, seen = self._spectra(self.continuous)
        self._table = np.zeros(self._weights.shape)
        for rate in scales.rates:
            kept = 1 / (1 + rate * nodal * mass)
            g = rate * nodal * kept
            left = true + basis * (g * g * seen - 2 * g * true - nodal * kept**2)
            self._table += left.mean(axis=1) * self._weights * rate / scales.rates.sum()
        space = _in_space(nu, range_, scales.edge, self._wavenumbers).true[:, 0]
        self._space = sigma**2 * space * by_wavenumber
        self._time = _in_time(self._theta, scales, self._frequencies).true * by_frequency

    def _spectra(self, parameters: Floats) -> _Spectra:
        """Arrays of (wavenumber, angle, frequency)."""
        sigma, range_, theta = parameters
        space = _in_space(self._nu, range_, self.scales.edge, self._wavenumbers)
        time = _in_time(theta, self.scales, self._frequencies)
        factors = sigma**2, sigma**2, 1, 1, sigma**2
        return _Spectra(
            *(c * s[..., None] * t for c, s, t in zip(factors, space, time, strict=True))
        )

    def _undiscretise(self, fitted: Floats) -> Floats:
        """Find the field under which the expected Whittle score at `fitted` is zero."""
        _, nodal, basis, mass, _ = self._spectra(fitted)
        scales = self.scales
        derivatives = np.array(
            [(self._spectra(fitted * np.exp(h)).nodal - nodal).ravel() for h in 1e-5 * np.eye(3)]
        )
        derivatives /= 1e-5
        weights = np.mean([rate / (1 + rate * nodal * mass) ** 2 for rate in scales.rates], axis=0)
        weights *= scales.events / 2 * basis / mass * self._weights[:, None] / len(_ANGLES)
        information = derivatives * (
            weights * mass**2
        ).ravel() @ derivatives.T + _STIFFNESS * np.eye(3)
        shift = np.zeros(3)
        for _ in range(3):
            excess = self._spectra(fitted * np.exp(shift)).seen - nodal * mass**2
            score = derivatives @ (weights * excess).ravel() + _STIFFNESS * shift
            shift = np.clip(shift - np.linalg.solve(information, score), -0.7, 0.7)
        return fitted * np.exp(shift)

    def covariance(self, beta: Any, sigma: Any, eta: Any) -> Any:
        """The residuals' covariance, averaged over a history kernel. It takes a complex step."""
        rho = self._recovery
        omega = self._frequencies
        theta = self._theta
        in_space = np.exp(-(self._wavenumbers**2) * sigma**2 * np.sqrt(1 - eta**2) / 2)
        in_time = beta * (beta * np.cos(omega * rho) - omega * np.sin(omega * rho))
        in_time = in_time / (beta**2 + omega**2)
        # Above the table's frequencies only f is left, and its whole integral is known.
        above = np.exp(-theta * rho) * beta / (beta + theta) - self._time @ in_time
        return in_space @ (self._table @ in_time + self._space * above)

    def share(self, beta: Any, sigma: Any, eta: Any) -> Any:
        """The share of the pairs of events under a kernel that this clustering accounts for."""
        return _share_of_pairs(self.covariance(beta, sigma, eta))

    def covariances(self, distances: Floats, lags: Floats) -> Floats:
        """The residuals' covariance, as (distance, lag)."""
        in_space = j0(np.outer(distances, self._wavenumbers))
        in_time = np.cos(np.outer(self._frequencies, lags))
        above = np.exp(-self._theta * lags) - self._time @ in_time
        return np.asarray(in_space @ (self._table @ in_time + np.outer(self._space, above)))

    def shares(self, distances: Floats, lags: Floats) -> Floats:
        return np.asarray(np.vectorize(_share_of_pairs)(self.covariances(distances, lags)))

    def saved(self) -> Tree:
        scales = self.scales
        grain: Tree = {"edge": scales.edge, "step": scales.step, "duration": scales.duration}
        grain |= {"rates": scales.rates, "events": scales.events}
        return {"fitted": self.fitted, "grain": grain}

    @classmethod
    def restored(cls, saved: Tree, nu: float, recovery: float) -> "MaternSubgrid":
        names = "edge", "step", "duration", "rates", "events"
        return cls(nu, saved["fitted"], MeshScales(*(saved["grain"][k] for k in names)), recovery)
