"""A design that is held in parts, against the whole table."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kinds import WINDOW

import lgcp_spde as ls
from lgcp_spde.core.grid_design import GridDesign
from lgcp_spde.core.points import Integrand

SHAPES = [(1, 1), (7, 1), (1, 5), (7, 5)]


@given(shapes=st.lists(st.sampled_from(SHAPES), min_size=1, max_size=5), seed=st.integers(0, 99))
def test_every_product_is_that_of_the_table(shapes, seed):
    rng = np.random.default_rng(seed)
    table = np.stack([np.broadcast_to(rng.normal(3, size=k), (7, 5)) for k in shapes], axis=-1)
    design = GridDesign.of(table)
    assert design.mixed.shape[2] == shapes.count((7, 5))
    matrix = rng.normal(size=(len(shapes), 3))
    design, table = design.transformed(matrix), table @ matrix
    weights, basis, coefficients = rng.random((7, 5)), rng.random((5, 2)), rng.random(3)
    gram = np.einsum("pt,pti,ptj->ij", weights, table, table)
    rows, masses = design.condensed(weights)
    for found, exact in (
        (design.dense() + 0 * table, table),
        (design @ coefficients + 0 * weights, table @ coefficients),
        (design.transpose(weights), np.einsum("pt,ptk->k", weights, table)),
        (design.by_knot(weights, basis), np.einsum("pt,tn,ptk->pkn", weights, basis, table)),
        (design.gram(weights), gram),
        (rows.T * masses @ rows, gram),
        (masses @ rows, design.transpose(weights)),
    ):
        np.testing.assert_allclose(found, exact, atol=1e-9)


def test_large_coordinates_do_not_cancel_between_the_parts():
    x, t = np.meshgrid(5e5 + np.arange(7.0), 2e4 + np.arange(5.0), indexing="ij")
    table = np.stack([1 + 0 * x, x, t, x * t], axis=-1)
    whitening = np.linalg.inv(np.linalg.qr(table.reshape(-1, 4), mode="r"))
    gram = GridDesign.of(table).transformed(whitening).gram(np.ones((7, 5)))
    np.testing.assert_allclose(gram, np.eye(4), atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "mixed"),
    [("1 + x + np.sin(t) + plain + series", 0), ("x:t + y", 1), ("series:plain", 1), ("full", 1)],
)
def test_a_means_terms_are_held_apart_where_they_can_be(formula, mixed):
    covariates = {"plain": lambda x, y: x * y, "full": lambda x, y, t: x * t}
    covariates["series"] = ls.TimeSeries([0, 9, 30], [1.0, 4, 2])
    spec = ls.Model(WINDOW, formula, covariates=covariates, offset=covariates["series"])._part
    integrand = Integrand(spec, spec.plain_rule)
    sites = integrand.sites()
    assert integrand.design.mixed.shape[2] == mixed
    np.testing.assert_allclose(
        sites.design, spec.mean.design(sites.places, sites.times), atol=1e-12
    )
    np.testing.assert_array_equal(sites.offset, spec.mean.offset(sites.places, sites.times))
