"""Every combination of terms either has a likelihood, or is refused when the model is built."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from extensions import Measurements
from kinds import LINE, MESH, PLANE, WINDOW

import lgcp_spde as ls
from lgcp_spde.history.spreads import Gaussian

WINDOWS = [WINDOW, PLANE, LINE, ls.Window(None, (0, 30), sequences=30, first_event=True)]
FIELDS = [None, ls.Matern(MESH), ls.AR1(3), [ls.Matern(MESH, 2), ls.AR1(3)]]
HISTORIES = [
    None,
    ls.Hawkes(recovery=0.0),
    ls.Hawkes(link="additive", spread="power", recovery=0.0),
]
EXTRAS = [{}, {"marks": ls.Marks("m", "exponential")}, {"counts": ls.Counts(pixel=1.0)}]


@pytest.mark.parametrize(("window", "working"), list(zip(WINDOWS, [28, 6, 8, 4], strict=True)))
@pytest.mark.reference
def test_a_model_that_can_be_built_can_be_simulated_and_evaluated(window, working):
    built = 0
    for field, history, extras in itertools.product(FIELDS, HISTORIES, EXTRAS):
        try:
            model = ls.Model(window, field=field, history=history, **extras)
        except ls.InputError:
            continue
        spec = model._part
        values = {name: each.centre for name, each in spec.parameters.items()}
        values |= dict.fromkeys(["Intercept", *spec.marks.names], -2.5 if window.time else 0.0)
        values |= {"history.alpha": 0.001} if history else {}
        assert np.isfinite(model.log_likelihood(model.simulate(values, 0), values))
        built += 1
    assert built == working


def test_other_observations_take_no_history():
    with pytest.raises(ls.InputError, match="need single events"):
        ls.Model(WINDOW, history=ls.Hawkes(recovery=0.0))._observed_as(Measurements(5))


def test_the_additive_link_refuses_a_spread_that_it_cannot_integrate():
    @dataclass(frozen=True)
    class Unknown(Gaussian):
        power = None

    with pytest.raises(ls.InputError, match="cannot integrate this spread"):
        ls.Model(WINDOW, history=ls.Hawkes(link="additive", spread=Unknown, recovery=0.0))
