"""Where to place a field's nodes and knots.

What a spacing h loses of the likelihood is ∫ λ² ∫ S², over the frequencies of the field's spectrum
S that it cannot hold. That is λ² h⁶ in space and λ² h³ in time. For a given number of nodes or
knots, it is least when they have a density in proportion to √λ.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.fields.component import Component, LogBackground
from lgcp_spde.core.predictor import Predictor
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.automatic import edge_for, guess_knots, guess_nodes
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.meshing import build_mesh, graded_mesh, mesh_at_sites
from lgcp_spde.geometry.window import Window
from lgcp_spde.latent.separable import Level, Separable

# Even spacing is kept unless it needs this many times as many nodes or knots, for the same loss.
_WORTH_GRADING = 2.0
_WORTH_UNEVEN = 1.3
_LEAST_KEPT = 0.8  # of the nodes asked for
_INSTANTS = 5
_PER_PERIOD = 50  # events
MOST_STEPS = 1200  # between knots that the data choose
_SAME_TIME = 1e-3  # of the usual wait between measurements
_FEW_SITES = 200  # about the nodes of the coarsest mesh, so a node at each costs little
_FEW_TIMES = 40  # the yearly surveys of most programmes
_NEARLY_AS_MANY = 1.3
_FEWEST_NODES = 60
_FEWEST_KNOTS = 4
_FINER = 5  # times the nodes, with which the finer fields of a sum begin
ROOM = 4  # the budget over the first step's unknowns


def sharers_of(field: Component, components: Iterable[Component]) -> list[Separable]:
    """The fields that borrow its range, and have no mesh of their own."""
    fields = [k for k in components if isinstance(k, Separable) and "mesh" in k.open_axes]
    return [each for each in fields if each.lenders.get("range") == field.name]


class Design(NamedTuple):
    """What a field must cover, and the data of the first model that has it.

    at_sites: whether those are measurements at points, and no other model reads the field.
    size: the events or rows of all the models.
    """

    window: Window
    catalogue: Catalogue
    at_sites: bool
    size: int
    budget: int


def at_first(field: Separable, design: Design, share: float) -> Separable:
    """The field where a search begins: sized by the data, and cut to a `share` of those nodes.

    Measurements at few sites get a node at each, and leave the field nothing to gain. Those at few
    times get a knot at each.
    """
    window, catalogue = design.window, design.catalogue
    mesh, knots = field.mesh, field.knots
    sites = np.unique(catalogue.places, axis=0)
    at_sites = design.at_sites and "mesh" in field.open_axes and len(sites) <= _FEW_SITES
    nodes = guess_nodes(len(sites) if at_sites else design.size) * (_FINER if field.rank else 1)
    nodes = max(share * nodes, _FEWEST_NODES)
    if at_sites:
        mesh = mesh_at_sites(window, edge_for(window.area, nodes), sites, field.land)
    elif "mesh" in field.open_axes:
        mesh = even_mesh(window, nodes, field.land)
    if "knots" in field.open_axes:
        count = max(round(guess_knots(design.size, bool(mesh)) * np.sqrt(share)), _FEWEST_KNOTS)
        if design.at_sites:
            count = max(count, _affordable_times(field, design, at_sites, len(sites)))
        knots = knots_for(window, catalogue, count, design.at_sites)
    placed = field.on(mesh, knots)
    placed.level = Level(nodes, nodes, False, at_sites)
    return placed.leaving(field.open_axes) if at_sites else placed


def _affordable_times(field: Separable, design: Design, at_sites: bool, sites: int) -> int:
    """The number of times of measurement, if they are repeated and a knot at each is affordable.
    Otherwise 0. Nodes at the sites need no refining, so they may pass the default budget."""
    times = len(np.unique(design.catalogue.times))
    most = design.budget * (ROOM if at_sites and not field.budget else 1)
    nodes: float = field.shape[0]
    if "mesh" in field.open_axes:
        few = at_sites or times <= _FEW_TIMES
        nodes = 2 * _FEWEST_NODES + sites * at_sites if few else ROOM * guess_nodes(design.size)
    repeated = 2 * times <= len(design.catalogue)
    return times if repeated and times <= MOST_STEPS and times * nodes <= most else 0


def _at_times(window: Window, times: Floats) -> Floats:
    """A knot at each of the sorted `times`, and one beyond them at each end that they fall short
    of."""
    start, end = window.period
    wait = np.median(np.diff(times))
    knots = times[np.diff(times, prepend=-np.inf) > _SAME_TIME * wait]
    slack = 1e-9 * window.duration
    before = [min(start, knots[0] - wait)] * bool(knots[0] > start + slack)
    beyond = [max(end, knots[-1] + wait)] * bool(knots[-1] < end - slack)
    return np.concatenate([before, knots, beyond])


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


def knots_for(window: Window, catalogue: Catalogue, count: int, at_sites: bool = False) -> Floats:
    """Evenly spaced, unless the events crowd into a part of the period. If measurements `at_sites`
    have hardly more times than that `count`, the knots are at those."""
    times = np.unique(catalogue.times)
    if at_sites and 1 < len(times) <= _NEARLY_AS_MANY * count:
        return _at_times(window, times)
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
