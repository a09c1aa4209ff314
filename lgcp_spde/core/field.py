"""The latent field: the sum of all the components."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde.core.component import Component, FieldGuess
from lgcp_spde.core.findings import Check
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.linalg.kronecker import with_even_rows
from lgcp_spde.parameters.hyperparameters import Parameter


@dataclass(frozen=True, eq=False)
class Field:
    """Its vector is those of the `components`, one after another. With none, it is false."""

    components: tuple[Component, ...] = ()

    def __len__(self) -> int:
        return len(self.components)

    def __iter__(self) -> Iterator[tuple[Component, slice]]:
        """Each component, with its rows of the vector."""
        first = 0
        for component in self.components:
            yield component, slice(first, first + component.size)
            first += component.size

    @cached_property
    def size(self) -> int:
        return sum(component.size for component in self.components)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(each for component in self.components for each in component.parameters)

    @cached_property
    def main(self) -> Component | None:
        """The component on a mesh with the most knots, or without any mesh, the first."""
        on_mesh = [component for component in self.components if component.mesh]
        if on_mesh:
            return max(on_mesh, key=lambda component: len(component.knots))
        return self.components[0] if self.components else None

    @property
    def mesh(self) -> Mesh | None:
        return self.main.mesh if self.main else None

    @property
    def kronecker(self) -> bool:
        """Whether the whole field is one product over space and time."""
        return len(self.components) == 1 and self.components[0].kronecker

    def projector(self, places: Floats, times: Floats) -> sparse.csr_matrix:
        """(point, unknown), with equally many entries in every row."""
        if not (self.components and len(times)):
            return sparse.csr_matrix((len(times), self.size))
        blocks = [with_even_rows(each.projector(places, times)) for each in self.components]
        return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")

    def at(self, vector: Floats, places: Floats, times: Floats) -> Floats:
        return self.projector(places, times) @ vector

    def start(self, guess: FieldGuess) -> dict[str, float]:
        """The components share the guessed variance equally."""
        found: dict[str, float] = {}
        for component in self.components:
            found |= component.start(guess._replace(sigma=guess.sigma / np.sqrt(len(self))))
        return found

    def checks(self, values: Values, catalogue: Catalogue, cells: Cells) -> Iterator[Check]:
        for component in self.components:
            yield from component.checks(values, catalogue, cells)


class FieldPrecision:
    """Q for the whole field, which is block diagonal. `blocks` computes each component's."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self.blocks = [component.precision() for component in field.components]

    def solve(self, values: Values, vector: Floats) -> Floats:
        """Q⁻¹ `vector`."""
        pairs = zip(self.blocks, self.field, strict=True)
        return np.concatenate([block.solve(values, vector[rows]) for block, (_, rows) in pairs])

    def draw(
        self, values: Values, rng: np.random.Generator, known: Sequence[Floats] = ()
    ) -> Floats:
        """A field from the prior, given what is `known` of each component."""
        drawn: list[Floats] = [np.zeros(0)]
        for k, block in enumerate(self.blocks):
            given = known[k] if known else None
            if given is not None and given.size == block.pattern.size:
                drawn.append(given.ravel())
            else:
                drawn.append(block.draw(values, rng, given))
        return np.concatenate(drawn)
