"""The latent field as a sum of parts, each a product of a structure in space and one in time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.errors import InputError
from lgcp_spde.geometry.fem import time_projector
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.window import Window
from lgcp_spde.latent.matern import AR1, FieldPrior, Matern, Precision
from lgcp_spde.linalg.kronecker import KroneckerPattern, PairPattern, Product, row_products

Field = Matern | AR1 | tuple[Matern | AR1, ...]


@dataclass(frozen=True, eq=False)
class Part:
    """Its unknowns begin at `first` in the field, and go node by node with the knot fastest."""

    name: str
    term: Matern | AR1
    knots: Floats
    first: int

    @property
    def mesh(self) -> Mesh | None:
        return self.term.mesh if isinstance(self.term, Matern) else None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.mesh.nodes) if self.mesh else 1, len(self.knots)

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + self.shape[0] * self.shape[1])

    @cached_property
    def parameters(self) -> list[str]:
        own = ["sigma"] + ["range"] * bool(self.mesh) + ["theta"] * (len(self.knots) > 1)
        return [f"{self.name}.{name}" for name in own]

    def values(self, values: Mapping[str, float]) -> tuple[float, float, float]:
        """sigma, range and theta, with 1 for any that the part lacks."""
        a, b, c = (values.get(f"{self.name}.{name}", 1.0) for name in ("sigma", "range", "theta"))
        return a, b, c

    def projectors(
        self, places: Floats, times: Floats, holders: Integers | None = None
    ) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        if self.mesh:
            return self.mesh.projector(places, holders), time_projector(self.knots, times)
        return sparse.csr_matrix(np.ones((len(places), 1))), time_projector(self.knots, times)

    def numbers(self, nodes: Integers, knots: Integers) -> Integers:
        """The unknown at each of the nodes, by each of the knots."""
        return self.first + nodes[:, None].astype(np.int64) * len(self.knots) + knots


def as_field(given: Any) -> Field | None:
    terms = tuple(given) if isinstance(given, list | tuple) else (given,) * (given is not None)
    if not all(isinstance(term, Matern | AR1) for term in terms):
        raise InputError(
            f"field must be Matern(mesh, ...), AR1(knots), a list of them, or None; not {given!r}."
        )
    return terms if len(terms) > 1 else terms[0] if terms else None


def parts_of(field: Field | None, window: Window) -> list[Part]:
    """A lone part is named "field". In a sum, that name is for the one in space and time."""
    terms, parts = field if isinstance(field, tuple) else (field,) if field else (), list[Part]()
    for term in terms:
        if isinstance(term, Matern) and not window.spatial:
            raise InputError("The window has no outline, so give it field=AR1(knots).")
        kind = "temporal" if isinstance(term, AR1) else "spatial" if term.knots is None else "field"
        name, first = kind if len(terms) > 1 else "field", parts[-1].rows.stop if parts else 0
        if any(part.name == name for part in parts):
            raise InputError(
                "A sum of fields may hold one each of Matern(mesh), AR1(knots) and "
                "Matern(mesh, knots). Remove the second of a kind."
            )
        parts.append(Part(name, term, term.knot_times(window), first))
    meshes = [part.mesh for part in parts if part.mesh]
    if len(meshes) > 1 and not all(
        np.array_equal(*(getattr(mesh, name) for mesh in meshes)) for name in ("nodes", "triangles")
    ):
        raise InputError("The fields of a sum must share one mesh. Give both the finer one.")
    return parts


def projector(parts: Sequence[Part], places: Floats, times: Floats) -> sparse.csr_matrix:
    """The matrix that interpolates the sum. Its rows have equally many entries."""
    blocks = [row_products(*part.projectors(places, times)) for part in parts]
    return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")


class FieldPrecision:
    """The precision of all the parts. One part keeps its Kronecker pattern. A sum is held as a
    sparse matrix by a 1 × 1 one, on a pattern that also has room for the data's terms."""

    def __init__(self, parts: Sequence[Part], window: Window) -> None:
        self.parts, self.each = parts, [Precision(part.term, window) for part in parts]
        self.pattern, self.order = self.each[0].pattern, self.each[0].order
        if len(parts) == 1:
            return
        own = [_entries(part, each.pattern) for part, each in zip(parts, self.each, strict=True)]
        pairs = [entries[:2] for entries in own]
        pairs += [_touching(*pair) for pair in combinations_with_replacement(parts, 2)]
        rows, columns = (np.concatenate(side) for side in zip(*pairs, strict=True))
        lower = np.maximum(rows, columns), np.minimum(rows, columns)
        space = PairPattern(sparse.coo_matrix((np.ones(len(rows)), lower)))
        self.pattern = KroneckerPattern(space, PairPattern(sparse.identity(1)))
        self._slots = [(space.find(rows, columns), source) for rows, columns, source in own]

    def at(self, values: Mapping[str, float]) -> FieldPrior:
        priors = [e.at(*part.values(values)) for part, e in zip(self.parts, self.each, strict=True)]
        if len(priors) == 1:
            return priors[0]

        def flat(number: int, space: Floats, time: Floats) -> Floats:
            entries, (slots, source) = np.zeros(len(self.pattern.space)), self._slots[number]
            entries[slots] = np.outer(space, time).ravel()[source]
            return entries

        whole = sum(flat(k, p.matrix.space, p.matrix.time) for k, p in enumerate(priors))
        return FieldPrior(
            Product(self.pattern, whole, np.ones(1)),
            sum(prior.log_determinant for prior in priors),
            [(flat(k, *s[:2]), np.ones(1), s[2]) for k, p in enumerate(priors) for s in p.slopes],
        )

    def solve(self, values: Mapping[str, float], field: Floats) -> Floats:
        """Q⁻¹ times a field."""
        solved = []
        for part, each in zip(self.parts, self.each, strict=True):
            sigma, range_, theta = part.values(values)
            solved.append(sigma**2 * each.solve(range_, theta, field[part.rows]))
        return np.concatenate(solved)

    def draw(
        self, values: Mapping[str, float], rng: np.random.Generator, known: Sequence[Floats] = ()
    ) -> Floats:
        """A field from the prior, given each part's `known` values at its first knots."""
        drawn = [
            given
            if given is not None and given.shape == part.shape
            else each.draw(*part.values(values), rng, given)
            for part, each, given in zip(self.parts, self.each, known or [None] * 3, strict=False)
        ]
        return np.concatenate([part.ravel() for part in drawn])


def _entries(part: Part, pattern: KroneckerPattern) -> tuple[Integers, Integers, Integers]:
    """A part's entries among all the unknowns, and the value of its blocks that each has."""
    rows, columns, source = pattern.entries()
    return part.first + rows, part.first + columns, source


def _touching(one: Part, other: Part) -> tuple[Integers, Integers]:
    """The pairs of unknowns, one from each part, that can meet at a point."""
    mesh, knots = one.mesh or other.mesh, np.union1d(one.knots, other.knots)
    places = mesh.corners.mean(axis=1) if mesh else np.zeros((1, 2))
    times = np.append(knots, (knots[1:] + knots[:-1]) / 2)
    sides = [part.projectors(places, times, np.arange(len(places))) for part in (one, other)]
    (i, j), (k, m) = (
        np.divmod(np.unique(row_products(a, b).indices), b.shape[1])
        for a, b in zip(*sides, strict=True)
    )
    return one.numbers(i, k).ravel(), other.numbers(j, m).ravel()
