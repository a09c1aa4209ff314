"""How much errors in time and place weaken a kernel."""

import numpy as np

from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.cells import PlaceCells
from lgcp_spde.data.times import propose
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.total import history_at

_SAMPLE = 20_000  # pairs of errors, which give the share to under 1%


def surviving(
    catalogue: Catalogue, window: Window, kernel: Kernel, rng: np.random.Generator
) -> float:
    """The share of a weak kernel's strength that a fit to a blind draw would find.

    It is the kernel's overlap with itself. When a lag is off by e, that is exp(-β|e|), and more if
    that swaps the pair. When a displacement is off by d, it is exp(-d² / 4σ²). Events count by
    their kernel sums, since errors differ between them.
    """
    sums = history_at(kernel, catalogue.past, catalogue.places, catalogue.times)[1][:, 0]
    copies = _SAMPLE // len(sums) + 1
    overlaps = np.ones(copies * len(sums))
    if catalogue.stated is not None:
        stated = np.tile(catalogue.stated, (copies, 1))
        anywhere = (-np.inf, np.inf)
        errors = propose(stated, anywhere, rng) - propose(stated, anywhere, rng)
        errors = kernel.decay.steepness * np.abs(errors - np.roll(errors, 1))
        swaps = np.maximum(errors - 2 * kernel.decay.rate * kernel.recovery, 0)
        overlaps *= np.exp(-errors) + swaps * np.exp(-swaps)
    if catalogue.cells is not None:
        cells = PlaceCells(catalogue.cells, window)
        moves = cells.draw(rng)[0] - cells.draw(rng)[0]
        squares = ((moves - np.roll(moves, 1, axis=0)) ** 2).sum(axis=1)
        overlaps *= np.tile(np.exp(-squares / (4 * kernel.spread.core.prod())), copies)
    return float(np.average(overlaps, weights=np.tile(np.abs(sums) + 1e-9, copies)))
