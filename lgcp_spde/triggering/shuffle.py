"""The shuffle control: the test's clearest kernel again, with the times permuted among the places.

That keeps where events are and when they are, and breaks every link between the two. The mean and
the field are fitted anew. An excess or a deficit that is still there is no effect of one event on
another. It is lasting structure that the field misses, or a change in the whole window's rate.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from lgcp_spde._util.errors import InputError
from lgcp_spde.evidence.table import LEVEL
from lgcp_spde.inference.problem import Problem
from lgcp_spde.triggering.kernel_scan import Scan, scan_kernels

#: Of the real excess or deficit. With less, most of the effect is in the order of the events.
_REPEATED = 0.5


class Control(NamedTuple):
    """The weighted pairs under a kernel over those expected, less 1: for the `real` events, and
    for the `shuffled` ones, with the normal `score` of that."""

    real: float = np.nan
    shuffled: float = np.nan
    score: float = np.nan

    @property
    def repeats(self) -> bool:
        clear = np.sign(self.real) * self.score > -ndtri(LEVEL / 2)
        return bool(clear and self.shuffled / self.real > _REPEATED)

    def in_words(self) -> str:
        real, shuffled = (
            f"{abs(each):,.0%} {'more' if each > 0 else 'less'}"
            for each in (self.real, self.shuffled)
        )
        return (
            f"Such pairs are {real} common than expected, and {shuffled} with the times shuffled "
            "among the places."
        )


def shuffle_control(
    problem: Problem,
    scan: Scan,
    kernel: int,
    held: Mapping[str, float] | None,
    rng: np.random.Generator,
) -> Control:
    """For that `kernel` of the `scan`, which was made with those parameters `held`. There is none
    in time only, or if an offset would put a shuffled event where none can be seen."""
    part, catalogue, *_ = problem.parts[0]
    real = float(scan.excesses[kernel])
    if not part.window.spatial:
        return Control(real)
    # Each size stays with its time, as the test's kernels do not read them.
    shuffled = replace(catalogue.as_exact(), places=rng.permutation(catalogue.places))
    try:
        again = scan_kernels(problem.at(shuffled), rng, held=held, only=scan.kernels[kernel])
    except InputError:
        return Control(real)
    return Control(real, float(again.excesses[0]), float(again.naive[0]))
