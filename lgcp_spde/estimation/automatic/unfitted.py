"""A mesh and knots for a model that leaves them to the data, when nothing is being fitted."""

import warnings
from collections.abc import Mapping

import numpy as np

from lgcp_spde._util.errors import FitWarning
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogues
from lgcp_spde.estimation.automatic.levels import first_resolution, holder_of, open_components
from lgcp_spde.geometry.automatic import edge_for
from lgcp_spde.geometry.meshing import build_mesh
from lgcp_spde.latent.matern import MaternField

_PER_SCALE = 10  # edges in a range, and steps in a correlation time
_MOST_NODES = 100_000
_MOST_UNKNOWNS = 5_000_000
_MOST_STEPS = 5000


def for_simulation(spec: Specification, values: Mapping[str, float]) -> Specification:
    """Fine enough for a field with these `values`."""
    components = []
    coarse = False
    for each in open_components(spec):
        window = spec.extent_of(each.name)
        mesh = each.mesh
        knots = each.knots
        if "mesh" in each.open_axes and isinstance(each, MaternField):
            shortest = each.shortest_range(values)
            edge = min(shortest / _PER_SCALE, window.size / 20)
            edge = max(edge, edge_for(window.area, _MOST_NODES))
            mesh = build_mesh(window, edge, barrier=each.land)
            coarse = coarse or shortest < 3 * edge
        if "knots" in each.open_axes:
            turns = each.scales(values)[2] * window.duration
            most = min(_MOST_UNKNOWNS / (len(mesh.nodes) if mesh else 1), _MOST_STEPS)
            steps = int(min(_PER_SCALE * max(turns, 1), max(most, 1)))
            knots = np.linspace(*window.period, steps + 1)
            coarse = coarse or steps < 2 * turns
        components.append(each.on(mesh, knots))
    if coarse:
        warnings.warn(
            "The field varies faster than the finest automatic mesh and knots, so the one drawn is "
            "too smooth. Give it a mesh and knots, or simulate a smaller window.",
            FitWarning,
            stacklevel=3,
        )
    return spec.with_components(components)


def for_likelihood(
    spec: Specification, catalogues: Catalogues, values: Mapping[str, float]
) -> Specification:
    """Where a fit would begin. It ignores the `values`, so that their likelihoods compare."""
    spec = first_resolution(spec, catalogues)
    for each in open_components(spec):
        holder, data = holder_of(spec, catalogues, each.name)
        margins = each.margins(values, data, holder.cells)
        if coarse := [axis for axis in each.open_axes if margins.get(axis, 1) < 1]:
            warnings.warn(
                f"A field with these parameters varies too fast for the {' and '.join(coarse)} "
                "that a fit would begin with. Give the field finer ones, such as a fit's own.",
                FitWarning,
                stacklevel=3,
            )
    return spec
