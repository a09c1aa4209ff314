"""A mesh and knots for a model that leaves them to the data, when nothing is being fitted."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lgcp_spde._util.errors import FitWarning
from lgcp_spde.core.field import Field
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.estimation.automatic.ladder import first_resolution, open_axes, open_components
from lgcp_spde.geometry.automatic import edge_for
from lgcp_spde.geometry.meshing import build_mesh

_PER_SCALE = 10  # edges in a range, and steps in a correlation time
_MOST_NODES = 100_000
_MOST_UNKNOWNS = 5_000_000
_MOST_STEPS = 5000


def for_simulation(spec: Specification, values: Mapping[str, float]) -> Specification:
    """Fine enough for a field with these `values`."""
    if not (opened := open_components(spec)):
        return spec
    window = spec.window
    scales = [each.scales(values) for each in opened]
    mesh = spec.field.mesh
    coarse = False
    if "mesh" in open_axes(spec):
        shortest = min(own[1] for own, each in zip(scales, opened, strict=True) if each.mesh)
        edge = max(min(shortest / _PER_SCALE, window.size / 20), edge_for(window.area, _MOST_NODES))
        mesh = build_mesh(window, edge)
        coarse = shortest < 3 * edge
    components = list(spec.field.components)
    for each, (_, _, theta) in zip(opened, scales, strict=True):
        knots = each.knots
        if "knots" in each.open_axes:
            most = min(_MOST_UNKNOWNS / (len(mesh.nodes) if mesh and each.mesh else 1), _MOST_STEPS)
            steps = int(min(_PER_SCALE * max(theta * window.duration, 1), max(most, 1)))
            knots = np.linspace(*window.period, steps + 1)
            coarse = coarse or steps < 2 * theta * window.duration
        components[components.index(each)] = each.on(mesh if each.mesh else None, knots)
    if coarse:
        warnings.warn(
            "The field varies faster than the finest automatic mesh and knots, so the one drawn is "
            "too smooth. Give it a mesh and knots, or simulate a smaller window.",
            FitWarning,
            stacklevel=3,
        )
    return replace(spec, field=Field(tuple(components)))


def for_likelihood(
    spec: Specification, catalogue: Catalogue, values: Mapping[str, float]
) -> Specification:
    """Where a fit would begin. It ignores the `values`, so that their likelihoods compare."""
    spec = first_resolution(spec, catalogue)
    for each in open_components(spec):
        margins = each.margins(values, catalogue, spec.cells)
        if coarse := [axis for axis in each.open_axes if margins[axis] < 1]:
            warnings.warn(
                f"A field with these parameters varies too fast for the {' and '.join(coarse)} "
                "that a fit would begin with. Give the field finer ones, such as a fit's own.",
                FitWarning,
                stacklevel=3,
            )
    return spec
