"""The events that a positive history adds, generation by generation."""

import numpy as np
from scipy.special import exprel, ndtri

from lgcp_spde._util.arrays import Booleans, Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.errors import ExplosionError
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.data.catalogue import past_of
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.gauss_transform import ceilings, dense_events
from lgcp_spde.history.sums.neighbours import (
    REACH,
    Sources,
    index_sources,
    near_box,
    pair_keys,
    sort_in_place,
    squared_gap,
)
from lgcp_spde.history.sums.total import kernel_sums
from lgcp_spde.simulation.background import BATCH, Background, in_order, most_proposals

_MOST_SPLITS = 7
_OCTANTS = np.array(np.unravel_index(np.arange(8), (2, 2, 2))).T


def excite(
    first: Floats, past: Floats, kernel: Kernel, background: Background, budget: int
) -> Floats:
    """Add generations. Each fills the layer by which the one before raised the intensity."""
    parents = events = in_order(np.concatenate([past, first]))
    generations = [first]
    while len(parents):
        generation = _Generation(events, parents, kernel, background)
        count = len(events) - len(past)
        if count > budget or (born := generation.offspring(budget)) is None:
            x, y, t = generation.hottest()
            raise ExplosionError(
                f"Excitation ran away near x={x:.4g}, y={y:.4g}, t={t:.4g}: after {count:,} "
                f"events, the next generation cannot fit the budget of {budget:,}. Lower "
                "history.alpha or the Intercept; raising max_events seldom helps."
            )
        events = in_order(np.concatenate([events, born]))
        parents = born
        generations.append(born)
    return in_order(np.concatenate(generations))


class _Generation:
    """The layer between λ₀ exp(D - D′) and λ₀ exp(D), where D′ comes from the `parents` alone.

    Its height is D′ times a factor that is at most λ₀ exp(D). So proposals come from each
    parent's kernel, in boxes of that kernel's quantiles over which the factor is bounded.
    """

    def __init__(
        self, events: Floats, parents: Floats, kernel: Kernel, background: Background
    ) -> None:
        self.events = events
        self.parents = parents
        self.kernel = kernel
        self.background = background
        self.rng = background.rng
        # Of a parent from before the window, only what is left of its kernel counts.
        acts = parents[:, 2] + kernel.recovery
        begins = np.maximum(acts, background.period[0])
        mass = 2 * np.pi * kernel.jump * kernel.spread.widths.prod() / kernel.decay.rate
        self._log_masses = np.log(mass) - kernel.decay.rate * (begins - acts)
        self._origin = events[0, :2]
        self._centres = np.column_stack([kernel.whiten(parents[:, :2] - self._origin), begins])

    def _history(self, past: Floats, at: Floats) -> Floats:
        sums = kernel_sums(self.kernel, past_of(past), at[:, :2], at[:, 2])
        return self.kernel.jump * sums[:, 0]

    def hottest(self) -> Floats:
        some = self.parents[:: len(self.parents) // 200 + 1]
        return some[self._history(self.events, some).argmax()]

    def _whitened(self, parent: Integers, quantiles: Floats) -> Floats:
        """Points (u, v, t) at the given quantiles of their parents' kernels."""
        lags = -np.log(np.maximum(1 - quantiles[:, 2], 1e-300)) / self.kernel.decay.rate
        return self._centres[parent] + np.column_stack([ndtri(quantiles[:, :2]).clip(-8, 8), lags])

    def _log_factor(
        self, parent: Integers, quantiles: Floats, least: Floats
    ) -> tuple[Floats, Floats]:
        """Proposals and the log of the factor at them, or -inf where λ₀ is not above `least`."""
        points = self._whitened(parent, quantiles)
        points[:, :2] = self.kernel.unwhiten(points[:, :2]) + self._origin
        inside = self.background.holds(points)
        factor = np.full(len(points), -np.inf)
        log_background = self.background.log_intensity(points[inside])
        hopeful = log_background > least[inside]
        at = points[inside[hopeful]]
        inside = inside[hopeful]
        factor[inside] = log_background[hopeful] + self._history(self.events, at)
        factor[inside] += np.log(exprel(-self._history(self.parents, at)))
        return points, factor

    def offspring(self, budget: int) -> Floats | None:
        """The next generation, or None if it is sure to break the budget."""
        rng = self.rng
        count = len(self.parents)
        some = rng.integers(count, size=200)
        trial = self._log_factor(some, rng.random((200, 3)), np.full(200, -np.inf))[1]
        if (
            np.exp(np.minimum(trial + self._log_masses[some], 300)).mean() * count
            > 100 * budget + 1e6
        ):
            return None
        boxes = self._boxes(most_proposals(budget))
        if boxes is None:
            return None
        parent, corner, side, history_top, rates = boxes
        batches = int(rates.sum() // BATCH) + 1
        kept = []
        born = 0
        for _ in range(batches):
            box = np.repeat(np.arange(len(rates)), rng.poisson(rates / batches))
            quantiles = corner[box] + side[box, None] * rng.random((len(box), 3))
            least = self.background.log_ceiling - rng.standard_exponential(len(box))
            points, factor = self._log_factor(parent[box], quantiles, least)
            kept.append(points[factor > least + history_top[box]])
            born += len(kept[-1])
            if born > budget or born * batches / len(kept) > 10 * budget + 1e4:
                return None
        return in_order(np.concatenate(kept))

    def _rates(self, parent: Integers, top: Floats) -> Floats:
        return np.exp(np.minimum(self.background.log_ceiling + self._log_masses[parent] + top, 300))

    def _bounds(
        self, sources: Sources, parent: Integers, corner: Floats, side: float
    ) -> tuple[Floats, Floats, Booleans]:
        """For boxes of quantiles: a bound on D, D at a corner, and whether they begin in time."""
        end = self.background.period[1]
        low = self._whitened(parent, corner)
        high = self._whitened(parent, corner + side)
        extents = np.column_stack([low[:, :2], high[:, :2], low[:, 2], high[:, 2].clip(None, end)])
        bounds = np.zeros((len(parent), 2))
        in_parallel(_bound_sums, len(parent), sources, extents, self.kernel.decay.rate, bounds)
        first, second = self.kernel.jump * bounds.T
        return first, second, low[:, 2] < end

    def _shared_bound(self, sources: Sources, dense: Booleans) -> tuple[Floats, Integers]:
        """A bound on D over each parent's whole kernel, and the events in the parent's bin."""
        centres = self._centres[:, :2]
        beta = self.kernel.decay.rate
        scattered = index_sources(sources.points[~dense], sources.times[~dense])
        everywhere = np.arange(len(centres)), np.zeros((len(centres), 3)), 1.0
        clocks = beta * (sources.times[dense] - sources.times[0])
        top = self.kernel.jump * ceilings(sources.points[dense], clocks, centres)
        keys = pair_keys(centres / sources.width)
        count = np.searchsorted(sources.keys, keys, "right") - np.searchsorted(sources.keys, keys)
        return top + self._bounds(scattered, *everywhere)[0], count

    def _boxes(self, most: float) -> tuple[Integers, Floats, Floats, Floats, Floats] | None:
        """Split the cube of quantiles where the bound on D would cost many proposals."""
        kernel = self.kernel
        end = self.background.period[1]
        sources = index_sources(
            kernel.whiten(self.events[:, :2] - self._origin), self.events[:, 2] + kernel.recovery
        )
        parent = np.arange(len(self.parents))
        corner = np.zeros((len(self.parents), 3))
        done = []
        if (dense := dense_events(sources, np.inf)).any():
            # Parents in a crowd share one rough bound, unless it costs more than their own.
            top, neighbours = self._shared_bound(sources, dense)
            rates = self._rates(parent, top) * (self._centres[:, 2] < end)
            keep = (rates <= 40 + neighbours) & (top < 20)
            done.append((parent[keep], corner[keep], np.ones(keep.sum()), top[keep], rates[keep]))
            parent = parent[~keep]
            corner = corner[~keep]
            most = most - rates[keep].sum()
        for splits in range(_MOST_SPLITS + 1):
            side = 0.5**splits
            top, central, early = self._bounds(sources, parent, corner, side)
            rates = self._rates(parent, top) * side**3 * early
            split = (rates > 40) & (top > central + 0.7) & (splits < _MOST_SPLITS)
            if 8 * split.sum() > 64 * len(self.parents) + BATCH:
                split[np.argsort(-rates * split)[BATCH // 8 :]] = False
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


@compiled(nogil=True)
def _bound_sums(
    start: int, stop: int, sources: Sources, extents: Floats, beta: float, out: Floats
) -> None:
    """For boxes (u0, v0, u1, v1, t0, t1): a bound on D / jump, and its value at a corner."""
    found = np.empty(len(sources.times), np.int64)
    for k in range(start, stop):
        box = extents[k]
        total = 0.0
        at_corner = 0.0
        now = box[4]
        for i in sort_in_place(found[: near_box(sources, box, REACH, found)]):
            if sources.times[i] > box[5]:
                break
            if sources.times[i] > now:
                total = total * np.exp(-beta * (sources.times[i] - now))
                now = sources.times[i]
            age = beta * (now - sources.times[i])
            total += np.exp(-age - squared_gap(sources.points, i, box) / 2)
            out[k, 0] = max(out[k, 0], total)
            if sources.times[i] <= box[4]:
                squared = (sources.points[i, 0] - box[0]) ** 2 + (
                    sources.points[i, 1] - box[1]
                ) ** 2
                at_corner += np.exp(-age - squared / 2)
        out[k, 1] = at_corner
