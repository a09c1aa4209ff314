"""The even steps to which numbers were rounded, whether all of them or only some."""

from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats, Integers

#: Of a step. It takes in a day of 23 or 25 hours, and the last digit of a printed fraction.
_SLACK = 0.06
#: Gaps at random are each that near a multiple with a chance of 0.12, so six are with 3 in 10⁶.
_FEWEST_GAPS = 6
_NEARLY_ALL = 0.98
_MOST_PARTS = 12  # into which the least gap may have to be cut, to give the step
_EXACT = 1e-4  # of a step, for values that lie among finer ones
_OVER_CHANCE = 5.0


class ValueGrid(NamedTuple):
    """The `step`, and which of the values are `rounded` to it."""

    step: float
    rounded: Booleans


def lattice_of(values: Floats) -> ValueGrid | None:
    """The coarsest on which the values heap up, or else one that holds them all.

    >>> lattice_of(np.array([1.0, 1, 2, 4, 5, 5, 7, 8, 9, 12])).step
    1.0
    """
    distinct, counts = np.unique(values, return_counts=True)
    step = _step_of(distinct)
    heaps = _heaps(values, distinct, counts, step)
    if heaps or step is None:
        return heaps
    return ValueGrid(step, np.ones(len(values), bool))


def _step_of(distinct: Floats) -> float | None:
    """The longest step of which nearly every gap is a multiple. A few gaps must be that step."""
    gaps = np.diff(distinct)
    # Sums that should be equal can differ in their last bits.
    gaps = gaps[gaps > 1e-12 * np.abs(distinct).max(initial=0)]
    if len(gaps) < _FEWEST_GAPS:
        even = len(gaps) > 0 and np.ptp(gaps) < _EXACT * gaps.min()
        return _tidy(gaps.mean()) if even else None
    least = np.median(gaps[gaps < 1.2 * gaps.min()])
    for parts in range(1, _MOST_PARTS + 1):
        multiples = gaps * parts / least
        whole = np.abs(multiples - multiples.round()) < _SLACK
        if whole.mean() >= _NEARLY_ALL:
            return _tidy(gaps[whole].sum() / multiples[whole].round().sum())
    return None


def _heaps(
    values: Floats, distinct: Floats, counts: Integers, finest: float | None
) -> ValueGrid | None:
    """Where only some values are rounded, those are the ones that repeat. Their step is the
    commonest gap between repeated values, and they must far outnumber what the `finest` step
    would put there by chance."""
    repeated = distinct[counts > 1]
    if len(repeated) <= _FEWEST_GAPS // 2:
        return None
    gaps = np.diff(repeated)
    digits = 4 - int(np.floor(np.log10(np.median(gaps))))
    sizes, frequencies = np.unique(gaps.round(digits), return_counts=True)
    if frequencies.max() < max(3, len(gaps) / 10) or not sizes[frequencies.argmax()]:
        return None
    step = float(np.median(gaps[gaps.round(digits) == sizes[frequencies.argmax()]]))
    # Where few values repeat, that gap may be several steps.
    origin = distinct[counts.argmax()]
    shares = [_are_multiples(repeated - origin, step / parts).mean() for parts in range(1, 5)]
    step /= 1 + np.argmax(np.array(shares) > 0.8 * max(shares))
    rounded = _are_multiples(values - origin, step)
    chance = finest / step if finest else 2 * _EXACT
    if rounded.mean() < min(_OVER_CHANCE * chance, (1 + chance) / 2) or chance > 0.75:
        return None
    return ValueGrid(_tidy(step), rounded)


def _are_multiples(values: Floats, step: float) -> Booleans:
    return np.asarray(np.abs(values / step - (values / step).round()) < _EXACT)


def _tidy(step: float) -> float:
    return float(f"{step:.9g}")
