"""Keep an effect from taking credit for field variation that the mesh cannot express.

That variation makes close pairs of events more common by a known factor. So the effect's total is
discounted by the share of the pairs that it accounts for, and L loses that discount.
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
    delay = values.get(str(problem.spec.grid_name), 0.0)
    return problem.spec.leader.field.subgrid(values, problem.catalogues[0], fitted, delay)


class SubgridCorrection:
    """At a point, the discount followed by its gradient in z. It is 0 without a `subgrid`."""

    def __init__(self, subgrid: Subgrid | None, coordinates: Coordinates) -> None:
        self._coordinates = coordinates
        self._leader, catalogue, *_ = coordinates.problem.parts[0]
        self._discount = subgrid and self._leader.effect.subgrid_discount(subgrid, catalogue)

    def __call__(self, point: Evaluation) -> Floats:
        if not (discount := self._discount):
            return np.zeros(len(point.effect_total))
        total, gradient = point.effect_total[0], point.effect_total[1:]

        def at(z: Numbers) -> Numbers:
            values = self._leader.local(self._coordinates.values(z))
            return discount(values, total + gradient @ (z - point.z))

        return np.append(at(point.z), differentiate(at, point.z))
