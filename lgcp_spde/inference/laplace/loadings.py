"""How a loading λ, which multiplies one component in one model, reaches that model's blocks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers
from lgcp_spde.inference.laplace.expansions import Expansion
from lgcp_spde.inference.laplace.joint import Quadratic


class Loaded(NamedTuple):
    """The block of that `number`, about a latent vector. Its components are multiplied by the
    `factors`, and λ moves them along `direction`."""

    here: Quadratic
    number: int
    factors: Floats
    direction: Floats

    @property
    def expansion(self) -> Expansion:
        return self.here.expansions[self.number]

    def change(self, vectors: Floats) -> list[Floats]:
        """∂B/∂λ times each row."""
        projector = self.here.joint.layout.projectors[self.number].scaled(list(self.direction))
        of_field = np.arange(vectors.shape[1]) < projector.size
        return [projector.apply(vector * of_field) for vector in vectors]

    def transpose(self, values: Floats) -> Floats:
        """∂Bᵀ/∂λ values."""
        projector = self.here.joint.layout.projectors[self.number].scaled(list(self.direction))
        image = projector.transpose(values)
        image[projector.size :] = 0
        return image

    def curvature_change(self) -> Numbers:
        """That of the field's block of H, with η held. It is quadratic in λ, so a central
        difference is exact."""
        total: Numbers = 0.0
        for sign in (1, -1):
            moved = list(self.factors + sign * self.direction)
            projector, gram = self.here.joint.layout.loaded(self.number, moved)
            there = replace(self.expansion, projector=projector, gram=gram)
            total = total + sign * sum(part.field for part in there.curvatures())
        return total / 2


def loadings_of(here: Quadratic, number: int) -> Iterator[list[Loaded]]:
    """For each loading of the model of that number, its blocks. λ is in its working unit."""
    layout = here.joint.layout
    part = layout.problem.spec.parts[number]
    names = np.array([each.name for each in part.field.components])
    factors = np.array(part.loadings.factors(part.field, here.joint.values))
    for name, parameter in zip(part.loadings.fields, part.loadings.parameters, strict=True):
        direction = (names == name) * parameter.scale.value(1.0)
        yield [Loaded(here, k, factors, direction) for k in layout.owned[number]]
