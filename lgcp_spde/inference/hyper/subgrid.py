"""Keep an effect from taking credit for field variation that the mesh cannot express.

That variation makes close pairs of events more common by a known factor. So the effect's total is
discounted by the share of the pairs that it accounts for: L gains -share(θ) × total(θ).
"""

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers
from lgcp_spde._util.complex_step import differentiate
from lgcp_spde.core.fields.component import Subgrid
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.evaluation import Evaluation


def subgrid_at(coordinates: Coordinates, point: Evaluation) -> Subgrid:
    """The field's variation below its mesh, as the fit at `point` implies it."""
    problem = coordinates.problem
    values = coordinates.values(point.z)
    latent = np.append(point.mean, point.z[: coordinates.coefficients])
    fitted = problem.log_background(latent, values)
    delay = values[str(problem.spec.grid_name)]
    return problem.spec.leader.field.subgrid(values, problem.catalogues[0], fitted, delay)


def subgrid_correction(
    subgrid: Subgrid | None, coordinates: Coordinates, point: Evaluation
) -> Floats:
    """share × total, followed by its gradient in z."""
    if subgrid is None:
        return np.zeros(len(point.effect_total))

    def share(z: Numbers) -> Numbers:
        leader = coordinates.problem.spec.leader
        return leader.effect.subgrid_share(subgrid, leader.local(coordinates.values(z)))

    through_share = point.effect_total[0] * differentiate(share, point.z)
    return share(point.z) * point.effect_total + np.append(0, through_share)
