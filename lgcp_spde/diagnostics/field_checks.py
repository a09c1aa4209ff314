"""Whether the mesh and knots resolve the fitted field."""

from collections.abc import Iterator, Mapping

import numpy as np

from lgcp_spde.core.check import Check
from lgcp_spde.core.specification import Specification
from lgcp_spde.geometry.triangles import edge_lengths
from lgcp_spde.inference.problem import Problem


def typical_edge(spec: Specification) -> float:
    """The longest edge of the triangles in the window, averaged over it."""
    assert spec.mesh is not None
    corners = spec.mesh.corners[spec.cells.holders]
    return float(np.average(edge_lengths(corners).max(axis=1), weights=spec.cells.areas))


def field_checks(problem: Problem, values: Mapping[str, float]) -> Iterator[Check]:
    for part in problem.spec.parts:
        (_, range_, theta), knots = part.values(values), part.knots
        which = "" if part.name == "field" else f", {part.name}"
        if part.mesh:
            edge = typical_edge(problem.spec)
            yield Check(
                f"mesh against range{which}",
                range_ >= 3 * edge,
                range_ / edge,
                f"The range, {range_:.3g}, is {range_ / edge:.3g} mesh edges; it should be 3 or "
                "more.",
                f"Rebuild the mesh with max_edge={range_ / 5:.2g} and refit.",
            )
        if len(knots) > 1:
            steps = np.diff(knots)[np.searchsorted(knots[1:-1], problem.catalogue.times)]
            step, time = np.quantile(steps, 0.75), 1 / theta  # where most events are
            yield Check(
                f"knots against correlation time{which}",
                time >= 2 * step,
                time / step,
                f"The correlation time, {time:.3g}, is {time / step:.3g} knot steps; it should be "
                "2 or more.",
                f"Refit with knots={int(np.ceil(4 * step / time * (len(knots) - 1))) + 1}.",
            )
