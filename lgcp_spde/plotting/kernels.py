"""Panels of one event's effect: over distance and lag, and along each through its clearest
point."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde.core.findings import Curve
from lgcp_spde.plotting.charts import curve_chart
from lgcp_spde.plotting.maps import Panel
from lgcp_spde.posterior.kernel import kernel_draws, kernel_table
from lgcp_spde.posterior.views import PartPosterior

_LABELS = {"lag": "time since the event", "distance": "distance from the event"}
_POINTS = 200  # along a curve, so that a sudden onset looks sudden
_DECADES = 3  # over which an axis is logarithmic


def panels(posterior: PartPosterior) -> list[Panel]:
    part = posterior.part
    axes = part.effect.kernel_axes(kernel_draws(posterior), _POINTS)
    fine = dict(zip(("distance", "lag"), axes, strict=True))
    table = kernel_table(posterior, lag=None if part.window.spatial else fine["lag"])
    quantity = "added intensity" if part.effect.additive else "change in log-intensity"
    found: list[Panel] = []
    for source, own in table.groupby("source", sort=False) if "source" in table else [("", table)]:
        title = f"One {source} event's effect".replace("  ", " ")
        if not part.window.spatial:
            found.append(partial(_curve, own, "lag", title, quantity))
            continue
        found.append(partial(_surface, own, title, quantity))
        peak = own.loc[(own["q500"].abs() - own["sd"]).idxmax()]
        for along, at in ("lag", "distance"), ("distance", "lag"):
            rows = kernel_table(posterior, **{along: fine[along], at: peak[at]})
            rows = rows[rows["source"] == source] if source else rows
            found.append(partial(_curve, rows, along, f"At a {at} of {peak[at]:.2g}", quantity))
    return found


def _scale(set_scale: Callable[..., None], values: Any) -> None:
    """A kernel's own points crowd towards 0 only if it does."""
    least = values[values > 0].min()
    if values.max() > 10**_DECADES * least:
        set_scale("symlog", linthresh=10 ** np.ceil(np.log10(least)), linscale=0.3)


def _curve(rows: pd.DataFrame, along: str, title: str, quantity: str, ax: Any) -> None:
    columns = (rows[name].to_numpy() for name in (along, "q025", "q500", "q975"))
    _scale(ax.set_xscale, rows[along])
    curve_chart(Curve(title, _LABELS[along], quantity, "median", *columns), ax)


def _surface(table: pd.DataFrame, title: str, quantity: str, ax: Any) -> None:
    """A line goes round each part where the simultaneous band excludes 0."""
    grids = table.pivot(index="distance", columns="lag")
    median = grids["q500"]
    top = np.abs(median.to_numpy()).max() or 1.0
    axes = median.columns, median.index
    colours = {"cmap": "RdBu_r", "vmin": -top, "vmax": top, "rasterized": True}
    ax.figure.colorbar(ax.pcolormesh(*axes, median, shading="gouraud", **colours), label=quantity)
    # A faint tail of the same sign is no finding, though a fitted form gives it one.
    for clear, style in (grids["band_low"], "solid"), (-grids["band_high"], "dashed"):
        if clear.to_numpy().max() > top / 100:
            ax.contour(*axes, clear, [top / 100], colors="black", linestyles=style, linewidths=0.9)
    _scale(ax.set_xscale, median.columns)
    _scale(ax.set_yscale, median.index)
    ax.set(xlabel=_LABELS["lag"], ylabel=_LABELS["distance"])
    ax.set_title(title, parse_math=False)
