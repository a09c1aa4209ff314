"""How much errors in time and place weaken a free kernel."""

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.cells import PlaceCells
from lgcp_spde.data.times import propose
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.free.basis import Basis


def surviving(
    basis: Basis, heights: Floats, catalogue: Catalogue, window: Window, rng: np.random.Generator
) -> float:
    """The overlap of D at the events, under two blind draws of them."""
    terms = []
    for _ in range(2):
        times, places = catalogue.times, catalogue.places
        if catalogue.stated is not None:
            times = propose(catalogue.stated, window.period, rng)
        if catalogue.cells is not None:
            places = PlaceCells(catalogue.cells, window).draw(rng)[0]
        terms.append(basis.sums((places, times), places, times) @ heights)
    covariance = np.cov(terms) + 1e-300
    return float(2 * covariance[0, 1] / np.trace(covariance))
