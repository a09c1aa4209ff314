"""The next mesh and the next knots to try.

What a spacing h loses of the likelihood is ∫ λ² ∫ S², over the frequencies of the field's spectrum
S that it cannot hold. That is λ² h⁶ in space and λ² h³ in time. For a given number of nodes or
knots, it is least when they have a density in proportion to √λ.
"""

from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.fields.component import LogBackground
from lgcp_spde.core.predictor import Predictor
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.automatic import edge_for
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.meshing import build_mesh, graded_mesh
from lgcp_spde.geometry.window import Window

# Even spacing is kept unless it needs this many times as many nodes or knots, for the same loss.
_WORTH_GRADING = 2.0
_WORTH_UNEVEN = 1.3
_LEAST_KEPT = 0.8  # of the nodes asked for
_INSTANTS = 5
_PER_PERIOD = 50  # events


def even_mesh(window: Window, nodes: float, land: Any = None) -> Mesh:
    """With about that many nodes inside the window."""
    return build_mesh(window, edge_for(window.area, nodes), barrier=land)


def mesh_for(
    predictor: Predictor,
    catalogue: Catalogue,
    fitted: LogBackground,
    nodes: float,
    fewest: float,
    land: Any = None,
) -> tuple[Mesh, bool]:
    """A mesh of about `nodes` in the window, and whether it is graded to the `fitted` intensity.
    Nowhere is it coarser than an even one of `fewest`."""
    window = predictor.window
    places = predictor.cells.corners.mean(axis=1)
    shares = predictor.cells.areas / predictor.cells.areas.sum()
    times = np.quantile(catalogue.times, (np.arange(_INSTANTS) + 0.5) / _INSTANTS)
    logs = np.array([fitted(places, np.full(len(places), time)) for time in times])
    rates = np.exp(logs - logs.max()).mean(axis=0)
    if _saving(rates, shares) < _WORTH_GRADING:
        return even_mesh(window, nodes, land), False
    density = np.sqrt(rates)
    for _ in range(20):
        density = np.maximum(density * nodes / (shares @ density), fewest)
    edges = edge_for(window.area, 1.0) / np.sqrt(density)
    mesh = graded_mesh(window, edge_for(window.area, fewest), places, edges, land)
    # A rate that lies in a few cells is finer than those can describe.
    if len(mesh.nodes) > _LEAST_KEPT * nodes:
        return mesh, True
    return even_mesh(window, nodes, land), False


def knots_for(window: Window, catalogue: Catalogue, count: int) -> Floats:
    """Evenly spaced, unless the events crowd into a part of the period."""
    start, end = window.period
    even = np.linspace(start, end, count)
    if catalogue.counts is not None or catalogue.responses is not None:
        return even
    periods = int(np.clip(len(catalogue) // _PER_PERIOD, 1, 10))
    inner = np.quantile(catalogue.times, np.arange(1, periods) / periods)
    edges = np.unique([start, *inner[(inner > start) & (inner < end)], end])
    lengths = np.diff(edges)
    rates = (np.histogram(catalogue.times, edges)[0] + 1) / lengths
    if _saving(rates, lengths / window.duration) < _WORTH_UNEVEN:
        return even
    cumulative = np.append(0, np.cumsum(lengths * np.sqrt(rates)))
    return np.interp(np.linspace(0, cumulative[-1], count), cumulative, edges)


def _saving(rates: Floats, shares: Floats) -> float:
    """(E λ² / (E √λ)⁴)^⅓: the nodes or knots that even spacing needs, over those of the best."""
    return float((shares @ rates**2 / (shares @ np.sqrt(rates)) ** 4) ** (1 / 3))
