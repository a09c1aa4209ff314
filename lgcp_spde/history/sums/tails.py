"""Sums over past events for kernels with power-law tails or marks, or in time only.

A power law has no cut-off. Near pairs are summed exactly, and far ones through a tree.
"""

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.lanes import LANES
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.data.catalogue import Past
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.direct import TERMS, Exponents, leaf_sums, running_sums, survivors_among
from lgcp_spde.history.sums.exponentials import weights_for
from lgcp_spde.history.sums.interpolation import box_sums
from lgcp_spde.history.sums.tree import InteractionLists, TreeLayout


def _shape(kernel: Kernel) -> Exponents:
    decay = kernel.decay
    return Exponents(float(decay.rate), decay.power or 0.0, decay.taper, kernel.spread.power or 0.0)


def _columns(kernel: Kernel, past: Past) -> Floats:
    points = kernel.whiten(past[0] - past[0][:1]) * kernel.spatial
    marks = kernel.centred(past)
    shrinks = kernel.scales(past) ** -2
    log_weights = (kernel.gamma or 0.0) * marks + np.log(shrinks)
    return np.array([*points.T, past[1], marks, log_weights, shrinks])


def _wanted(kernel: Kernel) -> list[int]:
    """The entries of `TERMS` that the kernel has."""
    names = ["sum", "rate", "u", "v", *kernel.decay.shapes, *kernel.spread.shapes]
    names += [name for name in ("gamma", "widening") if getattr(kernel, name) is not None]
    return [TERMS.index(name) for name in names]


def tail_sums(
    kernel: Kernel, past: Past, places: Floats, times: Floats, layout: TreeLayout | None = None
) -> Floats:
    """The kernel's sum over `past` without its jump, and the derivatives in its shape."""
    columns = _columns(kernel, past)
    points = kernel.whiten(places - past[0][0]) * kernel.spatial
    targets = np.column_stack([points, times - kernel.recovery])
    out = np.zeros((len(times), len(TERMS)))
    if not (kernel.spatial or kernel.decay.power):
        order = np.argsort(past[0][:, 0], kind="stable")
        keys = past[0][order, 0].astype(np.int64)
        runs = np.column_stack([np.searchsorted(keys, places[:, 0], k) for k in ("left", "right")])
        running_sums(keys, runs, columns.take(order, axis=1), targets, _shape(kernel).rate, out)
        return out[:, _wanted(kernel)]
    layout = layout or TreeLayout(kernel)
    lists = layout.lists(past, places, times)
    for earlier, sums in lists.last:
        if earlier == kernel:
            return sums[:, _wanted(kernel)]
    spans, _, members, sources = lists.leaves
    pairs = (spans[:, 1] - spans[:, 0]) @ (spans[:, 3] - spans[:, 2])
    arguments = spans, members, sources, columns, targets, _shape(kernel), out
    in_parallel(leaf_sums, len(spans), *arguments, work=3 * float(pairs))
    if lists.levels:
        _add_boxes(kernel, layout, lists, columns, targets, out)
    lists.last[:] = [(kernel, out)]
    return out[:, _wanted(kernel)]


def _add_boxes(
    kernel: Kernel,
    layout: TreeLayout,
    lists: InteractionLists,
    columns: Floats,
    targets: Floats,
    out: Floats,
) -> None:
    shape = _shape(kernel)
    rates = lists.rates + (shape.taper if shape.p else shape.rate)
    weights = weights_for(kernel.decay, rates, lists.longest)
    weights = np.pad(weights, ((0, 4 - len(weights)), (0, 0)))
    rates = np.pad(rates, (0, -len(rates) % LANES), mode="edge")
    stretch = np.tile(layout.kernel.spread.widths / kernel.spread.widths, 2)
    terms = 4 + (kernel.gamma is not None) + (kernel.widening is not None)
    events = np.ascontiguousarray(columns.T)
    for spans, boxes, members, sources in lists.levels:
        arguments = spans, boxes * stretch, members, sources, events, targets
        in_parallel(
            box_sums,
            len(spans),
            *(*arguments, shape.q, terms, rates, weights, out),
            work=100 * len(sources),
        )


def tail_survivors(kernel: Kernel, events: Past, limits: Floats) -> Booleans:
    """Going in time order, the events whose sum over earlier survivors is under their limit."""
    groups = events[0][:, 0] * (not kernel.spatial)
    order = np.argsort(groups, kind="stable")
    columns = _columns(kernel, events).take(order, axis=1)
    kept = np.empty(len(limits), bool)
    recovery = float(kernel.recovery)
    kept[order] = survivors_among(columns, groups[order], limits[order], recovery, _shape(kernel))
    return kept
