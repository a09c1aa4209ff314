"""The kernels that a test for a history tries."""

import itertools
from dataclasses import replace

import numpy as np

from lgcp_spde._util.arrays import Integers
from lgcp_spde.core.process import Process
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.history.decays import Exponential
from lgcp_spde.history.hawkes import Hawkes
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.links import history_of, history_on
from lgcp_spde.history.names import BETA, ETA, WIDTH
from lgcp_spde.history.spreads import Gaussian, OwnSequence
from lgcp_spde.history.start import ladder

_MOST_RECOVERIES = 3  # the first, middle and last of a grid: neighbours test much the same


def candidate_kernels(
    process: Process, catalogue: Catalogue, searched: bool = False
) -> list[Kernel]:
    """Shapes from the finest that the events can show to the window's scale, within any priors.

    If the delay was `searched` for, no delay is tried too, whatever was found.
    """
    window = process.window
    own = history_of(process) or history_on(Hawkes(recovery=0.0), window)
    if own.decay is not Exponential or own.spread not in (Gaussian, OwnSequence):
        # Its scales are those of a core, and say little of where the excess lies.
        own = history_on(Hawkes(recovery=own.grid), window)
    widths = [1.0]
    fastest = (len(catalogue) / window.area + 10) * 30 / window.duration
    if window.spatial:
        narrowest = min(float(np.median(catalogue.spacings)) / 3, window.size / 100)
        narrowest = max(narrowest, catalogue.reading.cell / 2)
        widths = ladder(own.named[WIDTH], narrowest, max(window.size / 16, narrowest), 2.5)
        fastest = (len(catalogue) + 100) / window.duration
    betas = ladder(own.named[BETA], 4 / window.duration, fastest, 5)
    eta = own.named[ETA].centre if window.spatial else 0.0
    picks = np.linspace(0, len(own.grid) - 1, _MOST_RECOVERIES).round().astype(int)
    recoveries = np.unique(np.take(own.grid, picks)).tolist()
    if searched:
        recoveries = sorted({0.0, own.grid[len(own.grid) // 2]})
    return [
        Kernel(0.0, Exponential(beta), own.spread(width, eta), recovery, own.frames)
        for recovery, width, beta in itertools.product(recoveries, widths, betas)
    ]


def lasting_twins(kernels: list[Kernel], duration: float) -> tuple[list[Kernel], Integers]:
    """A kernel of each width that hardly decays, and which of them goes with each of `kernels`."""
    widths = [each.spread.sigma for each in kernels]
    _, firsts, twins = np.unique(widths, return_index=True, return_inverse=True)
    decay = Exponential(0.1 / duration)
    return [replace(kernels[k], decay=decay, recovery=0.0) for k in firsts], twins
