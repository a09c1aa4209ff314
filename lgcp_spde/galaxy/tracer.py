"""A map of gas on the sky, as measurements in the disc's plane.

A tilted disc stretches the telescope's beam. So the map is smoothed until the beam is round in the
plane, and is then read at points one beam apart, where the noise is nearly independent.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde.geometry.window import Window
from lgcp_spde.observations.measured.responses import WIDTH_PER_SD

_MOST_SITES = 5000
_FEWEST_SITES = 30
_LEAST_SEEN = 0.95  # of a beam's weight, on pixels that are not blank
_MOST_STEPS = 12  # of the smoothing, on each side


def beam_matrix(major: float, minor: float, angle: float) -> Floats:
    """Its columns are the beam's two full widths, east and north, in radians. The arguments are in
    degrees, with the angle east from north."""
    sin = np.sin(np.radians(angle))
    cos = np.cos(np.radians(angle))
    return np.array([[sin, cos], [cos, -sin]]) * np.radians([major, minor])


def measurements(
    image: Callable[[Floats, Floats], Floats], beam: Floats, window: Window, source: object
) -> pd.DataFrame:
    """`image` and the `beam_matrix` are in the plane. Widths of Gaussians add in squares."""
    axes, widths, _ = np.linalg.svd(beam)
    width = max(widths[0], np.sqrt(window.area / _MOST_SITES))
    left, bottom, right, top = window.outline.bounds
    sites = np.mgrid[left + width / 2 : right : width, bottom + width / 2 : top : width]
    sites = sites.reshape(2, -1).T
    sites = sites[window.contains(*sites.T)]
    sds = np.sqrt(width**2 - widths**2) / WIDTH_PER_SD
    (along, first), (across, second) = map(_normal_rule, sds, widths)
    steps = np.stack(np.meshgrid(along, across, indexing="ij"), -1).reshape(-1, 2) @ axes.T
    weights = np.outer(first, second).ravel()
    values = image(*np.moveaxis(sites[:, None] + steps, -1, 0))
    seen = np.isfinite(values) @ weights
    kept = seen >= _LEAST_SEEN
    if kept.sum() < _FEWEST_SITES:
        raise InputError(
            f"{source} has {kept.sum()} beam(s) of {width:.2g} kpc in the window that are not "
            f"blank, and a tracer needs {_FEWEST_SITES}. Check its coordinates and its beam."
        )
    table = pd.DataFrame(sites[kept], columns=["x", "y"])
    if window.time:
        table["t"] = window.time[1]
    table["flux"] = np.nan_to_num(values[kept]) @ weights / seen[kept]
    table.attrs = {"beam": float(width), "blank": float(1 - kept.mean())}
    return table


def _normal_rule(sd: float, width: float) -> tuple[Floats, Floats]:
    """Points and weights for a normal with that sd, close enough for a map of that beam."""
    count = int(np.clip(np.ceil(10 * sd / width), 4, _MOST_STEPS)) if sd > 0.01 * width else 0
    points = np.arange(-count, count + 1) * 3.5 / max(count, 1)
    weights = np.exp(-(points**2) / 2)
    return sd * points, weights / weights.sum()
