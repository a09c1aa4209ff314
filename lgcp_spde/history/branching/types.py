"""Types of event that act on each other, simulated together."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import ExplosionError
from lgcp_spde.data.catalogue import past_of
from lgcp_spde.history.branching.offspring import generation
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.total import history_at
from lgcp_spde.simulation.background import Background, BoundExceeded, in_order

_MOST_LAYERS = 500
_MOST_SWEEPS = 1000
_MARGIN = 0.15  # in D, for peaks that lie between the events
#: Rows of x, y and t, for each type.
ByType = dict[str, Floats]


def simulate_types(
    backgrounds: Mapping[str, Background], kernels: Mapping[str, Kernel], past: ByType, budget: int
) -> ByType:
    """Each type that has a history has its kernel in `kernels`. The `past` acts too."""
    additive = any(kernel.additive for kernel in kernels.values())
    while True:
        try:
            return (_branch if additive else _embed)(backgrounds, kernels, past, budget)
        except BoundExceeded:
            continue


def _ran_away(budget: int) -> ExplosionError:
    return ExplosionError(
        f"Excitation between the types ran away, or passed the budget of {budget:,} events. Lower "
        "their strengths or their intercepts, or give the histories a saturation."
    )


def _branch(
    backgrounds: Mapping[str, Background], kernels: Mapping[str, Kernel], past: ByType, budget: int
) -> ByType:
    """Generation by generation, under the additive link."""
    events = {name: each.draw(budget, budget) for name, each in backgrounds.items()}
    parents = {name: np.vstack([past[name], rows]) for name, rows in events.items()}
    while any(map(len, parents.values())):
        born: dict[str, list[Floats]] = {name: [np.zeros((0, 3))] for name in events}
        room = budget - sum(map(len, events.values()))
        for name, kernel in kernels.items():
            background = backgrounds[name]
            for source, jump in zip(background.process.effect.sources, kernel.jumps, strict=True):
                own = replace(kernel, jump=jump, jumps=())
                rows = parents[source]
                if (found := generation(rows, rows, own, background, room, budget)) is None:
                    raise _ran_away(budget)
                born[name].append(found)
        parents = {name: np.vstack(rows) for name, rows in born.items()}
        events = {name: np.vstack([rows, parents[name]]) for name, rows in events.items()}
    return {name: in_order(rows) for name, rows in events.items()}


def _embed(
    backgrounds: Mapping[str, Background], kernels: Mapping[str, Kernel], past: ByType, budget: int
) -> ByType:
    """Under the log link. Each layer is a copy of the background, whose points have heights in one
    unit, and an event is a point under exp(D).

    A point's fate depends only on earlier ones, so repeating that test for all the points at once
    reaches the one consistent answer. Layers are added until they cover exp(D).
    """
    offers: ByType = {name: np.zeros((0, 4)) for name in backgrounds}
    layers = dict.fromkeys(backgrounds, 0)
    needed = dict.fromkeys(backgrounds, 1)
    events: ByType = {name: np.zeros((0, 3)) for name in backgrounds}

    def history(name: str, places: Floats, times: Floats) -> Floats:
        if name not in kernels:
            return np.zeros(len(times))
        rows = [np.vstack([past[k], events[k]]) for k in backgrounds[name].process.effect.sources]
        typed = np.vstack([np.c_[each, np.full(len(each), k)] for k, each in enumerate(rows)])
        return history_at(kernels[name], past_of(in_order(typed)), places, times)[0]

    while needed != layers:
        for name, background in backgrounds.items():
            for layer in range(layers[name], needed[name]):
                points = background.draw(20 * budget, budget)
                heights = np.log(layer + background.rng.random(len(points)))
                offers[name] = in_order(np.vstack([offers[name], np.c_[points, heights]]))
        layers = dict(needed)
        for _ in range(_MOST_SWEEPS):
            before = dict(events)
            for name, points in offers.items():
                events[name] = points[points[:, 3] < history(name, points[:, :2], points[:, 2]), :3]
            if all(np.array_equal(before[name], rows) for name, rows in events.items()):
                break
        else:
            raise _ran_away(budget)
        every = np.vstack([*events.values(), *past.values()])
        for name, kernel in kernels.items():
            if max(kernel.jumps) > 0:
                onsets = np.nextafter(every[:, 2] + kernel.recovery + 1e-12, np.inf)
                peak = history(name, every[:, :2], onsets).max(initial=0) + _MARGIN
                needed[name] = max(layers[name], int(np.ceil(np.exp(min(peak, 20)))))
        if max(needed.values()) > _MOST_LAYERS or len(every) > budget + sum(
            map(len, past.values())
        ):
            raise _ran_away(budget)
    return events
