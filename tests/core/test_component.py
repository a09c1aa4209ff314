"""The contract of a latent component."""

import numpy as np
import pytest
import twins
from contracts import central_difference, instances_of, through_a_file
from extensions import PlotEffects
from kinds import EVENTS, MESH, WINDOW
from scipy import sparse

import lgcp_spde as ls
from lgcp_spde.core.component import Component, FieldGuess

TERMS = {
    "static": ls.Matern(MESH, nu=0.5),
    "moving": ls.Matern(MESH, [0, 4, 30]),
    "temporal": ls.AR1(5),
    "plots": PlotEffects(2.0, 3),
}
PLACES = EVENTS[["x", "y"]].to_numpy()
TIMES = EVENTS["t"].to_numpy()


@pytest.fixture(params=TERMS)
def model(request):
    return ls.Model(WINDOW, "1 + x", field=TERMS[request.param])


@pytest.fixture
def component(model):
    return model._spec.field.components[0]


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
    tested = {type(ls.Model(WINDOW, field=term)._spec.field.main) for term in TERMS.values()}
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
    for each, found in zip(component.parameters, precision.at(values).derivatives, strict=True):

        def moved(step, each=each):
            return values | {
                each.name: each.scale.value(each.scale.entry(values[each.name]) + step)
            }

        change = central_difference(lambda step: matrix_of(precision, moved(step)))
        np.testing.assert_allclose(dense(precision, found.space, found.time), change, 1e-6, 1e-7)
        change = central_difference(lambda step: precision.at(moved(step)).log_determinant)
        assert found.log_determinant == pytest.approx(change, rel=1e-6)


def test_its_draws_have_that_precision(component, values):
    precision = component.precision()
    rng = np.random.default_rng(0)
    draws = np.array([precision.draw(values, rng) for _ in range(1500)])
    white = draws @ np.linalg.cholesky(matrix_of(precision, values))
    np.testing.assert_allclose(white.T @ white / 1500, np.eye(component.size), atol=0.14)


def test_its_factors_are_its_projector(component):
    projector = component.projector(np.repeat(PLACES[:7], 5, axis=0), np.tile(TIMES[:5], 7))
    assert projector.shape == (35, component.size)
    if factors := component.factors(PLACES[:7], TIMES[:5]):
        np.testing.assert_allclose(sparse.kron(*factors).toarray(), projector.toarray())
    assert factors or not component.kronecker


def test_its_ceiling_is_never_passed(model, component, values):
    spec = model._spec
    vector = component.precision().draw(values, np.random.default_rng(0))
    shape = len(spec.cells), len(spec.steps) - 1
    ceiling = np.broadcast_to(component.ceiling(vector, spec.cells, spec.steps), shape)
    boxes = spec.cells.locate(PLACES), np.searchsorted(spec.steps[1:-1], TIMES)
    assert (component.projector(PLACES, TIMES) @ vector <= ceiling[boxes] + 1e-12).all()


def test_it_is_the_same_field_during_a_later_period(model, component, values):
    later = model._spec.during(20, 45).field.main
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


def test_its_table_and_axes_cover_each_unknown(component):
    assert sorted(component.table().index) == list(range(component.size))
    lengths = [len(axis) for axis in component.axes().values() if not isinstance(axis, tuple)]
    assert np.prod(lengths) == component.size


def test_it_is_saved_and_restored(component, values, tmp_path):
    settings = {each.short_name: each.setting for each in component.parameters}
    other = type(component).restored(through_a_file(component.saved(), tmp_path), WINDOW, settings)
    assert other.parameters == component.parameters
    assert (other.projector(PLACES, TIMES) != component.projector(PLACES, TIMES)).nnz == 0
    np.testing.assert_array_equal(*(matrix_of(c.precision(), values) for c in (other, component)))
