import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from lgcp_spde.core.points import on_grid


def factors(places, nodes, times, knots):
    in_space = sparse.random(places, nodes, 3 / nodes, format="csr", random_state=0)
    in_time = sparse.random(times, knots, 0.5, format="csr", random_state=1)
    return in_space, in_time, np.random.default_rng(2).normal(size=nodes * knots)


@pytest.mark.parametrize("places", [3, 200])
@pytest.mark.parametrize("knots", [1, 5])
def test_values_on_a_grid_are_those_of_the_kronecker_product(places, knots):
    in_space, in_time, vector = factors(places, 40, 9, knots)
    expected = np.kron(in_space.toarray(), in_time.toarray()) @ vector
    assert on_grid(in_space, in_time, vector).ravel() == pytest.approx(expected)


def test_a_few_places_need_no_table_of_every_node_at_every_time():
    """The residuals ask this of each tile, and that table would make their cost quadratic."""
    arguments = factors(10, 5000, 1000, 4)
    tracemalloc.start()
    on_grid(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5000 * 1000 / 10
