"""The events that any positive history adds, proposed from each parent's own kernel.

Under the additive link every proposal in the window is an event. Under the log link, a generation
fills the layer by which its parents raised the intensity, and proposals are thinned to that.
"""

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import ExplosionError
from lgcp_spde.data.catalogue import past_of
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.total import kernel_sums
from lgcp_spde.simulation.background import BATCH, Background, in_order, most_proposals


def add_offspring(
    first: Floats, past: Floats, kernel: Kernel, background: Background, budget: int
) -> Floats:
    """The `first` generation and all its descendants, as rows of events in time order.

    The events of the `past` have offspring too, but are not returned.
    """
    parents = events = in_order(np.concatenate([past, first]))
    generations = [first]
    while len(parents):
        count = len(events) - len(past)
        if (
            born := generation(events, parents, kernel, background, budget - count, budget)
        ) is None:
            bound = "" if kernel.additive else ", or give the history a low saturation"
            raise ExplosionError(
                f"Excitation ran away: after {count:,} events, the next generation cannot fit the "
                f"budget of {budget:,}. Lower history.alpha or the Intercept{bound}."
            )
        parents = background.marked(in_order(born))
        events = in_order(np.concatenate([events, parents]))
        generations.append(parents)
    return in_order(np.concatenate(generations))


def _sums(kernel: Kernel, rows: Floats, places: Floats, times: Floats) -> Floats:
    return kernel.jump * kernel_sums(kernel, past_of(rows), places, times)[:, 0]


def _log_slope(kernel: Kernel, top: Floats) -> Floats:
    """A bound on the log of d exp(D) / dS, for sums S of kernels up to `top`."""
    if not (bound := kernel.saturation):
        return top
    height = np.minimum(np.tanh(top / bound), (np.hypot(1, bound) - 1) / bound)
    return bound * height + np.log1p(-(height**2))


def _tops(kernel: Kernel, events: Floats, parents: Floats, duration: float) -> Floats:
    """For each parent, the largest sum of kernels that its offspring should meet.

    The sum peaks as an event begins to act. In space the peak may lie between events, so there is
    a margin, and every proposal is checked against it.
    """
    begun = np.nextafter(events[:, 2] + kernel.recovery + 1e-13 * duration, np.inf)
    peaks = _sums(kernel, events, events[:, :2], begun)
    if kernel.spatial:
        return np.full(len(parents), 1.15 * peaks.max() + 0.2)
    tops = np.zeros(int(events[:, 0].max()) + 1)
    np.maximum.at(tops, events[:, 0].astype(int), peaks)
    return tops[parents[:, 0].astype(int)] + 0.01


def generation(
    events: Floats, parents: Floats, kernel: Kernel, background: Background, room: int, budget: int
) -> Floats | None:
    """Rows of (x, y, t), or None if there is no `room` for them."""
    rng = background.rng
    window = background.process.window
    young, old = kernel.ages(parents[:, 2], *window.period)
    masses = kernel.jump * kernel.spread.area * kernel.weights(past_of(parents))
    masses *= kernel.decay.integral(young, old)
    scales = kernel.scales(past_of(parents))
    tops = masses if kernel.additive else _tops(kernel, events, parents, window.duration)
    while True:
        ceilings = (background.log_ceiling + _log_slope(kernel, tops)) * (not kernel.additive)
        rates = masses * np.exp(np.minimum(ceilings, 300))
        kept = []
        exceeded = False
        if not rates.sum() < most_proposals(budget):
            return None
        batches = int(rates.sum() // BATCH) + 1
        for _ in range(batches):
            parent = np.repeat(np.arange(len(rates)), rng.poisson(rates / batches))
            moves, ages = kernel.place(rng.random((len(parent), 3)), young[parent], old[parent])
            moves *= scales[parent, None]
            born = parents[parent, :3] + np.column_stack([moves, kernel.recovery + ages])
            some = background.holds(born)
            some = some[window.follows(born[some, :2], born[some, 2])]
            born = born[some]
            parent = parent[some]
            if not kernel.additive:
                least = ceilings[parent] - rng.standard_exponential(len(born))
                least -= background.log_intensity(born)
                hopeful = least < _log_slope(kernel, tops[parent])
                born = born[hopeful]
                parent = parent[hopeful]
                least = least[hopeful]
                total, own = (_sums(kernel, r, born[:, :2], born[:, 2]) for r in (events, parents))
                exceeded |= bool(
                    (_log_slope(kernel, total) > _log_slope(kernel, tops[parent])).any()
                )
                own = np.maximum(own, 1e-7)
                height = kernel.response(total)
                layer = -np.expm1(kernel.response(total - own) - height) / own
                born = born[layer > np.exp(least - height)]
            kept.append(born)
            if (count := sum(map(len, kept))) > room or count * batches > len(kept) * 10 * (
                room + 1e3
            ):
                return None
        if not exceeded:
            return np.concatenate(kept)
        tops = 1.15 * tops + 0.5
