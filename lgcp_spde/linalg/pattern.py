"""Symmetric matrices that are one Kronecker block, and a sparse border of any size.

The block is the *lead*. The border is the *rest*: all pairs of unknowns that are not both in the
lead. Either may be absent. A matrix is one flat array: the lead's values, and then the rest's.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.linalg.kronecker import KroneckerPattern, PairPattern, Product

Operator = Callable[[Floats], Floats]


class Pattern:
    """The `lead` has the unknowns in `rows`. The pairs of `rest` are numbered among all."""

    def __init__(
        self, lead: KroneckerPattern | None, rest: PairPattern | None = None, first: int = 0
    ) -> None:
        self.lead = lead
        self.rest = rest
        self.rows = slice(first, first + (lead.size if lead else 0))
        self.size = rest.size if rest else self.rows.stop
        self._shape = (len(lead.space), len(lead.time)) if lead else (0, 0)
        self._in_lead = self._shape[0] * self._shape[1]

    def __len__(self) -> int:
        return self._in_lead + (len(self.rest) if self.rest else 0)

    def zeros(self) -> Floats:
        return np.zeros(len(self))

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """Views of the lead's values, as (pair of nodes, pair of knots), and of the rest's."""
        return values[: self._in_lead].reshape(self._shape), values[self._in_lead :]

    @cached_property
    def diagonal(self) -> Integers:
        """Which of the values is each unknown's own."""
        slots = np.empty(self.size, int)
        if self.lead:
            space = self.lead.space.diagonal[:, None]
            slots[self.rows] = (space * self._shape[1] + self.lead.time.diagonal).ravel()
        if self.rest:
            slots[self.rest.rows[self.rest.diagonal]] = self._in_lead + self.rest.diagonal
        return slots

    def entries(self) -> tuple[Integers, Integers, Integers]:
        """The rows and columns of one triangle, and which of the values each has."""
        parts = []
        if self.lead:
            rows, columns, source = self.lead.entries()
            parts.append((self.rows.start + rows, self.rows.start + columns, source))
        if self.rest:
            parts.append((self.rest.rows, self.rest.columns, np.arange(self._in_lead, len(self))))
        rows, columns, source = (np.concatenate(side) for side in zip(*parts, strict=True))
        return rows, columns, source

    def operator(self, values: Floats) -> Operator:
        """Multiplication of rows by the matrix."""
        blocks, others = self.split(values)
        by_lead = self.lead.operator(blocks) if self.lead else None
        rest = self.rest
        if rest is None:
            assert by_lead is not None
            return by_lead

        def multiply(vectors: Floats) -> Floats:
            vectors = np.ascontiguousarray(vectors)
            out = np.zeros(vectors.shape)
            if by_lead:
                out[:, self.rows] = by_lead(vectors[:, self.rows])
            arguments = rest.starts, rest.columns, others, vectors, out
            in_parallel(_multiply, len(out), *arguments, work=len(others) * len(out))
            return out

        return multiply

    def add_products(self, packed: Floats, left: Floats, right: Floats, scale: float) -> None:
        """Add the fold of Z = `scale` `left`ᵀ `right`: the F with tr(Z A) = F · values(A)."""
        blocks, others = self.split(packed)
        if self.lead:
            self.lead.add_products(blocks, left[:, self.rows], right[:, self.rows], scale)
        if self.rest:
            both = [np.ascontiguousarray(each.T) for each in (left, right)]
            arguments = self.rest.rows, self.rest.columns, scale, *both, others
            in_parallel(_add_products, len(others), *arguments, work=len(others) * len(left))


class BlockDiagonal:
    """A matrix with a Kronecker product on each of some slices of the unknowns, and 0 elsewhere."""

    def __init__(self, parts: Sequence[tuple[slice, Product]]) -> None:
        self.parts = parts

    def __call__(self, vectors: Floats) -> Floats:
        rows, product = self.parts[0]
        if rows.stop - rows.start == vectors.shape[1]:
            return product(vectors)
        image = np.zeros(vectors.shape)
        for rows, product in self.parts:
            image[:, rows] = product(vectors[:, rows])
        return image


class Base(BlockDiagonal):
    """One that lies on a pattern: `lead` is its product there, and `rest` has its other values."""

    def __init__(
        self, parts: Sequence[tuple[slice, Product]], lead: Product | None, rest: Floats
    ) -> None:
        super().__init__(parts)
        self.lead = lead
        self.rest = rest

    @property
    def arrays(self) -> list[Floats]:
        """All that defines it."""
        return [self.rest, *((self.lead.space, self.lead.time) if self.lead else ())]


@compiled(nogil=True, fastmath={"contract", "reassoc"})
def _multiply(
    start: int,
    stop: int,
    starts: Integers,
    columns: Integers,
    values: Floats,
    vectors: Floats,
    out: Floats,
) -> None:
    """out += M v for the vectors from `start` to `stop`. M's lower triangle is held row by row."""
    for r in range(start, stop):
        vector = vectors[r]
        image = out[r]
        for i in range(len(starts) - 1):
            own = vector[i]
            total = 0.0
            for slot in range(starts[i], starts[i + 1]):
                j = columns[slot]
                total += values[slot] * vector[j]
                if j != i:
                    image[j] += values[slot] * own
            image[i] += total


@compiled(nogil=True, fastmath={"contract", "reassoc"})
def _add_products(
    start: int,
    stop: int,
    rows: Integers,
    columns: Integers,
    scale: float,
    left: Floats,
    right: Floats,
    packed: Floats,
) -> None:
    """`left` and `right` are (unknown, vector). An entry off the diagonal counts in both orders."""
    for pair in range(start, stop):
        i = rows[pair]
        j = columns[pair]
        total = 0.0
        for r in range(left.shape[1]):
            total += left[i, r] * right[j, r] + left[j, r] * right[i, r]
        packed[pair] += scale * total * (0.5 if i == j else 1.0)
