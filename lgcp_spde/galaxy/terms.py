"""The default model for a galaxy's clusters."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.validation import whole_number
from lgcp_spde.data.times import propose, stated_times
from lgcp_spde.galaxy.piles import step_ages
from lgcp_spde.geometry import automatic
from lgcp_spde.geometry.columns import as_table, coordinates
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.meshing import build_mesh
from lgcp_spde.geometry.outlines.outline import guess_outline
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import Hawkes, Rotation
from lgcp_spde.latent.terms import Matern
from lgcp_spde.mean.covariates import Covariate
from lgcp_spde.mean.maps.layers import Radius, TimeSeries
from lgcp_spde.parameters.priors import LogNormal

# Feedback acts over tens of Myr and about 100 pc, whatever the catalogue spans.
_DECAY = LogNormal(1 / 20, 1.25)
_WIDTH = LogNormal(0.1, 1.0)
_YOUNGEST = 0.01  # Myr
_EVER = 1e6  # Myr


def model_terms(
    events: Any,
    outline: Any = None,
    mean: str | None = None,
    *,
    covariates: Mapping[str, Covariate] | None = None,
    offset: Covariate | None = None,
    rotation: Rotation | None = None,
    recovery: Any = "auto",
    max_edge: float | str | None = None,
    knots: int | str | None = None,
    budget: int | None = None,
) -> dict[str, Any]:
    """The usual model of a galaxy's clusters, as arguments that you may change.

    Args:
        events: From `Disc.events`.
        outline: From `Disc.outline`. Without it, the window is the events' convex hull, less any
            void with a sharp edge.
        mean: It may use radius, age, log_age, the `covariates`, and trend: a smooth curve in log
            age, with steps where the ages pile up. By default it is radius, trend and every
            covariate.
        covariates: Further ones, such as those of `Disc.covariate`.
        offset: Such as `Disc.completeness`.
        rotation: From `Disc.rotation`.
        recovery: As for `Hawkes`.
        max_edge: The mesh's, or "auto" to leave it to the fit. By default it suits the number of
            clusters.
        knots: Their number, likewise.
        budget: That of a field which is left to the fit.

    Returns:
        A dict, to use as `Model(**terms)`.

    Examples:
        >>> terms = galaxy.model_terms(disc.events(galaxy.read_clusters("clusters.fits")))
        >>> terms["mean"]
        '1 + radius + (age_32 + age_100 + age_280)'
    """
    table = as_table(events, ["x", "y", "t"], "events")
    places, times, _ = coordinates(table, True)
    if len(np.unique(times)) < 2 or times.max() > 0:
        raise InputError("The clusters need two or more different ages, with t = -age in Myr.")
    stated = stated_times(table)
    bounds = times if stated is None else stated[:, 1:3]
    start = bounds.min()
    end = min(bounds.max(), 0.0)
    if outline is None:
        picked = guess_outline(places, remedy="outline=")
        outline = picked.shape
        if picked.cut:
            note = f"The window is {picked.in_words('clusters')}. To change it, give outline=."
            warnings.warn(note, DataWarning, stacklevel=2)
    window = Window(outline, (start, end), crs="plane", units=("kpc", "Myr"))

    # These are data and not functions, so that a saved fit keeps them.
    ages = np.geomspace(max(-end, _YOUNGEST), max(-start, 2 * _YOUNGEST), 2000)
    clock = np.r_[-_EVER, -ages[::-1], _EVER]
    logs = np.log10(np.pad(ages, 1, "edge")[::-1])
    curves = _trend(np.log10(np.maximum(-times, ages[0])))
    trend = {name: TimeSeries(clock, curve(logs)) for name, curve in curves.items()}
    drawn = times if stated is None else propose(stated, (start, end), np.random.default_rng(0))
    design = np.column_stack([curve(np.log10(ages)) for curve in curves.values()])
    trend |= _steps(step_ages(-drawn, ages, design))
    own = {"radius": Radius(), "age": TimeSeries(clock, -clock), "log_age": TimeSeries(clock, logs)}
    if taken := [name for name in covariates or {} if name in (*own, *trend, "trend")]:
        raise InputError(f"The covariate name {taken[0]!r} is built in. Choose another.")
    mean = " + ".join(["1 + radius + trend", *(covariates or {})]) if mean is None else mean
    return {
        "window": window,
        "mean": re.sub(r"\btrend\b", f"({' + '.join(trend)})", mean),
        "covariates": own | trend | dict(covariates or {}),
        "offset": offset,
        "field": Matern(
            _mesh(window, times, max_edge), _knots(window, times, knots), budget=budget
        ),
        "history": Hawkes(beta=_DECAY, sigma=_WIDTH, eta=0, recovery=recovery, rotation=rotation),
    }


def _mesh(window: Window, times: Floats, max_edge: Any) -> Mesh | None:
    if max_edge is None:
        return build_mesh(window, automatic.guess_edge(window.area, len(times)))
    return None if max_edge == "auto" else build_mesh(window, max_edge)


def _knots(window: Window, times: Floats, given: int | str | None) -> Floats | str | None:
    """Closer together where there are more clusters."""
    if given == "auto":
        return "auto"
    count = automatic.guess_knots(len(times)) if given is None else whole_number("knots", given, 1)
    start, end = window.period
    grid = np.unique([start, *times, end])
    shares = 0.85 * np.searchsorted(np.sort(times), grid) / len(times)
    shares += 0.15 * (grid - start) / (end - start)
    return np.interp(np.linspace(0, shares[-1], count), shares, grid) if count > 1 else None


def _trend(logs: Floats) -> dict[str, Any]:
    """A natural spline. Each coefficient is the log rate at one age, less that at the youngest."""
    count = int(np.clip(len(logs) ** (1 / 3) * 0.6, 2, 9))
    even = np.linspace(logs.min(), logs.max(), count)
    knots = (even + np.quantile(logs, np.linspace(0, 1, count))) / 2
    names = _names("age", 10**knots)
    curves = [CubicSpline(knots, unit, bc_type="natural") for unit in np.eye(count)]
    return dict(zip(names[1:], curves[1:], strict=True))


def _steps(ages: Floats) -> dict[str, TimeSeries]:
    """Each coefficient is the jump in the log rate, from just under its age to just over."""
    steps = [TimeSeries([-_EVER, -age], [1.0, 0.0], steps=True) for age in ages]
    return dict(zip(_names("step", ages), steps, strict=True))


def _names(prefix: str, ages: Floats) -> list[str]:
    """With as few digits as tell the ages apart."""
    for digits in range(2, 12):
        labels = [np.format_float_positional(age, digits, False, False, "-") for age in ages]
        if len(set(labels)) == len(ages):
            break
    return [f"{prefix}_{label.replace('.', '_')}" for label in labels]
