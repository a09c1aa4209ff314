"""Metropolis steps for uncertain times and places under the log link.

Moving an event changes the intensity at it, its effect on later events, and the integral of that
effect. The last is taken as for a lone event, so events interact only in pairs.
"""

from dataclasses import replace

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.offers import Offers, Redrawn
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.history.integrals.in_time import series
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.total import kernel_sums

_SWEEPS = 5
_GROUPS = 8  # of events that move at once, and so do not see each other's moves


def pairwise_draw(offers: Offers, kernel: Kernel, rng: np.random.Generator) -> Redrawn:
    catalogue = offers.catalogue
    places = catalogue.places.copy()
    times = catalogue.times.copy()
    current = _own_terms(offers, kernel, places, times)
    for _ in range(_SWEEPS):
        new_places, new_times = offers.of_places(places, rng), offers.of_times(times, rng)
        offered = _own_terms(offers, kernel, new_places, new_times)
        for rows in np.array_split(rng.permutation(len(times)), _GROUPS):
            move = (places[rows], times[rows]), (new_places[rows], new_times[rows])
            change, height = _pair_terms(kernel, catalogue.at(times, places), *move)
            of_rate, of_offspring = offered[:, rows] - current[:, rows]
            gain = of_rate + change - np.exp(height) * of_offspring
            moved = rows[gain > -rng.standard_exponential(len(rows))]
            times[moved] = new_times[moved]
            places[moved] = new_places[moved]
            current[:, moved] = offered[:, moved]
    return times, places


def _own_terms(offers: Offers, kernel: Kernel, places: Floats, times: Floats) -> Floats:
    """The log rate without history, and the events that the kernel adds at that rate."""
    end = offers.window.period[1]
    mass = kernel.spread.area / kernel.decay.rate * kernel.jump * series(kernel.jump)[2]
    mass *= -np.expm1(-kernel.decay.rate * np.maximum(end - times - kernel.recovery, 0))
    ahead = np.minimum(times + kernel.recovery + 1 / kernel.decay.rate, end)
    rates = np.exp(offers.log_background(places, ahead)) * ~offers.window.in_gap(ahead)
    return np.array([offers.log_rate(places, times), mass * rates])


def _on_later(kernel: Kernel, catalogue: Catalogue, places: Floats, times: Floats) -> Floats:
    """The kernel of an event at each place and time, summed over the modelled events after it."""
    still = replace(kernel, frames=None)
    sources = catalogue.places[::-1]
    clocks = catalogue.times[::-1]
    if not (frames := kernel.frames):
        return kernel_sums(still, (sources, -clocks), places, -times)[:, 0]
    numbers = frames.number(clocks)
    total = np.zeros(len(times))
    for frame in np.unique(numbers):
        later = numbers == frame
        rows = times < clocks[numbers == frame].max()
        past = frames.then(sources[later], frame), -clocks[later]
        total[rows] += kernel_sums(still, past, frames.then(places[rows], frame), -times[rows])[
            :, 0
        ]
    return total


def _pair_terms(
    kernel: Kernel,
    catalogue: Catalogue,
    before: tuple[Floats, Floats],
    after: tuple[Floats, Floats],
) -> tuple[Floats, Floats]:
    """How each move, from a place and time to another, changes the sum of D over events, and D
    from the others around it."""
    at = np.vstack([before[0], after[0]])
    old, new = before[1], after[1]
    when = np.append(old, new)
    earlier = kernel_sums(kernel, catalogue.past, at, when)[:, 0].reshape(2, -1)
    later = _on_later(kernel, catalogue, at, when).reshape(2, -1)
    moves = after[0] - before[0]
    if kernel.frames and moves.any():
        numbers = kernel.frames.number(np.maximum(old, new))
        for frame in np.unique(numbers):
            start, end = (
                kernel.frames.then(k[0][numbers == frame], frame) for k in (before, after)
            )
            moves[numbers == frame] = end - start
    itself = kernel(moves, np.abs(new - old))
    change = kernel.jump * (earlier[1] + later[1] - earlier[0] - later[0]) - itself
    return change, (kernel.jump * earlier.sum(axis=0) - itself * (new > old)) / 2
