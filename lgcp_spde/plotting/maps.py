"""Panels that are maps: of the mesh, the field, the intensity and the residuals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.fields.component import Component
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.parts.part import Part
from lgcp_spde.diagnostics.residuals import Residuals
from lgcp_spde.geometry.units import has_dates, rate_unit, time_in_words
from lgcp_spde.geometry.window import Window
from lgcp_spde.posterior.views import PartPosterior

#: Draws on the axes that it is given.
Panel = Callable[[Any], None]
_PIXELS = 260
_MOST_DOTS = 4000


def _frame(ax: Any, window: Window, title: str, colour: str = "0.2", width: float = 0.7) -> None:
    for ring in shapely.get_rings(shapely.get_parts(window.outline)):
        ax.plot(*shapely.get_coordinates(ring).T, color=colour, linewidth=width)
    ax.set(title=title, xlabel="x", ylabel="y", aspect="equal")


def _scatter(ax: Any, places: Floats) -> None:
    dots = places[:: len(places) // _MOST_DOTS + 1]
    ax.scatter(*dots.T, s=np.clip(2000 / (len(dots) + 1), 1, 8), c="k", alpha=0.5, linewidths=0)


def _shade_land(ax: Any, field: Field) -> None:
    """Any barriers, without changing the map's extent."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    for land in field.barriers:
        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(land)))
        paths = [Path(shapely.get_coordinates(ring), closed=True) for ring in rings]
        outline = Path.make_compound_path(*paths)
        ax.add_artist(PathPatch(outline, facecolor="tan", linewidth=0, alpha=0.6))


def mesh_map(part: Part, places: Floats, ax: Any, field: Component | None = None) -> None:
    """The mesh of that `field`, or else the finest."""
    title = "Window"
    shown = Field((field,)) if field else part.field
    if mesh := shown.mesh:
        ax.triplot(*mesh.nodes.T, mesh.triangles, color="0.65", linewidth=0.4)
        title += f" and mesh of {len(mesh.nodes):,} nodes" + (f", {field.name}" if field else "")
    _shade_land(ax, shown)
    _scatter(ax, places)
    _frame(ax, part.window, title, "C3", 1.3)


def residual_map(window: Window, residuals: Residuals, ax: Any) -> None:
    from matplotlib.collections import PolyCollection

    if residuals.cells is None:
        return _residual_dots(window, residuals.tiles, ax)
    values = residuals.tiles["residual"].to_numpy()[residuals.owners]
    shown = PolyCollection(
        list(residuals.cells.corners), array=values, cmap="RdBu_r", clim=(-4, 4), edgecolors="face"
    )
    shown.set_linewidth(0.3)
    ax.add_collection(shown)
    label = "observed less expected, in sds"
    ax.figure.colorbar(shown, ax=ax, label=label, shrink=0.85, extend="both")
    _frame(ax, window, "Residuals by tile")


def _residual_dots(window: Window, table: pd.DataFrame, ax: Any) -> None:
    size = np.clip(8000 / len(table), 2, 40)
    style = {"cmap": "RdBu_r", "vmin": -4, "vmax": 4, "edgecolors": "0.5", "linewidths": 0.2}
    shown = ax.scatter(table["x"], table["y"], size, table["residual"], **style)
    ax.figure.colorbar(shown, ax=ax, label="quantile residual", shrink=0.85, extend="both")
    _frame(ax, window, "Residuals")


def risk_maps(window: Window, table: pd.DataFrame, title: str, threshold: float) -> list[Panel]:
    """From a relative risk on a grid: its median, and the chance that it is over the `threshold`.
    The mean would be high wherever the ratio is uncertain."""
    from matplotlib.colors import LogNorm

    def panel(name: str, heading: str, style: dict[str, Any], ax: Any) -> None:
        image = table.pivot(index="y", columns="x", values=name)
        shown = ax.pcolormesh(image.columns, image.index, image.to_numpy(), **style)
        ax.figure.colorbar(shown, ax=ax, shrink=0.85, format="%.2g")
        _frame(ax, window, heading)

    most = np.exp(max(np.abs(np.log(table["risk_q500"] / threshold)).max(), 0.1))
    risks = {"cmap": "RdBu_r", "norm": LogNorm(threshold / most, threshold * most)}
    chances = {"cmap": "RdBu_r", "vmin": 0, "vmax": 1}
    return [
        partial(panel, "risk_q500", title, risks),
        partial(panel, "probability", f"Chance that it is over {threshold:.3g}", chances),
    ]


def surface_maps(
    posterior: PartPosterior, fields: list[Component], times: list[float | None], sd: bool = False
) -> list[Panel]:
    """The sum of some `fields`, or without any the intensity, at each time and on one scale. None
    is the average over time. A field that a covariate multiplies is shown as its slope.

    With `sd`, it is one field's posterior sd, which is interpolated between the nodes."""
    from matplotlib.colors import LogNorm, Normalize

    part = posterior.part
    catalogue = posterior.catalogue
    window = part.window
    left, bottom, right, top = window.outline.bounds
    centres = (np.arange(_PIXELS) + 0.5) / _PIXELS
    x, y = np.meshgrid(left + centres * (right - left), bottom + centres * (top - bottom))
    inside = window.contains(x.ravel(), y.ravel())
    places = np.column_stack([x.ravel(), y.ravel()])[inside]
    layers = np.array([_surface(posterior, fields, places, time, sd) for time in times])
    name = "Latent field"
    if len(fields) == 1 and len(part.field.hidden) > 1 and fields[0].name != "field":
        name = f"Field {fields[0].name}"
    moving = any(len(each.knots) > 1 for each in fields) if fields else window.time
    if fields:
        reach = np.abs(layers).max(initial=1e-6)
        style = {"cmap": "RdBu_r", "norm": Normalize(-reach, reach)}
        label = "log-intensity" if part.observation.quantity == "intensity" else "predictor"
        for variable in fields[0].variables:
            name = f"Slope on {variable.expression}"
            label = "difference from any slope in the mean"
        if sd:
            name += ", sd"
            style = {"cmap": "YlOrBr", "norm": Normalize(0, reach)}
            label = "posterior sd"
    elif part.observation.quantity == "response":
        name = "Expected response"
        style = {"cmap": "viridis"}
        label = ""
    else:
        name = "Intensity without history" if part.effect and times == [None] else "Intensity"
        seen = layers[(layers > 0) & (layers < np.inf)]
        low, high = np.quantile(seen, [0.002, 0.9999]) if len(seen) else (1, 1)
        style = {"cmap": "viridis", "norm": LogNorm(low / 1.05, high * 1.05)}
        label = f"events per {rate_unit(window)}"

    def panel(values: Floats, time: float | None, ax: Any) -> None:
        image = np.full(x.size, np.nan)
        image[inside] = values
        extent = left, right, bottom, top
        shown = ax.imshow(image.reshape(x.shape), origin="lower", extent=extent, **style)
        ax.figure.colorbar(shown, ax=ax, shrink=0.85).set_label(label, parse_math=False)
        when = ", time average" if moving else ""
        if time is not None:
            when = f", {'' if has_dates(window) else 't = '}{time_in_words(window, time)}"
        _frame(ax, window, name + when)
        _shade_land(ax, Field(tuple(fields)) or part.field)
        if fields or not part.field.hidden:
            near = time is None or np.abs(catalogue.times - time) < window.duration / 20
            _scatter(ax, catalogue.places[near & part.observation.dots(catalogue)])

    return [partial(panel, *pair) for pair in zip(layers, times, strict=True)]


def _surface(
    posterior: PartPosterior, fields: list[Component], places: Floats, time: float | None, sd: bool
) -> Floats:
    """The field's posterior mean or sd, or the intensity at the estimates."""
    part = posterior.part
    influence = part.effect.influence(posterior.mode, posterior.catalogue.past)
    count = 16 if part.window.time else 1
    layers = []
    spread = part.window.period[0] + (np.arange(count) + 0.5) / count * part.window.duration
    instants = spread if time is None else np.array([time], float)
    hidden: Floats = np.zeros((len(places), len(instants)))
    for each, rows in part.field:
        if each in fields or not fields:
            hidden += each.surface(posterior.field[sd][rows], places, instants, bool(fields))
    for instant, total in zip(instants, hidden.T, strict=True):
        points = places, np.full(len(places), instant)
        if not fields:
            total += part.mean.design(*points) @ posterior.coefficients
            total += 0 if isinstance(part.mean.given_offset, str) else part.mean.offset(*points)
            history = 0.0 if time is None else influence.term(*points)
            with np.errstate(over="ignore"):
                total = part.intensity(total, history)
            total = total.clip(None, 1e260)
        layers.append(total)
    return np.mean(layers, axis=0)
