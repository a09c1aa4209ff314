"""Ages in Myr, and the interval that each is known to."""

import re
from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import choice
from lgcp_spde.data.times import grid_bins, grid_step, on_grid
from lgcp_spde.io.tabular.astro import scale_of

_MYR = {"yr": 1e-6, "Myr": 1.0, "Gyr": 1e3}
AGE_UNITS = (*_MYR, *(f"log-{name}" for name in _MYR))
_LOGARITHM = r"log|dex|(^|[ _])lg"
#: The youngest and oldest credible ages, in Myr.
CREDIBLE = 0.01, 20_000.0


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
    if step := grid_step(logs):
        grid += f", {step:.3g} dex apart"
    elif (step := grid_step(ages)) and not _coarsens(ages, step):
        low, high = grid_bins(ages)
        return np.maximum(low, ages / 10), high, f"{grid}, {step:.3g} Myr apart"
    low, high = grid_bins(logs)
    return np.minimum(10**low, ages), np.maximum(10**high, ages), grid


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
    bottom, top, words = age_bins(ages)
    if words:
        edges = np.unique([bottom, top])
        low = np.where(low > 0, edges[(np.searchsorted(edges, low, "right") - 1).clip(0)], low)
        high = np.where(high > 0, edges[np.searchsorted(edges[:-1], high)], high)
    limits = bottom.min(), top.max()
    return np.fmin(low, bottom).clip(*limits), np.fmax(high, top).clip(*limits), words
