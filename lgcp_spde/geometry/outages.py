"""Long silences that begin and end abruptly, which are far more likely to be outages than quiet.

The test is that of `voids`, on a line. The events on either side of a silence must be nearly a
Poisson process, which keeps its rate right up to the silence.
"""

import numpy as np

from lgcp_spde._util.arrays import Floats

_LONG = 0.005  # of the period. A shorter silence hardly moves a rate
_BESIDE = 60  # events on either side, which show the rate there
_FEWEST = 20
_LEAST_MISSING = 25.0  # events. Chance leaves about the log of their number
_EVEN = 0.62  # 2 E[w]² / E[w²] of the waits w, which is 1 for a Poisson process
_NEAREST = 0.2  # of a side's length, where a rate that tapers is lowest
_THINNED = 0.35  # the rate there over that beyond, at the edge of a Gaussian burst
_TAPERED = -4.0  # the log likelihood ratio at which one end plainly tapers
_PER_BIN = 4  # events that are kept of a bin. More would show its own ends as sharp


def find_outages(starts: Floats, ends: Floats) -> list[tuple[float, float]]:
    """Every event happened between its start and its end, which are equal if it is exact.

    A silence between exact times is shortened by the mean wait at each end, as a period is
    lengthened.
    """
    rng = np.random.default_rng(0)
    bins, counts = np.unique(starts + 1j * ends, return_counts=True)
    counts = np.where(bins.imag > bins.real, counts, 1)
    share = min(1.0, _PER_BIN * len(bins) / counts.sum())
    kept = np.repeat(bins, rng.binomial(counts, share))
    times = np.sort(kept.real + (kept.imag - kept.real) * rng.random(len(kept)))
    lasts = np.maximum.accumulate(bins.imag)[:-1]
    nexts = bins.real[1:]
    long = np.flatnonzero(nexts - lasts > _LONG * (ends.max() - starts.min()))
    splits = np.searchsorted(times, (lasts[long] + nexts[long]) / 2)
    # Only a silence that is long beside its neighbours ends the run of events on its side.
    abrupt = [_may_be_outage(times, split) for split in splits]
    long, runs = long[abrupt], np.split(times, splits[abrupt])
    outages = []
    evidence = []
    for k, before, after in zip(long, runs[:-1], runs[1:], strict=True):
        waits = np.diff(before[-_BESIDE:])[::-1], np.diff(after[:_BESIDE])
        if min(map(len, waits)) < _FEWEST:
            continue
        even = np.mean([2 * side.mean() ** 2 / np.mean(side**2) for side in waits]) > _EVEN
        wait = max(side @ side / side.sum() / 2 for side in waits)
        if even and nexts[k] - lasts[k] > _LEAST_MISSING * wait:
            margins = np.array([side.mean() * share for side in waits])
            margins *= bins[k].imag == bins[k].real
            outages.append((float(lasts[k] + margins[0]), float(nexts[k] - margins[1])))
            evidence.append([_sharpness(side) for side in waits])
    if not outages or len(outages) < len(long) / 2:
        return []
    # Closed seasons speak for each other. Both ends must be sharp: a cascade starts abruptly too.
    pooled = np.sum(evidence, axis=0)
    if pooled.sum() < 0 or pooled.min() < _TAPERED:
        return []
    return outages


def _may_be_outage(times: Floats, split: int) -> bool:
    if not 0 < split < len(times):
        return False
    waits = np.diff(times[max(split - _FEWEST, 0) : split + _FEWEST])
    return bool(times[split] - times[split - 1] > _LEAST_MISSING / 2 * np.median(waits) / np.log(2))


def _sharpness(waits: Floats) -> float:
    """The log likelihood ratio of a constant rate, against one that is lower near the silence."""
    depths = np.cumsum(waits)
    near = np.sum(depths[:-1] < _NEAREST * depths[-1])
    return float(-near * np.log(_THINNED) + (len(waits) - 1) * np.log1p(_NEAREST * (_THINNED - 1)))
