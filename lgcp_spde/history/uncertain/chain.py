"""A Markov chain for uncertain times and places under an additive history.

With the background b held, the log likelihood is Σᵢ log(b(zᵢ) + Σⱼ g(zᵢ - zⱼ)) - Σⱼ ∫ g(z - zⱼ) dz.
Each sweep offers every event a new time, and a new place, and then the kernel a new decay and
width. Those two must move with the events: where a kernel is finer than the rounding, each pins
the other, and it takes many small steps for both to forget the blind draw.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import KDTree

from lgcp_spde._util.arrays import Booleans, Floats, Integers, Values
from lgcp_spde._util.compiled import compiled
from lgcp_spde.core.offers import Offers, Redrawn, Walker
from lgcp_spde.data.catalogue import Past, past_of
from lgcp_spde.history.integrals.additive import expected_offspring, shares_within
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.names import BETA, WIDTH
from lgcp_spde.history.sums.total import history_at

#: A move is judged by its effect on this many neighbours. That of the rest is held for the sweep.
_NEIGHBOURS = 40
#: In widths. The share of a farther event's spread that is in the window is held.
_NEAR_EDGE = 5.0
_FEW_SWEEPS = 8  # suffice where the kernel does not pin the events
_STEP = 2.4  # sds, which is the best random walk in one dimension
_MOST_MOVES = 150_000  # events × sweeps, between two fits


def sweeps_for(events: int, surviving: float, first: bool) -> int:
    """A kernel a seventh of a cell wide forgets its start in about 60 sweeps. The `first` run must
    also undo the blind draw's blur."""
    sweeps = 60 if surviving < 0.7 else 20 if surviving < 0.9 else _FEW_SWEEPS
    return max(min(sweeps, _MOST_MOVES // events), 4) * (3 if first else 1)


class BranchingChain:
    """It starts from the catalogue of the `offers`, and the parameters of the `walker`."""

    def __init__(
        self, kernel_at: Callable[[Values], Kernel], walker: Walker, offers: Offers
    ) -> None:
        catalogue = offers.catalogue
        self._offers = offers
        self._kernel_at = kernel_at
        self._walker = walker
        self._count = len(catalogue)
        stated = np.zeros((1, 4)) if catalogue.stated is None else catalogue.stated
        self._doubt_in_time = np.mean(stated[:, 2] - stated[:, 1] + stated[:, 3])
        columns = [catalogue.places, catalogue.times]
        columns += [] if catalogue.sizes is None else [catalogue.sizes]
        #: x, y, t and any size, of the modelled events and then of those that only act.
        self._events = np.column_stack(columns)
        if len(catalogue.others):
            self._events = np.vstack([self._events, catalogue.others])
        self._background = np.exp(offers.log_background(*self._modelled(self._events)))
        self._kernel = kernel_at(walker.values(walker.z))
        self._triggered = self._history(self._kernel)
        self._outline, self._near_edge = self._edge()
        self._shares = shares_within(self._kernel, _contiguous(self._events), self._outline)[:, 0]
        self._offspring = self._expected(self._kernel, self._events, self._shares)
        self._neighbours = self._nearest()

    def run(self, sweeps: int, rng: np.random.Generator) -> Redrawn:
        """After so many sweeps."""
        catalogue = self._offers.catalogue
        for sweep in range(sweeps):
            if catalogue.stated is not None and (sweep < _FEW_SWEEPS or self._times_blur()):
                offer = self._events.copy()
                offer[: self._count, 2] = self._offers.of_times(offer[: self._count, 2], rng)
                self._move_events(offer, self._shares, rng)
                self._move_parameter(BETA, rng)
            if catalogue.cells is not None:
                offer = self._events.copy()
                offer[: self._count, :2] = self._offers.of_places(offer[: self._count, :2], rng)
                self._move_events(offer, self._within(self._kernel, offer), rng)
                self._move_parameter(WIDTH, rng)
        places, times = self._modelled(self._events)
        return times, places

    def _times_blur(self) -> bool:
        """Whether a typical time is in doubt by over a tenth of the decay's own."""
        return bool(self._doubt_in_time * self._kernel.decay.steepness > 0.1)

    def _modelled(self, events: Floats) -> tuple[Floats, Floats]:
        return events[: self._count, :2].copy(), events[: self._count, 2].copy()

    def _history(self, kernel: Kernel) -> Floats:
        in_order = self._events[np.argsort(self._events[:, 2], kind="stable")]
        return history_at(kernel, _contiguous(in_order), *self._modelled(self._events))[0]

    def _expected(self, kernel: Kernel, events: Floats, shares: Floats) -> Floats:
        return shares * expected_offspring(kernel, _contiguous(events), self._offers.window)

    def _edge(self) -> tuple[Any, Booleans]:
        """The outline, without detail far finer than the kernel, and the events near it."""
        outline = self._offers.window.outline
        if outline is None:
            return None, np.zeros(len(self._events), bool)
        sigma = self._kernel.spread.sigma
        outline = outline.simplify(sigma / 5)
        reach = _NEAR_EDGE * sigma * self._kernel.scales(_contiguous(self._events))
        reach += self._offers.catalogue.reading.cell
        return outline, shapely.dwithin(
            outline.boundary, shapely.points(self._events[:, :2]), reach
        )

    def _within(self, kernel: Kernel, events: Floats) -> Floats:
        """The share of each event's spread that is inside the outline."""
        shares = self._shares.copy()
        near = _contiguous(events[self._near_edge])
        shares[self._near_edge] = shares_within(kernel, near, self._outline)[:, 0]
        return shares

    def _nearest(self) -> sparse.csr_matrix:
        """Each event's neighbours, on the scales of the kernel and the rounding together."""
        kernel = self._kernel
        catalogue = self._offers.catalogue
        span = kernel.recovery + 1 / kernel.decay.steepness + self._doubt_in_time
        width = kernel.spread.sigma + catalogue.reading.cell / 2 if kernel.spatial else 1e-9
        points = self._events[:, :3] / [width, width, span]
        count = min(_NEIGHBOURS, len(points))
        others = KDTree(points).query(points, k=count)[1].reshape(len(points), count)
        rows = np.repeat(np.arange(len(points)), count)
        links = sparse.csr_matrix(
            (rows != others.ravel(), (rows, others.ravel())), (len(points),) * 2
        )
        links = links + links.T
        links.eliminate_zeros()
        return links

    def _move_events(self, offer: Floats, shares: Floats, rng: np.random.Generator) -> None:
        kernel = self._kernel
        offers = self._offers
        count = self._count
        background = np.exp(offers.log_background(*self._modelled(offer)))
        offspring = self._expected(kernel, offer, shares)
        old, new = (offers.log_rest(*self._modelled(each)) for each in (self._events, offer))
        gains = new - old - (offspring - self._offspring)[:count] + rng.standard_exponential(count)
        whiten = partial(_whitened, kernel, self._events[0, :2].copy())
        moved = _sweep(
            (whiten(self._events), whiten(offer)),
            (self._background, background),
            self._triggered,
            gains,
            (self._neighbours.indptr, self._neighbours.indices),
            *_as_arrays(kernel, _contiguous(self._events)),
        )
        rows = np.flatnonzero(moved)
        self._events[rows] = offer[rows]
        self._background[rows] = background[rows]
        self._shares[rows] = shares[rows]
        self._offspring[rows] = offspring[rows]
        self._triggered = self._history(kernel)

    def _move_parameter(self, name: str, rng: np.random.Generator) -> None:
        """The branching ratio has its own entry in z, so this keeps it."""
        walker = self._walker
        if name not in walker.names:
            return
        entry = walker.names.index(name)
        z = walker.z.copy()
        z[entry] += _STEP * min(walker.sds[entry], 0.5) * rng.standard_normal()
        kernel = self._kernel_at(walker.values(z))
        triggered = self._history(kernel)
        shares = self._within(kernel, self._events) if name == WIDTH else self._shares
        offspring = self._expected(kernel, self._events, shares)
        gain = np.log((self._background + triggered) / (self._background + self._triggered)).sum()
        gain -= offspring.sum() - self._offspring.sum()
        gain += walker.log_prior(z) - walker.log_prior(walker.z)
        if gain > -rng.standard_exponential():
            self._walker = walker._replace(z=z)
            self._kernel, self._shares = kernel, shares
            self._triggered, self._offspring = triggered, offspring


def _contiguous(events: Floats) -> Past:
    return tuple(np.ascontiguousarray(part) for part in past_of(events))


def _as_arrays(kernel: Kernel, past: Past) -> tuple[Floats, Floats]:
    """Each event's `height`, and the `shape`, as `_effect` takes them."""
    narrowing = kernel.scales(past) ** -2
    heights = np.column_stack([kernel.jump * kernel.weights(past) * narrowing, narrowing])
    decay = kernel.decay
    shape = [decay.rate, decay.power, decay.taper, kernel.spread.power, kernel.recovery]
    return heights, np.array(shape, float)


def _whitened(kernel: Kernel, origin: Floats, events: Floats) -> Floats:
    """Rows of u, v and t, with u and v in widths. Sequences lie far apart in u."""
    places = events[:, :2] - origin
    return np.column_stack(
        [kernel.whiten(places) if kernel.spatial else 1e3 * places, events[:, 2]]
    )


@compiled(inner=True)
def _effect(source: Floats, target: Floats, height: Floats, shape: Floats) -> float:
    """g. `height` has the source's jump, and 1 over the square of its widening."""
    rate, p, taper, q, recovery = shape[0], shape[1], shape[2], shape[3], shape[4]
    age = target[2] - source[2] - recovery
    if age <= 0:
        return 0.0
    square = ((target[0] - source[0]) ** 2 + (target[1] - source[1]) ** 2) * height[1]
    fall = p * np.log1p(rate * age) + taper * age if p else rate * age
    fall += q * np.log1p(square) if q else square / 2
    return float(height[0] * np.exp(-fall))


@compiled()
def _sweep(
    events: tuple[Floats, Floats],
    backgrounds: tuple[Floats, Floats],
    triggered: Floats,
    gains: Floats,
    neighbours: tuple[Integers, Integers],
    sources: Floats,
    shape: Floats,
) -> Booleans:
    """Which events take their offer. `events` and `backgrounds` are as they are, and as offered.
    A move is taken if it changes Σ log λ by more than minus its entry of `gains`."""
    now, offer = events
    starts, others = neighbours
    count = len(triggered)
    background = backgrounds[0].copy()
    triggered = triggered.copy()
    changes = np.zeros(len(now))
    moved = np.zeros(count, np.bool_)
    for i in range(count):
        gain = gains[i]
        at_offer = triggered[i]
        for j in others[starts[i] : starts[i + 1]]:
            at_offer += _effect(now[j], offer[i], sources[j], shape)
            at_offer -= _effect(now[j], now[i], sources[j], shape)
            if j < count:
                change = _effect(offer[i], now[j], sources[i], shape)
                change -= _effect(now[i], now[j], sources[i], shape)
                changes[j] = max(change, -triggered[j])
                gain += np.log1p(changes[j] / (background[j] + triggered[j] + 1e-300))
        at_offer = max(at_offer, 0.0)
        gain += np.log((backgrounds[1][i] + at_offer) / (background[i] + triggered[i] + 1e-300))
        if gain > 0:
            moved[i] = True
            now[i] = offer[i]
            background[i] = backgrounds[1][i]
            triggered[i] = at_offer
            for j in others[starts[i] : starts[i + 1]]:
                if j < count:
                    triggered[j] += changes[j]
    return moved
