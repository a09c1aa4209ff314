"""Keep the history from taking credit for field variation that the mesh cannot express.

That variation makes close pairs of events more common by a known factor. So the history's sum
over the events is discounted by the share of pairs that it accounts for.
"""

from collections.abc import Mapping

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.geometry.triangles import locate, signed_areas
from lgcp_spde.inference.problem import Problem
from lgcp_spde.latent.subgrid import Grain, Subgrid

#: The sd of a factor on the discount. Data say little about the field below the mesh's scale,
#: so this is wide enough to cover a field that has nothing there.
DOUBT = 0.5
_SAMPLE, _LEVELS = 5000, 6


def subgrid_at(
    problem: Problem, values: Mapping[str, float], field: Floats, standardised: Floats
) -> Subgrid:
    """For a fit with the given parameters, field and standardised coefficients."""
    spec, catalogue = problem.spec, problem.catalogue
    part = spec.matern
    assert part and part.mesh and spec.subgrid_nu
    some = slice(None, None, len(catalogue) // _SAMPLE + 1)
    points = catalogue.places[some], catalogue.times[some]
    log_rates = spec.field_at(field.reshape(problem.shape), *points) + spec.mean.offset(*points)
    log_rates += spec.mean.design(*points) @ problem.transform @ standardised
    rates = np.exp(log_rates.clip(-200, 200))
    corners = part.mesh.corners
    area = np.average(signed_areas(corners)[locate(corners, points[0])], weights=rates)
    step = 0.0
    if len(part.knots) > 1:
        steps = np.diff(part.knots)[np.searchsorted(part.knots[1:-1], points[1])]
        step = float(np.average(steps, weights=rates))
    levels = np.quantile(rates, (np.arange(_LEVELS) + 0.5) / _LEVELS)
    grain = Grain(
        np.sqrt(4 * area / np.sqrt(3)), step, spec.window.duration, levels, len(catalogue)
    )
    return Subgrid(
        spec.subgrid_nu, np.array(part.values(values)), grain, values["history.recovery"]
    )
