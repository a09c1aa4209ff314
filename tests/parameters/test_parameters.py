"""The contract of a parameter's scale."""

import numpy as np
import pytest
from contracts import central_difference, instances_of
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import lgcp_spde as ls
from lgcp_spde.parameters.hyperparameters import (
    Between,
    Direction,
    Identity,
    Linear,
    Log,
    Parameter,
    Scale,
)

PARAMETERS = [
    Parameter("a.b", ls.PCSigma(2, 0.05)),
    Parameter("a.b", ls.LogNormal(1.2, 0.5), Log(floor=1.0)),
    Parameter("a.b", ls.Normal(1, 2), Identity()),
    Parameter("a.b", ls.Normal(0.5, 1), Linear(2.0)),
    Parameter("a.b", ls.Normal(0.3, 0.8), Between(-1, 1)),
    Parameter("a.b", ls.Normal(10, 40), Direction()),
]


def test_every_kind_is_tested():
    assert {type(each.scale) for each in PARAMETERS} == instances_of(Scale)


@pytest.mark.parametrize("scale", [each.scale for each in PARAMETERS])
@given(entry=st.floats(-3, 3))
def test_a_scale_is_inverted_within_its_support(scale, entry):
    value = scale.value(entry)
    slope = central_difference(lambda step: scale.value(entry + step))
    assert scale.support[0] < value < scale.support[1]
    assert scale.entry(value) == pytest.approx(entry, abs=1e-10)
    assert scale.log_jacobian(value) == pytest.approx(np.log(slope), abs=1e-7)


@pytest.mark.parametrize("parameter", PARAMETERS)
def test_the_prior_of_an_entry_has_unit_mass(parameter):
    def density(entry):
        return np.exp(parameter.log_prior(parameter.scale.value(entry)))

    assert quad(density, -14, 14, points=[-3, 0, 3])[0] == pytest.approx(1, abs=1e-4)
