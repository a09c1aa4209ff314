"""Which entries the field's block of H has, and the solver for that pattern.

H = Q + Bᵀ diag(c) B. If the field is one Kronecker product, both are held by pairs of nodes and
pairs of knots. Otherwise the pairs are those of the unknowns themselves, by a single knot.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers, Values
from lgcp_spde.core.field import Field, FieldPrecision
from lgcp_spde.core.precision import PrecisionDerivative, PrecisionMatrix
from lgcp_spde.linalg.direct import Direct
from lgcp_spde.linalg.iterative import Iterative
from lgcp_spde.linalg.kronecker import KroneckerPattern, PairPattern, Product
from lgcp_spde.linalg.solver import Solver

#: The rows and the columns of entries, in either triangle and with any repeats.
Pairs = tuple[Integers, Integers]


class Sparsity:
    """`whole` is the pattern of H, and `near` that of the data's part, which has the `pairs`."""

    whole: KroneckerPattern
    near: KroneckerPattern

    def __init__(self, workspace: "Workspace", pairs: Sequence[Pairs]) -> None:
        self._blocks = blocks = workspace.precision.blocks
        self._kronecker = workspace.kronecker
        self._probe_seed = workspace.probe_seed if workspace.iterative else None
        if workspace.kronecker:
            self.whole = blocks[0].pattern
            nodes = np.arange(self.whole.space.size)
            self.near = KroneckerPattern(
                _union(len(nodes), [*pairs, (nodes, nodes)]), self.whole.time
            )
            return
        entries = [block.pattern.entries() for block in blocks]
        own = [
            (rows.start + i, rows.start + j)
            for (_, rows), (i, j, _) in zip(workspace.field, entries, strict=True)
        ]
        space = _union(workspace.field.size, [*pairs, *own])
        self.whole = self.near = KroneckerPattern(space, PairPattern(sparse.identity(1)))
        self._slots = [space.find(*each) for each in own]
        self._sources = [source for _, _, source in entries]

    @cached_property
    def solver(self) -> Solver:
        if self._probe_seed is None:
            return Direct(self.whole, self.near)
        return Iterative(self.whole, self.near, self._blocks[0].order, self._probe_seed)

    def prior(self, values: Values) -> PrecisionMatrix:
        """The block-diagonal Q, on `whole`."""
        blocks = [block.at(values) for block in self._blocks]
        if self._kronecker:
            return blocks[0]
        one = np.ones(1)
        entries = np.zeros(len(self.whole.space))
        derivatives = []
        for k, block in enumerate(blocks):
            entries += self._placed(k, block.matrix.space, block.matrix.time)
            derivatives += [
                PrecisionDerivative(self._placed(k, space, time), one, log_determinant)
                for space, time, log_determinant in block.derivatives
            ]
        log_determinant = sum(block.log_determinant for block in blocks)
        return PrecisionMatrix(Product(self.whole, entries, one), log_determinant, derivatives)

    def _placed(self, component: int, space: Floats, time: Floats) -> Floats:
        """One component's `space` ⊗ `time`, among all the entries."""
        entries = np.zeros(len(self.whole.space))
        entries[self._slots[component]] = np.outer(space, time).ravel()[self._sources[component]]
        return entries


def _union(size: int, pairs: Sequence[Pairs]) -> PairPattern:
    rows, columns = (np.concatenate(side) for side in zip(*pairs, strict=True))
    return PairPattern.of_pairs(size, rows, columns)


class Workspace:
    """The orderings and factors of one field. They are made on first use, and then kept."""

    def __init__(self, field: Field, kronecker: bool, iterative: bool, probe_seed: int) -> None:
        self.field = field
        self.kronecker = kronecker
        self.iterative = iterative
        self.probe_seed = probe_seed
        self.sparsity: Sparsity | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Factors cannot be sent to another process, which makes its own."""
        return Workspace, (self.field, self.kronecker, self.iterative, self.probe_seed)

    @cached_property
    def precision(self) -> FieldPrecision:
        return FieldPrecision(self.field)

    def sparsity_with(self, pairs: Sequence[Pairs]) -> Sparsity | None:
        """The pattern so far, or a larger one if it lacks any of the data's `pairs`. A finer rule
        can find unknowns that meet. Without a field there is none."""
        if not self.field:
            return None
        if self.sparsity is None:
            self.sparsity = Sparsity(self, pairs)
            return self.sparsity
        known = self.sparsity.near.space
        if not all(known.holds(*each) for each in pairs):
            self.sparsity = Sparsity(self, [*pairs, (known.rows, known.columns)])
        return self.sparsity
