"""The kinds of picture that a fit draws, and how their panels are laid out."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from lgcp_spde._util.dates import in_unit
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import choice, number
from lgcp_spde.diagnostics import residuals
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.kernel import ALPHA, JUMP, RECOVERY
from lgcp_spde.inference.hyper.coordinates import stated_on
from lgcp_spde.plotting import charts, courses, maps
from lgcp_spde.plotting.maps import Panel
from lgcp_spde.posterior import marginals

if TYPE_CHECKING:
    from lgcp_spde.fit import Fit

_MAPS = ("maps", "field", "intensity", "mesh", "residuals")
_NAMED = ("posterior", "profile")
KINDS = (*_MAPS, *_NAMED, "kernel", "rescaled", "pairs")
_CHART = 4.2, 3.0  # inches


def map_size(window: Window) -> tuple[float, float]:
    if not window.spatial:
        raise InputError("The window has no outline, so there is no map or mesh to draw.")
    left, bottom, right, top = window.outline.bounds
    return 5.4, float(np.clip(4.0 * (top - bottom) / (right - left), 2, 6)) + 0.7


def lay_out(panels: list[Panel], size: tuple[float, float], ax: Any, figure: Any = None) -> Any:
    """Draw on the axes given, as far as they go, or else on a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        count, figure = len(panels), figure or plt.figure()
        columns = min(count, 2 if count == 4 else 3)
        rows = -(-count // columns)
        figure.set(size_inches=(size[0] * columns, size[1] * rows), layout_engine="constrained")
        ax = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    axes = np.ravel(ax)
    if not len(axes) or not all(hasattr(each, "imshow") for each in axes):
        raise InputError(f"ax must be matplotlib axes, or a list of them; not {ax!r}.")
    for panel, each in zip(panels, axes, strict=False):
        panel(each)
    return axes[0].figure


def plot(fit: "Fit", kind: str, time: Any, name: Any, ax: Any, figure: Any = None) -> Any:
    choice("kind", kind, KINDS)
    for argument, value, kinds in ("time", time, _MAPS[:3]), ("name", name, _NAMED):
        if value is not None and kind not in kinds:
            raise InputError(f"{argument} is only for the kinds {', '.join(map(repr, kinds))}.")
        if value is not None and not 0 < np.size(value) <= (60 if ax is None else np.size(ax)):
            raise InputError(f"Give 1 to 60 values of {argument}, and if any axes, one for each.")
    names = [] if name is None else np.ravel(name).tolist()
    if kind in _MAPS and kind != "mesh" and not fit.window.spatial:
        if time is not None:
            raise InputError("In time only, the picture shows the whole period. Leave out time.")
        return lay_out(_courses(fit, kind), (5.4, 3.2), ax, figure)
    if kind in _MAPS:
        panels = _maps(fit, kind, time, None if ax is None else np.size(ax))
        panels += _field_courses(fit) if kind == "maps" else []
        return lay_out(panels, map_size(fit._posterior.problem.spec.window), ax, figure)
    return lay_out(_charts(fit, kind, names), _CHART, ax, figure)


def _courses(fit: "Fit", kind: str) -> list[Panel]:
    if kind == "residuals":
        return [partial(courses.residual_dots, fit._residuals.tiles)]
    if kind == "field":
        fit.field()  # which says so if there is none
    intensity: list[Panel] = [partial(courses.intensity_course, fit)]
    return _field_courses(fit) * (kind != "intensity") + intensity * (kind != "field")


def _field_courses(fit: "Fit") -> list[Panel]:
    posterior = fit._posterior
    return [
        partial(courses.field_course, part.knots, *(v.ravel()[part.rows] for v in posterior.field))
        for part in posterior.problem.spec.parts
        if not part.mesh
    ]


def _maps(fit: "Fit", kind: str, time: Any, room: int | None) -> list[Panel]:
    posterior = fit._posterior
    spec, window = posterior.problem.spec, posterior.problem.spec.window
    if kind == "mesh":
        return [partial(maps.mesh_map, spec, posterior.problem.catalogue.places)]
    if kind == "residuals":
        return [partial(maps.residual_map, window, fit._residuals)]
    if kind == "field" and not spec.field:
        raise InputError("This model has no field. Add one with field=Matern(mesh).")
    times: list[float | None] = [None]
    start, end = window.period
    if time is not None:
        time = in_unit(time, window.time_unit, "time")
        times = [number("time", value) for value in np.ravel(time).tolist()]
        if not (window.time and start <= np.min(time) and np.max(time) <= end):
            raise InputError(f"time must lie in the window's period, {window.time}, not {time!r}.")
    elif kind != "maps" and window.time and (kind != "field" or len(spec.knots) > 1):
        times = list(start + (np.arange(room or 4) + 0.5) / (room or 4) * window.duration)
    layers = [True] * (kind != "intensity" and bool(spec.field)) + [False] * (kind != "field")
    return [panel for layer in layers for panel in maps.surface_maps(posterior, layer, times)]


def _charts(fit: "Fit", kind: str, names: list[str]) -> list[Panel]:
    posterior = fit._posterior
    spec, rows = posterior.problem.spec, list(posterior.summary.index)
    if kind == "kernel":
        if not spec.history:
            raise InputError("This model has no history. Add one with history=Hawkes().")
        views = (True, False) if spec.window.spatial else (True,)
        return [partial(charts.kernel_chart, posterior, in_time) for in_time in views]
    if kind == "rescaled":
        p_value = residuals.uniformity(fit._residuals)["p_value"].iloc[0]
        return [partial(charts.rescaled_chart, fit._residuals.events["gap"], p_value)]
    if kind == "pairs":
        table = fit.pair_statistic()
        groups = table.groupby(table.get("lag_low", np.zeros(len(table))))
        return [partial(charts.pair_chart, part) for _, part in groups]
    if not rows:
        raise InputError("This fit estimates no parameter, so there is none to draw.")
    if kind == "profile":
        others = (spec.estimated or rows)[-1]
        usual = next((k for k in (RECOVERY, ALPHA, "field.range") if k in rows), others)
        return [partial(charts.profile_chart, fit.profile(k)) for k in names or [usual]]
    if ALPHA in rows:  # show the quantity that has the prior
        stated = stated_on(ALPHA, spec.settings[ALPHA])
        rows[rows.index(ALPHA)] = marginals.PEAK if stated == JUMP else stated
    label = "normal at the estimate" if fit.method == "ml" else "posterior"
    return [partial(charts.density_chart, k, fit.density(k), label) for k in names or rows[-24:]]
