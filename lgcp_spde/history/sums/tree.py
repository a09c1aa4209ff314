"""A tree of boxes over some points, and for each box the events that it takes.

An event goes down the tree until its spread is smooth across a box, which then takes it by
interpolation. A leaf takes what is left, pair by pair. Each event meets a few boxes at each depth,
so the work grows as n log n.
"""

import hashlib
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.data.catalogue import Past
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.elementary import vectorised
from lgcp_spde.history.sums.exponentials import rates_for
from lgcp_spde.history.sums.neighbours import REACH

#: With fewer past events than this, every sum is exact.
MANY = 3000
_OPENING = 3.6  # a box's side, over the distance in which the spread changes
# What an event and a target cost in a box, and what a box costs to lay, each in pairs.
_PER_EVENT = 55
_PER_TARGET = 130
_PER_BOX = 15_000
_CHUNK = 256  # the most targets in one task of a leaf
_LEAVES = -1


class Level(NamedTuple):
    """Boxes with no target in common. A row of `spans` bounds one's `members` and its `sources`,
    each in time order. A row of `boxes` has its centre and half sides, whitened for the layout."""

    spans: Integers
    boxes: Floats
    members: Integers
    sources: Integers


class InteractionLists(NamedTuple):
    """`rates` are those of `rates_for`, for ages up to `longest`. `last` keeps the latest kernel
    and its sums, which a finer rule asks for again."""

    leaves: Level
    levels: list[Level]
    rates: Floats
    longest: float
    last: list[tuple[Kernel, Floats]]


@dataclass(frozen=True, eq=False)
class TreeLayout:
    """The kernel for which trees are laid. Under one layout, sums are smooth in the parameters.

    `fineness` shrinks the boxes. `marks` are the least and the greatest, less their centre.
    """

    portable: ClassVar[bool] = True
    kernel: Kernel
    fineness: int = 1
    marks: tuple[float, float] = (0.0, 0.0)
    _lists: dict[bytes, InteractionLists] = field(default_factory=dict, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return TreeLayout, (self.kernel, self.fineness, self.marks)

    @property
    def key(self) -> tuple[Any, ...]:
        return self.fineness, *(f"{value:.6g}" for value in self.kernel.working[1:])

    @property
    def at_budget(self) -> bool:
        return self.fineness >= 4

    def suits(self, kernel: Kernel) -> bool:
        own = self.kernel
        widening = (kernel.widening or 0.0) - (own.widening or 0.0)
        widths = np.outer(
            kernel.spread.core / own.spread.core, np.exp(np.multiply(widening, self.marks))
        )
        widest = 3.0 if own.spread.power else 1.4
        powers = (kernel.decay.power, own.decay.power), (kernel.spread.power, own.spread.power)
        return bool(
            ((widths > 0.7) & (widths < widest)).all()
            and 0.1 < kernel.decay.rate / own.decay.rate < 3
            and all((new or 0) <= 1.3 * (old or 0) for new, old in powers)
        )

    def lists(self, past: Past, places: Floats, times: Floats) -> InteractionLists:
        """It is laid once for each set of events and points."""
        summed = hashlib.sha1(usedforsecurity=False)
        for part in (*past, places, times):
            summed.update(np.ascontiguousarray(part).data)
        if (key := summed.digest()) not in self._lists:
            self._lists[key] = _lay(self, past, places, times)
        return self._lists[key]


def layout_for(
    kernel: Kernel, past: Past, fineness: int, old: TreeLayout | None
) -> TreeLayout | None:
    """`old`, unless the kernel has outgrown it. None if the sums are exact."""
    running = not (kernel.spatial or kernel.decay.power)
    if len(past[1]) < MANY or kernel.gaussian or running or not kernel.compiled:
        return None
    if old and old.suits(kernel):
        return old
    marks = kernel.centred(past)
    return TreeLayout(kernel, fineness, (marks.min(), marks.max()))


_Box = tuple[Integers, Integers, Any]


def _lay(layout: TreeLayout, past: Past, places: Floats, times: Floats) -> InteractionLists:
    kernel = layout.kernel
    exact = len(past[1]) < MANY
    if kernel.spatial:
        found = _descend(layout, past, places, times, exact)
        leaves = _level(found.pop(_LEAVES, []))
        levels = [_level(found[depth]) for depth in sorted(found)]
    else:
        leaves, *levels = _by_sequence(past, places, times, exact)
    longest = max(float(times.max() - past[1][0]), 1e-300)
    rates = rates_for(kernel.decay, longest, layout.fineness) if levels else np.zeros(0)
    return InteractionLists(_in_chunks(leaves), levels, rates, longest, [])


def _gain(events: Any, targets: Any) -> Any:
    """The pairs that interpolation spares, over those that it costs."""
    return events * (targets / 2) / (_PER_EVENT * events + _PER_TARGET * targets + _PER_BOX)


@vectorised
def _sort_out(
    events: Floats, sources: Integers, box: Floats, q: float, opening: float
) -> tuple[Integers, Integers]:
    """The `sources` whose spread is smooth across a box, and the others that can reach it.

    A row of `events` has u, v and 1 / scale². The fourth derivative of g, over g, is about the
    square of `bend`.
    """
    smooth = np.empty_like(sources)
    rough = np.empty_like(sources)
    side = 2 * max(box[2], box[3])
    far = near = 0
    for j in sources:
        square = max(abs(events[j, 0] - box[0]) - box[2], 0.0) ** 2
        square += max(abs(events[j, 1] - box[1]) - box[3], 0.0) ** 2
        square *= events[j, 2]
        share = 1 / (1 + square)
        bend = q * share * ((2 * q + 2) * (1 - share) + 24 * share) if q else 1.5 * square + 24
        reaches = q > 0 or square < (1.4 * REACH) ** 2
        is_smooth = side**2 * events[j, 2] * bend < opening**2
        smooth[far] = rough[near] = j
        far += reaches & is_smooth
        near += reaches & (not is_smooth)
    return smooth[:far].copy(), rough[:near].copy()


def _descend(
    layout: TreeLayout, past: Past, places: Floats, times: Floats, exact: bool
) -> dict[int, list[_Box]]:
    """The boxes at each depth, and the leaves. Each has its targets, its events and its place."""
    kernel = layout.kernel
    q = kernel.spread.power or 0.0
    everything = np.argsort(times, kind="stable"), np.arange(len(past[1]), dtype=np.int32)
    if exact and q:
        return {_LEAVES: [(*everything, np.zeros(4))]}
    opening = 0.0 if exact else _OPENING / layout.fineness**0.4
    events = np.column_stack([kernel.whiten(past[0] - past[0][0]), kernel.scales(past) ** -2])
    points = np.array(kernel.whiten(places - past[0][0]).T)
    earlier = np.searchsorted(past[1], times).astype(np.int32)
    found: dict[int, list[_Box]] = defaultdict(list)
    waiting: list[tuple[int, Any, Any]] = [(0, *everything)]
    while waiting:
        depth, members, sources = waiting.pop()
        sources = sources[: sources.searchsorted(earlier[members[-1]])]
        own = points.take(members, axis=1)
        low = own.min(axis=1)
        half = (own.max(axis=1) - low) / 2
        box = np.concatenate([low + half, half])
        smooth, rough = _sort_out(events, sources, box, q, opening)
        if _gain(len(smooth), len(members)) > 1:
            found[depth].append((members, smooth, box))
        elif len(smooth):
            rough = np.sort(np.concatenate([smooth, rough]), kind="stable")
        axis = int(half.argmax())
        below = own[axis] <= box[axis]
        worthwhile = _gain(len(rough), len(members)) > 2 and not (exact and half[axis] < REACH / 2)
        if worthwhile and not below.all():
            waiting += [(depth + 1, members[side], rough) for side in (below, ~below)]
        elif len(rough):
            found[_LEAVES].append((members, rough, box))
    return found


def _level(boxes: list[_Box]) -> Level:
    sizes = np.array([(len(members), len(sources)) for members, sources, _ in boxes], int)
    sizes = sizes.reshape(-1, 2)
    ends = sizes.cumsum(axis=0)
    spans = np.stack([ends - sizes, ends], axis=-1).reshape(-1, 4)
    members, sources = (
        np.concatenate([np.zeros(0, int), *(box[k] for box in boxes)], dtype=np.int32)
        for k in (0, 1)
    )
    return Level(spans, np.array([box[2] for box in boxes]).reshape(-1, 4), members, sources)


def _by_sequence(past: Past, places: Floats, times: Floats, exact: bool) -> list[Level]:
    """In time only each sequence is a box of no size: the leaves, and then any long ones."""
    members = np.lexsort((times, places[:, 0]))
    sources = np.argsort(past[0][:, 0], kind="stable")
    keys = np.unique(places[:, 0])
    sides = places[members, 0], past[0][sources, 0]
    spans = np.column_stack(
        [np.searchsorted(each, keys, end) for each in sides for end in ("left", "right")]
    )
    long = (_gain(spans[:, 3] - spans[:, 2], spans[:, 1] - spans[:, 0]) > 1) & (not exact)
    lists = members.astype(np.int32), sources.astype(np.int32)
    kinds = [~long, long] if long.any() else [~long]
    return [Level(spans[kind], np.zeros((kind.sum(), 4)), *lists) for kind in kinds]


def _in_chunks(leaves: Level) -> Level:
    """Large leaves are cut into tasks, and these shuffled, so that threads share them evenly."""
    counts = -(-(leaves.spans[:, 1] - leaves.spans[:, 0]) // _CHUNK)
    spans = np.repeat(leaves.spans, counts, axis=0)
    spans[:, 0] += _CHUNK * (np.arange(len(spans)) - np.repeat(counts.cumsum() - counts, counts))
    spans[:, 1] = np.minimum(spans[:, 1], spans[:, 0] + _CHUNK)
    return leaves._replace(spans=np.random.default_rng(0).permutation(spans))
