"""The kernels that a test for a history tries."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.core.fields.component import Subgrid
from lgcp_spde.core.points import Integrand
from lgcp_spde.core.process import Process
from lgcp_spde.data.catalogue import Catalogue, Past
from lgcp_spde.history.decays import Exponential
from lgcp_spde.history.hawkes import Hawkes
from lgcp_spde.history.integrals.weights import lattice_for, weights_under
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.links import history_of
from lgcp_spde.history.names import BETA, ETA, WIDTH
from lgcp_spde.history.search.start import geometric_grid
from lgcp_spde.history.spreads import Gaussian, OwnSequence
from lgcp_spde.history.sums.total import kernel_sums
from lgcp_spde.history.types import history_on

_MOST_RECOVERIES = 3  # the first, middle and last of a grid: neighbours test much the same


@dataclass(frozen=True)
class Candidate:
    """K = exp(-rate (lag - delay)) times a Gaussian in distance, which is 1 where it begins."""

    kernel: Kernel

    @property
    def width(self) -> float:
        return float(self.kernel.spread.sigma)

    @property
    def rate(self) -> float:
        return float(self.kernel.decay.rate)

    @property
    def delay(self) -> float:
        return self.kernel.recovery

    @property
    def half_life(self) -> float:
        return float(np.log(2) / self.rate)

    @property
    def spatial(self) -> bool:
        return self.kernel.spatial

    def sums(self, past: Past, places: Floats, times: Floats) -> Floats:
        """Σ K over the `past` events, at each point."""
        return kernel_sums(self.kernel, past, places, times)[:, 0]

    def integrals(self, past: Past, integrand: Integrand, fineness: int) -> Floats:
        """∫ Σ K about each (place, time) of the `integrand`."""
        lattice = lattice_for(integrand.rule, self.kernel, past, fineness)
        return integrand.collect(weights_under(integrand.rule, self.kernel, past, lattice)[1])

    def subgrid_share(self, subgrid: Subgrid) -> float:
        """That of the pairs under it, which the field below its mesh accounts for."""
        return float(subgrid.share(self.rate, self.width, self.kernel.spread.eta))


def candidates_for(process: Process, catalogue: Catalogue, searched: bool) -> list[Candidate]:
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
        widths = geometric_grid(own.named[WIDTH], narrowest, max(window.size / 16, narrowest), 2.5)
        fastest = (len(catalogue) + 100) / window.duration
    betas = geometric_grid(own.named[BETA], 4 / window.duration, fastest, 5)
    eta = own.named[ETA].centre if window.spatial else 0.0
    picks = np.linspace(0, len(own.grid) - 1, _MOST_RECOVERIES).round().astype(int)
    recoveries = np.unique(np.take(own.grid, picks)).tolist()
    if searched:
        recoveries = sorted({0.0, own.grid[len(own.grid) // 2]})
    return [
        Candidate(Kernel(0.0, Exponential(beta), own.spread(width, eta), recovery, own.frames))
        for recovery, width, beta in itertools.product(recoveries, widths, betas)
    ]


def lasting_twins(kernels: list[Candidate], duration: float) -> tuple[list[Candidate], Integers]:
    """A kernel of each width that hardly decays, and which of them goes with each of `kernels`."""
    widths = [each.width for each in kernels]
    _, firsts, twins = np.unique(widths, return_index=True, return_inverse=True)
    decay = Exponential(0.1 / duration)
    return [Candidate(replace(kernels[k].kernel, decay=decay, recovery=0.0)) for k in firsts], twins
