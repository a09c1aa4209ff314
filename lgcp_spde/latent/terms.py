"""The latent terms as a user writes them."""

import ast
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.limits import MOST_KNOTS, at_most
from lgcp_spde._util.times.dates import in_unit
from lgcp_spde._util.validation import choice, number, whole_number
from lgcp_spde.core.fields.component import Component
from lgcp_spde.data.rows import Rows
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.window import Window
from lgcp_spde.latent.dynamics import DYNAMICS
from lgcp_spde.latent.spde import SPECTRA
from lgcp_spde.parameters.priors import Setting, check_setting

#: A parameter's setting, or the name of another field whose parameter it shares.
Shared = Setting | str
_RESERVED = "history", "marks"


class _OnKnots:
    knots: Any
    budget: int | None
    name: str | None
    dynamics: str
    by: str | None
    theta: Shared

    def _check_options(self, *settings: str) -> None:
        for name in settings:
            if not isinstance(getattr(self, name), str):
                check_setting(f"{self.name or 'field'}.{name}", getattr(self, name), low=0)
        if self.name is not None and (
            not (isinstance(self.name, str) and self.name.isidentifier()) or self.name in _RESERVED
        ):
            raise InputError(
                f"A field's name must be one plain word, such as 'gas', and not {self.name!r}."
            )
        if self.by is not None:
            try:
                ast.parse(self.by + "", mode="eval")
            except (SyntaxError, TypeError, ValueError):
                raise InputError(
                    f"by must be the name of a covariate, as in by='depth', and not {self.by!r}."
                ) from None
        choice("dynamics", self.dynamics, tuple(DYNAMICS))
        if not DYNAMICS[self.dynamics].has_rate and (self.theta is not None or self._finds_knots):
            raise InputError(
                "An independent field begins anew at each knot, and has no theta. Give the knots "
                "as those times, or as their number."
            )

    @property
    def _finds_knots(self) -> bool:
        return isinstance(self.knots, str) and self.knots == "auto"

    @property
    def _open_axes(self) -> tuple[str, ...]:
        return ("knots",) * self._finds_knots

    @property
    def _open_choices(self) -> tuple[str, ...]:
        return self._open_axes

    def _check_budget(self) -> None:
        if self.budget is None:
            return
        if not self._open_axes:
            raise InputError("budget is for a mesh or knots that are left to the data. Remove it.")
        whole_number("budget", self.budget, 10)

    def _take_knots(self) -> None:
        if self._finds_knots:
            return
        if isinstance(self.knots, int | np.integer) and self.knots >= 2:
            at_most(int(self.knots), MOST_KNOTS, "There are {} knots", "Use fewer.")
        elif (numbers := in_unit(self.knots, "days", "knots")) is self.knots:
            object.__setattr__(self, "knots", _as_knots(self.knots))
        else:
            _as_knots(numbers)  # dates wait for the window's unit

    def knot_times(self, window: Window, rows: Rows | None = None) -> Floats:
        """The knots; a field that is constant in time has one."""
        start, end = window.period
        if self.knots is None:
            return np.array([start])
        if window.time is None:
            raise InputError("knots need a period: give Window(..., time=(start, end)).")
        if self._finds_knots:  # a placeholder
            return np.array([start, end])
        if isinstance(self.knots, int | np.integer):
            return DYNAMICS[self.dynamics].counted_knots(int(self.knots), window, rows)
        knots = np.asarray(in_unit(self.knots, window.time_unit, "knots"), float)
        knots = DYNAMICS[self.dynamics].covering(knots, start, end)
        slack = 1e-9 * window.duration
        if knots[0] > start + slack or knots[-1] < end - slack:
            raise InputError(
                f"The knots run from {knots[0]:g} to {knots[-1]:g}, but the window from {start:g} "
                f"to {end:g}. Add knots to cover it, or give their number instead."
            )
        return knots


@dataclass(frozen=True, eq=False)
class AR1(_OnKnots):
    """A latent Gaussian field in time alone.

    Args:
        knots: The times at which it is computed: a count, a list, or "auto" for as many as the
            data need.
        sigma: Its sd: a number (fixed), a prior, or None for the default prior.
        theta: Likewise. The correlation over a time Δt is exp(-theta Δt).
        budget: The most knots for "auto".
        name: As for `Matern`.
        dynamics: As for `Matern`.
        by: As for `Matern`.

    Examples:
        >>> cox = ls.Model(ls.Window(None, (0, 500)), field=ls.AR1(50))
    """

    knots: int | str | Sequence[float] | Floats
    _: KW_ONLY
    sigma: Shared = None
    theta: Shared = None
    budget: int | None = None
    name: str | None = None
    dynamics: str = "ar1"
    by: str | None = None

    def __post_init__(self) -> None:
        self._check_options("sigma", "theta")
        self._take_knots()
        self._check_budget()


@dataclass(frozen=True, eq=False)
class Matern(_OnKnots):
    """A latent Gaussian field, Matérn in space, which stands for causes that you did not measure.

    `range`, `sigma` and `theta` are each a number (fixed), a prior, None for a default prior that
    is scaled to the window, or the name of another field whose parameter this one shares.

    Args:
        mesh: Without one, a fit builds it, and refines it until the answers stop moving. The
            field may then also become anisotropic, and gain a finer field or a trend in time.
        knots: The times at which the field is computed: a count, a list, or "auto" to refine them
            likewise. None makes the field constant in time.
        nu: The smoothness: 1, or 0.5 for an exponential covariance.
        range: The distance at which the correlation is about 0.14.
        sigma: The field's sd.
        theta: The correlation over a time Δt is exp(-theta Δt).
        subgrid: Whether the real field goes on varying between the nodes and knots, which a
            history must then allow for.
        budget: The most unknowns that refinement may reach.
        name: It begins the field's rows, as in "gas.sigma".
        dynamics: "ar1", "random_walk", or "independent" for a new field from each knot to the
            next.
        barrier: Land, as polygons, which the correlation goes round.
        anisotropy: True estimates how far the field is stretched, and at what angle. A pair fixes
            them, and False says that it is not. None leaves that to the data if the mesh is.
        by: The name of a covariate. The field is then its coefficient, which varies in space.
        refine_only: Whether a fit may only refine the mesh and knots, and add nothing.

    Examples:
        >>> automatic = ls.Matern(knots="auto")
        >>> given = ls.Matern(mesh, knots=5, range=ls.PCRange(1.0, 0.05))
    """

    mesh: Mesh | None = None
    knots: int | str | Sequence[float] | Floats | None = None
    _: KW_ONLY
    nu: float = 1.0
    range: Shared = None
    sigma: Shared = None
    theta: Shared = None
    subgrid: bool = True
    budget: int | None = None
    name: str | None = None
    dynamics: str = "ar1"
    barrier: Any = None
    anisotropy: bool | tuple[float, float] | None = None
    by: str | None = None
    refine_only: bool = False

    @property
    def _open_axes(self) -> tuple[str, ...]:
        return ("mesh",) * (self.mesh is None) + super()._open_axes

    @property
    def _open_choices(self) -> tuple[str, ...]:
        if self.mesh or self.refine_only or self.by:
            return self._open_axes
        stretch = ("anisotropy",) * (self.anisotropy is None)
        return *self._open_axes, *stretch, "second field", "trend"

    def __post_init__(self) -> None:
        if not (self.mesh is None or isinstance(self.mesh, Mesh)):
            raise InputError(
                "Matern takes a Mesh first: use build_mesh, read_mesh or Mesh. To leave the mesh "
                "to the data, name the other arguments, as in Matern(knots='auto')."
            )
        for name in "subgrid", "refine_only":
            if not isinstance(flag := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {flag!r}.")
        if self.nu not in tuple(SPECTRA):
            raise InputError(f"nu must be 1 or 0.5, not {self.nu!r}.")
        self._check_options("range", "sigma", "theta")
        self._check_anisotropy()
        if self.barrier is not None and self.nu != 1:
            raise InputError("The barrier model is defined for nu=1 only. Leave out nu.")
        if self.knots is None:
            if self.theta is not None or self.dynamics != "ar1":
                given = "dynamics" if self.theta is None else "theta"
                raise InputError(
                    f"{given} needs knots: without them the field is constant in time."
                )
        else:
            self._take_knots()
        self._check_budget()

    def _check_anisotropy(self) -> None:
        given: Any = self.anisotropy
        if isinstance(given, bool | np.bool_ | None):
            return
        if np.shape(given) != (2,):
            raise InputError(f"anisotropy must be True, False or (ratio, angle), not {given!r}.")
        fixed = number("The ratio of anisotropy", given[0], low=1), number("Its angle", given[1])
        object.__setattr__(self, "anisotropy", fixed)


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
