"""The Matérn and AR(1) fields: their specifications, and their precision on a mesh and knots."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.dates import in_unit
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.limits import MOST_KNOTS, at_most
from lgcp_spde.core.priors import Setting, check_setting
from lgcp_spde.geometry.fem import gradient, lumped_mass
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.window import Window
from lgcp_spde.linalg.cholesky import backend
from lgcp_spde.linalg.kronecker import KroneckerPattern, PairPattern, Product

# For each nu: the weights of κ⁴C, κ²G and G C⁻¹ G in the precision.
SPECTRA = {1.0: (1.0, 2.0, 1.0), 0.5: (15 / 16, 15 / 8, 15 / 128)}
_POWERS = np.array([1, 0, -1])  # of κ² in those terms, once scaled to unit variance


def spectral_mass(nu: float) -> float:
    """The integral of 1 / (a + b s + c s²) over s > 0, where s = (wavenumber / κ)².

    It is 4π κ² times the variance of the unscaled field.

    >>> spectral_mass(1), round(spectral_mass(0.5) / 2, 3)
    (1.0, 0.969)
    """
    a, b, c = SPECTRA[nu]
    root = np.sqrt(b * b - 4 * a * c)
    return float(2 / b if root == 0 else 2 * np.arctanh(root / b) / root)


class _OnKnots:
    knots: Any

    def _take_knots(self) -> None:
        if isinstance(self.knots, int | np.integer) and self.knots >= 2:
            at_most(int(self.knots), MOST_KNOTS, "There are {} knots", "Use fewer.")
        elif (numbers := in_unit(self.knots, "days", "knots")) is self.knots:
            object.__setattr__(self, "knots", _as_knots(self.knots))
        else:
            _as_knots(numbers)  # dates wait for the window's unit

    def knot_times(self, window: Window) -> Floats:
        """The knots; a field that is constant in time has one."""
        start, end = window.period
        if self.knots is None:
            return np.array([start])
        if window.time is None:
            raise InputError("knots need a period: give Window(..., time=(start, end)).")
        if isinstance(self.knots, int | np.integer):
            return np.linspace(start, end, self.knots)
        knots, slack = (
            np.asarray(in_unit(self.knots, window.time_unit, "knots"), float),
            1e-9 * window.duration,
        )
        if knots[0] > start + slack or knots[-1] < end - slack:
            raise InputError(
                f"The knots run from {knots[0]:g} to {knots[-1]:g}, but the window from {start:g} "
                f"to {end:g}. Add knots to cover it, or give their number instead."
            )
        return knots


@dataclass(frozen=True, eq=False)
class AR1(_OnKnots):
    """A latent Gaussian field in time alone: AR(1) at `knots`, a count or a list of times.

    Its sd is `sigma`, and its correlation over a time Δt is exp(-`theta` Δt).
    """

    knots: int | Sequence[float] | Floats
    _: KW_ONLY
    sigma: Setting = None
    theta: Setting = None

    def __post_init__(self) -> None:
        for name in ("sigma", "theta"):
            check_setting(f"field.{name}", getattr(self, name), low=0)
        self._take_knots()


@dataclass(frozen=True, eq=False)
class Matern(_OnKnots):
    """A latent Gaussian field, Matérn in space and, given `knots`, AR(1) in time.

    `knots` is a count or a list of times; None makes the field constant in time. `nu` is 1, or
    0.5 for exponential covariance. `range`, `sigma` and `theta` are each a number (fixed), a
    prior, or None for a default prior scaled to the window. `subgrid` says that the real field
    goes on varying between the nodes and knots, which a history term must then allow for.
    """

    mesh: Mesh
    knots: int | Sequence[float] | Floats | None = None
    _: KW_ONLY
    nu: float = 1.0
    range: Setting = None
    sigma: Setting = None
    theta: Setting = None
    subgrid: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.mesh, Mesh):
            raise InputError("Matern needs a Mesh first: use build_mesh, read_mesh or Mesh.")
        if not isinstance(self.subgrid, bool | np.bool_):
            raise InputError(f"subgrid must be True or False, not {self.subgrid!r}.")
        if self.nu not in tuple(SPECTRA):
            raise InputError(f"nu must be 1 or 0.5, not {self.nu!r}.")
        for name in ("range", "sigma", "theta"):
            check_setting(f"field.{name}", getattr(self, name), low=0)
        if self.knots is None:
            if self.theta is not None:
                raise InputError("theta needs knots: without them the field is constant in time.")
        else:
            self._take_knots()


def _as_knots(knots: object) -> Floats:
    try:
        times = np.array(knots, dtype=float)
    except (TypeError, ValueError):
        times = np.array([])
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise InputError(
            f"knots must be a whole number of 2 or more, or a list of times; not {knots!r}."
        )
    at_most(len(times), MOST_KNOTS, "There are {} knots", "Use fewer.")
    if (np.diff(times) <= 0).any():
        raise InputError("knots must increase strictly. Sort them and remove repeats.")
    return times


@dataclass(frozen=True)
class Factor:
    """One Kronecker factor of the precision, and its derivative in the log of one parameter."""

    values: Floats
    log_determinant: float
    slope: Floats
    log_determinant_slope: float


@dataclass(frozen=True)
class FieldPrior:
    """Q, with its derivatives in the logs of sigma and of any range and theta.

    Each derivative is listed as its two Kronecker factors, and the derivative of log|Q|.
    """

    matrix: Product
    log_determinant: float
    slopes: list[tuple[Floats, Floats, float]]


class Precision:
    """The field's precision, Q = Q_s ⊗ Q_t / σ², where each factor has unit variance."""

    def __init__(self, field: Matern | AR1, window: Window) -> None:
        self.nu, self.knots = getattr(field, "nu", 0.0), field.knot_times(window)
        linked = sparse.identity(1, format="csr")
        self._roots = [linked]  # a field in time alone has one node
        if isinstance(field, Matern):
            mass, slopes = lumped_mass(field.mesh), gradient(field.mesh)
            stiffness = slopes.T @ slopes
            self._roots = [sparse.diags(mass**0.5), slopes.T, stiffness @ sparse.diags(mass**-0.5)]
            # The pattern comes from the mesh, since right angles make some of G's entries zero.
            touches = slopes.copy()
            touches.data[:] = 1
            linked = touches.T @ touches
        self.space = PairPattern(linked @ linked)
        count = len(self.knots)
        self.time = PairPattern(sparse.eye(count) + sparse.eye(count, k=-1))
        self.pattern = KroneckerPattern(self.space, self.time)
        self._parts = np.array([self.space.values(root @ root.T) for root in self._roots])
        self._cholesky = backend()(self.space.rows, self.space.columns)
        self._factored: tuple[float, Factor] | None = None
        self.shape, self.order = (self.space.size, count), self._cholesky.order

    def _weights(self, range_: float) -> Floats:
        if not self.nu:
            return np.ones(1)
        weights = np.array(SPECTRA[self.nu]) * (8 * self.nu / range_**2) ** _POWERS
        return weights * spectral_mass(self.nu) / (4 * np.pi)

    def at(self, sigma: float, range_: float, theta: float) -> FieldPrior:
        space, time, scale = self.in_space(range_), self.in_time(theta), sigma**-2
        (nodes, knots), values = self.shape, scale * space.values
        slopes = [
            (-2 * values, time.values, -2.0 * nodes * knots),
            (scale * space.slope, time.values, knots * space.log_determinant_slope),
            (values, time.slope, nodes * time.log_determinant_slope),
        ]
        in_space = space.log_determinant + nodes * np.log(scale)
        return FieldPrior(
            Product(self.pattern, values, time.values),
            knots * in_space + nodes * time.log_determinant,
            slopes[:1] + slopes[1:2] * (nodes > 1) + slopes[2:] * (knots > 1),
        )

    def in_space(self, range_: float) -> Factor:
        if self._factored is None or self._factored[0] != range_:
            weights, self._factored = self._weights(range_), None
            values = weights @ self._parts
            slope = (-2 * _POWERS[: len(weights)] * weights) @ self._parts
            self._cholesky.factor(values)
            trace = float(self._cholesky.selected_inverse() @ (self.space.copies * slope))
            self._factored = range_, Factor(values, self._cholesky.log_determinant, slope, trace)
        return self._factored[1]

    def solve(self, range_: float, theta: float, field: Floats) -> Floats:
        """(Q_s ⊗ Q_t)⁻¹ times a field."""
        self.in_space(range_)
        correlation = np.exp(-theta * np.abs(self.knots[:, None] - self.knots))
        return (self._cholesky.solve(field.reshape(self.shape)) @ correlation).ravel()

    def in_time(self, theta: float) -> Factor:
        lag = theta * np.diff(self.knots)
        a, innovation = np.exp(-lag), -np.expm1(-2 * lag)
        odds = a * a / innovation
        values = self._tridiagonal(odds, -a / innovation)
        values[self.time.diagonal] += 1
        slope = self._tridiagonal(
            -2 * lag * odds / innovation, lag * a * (1 + a * a) / innovation**2
        )
        return Factor(values, -np.log(innovation).sum(), slope, -2 * float(lag @ odds))

    def _tridiagonal(self, on_both_ends: Floats, between: Floats) -> Floats:
        values = np.zeros(len(self.time))
        values[:-1:2] += on_both_ends
        values[2::2] += on_both_ends
        values[1::2] = between
        return values

    def draw(
        self,
        sigma: float,
        range_: float,
        theta: float,
        rng: np.random.Generator,
        known: Floats = None,
    ) -> Floats:
        """A field from the prior, as (node, knot), given its `known` values at the first knots.

        It is Q⁻¹ times noise of covariance Q, so a seed gives one field under any ordering.
        """
        weights, self._factored = self._weights(range_), None
        self._cholesky.factor(weights @ self._parts)
        noise = sum(
            np.sqrt(weight) * (root @ rng.standard_normal((root.shape[1], len(self.knots))))
            for weight, root in zip(weights, self._roots, strict=True)
        )
        field, lags = sigma * self._cholesky.solve(noise), theta * np.diff(self.knots)
        first = 1
        if known is not None:
            first = known.shape[1]
            field[:, :first] = known
        for k, lag in enumerate(lags[first - 1 :], start=first):
            field[:, k] *= np.sqrt(-np.expm1(-2 * lag))
            field[:, k] += np.exp(-lag) * field[:, k - 1]
        return field
