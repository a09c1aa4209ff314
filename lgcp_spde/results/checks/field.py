"""Whether the mesh and knots resolve the fitted field."""

from collections.abc import Iterator

import numpy as np

from lgcp_spde.geometry.triangles import edge_lengths
from lgcp_spde.results.checks.check import Check
from lgcp_spde.results.posterior import Posterior


def typical_edge(posterior: Posterior) -> float:
    """The longest edge of the triangles in the window, averaged over it."""
    spec = posterior.problem.spec
    assert spec.mesh is not None
    corners = spec.mesh.corners[spec.cells.holders]
    return float(np.average(edge_lengths(corners).max(axis=1), weights=spec.cells.areas))


def field_checks(posterior: Posterior) -> Iterator[Check]:
    for part in posterior.problem.spec.parts:
        (_, range_, theta), knots = part.values(posterior.mode), part.knots
        which = "" if part.name == "field" else f", {part.name}"
        if part.mesh:
            edge = typical_edge(posterior)
            yield Check(
                f"mesh against range{which}",
                range_ >= 3 * edge,
                range_ / edge,
                f"The range, {range_:.3g}, is {range_ / edge:.3g} mesh edges; it should be 3 or "
                "more.",
                f"Rebuild the mesh with max_edge={range_ / 5:.2g} and refit.",
            )
        if len(knots) > 1:
            steps = np.diff(knots)[np.searchsorted(knots[1:-1], posterior.problem.catalogue.times)]
            step, time = np.quantile(steps, 0.75), 1 / theta  # where most events are
            yield Check(
                f"knots against correlation time{which}",
                time >= 2 * step,
                time / step,
                f"The correlation time, {time:.3g}, is {time / step:.3g} knot steps; it should be "
                "2 or more.",
                f"Refit with knots={int(np.ceil(4 * step / time * (len(knots) - 1))) + 1}.",
            )
