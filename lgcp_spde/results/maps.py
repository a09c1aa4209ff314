"""Maps of a fit."""

from typing import Any

import numpy as np
import shapely

from lgcp_spde.arrays import Floats
from lgcp_spde.errors import InputError
from lgcp_spde.inference.parameters import kernel_at
from lgcp_spde.results.posterior import Posterior
from lgcp_spde.terms.sums import kernel_sums
from lgcp_spde.validation import number

_PIXELS = 260
_MOST_DOTS = 4000


def plot_maps(posterior: Posterior, time: float | None, axes: Any) -> Any:
    import matplotlib.pyplot as plt
    from matplotlib.colors import CenteredNorm, LogNorm

    spec, catalogue = posterior.problem.spec, posterior.problem.catalogue
    window, (start, end) = spec.window, spec.window.period
    if time is not None and not (window.time and start <= number("time", time) <= end):
        raise InputError(f"time must lie within the window's period, {window.time}, not {time!r}.")
    left, bottom, right, top = window.outline.bounds
    panels = 2 if spec.field else 1
    if axes is None:
        height = np.clip(4.2 * (top - bottom) / (right - left), 2, 6) + 0.7
        axes = plt.subplots(1, panels, figsize=(5.6 * panels, height), layout="constrained")[1]
    axes = np.ravel(axes)
    if len(axes) != panels:
        raise InputError(f"This fit draws {panels} map(s), so give that many axes.")
    centres = (np.arange(_PIXELS) + 0.5) / _PIXELS
    x, y = np.meshgrid(left + centres * (right - left), bottom + centres * (top - bottom))
    inside = window.contains(x.ravel(), y.ravel())
    places = np.column_stack([x.ravel(), y.ravel()])[inside]
    instants = [time]
    if time is None:
        count = 16 if window.time else 1
        instants = list(start + (np.arange(count) + 0.5) / count * window.duration)
    layers = [
        _layers(posterior, places, np.full(len(places), t), time is not None) for t in instants
    ]
    field, intensity = np.mean(layers, axis=0)

    def draw(axis: Any, values: Floats, title: str, label: str, **style: Any) -> None:
        image = np.full(x.size, np.nan)
        image[inside] = values
        extent = left, right, bottom, top
        shown = axis.imshow(image.reshape(x.shape), origin="lower", extent=extent, **style)
        axis.figure.colorbar(shown, ax=axis, label=label, shrink=0.85)
        for ring in shapely.get_rings(shapely.get_parts(window.outline)):
            axis.plot(*shapely.get_coordinates(ring).T, color="0.2", linewidth=0.7)
        axis.set(title=title, xlabel="x", ylabel="y")

    when = f" at t = {time:g}" if time is not None else ", time average" if window.time else ""
    if spec.field:
        draw(
            axes[0],
            field,
            "Latent field" + when,
            "log-intensity",
            cmap="RdBu_r",
            norm=CenteredNorm(),
        )
    name = "Intensity without history" if spec.history and time is None else "Intensity"
    unit = "events per unit area" + (" and time" if window.time else "")
    low, high = intensity[intensity > 0].min() / 1.05, intensity.max() * 1.05
    draw(axes[-1], intensity, name + when, unit, cmap="viridis", norm=LogNorm(low, high))
    dots = catalogue.places
    if time is not None:
        dots = dots[np.abs(catalogue.times - time) < window.duration / 20]
    dots = dots[:: len(dots) // _MOST_DOTS + 1]
    axes[0].scatter(
        *dots.T, s=np.clip(2000 / (len(dots) + 1), 1, 8), c="k", alpha=0.5, linewidths=0
    )
    return axes[0].figure


def _layers(
    posterior: Posterior, places: Floats, times: Floats, with_history: bool
) -> tuple[Floats, Floats]:
    """The field's posterior mean, and the intensity at the estimates."""
    spec, catalogue = posterior.problem.spec, posterior.problem.catalogue
    field = spec.field_at(posterior.field[0], places, times) if spec.field else np.zeros(len(times))
    coefficients = posterior.summary["mean"].to_numpy()[: len(spec.mean.names)]
    total = field + spec.mean.design(places, times) @ coefficients + spec.mean.offset(places, times)
    if spec.history and with_history:
        kernel = kernel_at(posterior.mode)
        total += kernel.jump * kernel_sums(kernel, *catalogue.past, places, times)[:, 0]
    return field, np.exp(total)
