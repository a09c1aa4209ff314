"""Marks that have a field of their own, or that use the events' columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
import twins

import lgcp_spde as ls

PLANE = ls.Window(shapely.box(0, 0, 4, 4))
BLOCK = ls.Window(PLANE.outline, (0, 10))
MESH = ls.build_mesh(PLANE, 0.8)


@pytest.mark.reference
def test_a_risk_map_is_recovered_beside_the_intensitys_own_field(tmp_path):
    marks = ls.Marks("ill", "categorical", levels=["no", "yes"], field=ls.Matern(MESH))
    model = ls.Model(PLANE, field=ls.Matern(MESH, range=3.0), marks=marks)
    truth = {"Intercept": 4.5, "field.sigma": 0.4, "marks[yes].Intercept": -0.5}
    truth |= {"marks.field.sigma": 1.2, "marks.field.range": 2.5}
    events = model.simulate(truth, 0)
    fit = model.fit(events, "eb")
    twins.assert_recovered(fit, truth, [1.6, 0.5, 4, 1.8, 5])
    assert "Fields of the intensity: field. Fields of the marks: marks.field." in repr(fit)
    chances = fit.predict(events)["mark"]
    ill = events["ill"] == "yes"
    assert ill[chances > 0.5].mean() == pytest.approx(chances[chances > 0.5].mean(), abs=0.05)
    alone = ls.Model(PLANE, field=ls.Matern(MESH, range=3.0)).fit(events, "eb")
    pd.testing.assert_frame_equal(fit.field(), alone.field())
    assert np.isfinite(model.log_likelihood(events, truth))
    loaded = twins.assert_reloads(fit, tmp_path)
    np.testing.assert_allclose(loaded.predict(events)["mark"], chances, atol=1e-4)
    loaded.report(tmp_path / "report.html")
    assert "marks: maps" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("family", ["categorical", "normal", "exponential"])
def test_a_column_gives_what_the_same_covariate_gives(family):
    events = twins.uniform_events(400, 0)
    sizes = np.random.default_rng(1).exponential(np.exp(events["x"] / 4))
    events = events.assign(east=events["x"], m=sizes > 1 if family == "categorical" else sizes + 2)
    options = {"threshold": 2} if family == "exponential" else {}
    window = ls.Window(PLANE.outline, (0, 8))
    fits = {
        name: ls.Model(window, marks=ls.Marks("m", family, f"1 + {name}", **options)).fit(
            events, "ml", outside="drop"
        )
        for name in ("x", "east")
    }
    known, own = (fit.summary()[["mean", "sd"]] for fit in fits.values())
    assert [name.replace("east", "x") for name in own.index] == list(known.index)
    np.testing.assert_allclose(own, known, rtol=0.01, atol=1e-3)
    table = ls.compare(fits, events)
    assert table[["likelihood_difference", "score_difference"]].abs().max().max() < 0.01


def test_what_cannot_work_is_refused():
    events = twins.sites(100)
    with pytest.raises(ls.InputError, match="must have two levels"):
        ls.Model(PLANE, marks=ls.Marks("boat", "categorical", field=ls.Matern())).fit(events)
    with pytest.raises(ls.InputError, match="Pareto marks take no field"):
        ls.Model(PLANE, marks=ls.Marks("error", "pareto", field=ls.Matern()))
    with pytest.raises(ls.InputError, match="a column of that name"):
        ls.Model(PLANE, marks=ls.Marks("error", "normal", "1 + dept")).fit(events)


@pytest.mark.parametrize("family", ["normal", "exponential", "categorical"])
def test_a_covariate_gives_one_answer_as_a_coordinate_and_as_a_column(family):
    rng = np.random.default_rng(0)
    events = pd.DataFrame(4 * rng.random((300, 2)), columns=["x", "y"]).eval("copy = x")
    marks = 1000 * rng.exponential(1 + events["x"])
    events["m"] = marks > 2000 if family == "categorical" else marks
    first, second = (
        ls.Model(PLANE, marks=ls.Marks("m", family, f"1 + {name}")).fit(events)
        for name in ("x", "copy")
    )
    assert first.log_marginal_likelihood == pytest.approx(second.log_marginal_likelihood, abs=0.03)
    moves = (first.summary()["mean"] - second.summary()["mean"].to_numpy()) / first.summary()["sd"]
    assert moves.abs().max() < 0.1


def test_the_marks_rows_have_one_name_in_every_table_and_in_the_report(tmp_path):
    marks = ls.Marks("ill", "categorical", levels=["no", "yes"], field=ls.Matern(MESH, range=2.5))
    model = ls.Model(PLANE, marks=marks)
    truth = {"Intercept": 3.0, "marks[yes].Intercept": 0.0, "marks.field.sigma": 1.0}
    fit = pickle.loads(pickle.dumps(model.fit(model.simulate(truth, 0), "ml")))
    assert list(fit.summary().index) == list(fit.draws(2)) == list(truth)
    best = fit.summary().loc["marks.field.sigma", "mode"]
    top = fit.profile("marks.field.sigma", [best]).set_index("marks.field.sigma")
    assert top.loc[best, "log_marginal_likelihood"] == pytest.approx(
        fit.log_marginal_likelihood, abs=0.01
    )
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "marks[yes].Intercept" in page and "marks.Intercept" not in page
