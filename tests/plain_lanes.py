"""The fallback for the vector lanes gives the same likelihood. It compiles everything again, so
`make test-lowest` names this file, and `make test` does not collect it."""

import pytest
from test_libraries import python

LIKELIHOOD = """import lgcp_spde as ls, numpy as np
window = ls.Window([(0, 0), (4, 0), (4, 4), (0, 4)], (0, 10))
model = ls.Model(window, field=ls.Matern(ls.build_mesh(window, 2), 3), history=ls.Hawkes(eta=0))
values = {"Intercept": -1, "field.sigma": 0.5, "field.range": 3, "field.theta": 0.1}
values |= {"history.alpha": -0.5, "history.beta": 1, "history.sigma": 0.5}
events = np.random.default_rng(0).uniform(0, [4, 4, 10], (60, 3))
print(model.log_likelihood(events, values, solver="iterative", integration="nodes"))"""


def test_the_plain_lanes_give_the_same_likelihood(tmp_path):
    plain = python(LIKELIHOOD, LGCP_SPDE_LANES="plain", NUMBA_CACHE_DIR=str(tmp_path))
    assert float(plain.stdout) == pytest.approx(float(python(LIKELIHOOD).stdout), abs=1e-8)
