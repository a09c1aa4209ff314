"""The contract of a latent component."""

from types import SimpleNamespace

import numpy as np
import pytest
import shapely
import twins
from contracts import central_difference, instances_of, through_a_file
from extensions import PlotEffects
from kinds import EVENTS, MESH, WINDOW
from scipy import sparse
from scipy.linalg import block_diag

import lgcp_spde as ls
from lgcp_spde.core.fields.component import Component, FieldGuess
from lgcp_spde.core.points import Integrand
from lgcp_spde.data.recording import Reading
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.mean.variables import FormulaScope
from lgcp_spde.storage.schema.model import COMPONENT
from lgcp_spde.storage.schema.readers import Scope
from lgcp_spde.storage.terms import restore_component, store_component

COVARIATES = {
    "zone": ls.Regions(shapely.box([0, 2.5], 0, [2.5, 6], 4), ["west", "east"]),
    "tide": lambda x, y, t: np.cos(x - t / 9),
}
FINE = ls.build_mesh(WINDOW, 1.6)
LAND = shapely.box(2.8, -2, 3.1, 3)
TERMS = {
    "static": ls.Matern(MESH, nu=0.5),
    "moving": ls.Matern(MESH, [0, 4, 30]),
    "temporal": ls.AR1(5),
    "plots": PlotEffects(2.0, 3),
    "barrier": ls.Matern(MESH, barrier=LAND),
    "stretched barrier": ls.Matern(MESH, 2, barrier=LAND, anisotropy=True),
    "stretched": ls.Matern(MESH, nu=0.5, anisotropy=True),
    "independent": ls.Matern(MESH, 3, dynamics="independent"),
    "walk": ls.Matern(MESH, 3, dynamics="random_walk"),
    "slope in space": ls.Matern(MESH, 2, by="y - 2"),
    "slope on t": ls.Matern(MESH, by="t - 10"),
    "slope on both": ls.Matern(MESH, by="tide"),
    "slope in time": ls.AR1(4, by="y"),
    "smooth": "s(y, k=6)",
    "cyclic by level": "s(t, period=12, by=zone, k=5)",
    "smooth of both": "s(tide, k=6)",
    "groups": "iid(t // 7)",
    "slopes": "iid(zone, by=t - 10)",
}
PLACES = EVENTS[["x", "y"]].to_numpy()
TIMES = EVENTS["t"].to_numpy()
EXACT = SimpleNamespace(reading=Reading())  # a catalogue, as far as a parameterisation reads it


def model_of(term, beside=()):
    if isinstance(term, str):
        return ls.Model(WINDOW, f"1 + x + {term}", covariates=COVARIATES, field=list(beside))
    return ls.Model(WINDOW, "1 + x", covariates=COVARIATES, field=[*beside, term])


@pytest.fixture(params=TERMS)
def model(request):
    return model_of(TERMS[request.param])


@pytest.fixture
def component(model):
    return model._part.field.components[0]


@pytest.fixture
def values(component):
    return component.start(FieldGuess(0.8, 2.5, 0.07))


def dense(precision, space, time):
    pattern = precision.pattern
    return sparse.kron(pattern.space.matrix(space), pattern.time.matrix(time)).toarray()


def matrix_of(precision, values):
    matrix = precision.at(values).matrix
    return dense(precision, matrix.space, matrix.time)


def test_every_kind_is_tested():
    tested = {type(model_of(term)._part.field.components[0]) for term in TERMS.values()}
    assert tested == instances_of(Component)


def test_the_precision_matches_dense_algebra(component, values):
    precision = component.precision()
    matrix = matrix_of(precision, values)
    vector = np.cos(np.arange(component.size))
    assert np.linalg.eigvalsh(matrix).min() > 0
    assert precision.at(values).log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(matrix @ precision.solve(values, vector), vector, atol=1e-9)


def test_its_derivatives_match_differences(component, values):
    precision = component.precision()
    coordinates = component.parameterisation(EXACT, values, True)
    working = dict(zip(values, coordinates.working(values), strict=True))
    for name, found in zip(working, precision.at(values).derivatives, strict=True):

        def moved(step, name=name):
            return coordinates.values(working | {name: working[name] + step})

        change = central_difference(lambda step: matrix_of(precision, moved(step)))
        floor = 1e-7 * max(1, np.abs(change).max() / 100)
        np.testing.assert_allclose(dense(precision, found.space, found.time), change, 1e-6, floor)
        change = central_difference(lambda step: precision.at(moved(step)).log_determinant)
        assert found.log_determinant == pytest.approx(change, rel=1e-6, abs=1e-6)


class Impulse:
    """A generator whose normals are all 0, but for a 1 at this place in their stream."""

    def __init__(self, place):
        self.place = place
        self.used = 0

    def standard_normal(self, shape):
        places = self.used + np.arange(np.prod(shape))
        self.used += len(places)
        return 1.0 * (places == self.place).reshape(shape)


def test_its_draws_have_that_precision(component, values):
    """A draw is linear in the normals, so their impulses give its covariance exactly."""
    precision = component.precision()
    precision.draw(values, counter := Impulse(0))
    root = np.array([precision.draw(values, Impulse(k)) for k in range(counter.used)])
    white = root @ np.linalg.cholesky(matrix_of(precision, values))
    np.testing.assert_allclose(white.T @ white, np.eye(component.size), atol=1e-6)


def test_its_factors_are_its_projector(component):
    projector = component.projector(np.repeat(PLACES[:7], 5, axis=0), np.tile(TIMES[:5], 7))
    assert projector.shape == (35, component.size)
    if factors := component.factors(PLACES[:7], TIMES[:5]):
        np.testing.assert_allclose(sparse.kron(*factors).toarray(), projector.toarray())
    assert factors or not component.kronecker


def test_its_ceiling_is_never_passed(model, component, values):
    spec = model._part
    vector = component.precision().draw(values, np.random.default_rng(0))
    shape = len(spec.cells), len(spec.steps) - 1
    ceiling = np.broadcast_to(component.ceiling(vector, spec.cells, spec.steps), shape)
    boxes = spec.cells.locate(PLACES), np.searchsorted(spec.steps[1:-1], TIMES)
    assert (component.projector(PLACES, TIMES) @ vector <= ceiling[boxes] + 1e-12).all()


def test_it_is_the_same_field_during_a_later_period(model, component, values):
    later = model._part.during(20, 45).field.components[0]
    vector = component.precision().draw(values, np.random.default_rng(0))
    known = later.carried_from(component, vector)
    carried = known.ravel()
    if known.size < later.size:
        carried = later.precision().draw(values, np.random.default_rng(1), known)
    both = PLACES[TIMES > 20], TIMES[TIMES > 20]
    np.testing.assert_allclose(
        later.projector(*both) @ carried, component.projector(*both) @ vector
    )


@pytest.mark.parametrize("bayesian", [True, False])
def test_the_objectives_gradient_matches_differences(model, values, bayesian):
    twins.assert_gradient(model, EVENTS, values, bayesian)


@pytest.mark.parametrize(
    "beside", [(), [ls.Matern(FINE, 2, name="gas")]], ids=["alone", "in a sum"]
)
@pytest.mark.parametrize("term", TERMS)
def test_the_laplace_approximation_matches_its_dense_twin(term, beside):
    spec = model_of(TERMS[term], beside)._part
    values = spec.field.start(FieldGuess(0.8, 2.5, 0.07))
    posed = twins.problem(spec, EVENTS)
    # The twin is dense, so both use the coarsest rule.
    integrand = Integrand(spec, spec.plain_rule)
    found = MarginalLikelihood(posed, (integrand,), False)(values, posed.level)
    sites = integrand.sites()
    prior = block_diag(*(matrix_of(each.precision(), values) for each in spec.field.components))
    level = posed.transform @ posed.level
    value, _, covariance, mean = twins.laplace(
        prior,
        np.zeros(len(prior)),
        spec.field.projector(PLACES, TIMES).toarray().sum(axis=0),
        spec.field.projector(sites.places, sites.times).toarray(),
        integrand.weights.ravel() * np.exp(sites.design @ level),
    )
    assert found.value == pytest.approx(value + posed.points[0].design @ level, abs=1e-5)
    np.testing.assert_allclose(found.moments.variance, np.diag(covariance), rtol=1e-5)
    np.testing.assert_allclose(found.moments.mean, mean, atol=1e-5)


def test_its_table_and_axes_cover_each_unknown(component):
    assert sorted(component.table().index) == list(range(component.size))
    lengths = [len(axis) for axis in component.axes().values() if not isinstance(axis, tuple)]
    assert np.prod(lengths) == component.size


def test_it_is_saved_and_restored(component, values, tmp_path):
    settings = {each.short_name: each.setting for each in component.parameters}
    saved = through_a_file(store_component(component), tmp_path)
    entry = COMPONENT(saved, Scope(1e9))
    other = restore_component(entry, FormulaScope(WINDOW), settings, [PlotEffects])
    for variable in other.variables:
        variable.supply(None, COVARIATES, None)
    assert other.parameters == component.parameters
    assert (other.projector(PLACES, TIMES) != component.projector(PLACES, TIMES)).nnz == 0
    np.testing.assert_array_equal(*(matrix_of(c.precision(), values) for c in (other, component)))
