"""The latent terms as a user writes them, and the components that they are on a window."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.dates import in_unit
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.limits import MOST_KNOTS, at_most
from lgcp_spde._util.validation import whole
from lgcp_spde.core.component import Component
from lgcp_spde.core.field import Field
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.window import Window
from lgcp_spde.latent.matern import MaternField
from lgcp_spde.latent.separable import Separable
from lgcp_spde.latent.spde import SPECTRA
from lgcp_spde.latent.temporal import TemporalField
from lgcp_spde.parameters.priors import Setting, check_setting


class _OnKnots:
    knots: Any
    budget: int | None

    @property
    def _finds_knots(self) -> bool:
        return isinstance(self.knots, str) and self.knots == "auto"

    @property
    def _open_axes(self) -> tuple[str, ...]:
        return ("knots",) * self._finds_knots

    def _check_budget(self) -> None:
        if self.budget is None:
            return
        if not self._open_axes:
            raise InputError("budget is for a mesh or knots that are left to the data. Remove it.")
        whole("budget", self.budget, 10)

    def _opened(self, component: Separable) -> Separable:
        component.open_axes = self._open_axes
        component.budget = self.budget
        return component

    def _take_knots(self) -> None:
        if self._finds_knots:
            return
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
        if self._finds_knots:  # a placeholder
            return np.array([start, end])
        if isinstance(self.knots, int | np.integer):
            return np.linspace(start, end, self.knots)
        knots = np.asarray(in_unit(self.knots, window.time_unit, "knots"), float)
        slack = 1e-9 * window.duration
        if knots[0] > start + slack or knots[-1] < end - slack:
            raise InputError(
                f"The knots run from {knots[0]:g} to {knots[-1]:g}, but the window from {start:g} "
                f"to {end:g}. Add knots to cover it, or give their number instead."
            )
        return knots


@dataclass(frozen=True, eq=False)
class AR1(_OnKnots):
    """A latent Gaussian field in time alone: AR(1) at `knots`.

    `knots` is a count, a list of times, or "auto" for as many as the data need, up to `budget`.
    Its sd is `sigma`, and its correlation over a time Δt is exp(-`theta` Δt).
    """

    knots: int | str | Sequence[float] | Floats
    _: KW_ONLY
    sigma: Setting = None
    theta: Setting = None
    budget: int | None = None

    def __post_init__(self) -> None:
        for name in ("sigma", "theta"):
            check_setting(f"field.{name}", getattr(self, name), low=0)
        self._take_knots()
        self._check_budget()

    def _component(self, window: Window, alone: bool) -> Component:
        settings = {"sigma": self.sigma, "theta": self.theta}
        name = "field" if alone else "temporal"
        return self._opened(TemporalField(name, self.knot_times(window), window, settings))


@dataclass(frozen=True, eq=False)
class Matern(_OnKnots):
    """A latent Gaussian field, Matérn in space and, given `knots`, AR(1) in time.

    Without a `mesh`, a fit builds one, and refines it until the answers stop moving or the field
    has `budget` unknowns. `knots` is a count, a list of times, or "auto" to refine them likewise;
    None makes the field constant in time.

    `nu` is 1, or 0.5 for exponential covariance. `range`, `sigma` and `theta` are each a number
    (fixed), a prior, or None for a default prior scaled to the window. `subgrid` says that the real
    field goes on varying between the nodes and knots, which a history term must then allow for.
    """

    mesh: Mesh | None = None
    knots: int | str | Sequence[float] | Floats | None = None
    _: KW_ONLY
    nu: float = 1.0
    range: Setting = None
    sigma: Setting = None
    theta: Setting = None
    subgrid: bool = True
    budget: int | None = None

    @property
    def _open_axes(self) -> tuple[str, ...]:
        return ("mesh",) * (self.mesh is None) + super()._open_axes

    def __post_init__(self) -> None:
        if not (self.mesh is None or isinstance(self.mesh, Mesh)):
            raise InputError(
                "Matern takes a Mesh first: use build_mesh, read_mesh or Mesh. To leave the mesh "
                "to the data, name the other arguments, as in Matern(knots='auto')."
            )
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
        self._check_budget()

    def _component(self, window: Window, alone: bool) -> Component:
        settings = {"sigma": self.sigma, "range": self.range, "theta": self.theta}
        name = "field" if alone or self.knots is not None else "spatial"
        knots = self.knot_times(window)
        mesh = self.mesh or _placeholder(window)
        return self._opened(MaternField(name, mesh, knots, self.nu, self.subgrid, window, settings))


def _placeholder(window: Window) -> Mesh:
    """Two triangles that cover the window. One that has no outline is refused later."""
    outline = window.outline if window.spatial else shapely.Point(0, 0)
    left, bottom, right, top = outline.envelope.buffer(window.size).bounds
    return Mesh(
        np.array([(left, bottom), (right, bottom), (right, top), (left, top)]),
        np.array([(0, 1, 2), (0, 2, 3)]),
    )


def _as_knots(knots: object) -> Floats:
    try:
        times = np.array(knots, dtype=float)
    except (TypeError, ValueError):
        times = np.array([])
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise InputError(
            f"knots must be a whole number of 2 or more, a list of times, or 'auto'; not {knots!r}."
        )
    at_most(len(times), MOST_KNOTS, "There are {} knots", "Use fewer.")
    if (np.diff(times) <= 0).any():
        raise InputError("knots must increase strictly. Sort them and remove repeats.")
    return times


LatentTerm = Matern | AR1 | Component


def as_terms(given: Any) -> tuple[LatentTerm, ...]:
    """From `Model(field=...)`."""
    if given is None:
        return ()
    terms = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(term, LatentTerm) for term in terms):
        raise InputError(
            f"field must be Matern(mesh, ...), AR1(knots), a list of them, or None; not {given!r}."
        )
    return terms


def field_on(terms: Sequence[LatentTerm], window: Window) -> Field:
    """A lone term is named "field". In a sum, that name is for the one in space and time."""
    alone = len(terms) == 1
    return Field(
        tuple(
            term if isinstance(term, Component) else term._component(window, alone)
            for term in terms
        )
    )
