"""A mesh and knots that are left to the data."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from hypothesis import given
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.latent.choices.placing import knots_for

PLANE = ls.Window(shapely.box(0, 0, 10, 10))
TRUTH = {"Intercept": 1.8, "field.sigma": 1.0, "field.range": 0.8}
ONE = {"x": [1.0], "y": [1.0]}


@pytest.fixture(scope="module")
def clumpy():
    return ls.Model(PLANE, field=ls.Matern()).simulate(TRUTH, 0)


@pytest.fixture(scope="module")
def refined(clumpy):
    return ls.Model(PLANE, field=ls.Matern()).fit(clumpy, "eb")


@pytest.mark.reference
def test_the_answers_end_where_a_far_finer_mesh_has_them(clumpy, refined):
    fine = ls.Model(PLANE, field=ls.Matern(ls.build_mesh(PLANE, 0.1))).fit(clumpy, "eb").summary()
    steps = refined.refinement()
    first = steps.loc[0, fine.index].astype(float)
    assert ((first - fine["mode"]).abs() > fine["sd"]).iloc[1:].any()
    assert ((refined.summary()["mean"] - fine["mean"]).abs() < 0.6 * fine["sd"]).all()
    twins.assert_recovered(refined, TRUTH, [0.9, 0.4, 0.8])
    assert refined.checks()["passed"].all()
    assert "stopped moving" in twins.check(refined, "resolution")["finding"]
    (chosen,) = steps.query("chosen").to_dict("records")
    assert chosen["nodes"] == len(refined.mesh.nodes) and refined.knots is None
    assert chosen["field.range"] == pytest.approx(refined.summary()["mode"].iloc[-1], rel=0.01)


def test_a_spent_budget_fails_a_check_and_shows_in_the_report(clumpy, tmp_path):
    fit = ls.Model(PLANE, field=ls.Matern(budget=600)).fit(clumpy, "eb")
    assert 300 < len(fit.field()) <= 600
    assert "The budget of 600 unknowns was spent" in repr(fit)
    fit.report(tmp_path / "report.html")
    assert "How the model was chosen" in (tmp_path / "report.html").read_text()


def test_refinement_does_not_chase_rounded_places_or_times(clumpy):
    rounded = np.floor(clumpy * 2) / 2 + 0.25
    fit = ls.Model(PLANE, field=ls.Matern()).fit(rounded, "eb", imputations=2)
    assert fit.refinement()["edge"].min() > 0.5 / 2 and "grid of 0.5" in fit.recording
    literal = ls.Recording(time_step=0, cell=0)
    fit = ls.Model(PLANE, field=ls.Matern(), recording=literal).fit(rounded, "eb")
    assert "90% of events share their" in twins.check(fit, "resolution")["finding"]
    assert len(fit.refinement()) <= 2 and fit.summary().loc["field.sigma", "q975"] < 1.5
    times = np.random.default_rng(0).integers(0, 40, 1000) + 0.5
    fit = ls.Model(ls.Window(None, (0, 40)), field=ls.AR1("auto"), recording=literal).fit(
        times, "eb"
    )
    assert "share their time" in twins.check(fit, "resolution")["finding"]


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_field_that_runs_away_is_left_at_its_last_step():
    rng = np.random.default_rng(0)
    events = rng.uniform(0.5, 9.5, (12, 2)).repeat(40, axis=0) + rng.normal(0, 1e-3, (480, 2))
    fit = ls.Model(PLANE, field=ls.Matern()).fit(events, "eb")
    assert "ran away" in twins.check(fit, "resolution")["finding"]


def test_the_steps_are_saved(refined, tmp_path):
    loaded = twins.assert_reloads(refined, tmp_path)
    pd.testing.assert_frame_equal(loaded.refinement(), refined.refinement())


def test_events_with_no_field_do_not_spend_the_budget():
    events = np.random.default_rng(0).uniform(0, 10, (2000, 2))
    fit = ls.Model(PLANE, field=ls.Matern()).fit(events, "eb")
    assert len(fit.refinement()) <= 3 and twins.check(fit, "resolution")["passed"]


def test_the_mesh_is_graded_along_a_fault_and_even_under_a_mild_field(refined):
    rng = np.random.default_rng(0)
    fault = np.column_stack([rng.uniform(0, 10, 700), rng.normal(5, 0.08, 700)])
    events = np.vstack([fault, rng.uniform(0, 10, (100, 2))])
    fit = ls.Model(PLANE, field=ls.Matern(budget=2000)).fit(events, "eb")
    x, y = fit.mesh.nodes.T
    near, far = (((abs(y - at) < 0.5) & (abs(x - 5) < 5)).sum() for at in (5, 2))
    assert fit.refinement()["graded"].iloc[-1] and near > 2.5 * far
    assert not refined.refinement()["graded"].any()


def test_knots_follow_a_fast_field_in_time_only():
    model = ls.Model(ls.Window(None, (0, 100)), field=ls.AR1("auto"))
    truth = {"Intercept": 2.5, "field.sigma": 1.0, "field.theta": 0.5}
    fit = model.fit(model.simulate(truth, 0), "eb")
    assert fit.refinement()["knots"].iloc[0] < 50 < 100 < len(fit.knots) and fit.mesh is None
    twins.assert_recovered(fit, truth, [1.0, 0.6, 0.6])


def test_a_given_mesh_is_kept_and_a_checkpoint_resumes(square, coarse, full_events, tmp_path):
    model = ls.Model(square, field=ls.Matern(coarse, "auto"))
    first, again = (model.fit(full_events, "eb", checkpoint=tmp_path) for _ in range(2))
    assert first.mesh is coarse and set(first.refinement()["refined"]) == {"start", "knots"}
    pd.testing.assert_frame_equal(again.refinement(), first.refinement())
    with pytest.raises(ls.InputError, match="another model"):
        ls.Model(square, field=ls.Matern(coarse, 2)).fit(full_events, "eb", checkpoint=tmp_path)


def test_the_parts_of_a_sum_are_refined_together(square, full_events):
    fit = ls.Model(square, field=[ls.Matern(), ls.AR1("auto")]).fit(full_events, "ml")
    assert set(fit.refinement()["refined"]) == {"start", "mesh", "knots"}
    assert len(fit.field()) == len(fit.mesh.nodes) + len(fit.knots)


def test_likelihoods_share_one_mesh_and_say_if_it_is_too_coarse(clumpy):
    model = ls.Model(PLANE, field=ls.Matern())
    low, middle, high = (
        model.log_likelihood(clumpy, TRUTH | {"field.range": each}) for each in (2.99, 3, 3.01)
    )
    assert low > middle > high and abs(low + high - 2 * middle) < 0.02
    with pytest.warns(ls.FitWarning, match="too fast for the mesh"):
        model.log_likelihood(clumpy, TRUTH)


@given(st.floats(1, 6), st.integers(3, 40))
def test_knots_cover_the_period_and_crowd_with_the_events(power, count):
    times = 50 * ((np.arange(1000) + 0.5) / 1000) ** power
    catalogue = Catalogue(np.zeros((1000, 2)), times, pd.RangeIndex(1000))
    knots = knots_for(ls.Window(None, (0, 50)), catalogue, count)
    steps = np.diff(knots)
    assert (knots[0], len(knots)) == (0, count) and knots[-1] == pytest.approx(50)
    assert steps.min() > 0 and steps[0] <= steps[-1] * (1 + 1e-9 if power < 3 else 0.7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda mesh: ls.Matern("auto"), "knots='auto'"),
        (lambda mesh: ls.Matern(knots="many"), "or 'auto'"),
        (lambda mesh: ls.Matern(mesh, 3, budget=500), "left to the data"),
        (lambda mesh: ls.Matern(budget=0.5), "budget"),
        (lambda mesh: ls.Model(PLANE, field=ls.Matern(knots="auto")), "need a period"),
        (lambda mesh: ls.Model(ls.Window(None, (0, 1)), field=ls.Matern()), "AR1"),
        (lambda mesh: ls.Model(PLANE, field=ls.Matern(budget=20)).fit(ONE), "Raise it"),
        (lambda mesh: ls.Model(PLANE).fit(ONE).refinement(), "Nothing was refined"),
    ],
)
def test_what_cannot_be_refined_is_refused(coarse, make, message):
    with pytest.raises(ls.InputError, match=message):
        make(coarse)
