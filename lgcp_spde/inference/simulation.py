"""Exact simulation by Poisson embedding.

The events are the points of one unit-rate Poisson process in (x, y, t, height) that lie under
the intensity. Only the part of that process that could lie under it is ever drawn.
"""

from collections.abc import Mapping

import numba
import numpy as np
from scipy.special import exprel, ndtri

from lgcp_spde.arrays import Booleans, Floats, Integers
from lgcp_spde.errors import ExplosionError
from lgcp_spde.inference.parameters import JUMP, kernel_at
from lgcp_spde.terms.crowds import ceilings, crowded
from lgcp_spde.terms.hawkes import Kernel
from lgcp_spde.terms.matern import Precision
from lgcp_spde.terms.neighbours import (
    DEPTH,
    REACH,
    Sources,
    index_sources,
    near_box,
    pair_keys,
    sort_in_place,
    squared_gap,
)
from lgcp_spde.terms.specification import Specification, kernel_from
from lgcp_spde.terms.sums import kernel_sums, survivors
from lgcp_spde.threads import in_parallel

_BATCH = 1_000_000
_NONE = np.zeros((0, 3))
_MOST_SPLITS = 7
_OCTANTS = np.array(np.unravel_index(np.arange(8), (2, 2, 2))).T


class _BoundExceeded(Exception):
    """The mean was found above its ceiling, which has now been raised."""


def simulate(
    spec: Specification,
    values: Mapping[str, float],
    budget: int,
    rng: np.random.Generator,
    field: Floats = None,
    past: Floats = _NONE,
) -> Floats:
    """Rows of (x, y, t), in time order. The field is drawn unless it is given, and the rows of
    `past` act as history."""
    background, kernel = _Background(spec, values, rng, field), None
    if spec.history:
        kernel = kernel_at(values) if JUMP in values else kernel_from(values)
        start, end = spec.window.period
        acts = past[:, 2] + kernel.recovery
        past = _in_order(past[(acts > start - DEPTH / kernel.beta) & (acts < end)])
    while True:
        try:
            inhibited = kernel is not None and kernel.jump < 0
            events = _in_order(background.draw(budget * (20 if inhibited else 1), budget))
            if kernel and inhibited:
                events = _inhibit(events, past, kernel, rng)
            elif kernel and kernel.jump > 0:
                events = _excite(events, past, kernel, background, budget)
        except _BoundExceeded:
            continue
        if len(events) > budget:
            raise _over_budget(f"The simulation has {len(events):,} events", budget)
        return events


def _most_proposals(budget: int) -> float:
    return 500 * max(budget, 40_000)


def _over_budget(what: str, budget: int) -> ExplosionError:
    return ExplosionError(
        f"{what}, over the budget of {budget:,}. Lower the Intercept or history.alpha, or raise "
        "max_events if so many are intended."
    )


def _in_order(events: Floats) -> Floats:
    return events[np.argsort(events[:, 2], kind="stable")]


class _Background:
    """The intensity without history, for one draw of the field."""

    def __init__(
        self,
        spec: Specification,
        values: Mapping[str, float],
        rng: np.random.Generator,
        field: Floats,
    ) -> None:
        self.spec, self.rng = spec, rng
        self._coefficients = np.array([values[name] for name in spec.mean.names])
        self._field, self._field_tops = field, np.zeros((len(spec.cells), 1))
        if spec.field and field is None:
            self._field = Precision(spec.field, spec.window).draw(
                values["field.sigma"], values["field.range"], values.get("field.theta", 1.0), rng
            )
        if spec.field:
            in_time = spec.projectors(spec.cells.points[:1], spec.steps)[1]
            tops = (self._field @ in_time.T)[spec.field.mesh.triangles[spec.cells.holders]].max(
                axis=1
            )
            self._field_tops = np.maximum(tops[:, 1:], tops[:, :-1])
        # A function has no known maximum, so its ceiling is probed, and checked at every use.
        probed = self._mean(*spec.mean.probes)
        self._mean_top = probed.max() + (0 if spec.mean.constant else 0.25)

    @property
    def log_ceiling(self) -> float:
        return float(self._mean_top + self._field_tops.max())

    def _mean(self, places: Floats, times: Floats) -> Floats:
        mean = self.spec.mean
        return mean.design(places, times) @ self._coefficients + mean.offset(places, times)

    def log_intensity(self, events: Floats) -> Floats:
        places, times = events[:, :2], events[:, 2]
        values = self._mean(places, times)
        if values.max(initial=-np.inf) > self._mean_top:
            self._mean_top = values.max() + 0.5
            raise _BoundExceeded
        if self._field is not None and len(times):
            values += self.spec.field_at(self._field, places, times)
        return values

    def draw(self, most: int, budget: int) -> Floats:
        cells, steps, rng = self.spec.cells, self.spec.steps, self.rng
        tops = self._mean_top + self._field_tops
        rates = np.exp(np.minimum(tops, 300)) * np.outer(cells.areas, np.diff(steps))
        total = rates.sum()
        if not total < _most_proposals(budget):
            raise _over_budget(f"The background could have {total:.3g} events", budget)
        batches, kept, count = int(total // _BATCH) + 1, [], 0
        for _ in range(batches):
            boxes = np.repeat(np.arange(rates.size), rng.poisson(rates.ravel() / batches))
            cell, step = np.divmod(boxes, rates.shape[1])
            uniforms = rng.random((len(boxes), 4))
            times = steps[step] + uniforms[:, 2] * np.diff(steps)[step]
            events = np.column_stack([cells.place(uniforms, cell), times])
            kept.append(
                events[uniforms[:, 3] < np.exp(self.log_intensity(events) - tops[cell, step])]
            )
            if (count := count + len(kept[-1])) > most:
                about = count * batches / len(kept)
                raise _over_budget(f"The background has about {about:,.0f} events", budget)
        return np.concatenate(kept)

    def holds(self, events: Floats) -> Integers:
        window = self.spec.window
        early = np.flatnonzero(events[:, 2] <= window.period[1])
        return early[window.contains(events[early, 0], events[early, 1])]


def _inhibit(events: Floats, past: Floats, kernel: Kernel, rng: np.random.Generator) -> Floats:
    """Keep each background event, in time order, with probability exp(D)."""
    tolerated = np.append(
        np.full(len(past), np.inf), rng.standard_exponential(len(events)) / -kernel.jump
    )
    rows = _in_order(np.column_stack([np.concatenate([past, events]), tolerated]))
    kept = survivors(kernel, rows[:, :2], rows[:, 2], rows[:, 3].copy())
    return rows[kept & (rows[:, 3] < np.inf), :3]


def _excite(
    first: Floats, past: Floats, kernel: Kernel, background: _Background, budget: int
) -> Floats:
    """Add generations. Each fills the layer by which the one before raised the intensity."""
    parents = events = _in_order(np.concatenate([past, first]))
    generations = [first]
    while len(parents):
        generation, count = (
            _Generation(events, parents, kernel, background),
            len(events) - len(past),
        )
        if count > budget or (born := generation.offspring(budget)) is None:
            x, y, t = generation.hottest()
            raise ExplosionError(
                f"Excitation ran away near x={x:.4g}, y={y:.4g}, t={t:.4g}: after {count:,} "
                f"events, the next generation cannot fit the budget of {budget:,}. Lower "
                "history.alpha or the Intercept; raising max_events seldom helps."
            )
        events, parents = _in_order(np.concatenate([events, born])), born
        generations.append(born)
    return _in_order(np.concatenate(generations))


class _Generation:
    """The layer between λ₀ exp(D - D′) and λ₀ exp(D), where D′ comes from the `parents` alone.

    Its height is D′ times a factor that is at most λ₀ exp(D). So proposals come from each
    parent's kernel, in boxes of that kernel's quantiles over which the factor is bounded.
    """

    def __init__(
        self, events: Floats, parents: Floats, kernel: Kernel, background: _Background
    ) -> None:
        self.events, self.parents, self.kernel, self.background = (
            events,
            parents,
            kernel,
            background,
        )
        self.rng = background.rng
        # Of a parent from before the window, only what is left of its kernel counts.
        acts = parents[:, 2] + kernel.recovery
        begins = np.maximum(acts, background.spec.window.period[0])
        mass = 2 * np.pi * kernel.jump * kernel.widths.prod() / kernel.beta
        self._log_masses = np.log(mass) - kernel.beta * (begins - acts)
        self._origin = events[0, :2]
        self._centres = np.column_stack([kernel.whiten(parents[:, :2] - self._origin), begins])

    def _history(self, past: Floats, at: Floats) -> Floats:
        sums = kernel_sums(self.kernel, past[:, :2], past[:, 2], at[:, :2], at[:, 2])
        return self.kernel.jump * sums[:, 0]

    def hottest(self) -> Floats:
        some = self.parents[:: len(self.parents) // 200 + 1]
        return some[self._history(self.events, some).argmax()]

    def _whitened(self, parent: Integers, quantiles: Floats) -> Floats:
        """Points (u, v, t) at the given quantiles of their parents' kernels."""
        lags = -np.log(np.maximum(1 - quantiles[:, 2], 1e-300)) / self.kernel.beta
        return self._centres[parent] + np.column_stack([ndtri(quantiles[:, :2]).clip(-8, 8), lags])

    def _log_factor(
        self, parent: Integers, quantiles: Floats, least: Floats
    ) -> tuple[Floats, Floats]:
        """Proposals and the log of the factor at them, or -inf where λ₀ is not above `least`."""
        points = self._whitened(parent, quantiles)
        points[:, :2] = self.kernel.unwhiten(points[:, :2]) + self._origin
        inside, factor = self.background.holds(points), np.full(len(points), -np.inf)
        log_background = self.background.log_intensity(points[inside])
        hopeful = log_background > least[inside]
        inside, at = inside[hopeful], points[inside[hopeful]]
        factor[inside] = log_background[hopeful] + self._history(self.events, at)
        factor[inside] += np.log(exprel(-self._history(self.parents, at)))
        return points, factor

    def offspring(self, budget: int) -> Floats | None:
        """The next generation, or None if it is sure to break the budget."""
        rng, count = self.rng, len(self.parents)
        some = rng.integers(count, size=200)
        trial = self._log_factor(some, rng.random((200, 3)), np.full(200, -np.inf))[1]
        if (
            np.exp(np.minimum(trial + self._log_masses[some], 300)).mean() * count
            > 100 * budget + 1e6
        ):
            return None
        boxes = self._boxes(_most_proposals(budget))
        if boxes is None:
            return None
        parent, corner, side, history_top, rates = boxes
        batches, kept, born = int(rates.sum() // _BATCH) + 1, [], 0
        for _ in range(batches):
            box = np.repeat(np.arange(len(rates)), rng.poisson(rates / batches))
            quantiles = corner[box] + side[box, None] * rng.random((len(box), 3))
            least = self.background.log_ceiling - rng.standard_exponential(len(box))
            points, factor = self._log_factor(parent[box], quantiles, least)
            kept.append(points[factor > least + history_top[box]])
            born += len(kept[-1])
            if born > budget or born * batches / len(kept) > 10 * budget + 1e4:
                return None
        return _in_order(np.concatenate(kept))

    def _rates(self, parent: Integers, top: Floats) -> Floats:
        return np.exp(np.minimum(self.background.log_ceiling + self._log_masses[parent] + top, 300))

    def _bounds(
        self, sources: Sources, parent: Integers, corner: Floats, side: float
    ) -> tuple[Floats, Floats, Booleans]:
        """For boxes of quantiles: a bound on D, D at a corner, and whether they begin in time."""
        end = self.background.spec.window.period[1]
        low, high = self._whitened(parent, corner), self._whitened(parent, corner + side)
        extents = np.column_stack([low[:, :2], high[:, :2], low[:, 2], high[:, 2].clip(None, end)])
        bounds = np.zeros((len(parent), 2))
        in_parallel(_bound_sums, len(parent), sources, extents, self.kernel.beta, bounds)
        return *(self.kernel.jump * bounds.T), low[:, 2] < end

    def _shared_bound(self, sources: Sources, dense: Booleans) -> tuple[Floats, Integers]:
        """A bound on D over each parent's whole kernel, and the events in the parent's bin."""
        centres, beta = self._centres[:, :2], self.kernel.beta
        scattered = index_sources(sources.points[~dense], sources.times[~dense])
        everywhere = np.arange(len(centres)), np.zeros((len(centres), 3)), 1.0
        clocks = beta * (sources.times[dense] - sources.times[0])
        top = self.kernel.jump * ceilings(sources.points[dense], clocks, centres)
        keys = pair_keys(centres / sources.width)
        count = np.searchsorted(sources.keys, keys, "right") - np.searchsorted(sources.keys, keys)
        return top + self._bounds(scattered, *everywhere)[0], count

    def _boxes(self, most: float) -> tuple[Integers, Floats, Floats, Floats, Floats] | None:
        """Split the cube of quantiles where the bound on D would cost many proposals."""
        kernel, end = self.kernel, self.background.spec.window.period[1]
        sources = index_sources(
            kernel.whiten(self.events[:, :2] - self._origin), self.events[:, 2] + kernel.recovery
        )
        parent, corner = np.arange(len(self.parents)), np.zeros((len(self.parents), 3))
        done = []
        if (dense := crowded(sources, np.inf)).any():
            # Parents in a crowd share one rough bound, unless it costs more than their own.
            top, neighbours = self._shared_bound(sources, dense)
            rates = self._rates(parent, top) * (self._centres[:, 2] < end)
            keep = (rates <= 40 + neighbours) & (top < 20)
            done.append((parent[keep], corner[keep], np.ones(keep.sum()), top[keep], rates[keep]))
            parent, corner, most = parent[~keep], corner[~keep], most - rates[keep].sum()
        for splits in range(_MOST_SPLITS + 1):
            side = 0.5**splits
            top, central, early = self._bounds(sources, parent, corner, side)
            rates = self._rates(parent, top) * side**3 * early
            split = (rates > 40) & (top > central + 0.7) & (splits < _MOST_SPLITS)
            if 8 * split.sum() > 64 * len(self.parents) + _BATCH:
                split[np.argsort(-rates * split)[_BATCH // 8 :]] = False
            keep = ~split
            done.append(
                (parent[keep], corner[keep], np.full(keep.sum(), side), top[keep], rates[keep])
            )
            if (most := most - rates[keep].sum()) < 0:
                return None
            parent = np.repeat(parent[split], 8)
            corner = (corner[split, None] + side / 2 * _OCTANTS).reshape(-1, 3)
        parent, corner, sides, top, rates = (
            np.concatenate(part) for part in zip(*done, strict=True)
        )
        return parent, corner, sides, top, rates


@numba.njit(cache=True, nogil=True)
def _bound_sums(
    start: int, stop: int, sources: Sources, extents: Floats, beta: float, out: Floats
) -> None:
    """For boxes (u0, v0, u1, v1, t0, t1): a bound on D / jump, and its value at a corner."""
    found = np.empty(len(sources.times), np.int64)
    for k in range(start, stop):
        box = extents[k]
        total, at_corner, now = 0.0, 0.0, box[4]
        for i in sort_in_place(found[: near_box(sources, box, REACH, found)]):
            if sources.times[i] > box[5]:
                break
            if sources.times[i] > now:
                total, now = total * np.exp(-beta * (sources.times[i] - now)), sources.times[i]
            age = beta * (now - sources.times[i])
            total += np.exp(-age - squared_gap(sources.points, i, box) / 2)
            out[k, 0] = max(out[k, 0], total)
            if sources.times[i] <= box[4]:
                squared = (sources.points[i, 0] - box[0]) ** 2 + (
                    sources.points[i, 1] - box[1]
                ) ** 2
                at_corner += np.exp(-age - squared / 2)
        out[k, 1] = at_corner
