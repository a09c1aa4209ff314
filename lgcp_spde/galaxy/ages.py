"""Ages in Myr, and the interval that each is known to."""

import re
from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats, Integers
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import choice
from lgcp_spde.data.times import grid_bins, grid_step, on_grid
from lgcp_spde.io.tabular.astro import scale_of

_MYR = {"yr": 1e-6, "Myr": 1.0, "Gyr": 1e3}
AGE_UNITS = (*_MYR, *(f"log-{name}" for name in _MYR))
_LOGARITHM = r"log|dex|(^|[ _])lg"
#: The youngest and oldest credible ages, in Myr.
CREDIBLE = 0.01, 20_000.0
_COMMONEST = 12  # values, enough that two of them are neighbours on the grid
_SLACK = 0.1  # of a step, for a grid whose values were rounded in print
_FEWEST_NODES = 4  # fewer can line up by chance
_MOST_OFF = 0.15  # of the ages. A grid of half the step would have 0.5 there
_RARE = 0.25  # of the ages at the neighbouring nodes. A grid of half the step would have 1


class AgeUnit(NamedTuple):
    """One of `AGE_UNITS`, in multiples of `scale`."""

    name: str
    scale: float = 1.0

    def __str__(self) -> str:
        return self.name if self.scale == 1 else f"{self.name}, in units of {self.scale:g}"

    @property
    def logarithmic(self) -> bool:
        return self.name.startswith("log")

    def to_myr(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            plain = 10.0**values if self.logarithmic else values
        return self.scale * plain * _MYR[self.name.removeprefix("log-")]


def marked_unit(marked: str, column: str) -> AgeUnit | None:
    """What a file's unit says, if it is one of time.

    >>> marked_unit("100 Myr", "age").to_myr(2.0), marked_unit("dex(yr)", "age").name
    (200.0, 'log-yr')
    """
    inner = re.fullmatch(r"\[(.*)\]|(?:dex|log|log10)\s*\((.*)\)", marked.strip())
    if not (myr := scale_of((inner[1] or inner[2] or "") if inner else marked, "Myr")):
        return None
    name = min(_MYR, key=lambda each: (myr < _MYR[each] * 0.999, abs(np.log(myr / _MYR[each]))))
    logarithmic = bool(inner or re.search(_LOGARITHM, column.lower()))
    return AgeUnit("log-" * logarithmic + name, float(f"{myr / _MYR[name]:.12g}"))


def age_unit(given: str | None, column: str, marked: str, values: Floats) -> AgeUnit:
    """The unit as given, as the file marks it, or as the only one that the values allow."""
    if given is not None:
        choice("age_unit", given, AGE_UNITS)
        return AgeUnit(given)
    if unit := marked_unit(marked, column):
        return unit
    text = f"{marked} {column}".lower()
    logarithmic = marked.startswith("[") or bool(re.search(_LOGARITHM, text))
    named = re.search(r"(myr|gyr|(?<![a-z])(?:yrs?|years?))(?![a-rt-z])", text)
    positive = values[values > 0]
    typical = float(np.median(positive)) if len(positive) else np.nan
    if named:
        scale = {"myr": "Myr", "gyr": "Gyr"}.get(named[1], "yr")
    elif 5 < typical < 10.5 if logarithmic else typical > 1e5:
        scale = "yr"
    else:
        raise InputError(
            f"The unit of the ages in {column!r}, typically {typical:.4g}, is not marked. "
            f"Give age_unit= (--age-unit on the command line): one of {', '.join(AGE_UNITS)}."
        )
    return AgeUnit("log-" * logarithmic + scale)


def age_bins(ages: Floats) -> tuple[Floats, Floats, str]:
    """The bin of each age, and words for the grid. Ages on no grid have bins of no width."""
    if not on_grid(ages):
        return ages, ages, ""
    grid = f"The ages lie on a grid of {len(np.unique(ages))} values"
    logs = np.log10(ages)
    step = grid_step(logs)
    if step and _skips_nodes(logs, step):
        values, owners = np.unique(logs, return_inverse=True)
        padded = np.pad(values, 1, "reflect", reflect_type="odd")
        edges = 10 ** ((padded[1:] + padded[:-1]) / 2)
        return edges[owners], edges[owners + 1], grid
    if step:
        grid += f", {step:.3g} dex apart"
    elif (step := grid_step(ages)) and not _coarsens(ages, step):
        low, high = grid_bins(ages)
        return np.maximum(low, ages / 10), high, f"{grid}, {step:.3g} Myr apart"
    low, high = grid_bins(logs)
    return np.minimum(10**low, ages), np.maximum(10**high, ages), grid


def off_grid(ages: Floats) -> Booleans:
    """The few ages that lie between the values of the even grid on which the others lie.

    Averaging two fits gives such ages. They do not show that the grid is any finer.
    """
    values, owners, counts = np.unique(ages, return_inverse=True, return_counts=True)
    strays = np.zeros(len(values), bool)
    for scale in np.log10(values), values:
        for step in _likely_steps(scale, counts):
            strays = max(strays, _strays(scale, counts, step), key=np.sum)
    return strays[owners]


def _likely_steps(values: Floats, counts: Integers) -> set[float]:
    """The gaps between the commonest values, each made precise by its multiples among them."""
    gaps = np.diff(np.sort(values[np.argsort(-counts, kind="stable")[:_COMMONEST]]))
    steps = set()
    for gap in gaps:
        multiples = (gaps / gap).round()
        whole = (np.abs(gaps / gap - multiples) < _SLACK) & (multiples > 0)
        steps.add(float(gaps[whole].sum() / multiples[whole].sum()))
    return steps


def _strays(values: Floats, counts: Integers, step: float) -> Booleans:
    """The values off the grid of that step, if they are rare beside their neighbours on it.

    On a grid that is truly finer, the ages between two nodes are about as many as at the poorer of
    the two. That holds even if most ages pile up at a few nodes.
    """
    places = (values - values[counts.argmax()]) / step
    nodes = places.round()
    near = np.flatnonzero(np.abs(places - nodes) < _SLACK)
    near = near[np.argsort(-counts[near], kind="stable")]
    on = np.zeros(len(values), bool)
    on[near[np.unique(nodes[near], return_index=True)[1]]] = True  # the commonest at each node
    if on.sum() < _FEWEST_NODES or counts[~on].sum() > _MOST_OFF * counts.sum():
        return np.zeros(len(values), bool)
    gap = on.cumsum()
    between = np.bincount(gap[~on], counts[~on], on.sum() + 1)
    beside = np.pad(counts[on], 1, "edge")
    if between.sum() > _RARE * np.minimum(beside[:-1], beside[1:]).sum():
        return np.zeros(len(values), bool)
    # Where nodes are empty too, the grid itself may have changed, and only a lone age is a stray.
    adjacent = np.pad(np.diff(nodes[on]) == 1, 1)
    rare = between <= np.maximum(2, adjacent * _RARE * (beside[:-1] + beside[1:]) / 2)
    return ~on & rare[gap]


def _skips_nodes(logs: Floats, step: float) -> bool:
    """Whether the step is only the common divisor of a grid's several steps, as 0.01 is of 0.02 and
    0.05. Many ages then share values that have an empty node on each side."""
    values, counts = np.unique(logs, return_counts=True)
    apart = np.pad(np.diff(values) > 1.5 * step, 1, constant_values=True)
    alone = apart[:-1] & apart[1:] & (counts > 2)
    return bool(alone.sum() >= _FEWEST_NODES and counts[alone].sum() > _RARE * counts.sum())


def _coarsens(ages: Floats, step: float) -> bool:
    """Whether the grid's step grows, as from 1 Myr to 10 and then 100. On an even grid, the ages
    that stand alone are seldom shared, and are no rounder than the others."""
    values, counts = np.unique(np.round(ages / step).astype(np.int64), return_counts=True)
    gaps = np.diff(values)
    alone = np.minimum(np.append(0, gaps), np.append(gaps, gaps[-1])) >= 2
    shared = alone.sum() >= 2 and (counts[alone] > 2).mean() > 0.5
    return bool(shared or (alone.sum() >= 3 and np.gcd.reduce(values[alone]) >= 5))


def age_intervals(ages: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats, str]:
    """Widen bounds, which may be NaN, to whole bins, and cut them to the ages in the catalogue.

    The cut matters because a cluster that seemed older or younger than all these is not listed.
    """
    strays = off_grid(ages)
    strays &= on_grid(ages[~strays])
    bottom, top = ages.copy(), ages.copy()
    bottom[~strays], top[~strays], words = age_bins(ages[~strays])
    if words:
        edges = np.unique([bottom[~strays], top[~strays]])
        low = np.where(low > 0, edges[(np.searchsorted(edges, low, "right") - 1).clip(0)], low)
        high = np.where(high > 0, edges[np.searchsorted(edges[:-1], high)], high)
    if strays.any():  # each gets a bin about it, as wide in the log as that of the nearest node
        nodes, first = np.unique(ages[~strays], return_index=True)
        nearest = np.abs(np.log(ages[strays, None] / nodes)).argmin(axis=1)
        reach = np.sqrt(top / bottom)[~strays][first[nearest]]
        bottom[strays], top[strays] = ages[strays] / reach, ages[strays] * reach
        words += f", but for {strays.sum():,}"
    limits = bottom.min(), top.max()
    return np.fmin(low, bottom).clip(*limits), np.fmax(high, top).clip(*limits), words
