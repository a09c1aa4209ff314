"""A seed gives one answer, whatever is installed, whatever was asked before, and after saving."""

import sys

import numpy as np
import pandas as pd
import pytest
from kinds import EVENTS, MESH, WINDOW
from threadpoolctl import threadpool_limits

import lgcp_spde as ls

TABLE = EVENTS[["x", "y", "t"]]
AXIS = np.linspace(0, 6, 9)
MAPS = {"height": ls.Grid(np.add.outer(AXIS / 6, np.cos(AXIS)), AXIS, AXIS)}
SLOPE = ls.Matern(MESH, by="height", name="slope", sigma=0.4, range=3.0)
HELD = {"sigma": 0.8, "range": 3.0}
CASES = {
    "smooth": ({"mean": "1 + s(height)", "field": ls.Matern(MESH, **HELD)}, {}),
    "one mesh for two": ({"mean": "1 + height", "field": [ls.Matern(MESH, **HELD), SLOPE]}, {}),
    "iterative": ({"field": ls.Matern(MESH, 3, theta=0.1, **HELD)}, {"solver": "iterative"}),
}


def assert_same_answers(one, other):
    for ask in (
        lambda fit: fit.draws(5, field=True, seed=2),
        lambda fit: fit.predict(TABLE[:5]),
        lambda fit: fit.forecast_events(32, runs=3),
        lambda fit: fit.residuals(tiles=4),
    ):
        pd.testing.assert_frame_equal(ask(one), ask(other), rtol=1e-5, atol=1e-5)


@pytest.mark.reference
@pytest.mark.parametrize("case", CASES)
def test_a_fit_answers_alike_after_saving_and_on_another_install(case, tmp_path, monkeypatch):
    terms, options = CASES[case]
    model = ls.Model(WINDOW, covariates=MAPS, **terms)
    fit = model.fit(TABLE, "eb", **options)
    fit.save(tmp_path / "fit.lgcp")
    assert_same_answers(fit, ls.load(tmp_path / "fit.lgcp"))
    before = fit.draws(5, field=True, seed=2)
    monkeypatch.setenv("LGCP_SPDE_CHOLESKY", "scipy")
    monkeypatch.setitem(sys.modules, "pymetis", None)
    elsewhere = model.fit(TABLE, "eb", **options)
    assert_same_answers(fit, elsewhere)
    pd.testing.assert_frame_equal(elsewhere.draws(5, field=True, seed=2), before, atol=1e-5)


def test_the_tables_are_the_same_to_the_last_digit_on_any_number_of_threads(tmp_path):
    model = ls.Model(WINDOW, history=ls.Hawkes(eta=0.0, recovery=0.5))
    model.fit(TABLE).save(tmp_path / "fit.lgcp")
    tables = []
    for threads in 1, 2:
        with threadpool_limits(threads):
            fit = ls.load(tmp_path / "fit.lgcp")
            tables.append(pd.concat([fit.summary(), fit.derived()]))
    pd.testing.assert_frame_equal(*tables, check_exact=True)
