"""The kinds of picture that a fit draws, and how their panels are laid out."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.times.dates import in_unit
from lgcp_spde._util.validation import choice, generator, number
from lgcp_spde.core.fields.component import Component
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.parts.part import Part
from lgcp_spde.diagnostics import residuals
from lgcp_spde.diagnostics.analysis import PartAnalysis
from lgcp_spde.diagnostics.pairs import pair_statistic
from lgcp_spde.diagnostics.sensitivity import sensitivity_of
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import ALPHA, JUMP, PEAK, RECOVERY
from lgcp_spde.plotting import charts, courses, kernels, maps
from lgcp_spde.plotting.axes import with_units
from lgcp_spde.plotting.maps import Panel
from lgcp_spde.posterior import effects, marginals
from lgcp_spde.posterior.export import field_table

_MAPS = ("maps", "field", "sd", "intensity", "mesh", "residuals")
_NAMED = ("posterior", "profile", "effect")
KINDS = (*_MAPS, *_NAMED, "kernel", "detection", "rescaled", "pairs", "sensitivity")
_CURVES = 2000
_MOST_VARIED = 9
_MOST_EFFECTS = 60
_CHART = 4.2, 3.0  # inches


def map_size(window: Window) -> tuple[float, float]:
    if not window.spatial:
        raise InputError("The window has no outline, so there is no map or mesh to draw.")
    left, bottom, right, top = window.outline.bounds
    return 5.4, float(np.clip(4.0 * (top - bottom) / (right - left), 2, 6)) + 0.7


def _new_figure() -> Any:
    import matplotlib.pyplot as plt

    return plt.figure()


def lay_out(panels: list[Panel], size: tuple[float, float], ax: Any, figure: Any = None) -> Any:
    """Draw on the axes given, as far as they go, or else on a new figure."""
    if ax is None:
        count = len(panels)
        figure = figure or _new_figure()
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


def plot(analysis: PartAnalysis, kind: str, time: Any, name: Any, ax: Any) -> Any:
    names, room = _checked(kind, time, name, ax)
    return lay_out(*panels_for(analysis, kind, time, names, room), ax)


def plot_models(
    analyses: Mapping[str, PartAnalysis], kind: str, time: Any, name: Any, ax: Any
) -> Any:
    """The panels of each model that has such a picture, with its name in their titles.

    A `name` that begins with that of a model is for that model alone.
    """
    names, room = _checked(kind, time, name, ax)
    panels: list[Panel] = []
    for wanted in [[str(one)] for one in names] or [[]]:
        errors = []
        owner = wanted[0].partition(".")[0] if wanted else ""
        models = [owner] if owner in analyses else list(analyses)
        for model in models:
            analysis = analyses[model]
            # Parameters and terms go without their model's name there, and fields keep it.
            local = [one.removeprefix(f"{model}.") for one in wanted] if kind in _NAMED else wanted
            try:
                drawn, size = panels_for(analysis, kind, time, local, room)
            except InputError as error:
                errors.append(error)
                continue
            panels += [partial(_titled, panel, model) for panel in drawn]
        if len(errors) == len(models):
            raise errors[0]
    return lay_out(panels, size, ax)


def _titled(panel: Panel, model: str, ax: Any) -> None:
    panel(ax)
    ax.title.set_text(f"{model}: {ax.get_title()}")


def _checked(kind: str, time: Any, name: Any, ax: Any) -> tuple[list[str], int | None]:
    """The names as a list, and the number of axes."""
    choice("kind", kind, KINDS)
    for argument, value, kinds in (
        ("time", time, _MAPS[:4]),
        ("name", name, (*_NAMED, "field", "sd", "mesh")),
    ):
        if value is not None and kind not in kinds:
            raise InputError(f"{argument} is only for the kinds {', '.join(map(repr, kinds))}.")
        if value is not None and not 0 < np.size(value) <= (60 if ax is None else np.size(ax)):
            raise InputError(f"Give 1 to 60 values of {argument}, and if any axes, one for each.")
    names = [] if name is None else np.ravel(name).tolist()
    return names, None if ax is None else np.size(ax)


def panels_for(
    analysis: PartAnalysis, kind: str, time: Any, names: list[str], room: int | None = None
) -> tuple[list[Panel], tuple[float, float]]:
    """A picture's panels, and the size of each. `room` is the number of axes, if they are given."""
    window = analysis.part.window
    if kind in _MAPS and kind != "mesh" and not window.spatial:
        if time is not None:
            raise InputError("In time only, the picture shows the whole period. Leave out time.")
        panels = _courses(analysis, "field" if kind == "sd" else kind)
        size = 5.4, 3.2
    elif kind in _MAPS:
        panels = _maps(analysis, kind, time, names, room)
        panels += _field_courses(analysis) if kind == "maps" else []
        size = map_size(window)
    else:
        panels = _charts(analysis, kind, names)
        size = _CHART
    return [partial(with_units, panel, window) for panel in panels], size


def _courses(analysis: PartAnalysis, kind: str) -> list[Panel]:
    if kind == "residuals":
        return [partial(courses.residual_dots, analysis.residuals.tiles)]
    if kind == "field":
        field_table(analysis.posterior)  # which says so if there is none
    intensity: list[Panel] = [partial(courses.intensity_course, analysis)]
    panels = _field_courses(analysis) * (kind != "intensity")
    panels += intensity * _has_surface(analysis.part, kind)
    return panels or [partial(courses.residual_dots, analysis.residuals.tiles)]


def _has_surface(part: Part, kind: str) -> bool:
    """A mean that reads columns of a table is unknown between its rows."""
    return kind == "intensity" or (kind != "field" and not part.observation.columns_used(part))


def _field_courses(analysis: PartAnalysis) -> list[Panel]:
    mean, sd = analysis.posterior.field
    return [
        partial(charts.curve_chart, curve)
        for component, rows in analysis.part.field
        for curve in component.curves(mean[rows], sd[rows])
    ]


def _fields(part: Part, names: list[str], each_alone: bool) -> list[list[Component]]:
    """For each map, the fields that it sums."""
    hidden = {each.name: each for each in part.field.hidden}
    for name in names:
        choice("name", name, tuple(hidden))
    if names:
        return [[hidden[name]] for name in names]
    slopes = [[each] for each in part.field.mapped if each.variables]
    plain = [each for each in hidden.values() if not each.variables]
    if each_alone and len(mapped := Field(tuple(plain)).mapped) > 1:
        return [[each] for each in mapped] + slopes
    return [plain] * bool(plain) + slopes


def _maps(
    analysis: PartAnalysis, kind: str, time: Any, names: list[str], room: int | None
) -> list[Panel]:
    posterior = analysis.posterior
    part = posterior.part
    window = posterior.part.window
    groups = _fields(part, names, each_alone=kind in ("maps", "sd"))
    shown = Field(tuple(each for group in groups for each in group))
    if kind == "mesh":
        several = names or len({len(mesh.nodes) for mesh in shown.meshes}) > 1
        draw = partial(maps.mesh_map, part, posterior.catalogue.places)
        return [partial(draw, field=each) for each in shown.mapped if several] or [draw]
    if kind == "residuals":
        return [partial(maps.residual_map, window, analysis.residuals)]
    if kind in ("field", "sd") and not groups:
        raise InputError("This model has no field. Add one with field=Matern(mesh).")
    times: list[float | None] = [None]
    moving = any(len(each.knots) > 1 for each in shown.components)
    start, end = window.period
    if time is not None:
        time = in_unit(time, window.time_unit, "time")
        times = [number("time", value) for value in np.ravel(time).tolist()]
        if not (window.time and start <= np.min(time) and np.max(time) <= end):
            raise InputError(f"time must lie in the window's period, {window.time}, not {time!r}.")
    elif kind not in ("maps", "sd") and window.time and (kind != "field" or moving):
        times = list(start + (np.arange(room or 4) + 0.5) / (room or 4) * window.duration)
    if kind == "sd":
        if not (alone := shown.mapped):
            raise InputError("This model has no field on a mesh, so there is no sd to map.")
        return [k for each in alone for k in maps.surface_maps(posterior, [each], times, sd=True)]
    layers = groups * (kind != "intensity") + [[]] * _has_surface(part, kind)
    if not layers:
        return [partial(maps.mesh_map, part, posterior.catalogue.places)]
    return [panel for layer in layers for panel in maps.surface_maps(posterior, layer, times)]


def _charts(analysis: PartAnalysis, kind: str, names: list[str]) -> list[Panel]:
    posterior = analysis.posterior
    part = posterior.part
    rows = list(posterior.summary.index)
    if kind == "sensitivity":
        varied = sensitivity_of(analysis.whole)
        shown = ["share"] * ("verdict" in varied)
        shown += [name for name in varied if f"{name}_q025" in varied]
        return [partial(charts.sensitivity_chart, varied, name) for name in shown[:_MOST_VARIED]]
    if kind == "kernel":
        return kernels.panels(posterior)
    if kind == "detection":
        picks = np.random.default_rng(0).choice(
            len(posterior.weights), _CURVES, p=posterior.weights
        )
        draws = {name: column[picks, None] for name, column in posterior.draws.items()}
        if not (curves := part.observation.curves(draws)):
            raise InputError("This model has no detection function.")
        return [partial(charts.curve_chart, curve) for curve in curves]
    if kind == "effect":
        if not (terms := names or effects.effect_names(part)[:_MOST_EFFECTS]):
            raise InputError("The formula has only an intercept, so there is no effect to draw.")
        for text in map(str, terms):
            slopes = effects.slopes_on(part, text)
            if slopes and not part.mean.term(text):
                name = slopes[0][0].name
                raise InputError(
                    f"The slope on {text} is a field: use plot('field', name={name!r})."
                )
        tables = [effects.effect(posterior, lambda: analysis.draws, term, None) for term in terms]
        scale = "predictor" if part.observation.quantity == "response" else "log-intensity"
        return [partial(charts.effect_chart, *k, scale) for k in zip(terms, tables, strict=True)]
    if kind == "rescaled":
        p_value = residuals.uniformity(analysis.residuals)["p_value"].iloc[0]
        found = analysis.residuals
        if found.cells is None:
            return [
                partial(k, found.tiles, p_value)
                for k in (charts.quantile_chart, charts.fitted_chart)
            ]
        return [partial(charts.rescaled_chart, found.events["gap"], p_value)]
    if kind == "pairs":
        table = pair_statistic(posterior, None, None, 39, generator(0))
        groups = table.groupby(table.get("lag_low", np.zeros(len(table))))
        return [partial(charts.pair_chart, piece) for _, piece in groups]
    if not rows:
        raise InputError("This fit estimates no parameter, so there is none to draw.")
    if kind == "profile":
        others = ([name for name in rows if name in part.parameters] or rows)[-1]
        usual = next((k for k in (RECOVERY, ALPHA, "field.range") if k in rows), others)
        with tidy_pools():
            tables = [marginals.profile(posterior, name, None) for name in names or [usual]]
        return [partial(charts.profile_chart, table) for table in tables]
    if ALPHA in rows:  # show the quantity that has the prior
        stated = part.parameters[ALPHA].stated_on
        rows[rows.index(ALPHA)] = PEAK if stated == JUMP else stated
    label = "normal at the estimate" if posterior.result.method == "ml" else "posterior"
    return [
        partial(charts.density_chart, k, marginals.density(posterior, k), label)
        for k in names or rows[-24:]
    ]
