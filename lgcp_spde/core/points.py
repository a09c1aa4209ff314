"""The sets of points at which a likelihood reads the predictor.

Each holds the mean's `design` X and the `offset` there, so that no covariate is evaluated twice.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.large_arrays import sparse_times
from lgcp_spde._util.limits import at_most
from lgcp_spde._util.threads import memory_limit
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.grid_design import GridDesign
from lgcp_spde.core.predictor import Predictor
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.mean.dependence import TIME, needs, timed_terms
from lgcp_spde.mean.design import Mean
from lgcp_spde.mean.exposure import on_rule, raster_of

_CHUNK = 500_000
_BYTES_PER_POINT = 32  # the least that any use of a rule needs
Factors = tuple[sparse.csr_matrix, sparse.csr_matrix]


def on_grid(in_space: sparse.csr_matrix, in_time: Any, vector: Floats) -> Floats:
    """A component's values as a new (place, time) array, from its `factors`."""
    values = vector.reshape(in_space.shape[1], -1)
    if values.shape[1] == 1:
        return np.outer(in_space @ values, in_time @ np.ones(1))
    places, nodes = in_space.shape
    if 4 * places < nodes:  # a few places must not cost a pass over every node at every time
        return np.ascontiguousarray((in_space @ values) @ in_time.T)
    return sparse_times(in_space, values @ in_time.T)


@dataclass(frozen=True, eq=False)
class Total:
    """The sum of η over many points, which is all that a likelihood linear in η needs of them.

    `projector` (unknown,), `design` (term,) and `offset` are the sums of the points' own.
    """

    projector: Floats
    design: Floats
    offset: float


@dataclass(frozen=True, eq=False)
class Sites:
    """Scattered points: `places` is (point, 2), `design` (point, term), and the rest (point,).

    Places may have a third column, which numbers their rows of a table. If a row is a sum over its
    points, `weights` has theirs.
    """

    places: Floats
    times: Floats
    design: Floats
    offset: Floats
    weights: Floats | None = None

    @classmethod
    def at(cls, predictor: Predictor, places: Floats, times: Floats) -> "Sites":
        mean = predictor.mean
        return cls(places, times, mean.design(places, times), mean.offset(places, times))

    def total(self, field: Field, repeats: Floats | None = None) -> Total:
        """Each point counts `repeats` times."""
        if repeats is None:
            repeats = np.ones(len(self.times))
        projector = field.projector(self.places, self.times)
        return Total(projector.T @ repeats, repeats @ self.design, float(repeats @ self.offset))


class Integrand:
    """The grid of `places` by `times` on which a function of η is summed over the window.

    Arrays on it are (place, time). It is the points of `rule`, or with `at_nodes`, the mesh nodes
    and knots, which collect the rule's weights. `offset` has a time axis of length one if it does
    not change with time. `table` gives the design and the offset, if they are known already.

    `factors` has each component's projector on the places and on the times, if it separates so.
    """

    def __init__(
        self,
        predictor: Predictor,
        rule: Quadrature,
        at_nodes: bool = False,
        table: tuple[GridDesign, Floats] | None = None,
    ) -> None:
        self.rule = rule
        self.field = predictor.field
        self.at_nodes = at_nodes
        self.places = rule.cells.points
        self.times = rule.times
        self._seen = ~predictor.window.in_gap(rule.times) | (rule.volumes is not None)
        self._lumping: Factors | None = None
        holders = np.repeat(rule.cells.holders, 3) if rule.cells.each > 1 else None
        self.factors = [
            each.factors(self.places, self.times, holders if each.mesh is self.field.mesh else None)
            for each in self.field.components
        ]
        if at_nodes:
            self._move_to_nodes(predictor.knots)
        self.design = table[0] if table else self._design(predictor.mean)
        self.offset = table[1] if table else self._offset(predictor.mean)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.places), len(self.times)

    def refuse_too_large(self) -> None:
        most = memory_limit() / _BYTES_PER_POINT
        at_most(self.rule.size, most, "The integral has {} points", "Use a larger machine.")

    @cached_property
    def weights(self) -> Floats:
        self.refuse_too_large()
        return self.collect(self.rule.weights())

    def collect(self, weights: Floats) -> Floats:
        """Move (place, time) weights from the points of the rule to those of the integrand.

        Those in the window's gaps become zero.
        """
        if not self._seen.all():
            weights = weights * self._seen
        if self._lumping is None:
            return weights
        in_space, in_time = self._lumping
        return (in_time @ (in_space @ weights).T).T

    def sites(self) -> Sites:
        """The same points one by one, with the time running fastest."""
        places = np.repeat(self.places, len(self.times), axis=0)
        times = np.tile(self.times, len(self.places))
        design = np.broadcast_to(self.design.dense(), (*self.shape, self.design.terms))
        offset = np.broadcast_to(self.offset, self.shape).ravel()
        return Sites(places, times, design.reshape(len(times), -1), offset)

    @cached_property
    def _projector(self) -> sparse.csr_matrix:
        sites = self.sites()
        return self.field.projector(sites.places, sites.times)

    def log_rate(self, coefficients: Floats, field: Floats) -> Floats:
        """η on the grid, which broadcasts to (place, time)."""
        values = self.design @ coefficients + self.offset
        separable = [pair for pair in self.factors if pair]
        if len(separable) < len(self.factors):
            return values + (self._projector @ field).reshape(self.shape)
        for (_, rows), (in_space, in_time) in zip(self.field, separable, strict=True):
            values = values + on_grid(in_space, in_time, field[rows])
        return values

    def _move_to_nodes(self, knots: Floats) -> None:
        """The components have one mesh, and the same knots."""
        factors = self.factors[0]
        assert factors and self.field.mesh
        in_space, in_time = factors
        nodes = np.unique(in_space.indices)
        to_times = sparse.identity(len(self.times))
        if len(knots) > 1:
            used = np.unique(in_time.indices)
            to_times = in_time[:, used].T
            in_time = sparse.identity(len(knots), format="csr")[used]
            self.times = knots[used]
        self._lumping = in_space[:, nodes].T.tocsr(), to_times.tocsr()
        at_nodes = sparse.identity(in_space.shape[1], format="csr")[nodes]
        self.factors = [(at_nodes, in_time) for _ in self.factors]
        self.places = self.field.mesh.nodes[nodes]

    def _design(self, mean: Mean) -> GridDesign:
        if mean.sample.empty:
            return GridDesign.of(np.ones((len(self.places), 1, len(mean.names))))
        if (timed := timed_terms(mean)) is None:
            return GridDesign.of(self._tabulate(mean.design, self.times))
        at_places = mean.design(self.places, np.full(len(self.places), self.times[0]))
        at_times = mean.design(self.places[:1].repeat(len(self.times), axis=0), self.times)
        return GridDesign.apart(at_places, at_times, timed)

    def _offset(self, mean: Mean) -> Floats:
        if raster_of(mean.given_offset) and self.rule.cells.each > 1 and not self.at_nodes:
            mean.offset(self.places, np.full(len(self.places), self.times[0]))  # for its errors
            return on_rule(mean.given_offset, self.rule)
        steady = mean.constant or (mean.window.spatial and not needs(mean.given_offset) >= TIME)
        return self._tabulate(mean.offset, self.times[:1] if steady else self.times)[..., 0]

    def _tabulate(self, function: Callable[[Floats, Floats], Floats], instants: Floats) -> Floats:
        """(place, time, column). Instants that equal the first are held once, and if all do, only
        it is kept."""
        count = len(self.places)
        batch = max(1, _CHUNK // count)
        slices: list[Floats] = []
        for start in range(0, len(instants), batch):
            times = instants[start : start + batch]
            table = function(np.tile(self.places, (len(times), 1)), np.repeat(times, count))
            for part in table.reshape(len(times), count, table.size // len(table)):
                slices.append(slices[0] if slices and np.array_equal(part, slices[0]) else part)
        if all(part is slices[0] for part in slices):
            slices = slices[:1]
        return np.stack(slices, axis=1)


#: One for each part of a model.
Integrands = tuple[Integrand, ...]
Points = Integrand | Sites | Total
