"""Which entries the field's block of H has, and the solver for that pattern.

H = Q + Bᵀ diag(c) B. One component that is a Kronecker product leads: its entries are held by pairs
of nodes and pairs of knots. All other entries are held by pairs of unknowns.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers, Values, group_sums
from lgcp_spde.core.fields.field import Field, FieldPrecision
from lgcp_spde.core.fields.precision import PrecisionMatrix
from lgcp_spde.linalg.constrained import Constrained
from lgcp_spde.linalg.direct import Direct
from lgcp_spde.linalg.iterative import Iterative
from lgcp_spde.linalg.kronecker import KroneckerPattern, PairPattern, Product
from lgcp_spde.linalg.pattern import Base, BlockDiagonal, Pattern
from lgcp_spde.linalg.schur import Schur
from lgcp_spde.linalg.solver import Solver

#: The rows and the columns of entries, in either triangle and with any repeats.
Pairs = tuple[Integers, Integers]
#: The most unknowns of small components that the iterative solver treats exactly.
FEW = 128


class SparsityPairs(NamedTuple):
    """The pairs that share a point: of the lead's `nodes`, and all others, of `unknowns`."""

    nodes: list[Pairs]
    unknowns: list[Pairs]


class PriorPrecision(NamedTuple):
    """The block-diagonal Q with log|Q|, and each component's own, which has the derivatives."""

    matrix: Base
    log_determinant: float
    blocks: list[PrecisionMatrix]


class Sparsity:
    """`whole` is the pattern of H, and `near` that of the data's part, which has the
    `pairs_met`."""

    def __init__(self, workspace: "Workspace", pairs_met: SparsityPairs) -> None:
        self._blocks = workspace.precision.blocks
        self._rows = [rows for _, rows in workspace.field]
        self._constraints = workspace.field.constraints
        self._lead = workspace.lead
        self._probe_seed = workspace.probe_seed if workspace.iterative else None
        own = {}
        self._sources = {}
        for k, block in enumerate(self._blocks):
            if k != self._lead:
                rows, columns, self._sources[k] = block.pattern.entries()
                own[k] = self._rows[k].start + rows, self._rows[k].start + columns
        rest = _union(workspace.field.size, [*pairs_met.unknowns, *own.values()]) if own else None
        self._slots = {k: rest.find(*pairs) for k, pairs in own.items()} if rest else {}
        if self._lead is None:
            self.whole = self.near = Pattern(None, rest)
            return
        lead = self._blocks[self._lead].pattern
        first = self._rows[self._lead].start
        nodes = np.arange(lead.space.size)
        close = _union(len(nodes), [*pairs_met.nodes, (nodes, nodes)])
        self.whole = Pattern(lead, rest, first)
        self.near = Pattern(KroneckerPattern(close, lead.time), rest, first)

    @cached_property
    def solver(self) -> Solver:
        free = self._free_solver()
        return Constrained(free, self._constraints) if len(self._constraints) else free

    def _free_solver(self) -> Solver:
        if self._probe_seed is None or self._lead is None:
            return Direct(self.whole, self.near)
        few = np.zeros(0, int)
        others = [np.arange(self.whole.size)[self._rows[k]] for k in self._slots]
        for unknowns in sorted(others, key=len):
            if len(few) + len(unknowns) <= FEW:
                few = np.append(few, unknowns)
        order = self._blocks[self._lead].order
        iterative = Iterative(self.whole, self.near, order, self._probe_seed, few)
        return Schur(iterative, few) if len(few) else iterative

    def prior(self, values: Values) -> PriorPrecision:
        blocks = [block.at(values) for block in self._blocks]
        rest = np.zeros(len(self.whole.rest) if self.whole.rest else 0)
        for k, slots in self._slots.items():
            matrix = blocks[k].matrix
            rest[slots] = np.outer(matrix.space, matrix.time).ravel()[self._sources[k]]
        parts = [(rows, block.matrix) for rows, block in zip(self._rows, blocks, strict=True)]
        lead = None if self._lead is None else blocks[self._lead].matrix
        return PriorPrecision(
            Base(parts, lead, rest), sum(each.log_determinant for each in blocks), blocks
        )

    def changes(self, prior: PriorPrecision) -> list[BlockDiagonal]:
        """∂Q, for each parameter of each component."""
        return [
            BlockDiagonal([(rows, Product(block.pattern, space, time))])
            for rows, block, own in zip(self._rows, self._blocks, prior.blocks, strict=True)
            for space, time, _ in own.derivatives
        ]

    def slopes(self, prior: PriorPrecision, packed: Floats) -> list[float]:
        """∂log|Q| - tr(∂Q Z) for each of those, with Z `packed` on the whole pattern."""
        of_lead, of_rest = self.whole.split(packed)
        found = []
        for k, block in enumerate(prior.blocks):
            own = of_lead
            if k != self._lead:
                own = group_sums(self._sources[k], of_rest[self._slots[k]])
                own = own.reshape(len(block.matrix.space), -1)
            found += [log - float(space @ own @ time) for space, time, log in block.derivatives]
        return found

    def with_all(self, pairs_met: SparsityPairs) -> SparsityPairs | None:
        """Its own and these together, or None if it has them all already."""
        lead = self.near.lead
        sides = zip(pairs_met, (lead.space if lead else None, self.near.rest), strict=True)
        both: list[list[Pairs]] = []
        lacking = False
        for wanted, known in sides:
            both.append([*wanted, (known.rows, known.columns)] if known else [])
            lacking |= bool(known and not all(known.holds(*each) for each in wanted))
        return SparsityPairs(*both) if lacking else None


def _union(size: int, pairs: Sequence[Pairs]) -> PairPattern:
    rows, columns = (np.concatenate(side) for side in zip(*pairs, strict=True))
    return PairPattern.of_pairs(size, rows, columns)


class Workspace:
    """The orderings and factors of one field. They are made on first use, and then kept.

    `lead` numbers the component that leads, if any does.
    """

    def __init__(self, field: Field, lead: int | None, iterative: bool, probe_seed: int) -> None:
        self.field = field
        self.lead = lead
        self.iterative = iterative
        self.probe_seed = probe_seed
        self.sparsity: Sparsity | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Factors cannot be sent to another process, which makes its own."""
        return Workspace, (self.field, self.lead, self.iterative, self.probe_seed)

    @cached_property
    def precision(self) -> FieldPrecision:
        return FieldPrecision(self.field)

    def sparsity_with(self, pairs_met: SparsityPairs) -> Sparsity | None:
        """The pattern so far, or a larger one if it lacks any of the data's `pairs_met`. A finer
        rule can find unknowns that meet. Without a field there is none."""
        if not self.field:
            return None
        if self.sparsity is None:
            self.sparsity = Sparsity(self, pairs_met)
        elif larger := self.sparsity.with_all(pairs_met):
            self.sparsity = Sparsity(self, larger)
        return self.sparsity
