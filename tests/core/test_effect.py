"""The contract of an effect."""

from dataclasses import replace

import numpy as np
import pytest
import twins
from contracts import instances_of, through_a_file
from extensions import TwoScales
from kinds import EVENTS, MESH, WINDOW

import lgcp_spde as ls
from lgcp_spde.core.effect import Effect
from lgcp_spde.history import restored_history
from lgcp_spde.history.free.basis import Basis
from lgcp_spde.history.free.effect import FreeHistory
from lgcp_spde.history.free.prior import Modes
from lgcp_spde.history.free.response import ADDING, MULTIPLYING
from lgcp_spde.history.types import TypedAdditive, TypedLogLinear
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood

HISTORIES = {
    "none": None,
    "log": ls.Hawkes(recovery=0.5),
    "rotating": ls.Hawkes(rotation=ls.Rotation(1.0, 0.1, now=30), recovery=0.0),
    "saturating": ls.Hawkes(saturation=ls.LogNormal(1, 1), alpha=ls.Normal(0, 1), recovery=0.0),
    "etas": ls.Hawkes(link="additive", decay="power", spread="power", mark="m", recovery=0.0),
    "new log": ls.Hawkes(decay=TwoScales, mark="m", recovery=0.0),
    "new additive": ls.Hawkes(link="additive", decay=TwoScales, spread="power", recovery=0.0),
}
VALUES = twins.FIELD | twins.HISTORY | twins.named(p=1.3, q=1.8, gamma=0.5, saturation=2, slow=0.2)
FEW = EVENTS[:70]


def model_with(name):
    return ls.Model(WINDOW, "1 + y", field=ls.Matern(MESH, 3), history=HISTORIES[name])


def values_for(spec):
    values = {k: v for k, v in VALUES.items() if k in (*spec.parameters, spec.effect.grid_name)}
    return values | {name: each.centre for name, each in spec.parameters.items() if not each.prior}


def test_every_kind_is_tested():
    """Types need a joint model, so tests/history/test_types.py holds them to this contract."""
    kinds = {type(model_with(name)._part.effect) for name in HISTORIES}
    assert kinds | {TypedAdditive, TypedLogLinear, FreeHistory} == instances_of(Effect)


@pytest.mark.parametrize("bayesian", [True, False])
@pytest.mark.parametrize("name", HISTORIES)
def test_the_objectives_gradient_matches_differences(name, bayesian):
    model = model_with(name)
    twins.assert_gradient(model, FEW, values_for(model._part), bayesian)


@pytest.mark.parametrize("response", [ADDING, MULTIPLYING])
def test_so_does_that_of_a_free_kernel(response):
    basis = Basis(np.array([0, 0.3, 1.0]), np.array([0, 1.0, 4.0]), response)
    modes = Modes(np.tri(4), np.arange(1.0, 5), np.array([-3.0, 9, -4, 2]), 1.0)
    spec = replace(model_with("none")._part, effect=FreeHistory(WINDOW).laid(basis, modes, 1.0))
    problem = twins.problem(spec, FEW)
    coordinates = Coordinates(problem, twins.FIELD | {"history.sd": 0.8}, True)
    objective = Objective(MarginalLikelihood(problem, problem.integrands, True), coordinates)
    z = coordinates.initial(np.zeros(0)) + 0.03
    steps = 1e-5 * np.eye(len(z))
    slopes = [(objective(z + h).value - objective(z - h).value) / 2e-5 for h in steps]
    np.testing.assert_allclose(objective(z).gradient, slopes, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("name", [name for name in HISTORIES if name != "none"])
def test_its_coordinates_return_to_their_start_and_carry_its_priors(name):
    """The density of z is that of the quantities that have the priors, times the Jacobian."""
    spec = model_with(name)._part
    values = values_for(spec)
    start = values | {"history.jump": spec.effect.at(values).jump}
    coordinates = Coordinates(twins.problem(spec, FEW), start, bayesian=True)
    z = coordinates.initial(np.zeros(0))
    assert {k: coordinates.values(z)[k] for k in values} == pytest.approx(values)
    estimated = [each for each in spec.parameters.values() if each.prior]

    def stated(at):
        return np.array([coordinates.values(at)[each.stated_on] for each in estimated])

    z += 0.1
    jacobian = [(stated(z + h) - stated(z - h)) / 2e-6 for h in 1e-6 * np.eye(len(z))]
    expected = np.linalg.slogdet(jacobian)[1]
    for each, value in zip(estimated, stated(z), strict=True):
        expected += each.prior.log_density(value) - np.log(each.scale.mass(each.prior))
    assert coordinates.log_prior(z) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["log", "rotating", "saturating", "etas"])
def test_it_is_saved_and_restored(name, tmp_path):
    effect = model_with(name)._part.effect
    settings = {each.short_name: each.setting for each in effect.parameters}
    other = restored_history(through_a_file(effect.saved(), tmp_path), WINDOW, settings)
    assert type(other) is type(effect)
    assert (other.parameters, other.grid) == (effect.parameters, effect.grid)
    np.testing.assert_equal(other.saved(), effect.saved())
