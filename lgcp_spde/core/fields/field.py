"""The latent field: the sum of all the components."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Numbers, Tree, Values
from lgcp_spde.core.fields.component import Component, FieldGuess, LogBackground, Subgrid
from lgcp_spde.core.fields.precision import ConstrainedPrecision, Precision
from lgcp_spde.core.findings import Check
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.linalg.kronecker import with_even_rows
from lgcp_spde.mean.variables import Variable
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
    def constraints(self) -> Floats:
        """C, as (constraint, unknown), for the constraints C u = 0 of all the components."""
        blocks = [np.zeros((0, self.size))]
        for component, rows in self:
            padding = (0, 0), (rows.start, self.size - rows.stop)
            blocks.append(np.pad(component.constraint_rows, padding))
        return np.vstack(blocks)

    @cached_property
    def hidden(self) -> tuple[Component, ...]:
        """The components that are no terms of the formula."""
        return tuple(each for each in self.components if not each.in_mean)

    @cached_property
    def of_formula(self) -> tuple[Component, ...]:
        """The others."""
        return tuple(each for each in self.components if each.in_mean)

    @property
    def mapped(self) -> tuple[Component, ...]:
        """The hidden components that lie on a mesh, and so have a map."""
        return tuple(each for each in self.hidden if each.mesh)

    @property
    def meshes(self) -> list[Mesh]:
        return [each.mesh for each in self.components if each.mesh]

    @property
    def barriers(self) -> list[Any]:
        return [each.land for each in self.components if each.land is not None]

    def rows_of(self, component: Component) -> slice:
        return next(rows for each, rows in self if each is component)

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(each for component in self.components for each in component.variables)

    @cached_property
    def main(self) -> Component | None:
        """Of the hidden components, the one on a mesh with the most knots, or else the first.
        One that a covariate multiplies comes last."""

        def rank(each: Component) -> tuple[bool, bool, int]:
            return bool(each.mesh), not each.variables, len(each.knots) * bool(each.mesh)

        return max(self.hidden, key=rank, default=None)

    @cached_property
    def mesh(self) -> Mesh | None:
        """The one with the most nodes. The cells of the integral are cut from it."""
        first = [self.main.mesh] if self.main and self.main.mesh else []
        return max(first + self.meshes, key=lambda mesh: len(mesh.nodes), default=None)

    @property
    def has_subgrid(self) -> bool:
        return any(each.has_subgrid for each in self.components)

    def subgrid(
        self, values: Values, catalogue: Catalogue, log_background: LogBackground, delay: float
    ) -> "Subgrids":
        arguments = values, catalogue, log_background, delay
        return Subgrids({c.name: c.subgrid(*arguments) for c in self.components if c.has_subgrid})

    @cached_property
    def lead(self) -> int | None:
        """The number of the largest Kronecker component; if possible, one in space and time."""
        ranks = {
            k: (min(each.shape) > 1, each.size)
            for k, each in enumerate(self.components)
            if each.kronecker
        }
        return max(ranks, key=ranks.__getitem__, default=None)

    @property
    def kronecker(self) -> bool:
        """Whether the whole field is one product over space and time."""
        return len(self.components) == 1 and self.components[0].kronecker

    def projector(self, places: Floats, times: Floats) -> sparse.csr_matrix:
        """(point, unknown), with equally many entries in every row."""
        if not (self.components and len(times)):
            return sparse.csr_matrix((len(times), self.size))
        blocks = [with_even_rows(each.at_sites(places, times)) for each in self.components]
        return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")

    def at(self, vector: Floats, places: Floats, times: Floats) -> Floats:
        return self.projector(places, times) @ vector

    def ceiling(self, vector: Floats, cells: Cells, steps: Floats) -> Floats:
        """A bound on the field in each (cell, step)."""
        tops = np.zeros((len(cells), len(steps) - 1))
        foreign = replace(cells, holders=np.full(len(cells), -1))
        for each, rows in self:
            # By value, since in a loaded fit each field has its own copy of a mesh that they share.
            native = (
                each.mesh and self.mesh and np.array_equal(each.mesh.corners, self.mesh.corners)
            )
            tops += each.ceiling(vector[rows], cells if native else foreign, steps)
        return tops

    def covering(self, places: Floats, times: Floats) -> "Field":
        """Itself, or a larger one if these points need more unknowns."""
        components = tuple(each.covering(places, times) for each in self.components)
        return self if components == self.components else Field(components)

    def start(self, guess: FieldGuess) -> dict[str, float]:
        """The hidden components share the guessed variance equally."""
        found: dict[str, float] = {}
        for component in self.components:
            sigma = guess.sigma / np.sqrt(max(len(self.hidden), 1))
            found |= component.start(guess._replace(sigma=sigma))
        return found

    def checks(self, values: Values, catalogue: Catalogue, cells: Cells) -> Iterator[Check]:
        for component in self.components:
            yield from component.checks(values, catalogue, cells)


@dataclass(frozen=True)
class Subgrids:
    """That of each component, by its name. Their factors on the number of pairs multiply."""

    parts: Mapping[str, Subgrid]

    def share(self, beta: Numbers, sigma: Numbers, eta: Numbers) -> Numbers:
        total = 0.0
        for part in self.parts.values():
            total = total + (1 - total) * part.share(beta, sigma, eta)
        return total

    def shares(self, distances: Floats, lags: Floats) -> Floats:
        left = np.ones((len(distances), len(lags)))
        for part in self.parts.values():
            left *= 1 - part.shares(distances, lags)
        return 1 - left

    def saved(self) -> Tree:
        return {name: part.saved() for name, part in self.parts.items()}


def _precision_of(component: Component) -> Precision:
    constraints = component.constraint_rows
    free = component.precision()
    return ConstrainedPrecision(free, constraints) if len(constraints) else free


class FieldPrecision:
    """Q for the whole field, which is block diagonal. `blocks` computes each component's."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self.blocks = [_precision_of(component) for component in field.components]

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
