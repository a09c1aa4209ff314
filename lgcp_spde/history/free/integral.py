"""The compensator under a free kernel.

A rule's weight w becomes w + Σ v (ψ(D) - 1), over the fine points that are nearest to it. Those
are quasi-random about each event, and each stands for the volume v that is the inverse of their
joint density. h is found once at each, so every later evaluation is a sparse product.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.core.block import Derivatives
from lgcp_spde.core.points import Integrand
from lgcp_spde.data.catalogue import Past
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.triangles import barycentric
from lgcp_spde.history.free.basis import Basis
from lgcp_spde.history.free.response import Response
from lgcp_spde.likelihoods.poisson import Compensator

#: With m random points for each event, the heights err by about 1 / √m of their sds. These are
#: more even than random ones.
PER_EVENT = 32
_FEWEST = 120_000  # points, which cost about as much as the field of a small catalogue
_MOST_PER_EVENT = 2048
_MOST_ENTRIES = 4e7  # of h, which take 12 bytes each
#: The shares of the points that are spread evenly over the boxes between nodes, by their volumes,
#: and by the change in the rate within them.
_SHARES = np.array([0.15, 0.35, 0.5])
_STRIDES = 1.3247179572447460 ** -np.arange(1, 3)  # a sequence in the plane with low discrepancy
_FLOOR = 0.1  # of a weight without the history
_PARTS = 8  # of the period, which then hold about ten fine points for each triangle
_BLOCK = 10_000  # rows of h that are made dense at once


@dataclass(frozen=True, eq=False)
class FinePoints:
    """`sums` is h at the points, which have these `volumes`."""

    places: Floats
    times: Floats
    volumes: Floats
    sums: sparse.csr_matrix
    _owners: list[tuple[Quadrature, Integers]] = field(default_factory=list)

    @classmethod
    def around(
        cls, basis: Basis, guide: Floats, past: Past, rule: Quadrature, each: int
    ) -> "FinePoints":
        """About `each` for every event that acts on the rule's cells and period. They suit kernels
        like that with the heights `guide`."""
        start, end = rule.steps[[0, -1]]
        acting = (past[1] < end) & (past[1] > start - basis.span)
        past = past[0][acting], past[1][acting]
        rank = np.arange(each)
        even = np.column_stack([rank / each, np.outer(rank, _STRIDES)])
        shifts = np.random.default_rng(each).random((len(past[1]), 1, 3))
        by_box, by_distance, by_angle = ((shifts + even) % 1).reshape(-1, 3).T
        shares = _shares(basis, guide)
        numbers = np.interp(by_box, np.append(0, shares.cumsum()), np.arange(basis.size + 1))
        ring, step = np.divmod(numbers.clip(None, basis.size - 1e-9), basis.shape[1])
        times = np.repeat(past[1], each) + np.interp(step, np.arange(len(basis.lags)), basis.lags)
        places = np.repeat(past[0][:, :2], each, axis=0)
        if basis.spatial:
            rings = np.arange(len(basis.distances))
            radii = np.sqrt(np.interp(ring + by_distance, rings, basis.distances**2))
            angles = 2 * np.pi * by_angle
            places = places + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        kept = np.flatnonzero((times > start) & (times < end))
        owners = owners_on(rule, places[kept], times[kept])
        kept, owners = kept[owners >= 0], owners[owners >= 0]
        places, times = places[kept], times[kept]
        sums, density = basis.sums_and_density(past, places, times, shares / basis.volumes)
        volumes = np.divide(1 / each, density, np.zeros(len(times)), where=density > 0)
        return cls(places, times, volumes, sums, [(rule, owners)])

    @property
    def key(self) -> tuple[Any, ...]:
        return (self.times[:: len(self.times) // 100 + 1].round(6),)

    @property
    def at_budget(self) -> bool:
        return bool(2 * self.sums.nnz > _MOST_ENTRIES)

    def owners(self, rule: Quadrature) -> Integers:
        """On any rule over the same window."""
        if self._owners[0][0] is not rule:
            self._owners[0] = rule, owners_on(rule, self.places, self.times).clip(0)
        return self._owners[0][1]


def points_per_event(events: int, fineness: int = 1) -> int:
    return fineness * int(np.clip(_FEWEST / max(events, 1), PER_EVENT, _MOST_PER_EVENT))


def _shares(basis: Basis, heights: Floats) -> Floats:
    """Of an event's points in each box, as (ring, step)."""
    middles = ((nodes[1:] + nodes[:-1]) / 2 for nodes in (basis.distances, basis.lags))
    changes = np.abs(basis.response.excess(basis.kernel(heights, *middles))) + 1e-9
    ways = np.array([np.ones(basis.shape), basis.volumes, basis.volumes * changes])
    return np.tensordot(_SHARES / ways.sum(axis=(1, 2)), ways, 1)


def owners_on(rule: Quadrature, places: Floats, times: Floats) -> Integers:
    """The number of the rule's point that stands for each, or -1 outside its cells."""
    cells = rule.cells
    if not len(times):
        return np.zeros(0, int)
    cell = cells.locate(places)
    inside = cell >= 0
    place = cell
    if cells.each > 1:
        coordinates = barycentric(cells.corners[cell], places)
        inside &= coordinates.min(axis=1) >= -1e-9
        place = 3 * cell + coordinates.argmax(axis=1)
    elif cells.spans is not None:
        inside &= (cells.spans[cell, 0] < times) & (times < cells.spans[cell, 1])
    instant = np.searchsorted(rule.bins[1:-1], times)
    return np.where(inside, place * len(rule.times) + instant, -1)


def summed_to(owners: Integers, weights: Floats, size: int) -> sparse.csr_matrix:
    """The matrix that sums weighted values at points to their `owners`."""
    columns = weights, owners, np.arange(len(owners) + 1)
    return sparse.csc_matrix(columns, (size, len(owners))).tocsr()


class _Columns(Sequence[Floats]):
    """∂w/∂c. All together would be large, so each is made dense only when it is read."""

    def __init__(self, compensator: "FreeCompensator", count: int) -> None:
        self._compensator = compensator
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, node: Any) -> Any:
        return list(self)[node]

    def __iter__(self) -> Iterator[Floats]:
        shape = self._compensator.weights.shape
        return (row.toarray().reshape(shape) for row in self._compensator.jacobian().T.tocsr())


def _lifted(values: Floats, plain: Floats) -> tuple[Floats, Floats]:
    """Each v under f = `_FLOOR` × `plain` becomes f exp(v / f - 1). Its derivative comes too."""
    floors = _FLOOR * plain + 1e-300
    slopes = np.exp((np.minimum(values, floors) / floors).clip(-200) - 1)
    return np.where(values < floors, floors * slopes, values), slopes


class _Positive:
    """Under inhibition a weight may be negative by chance, and the field could then rise there
    without bound. So it is lifted, at the cost of the others in its triangle and its part of the
    period. Their sum is kept, unless that is too small as well."""

    def __init__(self, rule: Quadrature, rough: Floats, plain: Floats) -> None:
        cells = rule.cells
        holders = np.repeat(cells.holders, 3) if cells.each > 1 else np.arange(len(cells))
        parts = (_PARTS * (rule.times - rule.steps[0]) / np.ptp(rule.steps)).astype(int)
        self._groups = np.add.outer(_PARTS * holders, parts).ravel()
        self._own, self._own_slopes = _lifted(rough, plain)
        wanted, self._slopes = _lifted(self._sums(rough), self._sums(plain))
        self._totals = self._sums(self._own) + 1e-300
        self._scales = wanted / self._totals
        self.weights = self._own * self._scales[self._groups] * (plain > 0)

    def _sums(self, values: Floats) -> Any:
        return np.bincount(self._groups, values)

    def back(self, sensitivity: Floats) -> Floats:
        """The derivatives in the rough weights, from those in these."""
        means = self._sums(sensitivity * self._own) / self._totals
        own = (sensitivity - means[self._groups]) * self._own_slopes * self._scales[self._groups]
        return np.asarray(own + (means * self._slopes)[self._groups])


class FreeCompensator(Compensator):
    """Its `jacobian` and `information` leave out the lifting, which moves weight only nearby."""

    def __init__(
        self, integrand: Integrand, points: FinePoints, response: Response, heights: Floats
    ) -> None:
        self._sums = points.sums
        self._owners = points.owners(integrand.rule)
        plain = integrand.weights.ravel()
        volumes = points.volumes * (plain[self._owners] > 0)  # none is seen in a gap
        totals = points.sums @ heights
        excess = volumes * response.excess(totals)
        self._masses = volumes * response.slope(totals)
        self._log_slopes = response.log_slope(totals)
        rough = plain + np.bincount(self._owners, excess, plain.size)
        self._positive = _Positive(integrand.rule, rough, plain)
        weights = self._positive.weights.reshape(integrand.shape)
        super().__init__(weights, _Columns(self, len(heights)))

    def jacobian(self) -> sparse.csr_matrix:
        return summed_to(self._owners, self._masses, self.weights.size) @ self._sums

    def through_input(self, sensitivity: Floats) -> Floats:
        by_rough = self._positive.back(sensitivity.ravel())
        return np.asarray((by_rough[self._owners] * self._masses) @ self._sums)

    def information(self, by_input: Derivatives) -> Floats:
        """∫ λ g gᵀ, where g is the derivative of log λ in the heights."""
        roots = np.sqrt(-np.ravel(by_input.value)[self._owners] * self._masses * self._log_slopes)
        # Single precision is twice as quick, and errs far less than the fine points do.
        total = np.zeros((self._sums.shape[1],) * 2)
        for start in range(0, len(roots), _BLOCK):
            block = self._sums[start : start + _BLOCK].astype(np.float32).toarray()
            block *= roots[start : start + _BLOCK, None].astype(np.float32)
            total += block.T @ block
        return total
