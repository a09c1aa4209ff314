"""A first fit with a history runs this in a second process, to compile its loops meanwhile."""

import numpy as np
import pandas as pd
import shapely

from lgcp_spde.geometry.cells import plain_cells
from lgcp_spde.geometry.quadrature import Quadrature
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.decays import Exponential
from lgcp_spde.history.integrals.weights import weights_under
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.spreads import Gaussian
from lgcp_spde.history.sums.total import kernel_sums
from lgcp_spde.pairs import pair_tests


def rehearse() -> None:
    """In the order in which a fit and its report need them."""
    window = Window(shapely.box(0, 0, 1, 1), (0, 1))
    rng = np.random.default_rng(0)
    places = rng.random((3000, 2))
    times = np.sort(rng.random(len(places)))
    narrow, wide = (Kernel(0.01, Exponential(1.0), Gaussian(k, 0.0), 0.0) for k in (0.01, 0.3))
    rule = Quadrature(plain_cells(window), np.array([0.0, 1.0]))
    weights_under(rule, narrow, (places[:5], times[:5]))
    print("ready", flush=True)
    kernel_sums(wide, (places, times), places, times)
    weights_under(rule, wide, (places[:50], times[:50]))
    pair_tests(pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "t": times}), window)


if __name__ == "__main__":
    rehearse()
