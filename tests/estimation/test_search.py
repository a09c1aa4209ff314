"""The search over neighbouring models, and what a fit says of it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from hypothesis import given
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde.data.sizes import possible_marks
from lgcp_spde.estimation import progress
from lgcp_spde.estimation.automatic.record import Attempt, choices_in_words
from lgcp_spde.estimation.automatic.rivals import Rival, widened
from lgcp_spde.estimation.automatic.trials import Trials
from lgcp_spde.geometry.meshing import mesh_at_sites
from lgcp_spde.history import History

SQUARE = shapely.box(0, 0, 10, 10)
PLANE = ls.Window(SQUARE)
YEARS = ls.Window(SQUARE, (0, 40))
SMALL = ls.Window(shapely.box(0, 0, 5, 5), (0, 40))
VALUE = ls.Response("value", "normal")
ADDITIVE = ls.Model(SMALL, history=ls.Hawkes(link="auto", eta=0.0, recovery=0.0))


def survey(count, *fields, noise=0.2):
    """Exact draws of fields that are Matérn with ν = 1: each is (sd, range along x, along y)."""
    from scipy.spatial.distance import cdist
    from scipy.special import k1

    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 10, (count, 2))
    covariance = noise**2 * np.eye(count)
    for sd, *ranges in fields:
        scaled = np.sqrt(8) * cdist(sites / ranges, sites / ranges) + 1e-12
        covariance += sd**2 * scaled * k1(scaled)
    values = np.linalg.cholesky(covariance) @ rng.standard_normal(count)
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "value": values})


def chosen(fit):
    return fit.choices().set_index("choice")["chosen"]


def fitted(table, **options):
    return ls.Model(PLANE, field=ls.Matern(**options), response=VALUE).fit(table, "eb")


@pytest.fixture(scope="module")
def stretched():
    return survey(500, (1.0, 8.0, 2.0))


@pytest.fixture(scope="module")
def grown(stretched):
    return fitted(stretched, budget=2000)


@pytest.fixture(scope="module")
def marked():
    history = ls.Hawkes(link="additive", eta=0.0, mark="size", recovery=0.0)
    truth = {"Intercept": -1.5, "history.alpha": 0.2, "history.beta": 1.0, "history.sigma": 0.1}
    truth |= {"history.gamma": 1.5, "marks.Intercept": -0.9}
    events = ls.Model(SMALL, history=history, marks=ls.Marks("size", "exponential")).simulate(
        truth, 0
    )
    noise = np.random.default_rng(0).standard_normal(len(events))
    return events.assign(serial=np.arange(len(events)), depth=noise)


def test_one_round_field_gains_nothing():
    fit = fitted(survey(400, (1.0, 4.0, 4.0)))
    assert list(fit.summary().index[1:]) == ["field.sigma", "field.range", "response.sd"]
    assert "The data did not call for anisotropy or a finer field." in repr(fit)


def test_a_stretch_is_found_and_its_gain_is_that_of_two_full_fits(stretched, grown):
    low, high = grown.summary().loc["field.ratio", ["q025", "q975"]]
    assert 2 < low < 4 < high < 7 and abs(grown.summary().loc["field.angle", "q500"]) < 10
    with_, without = (fitted(stretched, mesh=grown.mesh, anisotropy=k) for k in (True, False))
    gain = grown.choices().set_index("choice").loc["anisotropy", "gain"]
    exact = with_.log_marginal_likelihood - without.log_marginal_likelihood
    assert gain == pytest.approx(exact, abs=1.0)


@pytest.mark.parametrize(
    "options", [{"refine_only": True}, {"anisotropy": False}, {"mesh": ls.build_mesh(PLANE, 1.0)}]
)
def test_what_was_given_stays(stretched, options):
    fit = fitted(stretched, **options, **({} if "mesh" in options else {"budget": 1500}))
    assert "field.ratio" not in fit.summary().index and "anisotropy" not in chosen(fit)
    assert fit.choices().empty == ("mesh" in options)


def test_two_scales_get_two_fields():
    table = survey(1500, (1.5, 9.0, 9.0), (0.6, 0.8, 0.8))
    fit = fitted(table, budget=4000, anisotropy=False)
    assert chosen(fit)["second field"] == "a finer field"
    low, high = fit.summary().loc["fine.range", ["q025", "q975"]]
    assert 0.4 < low < 0.8 < high < 1.4 < fit.summary().loc["field.range", "q025"]
    assert len(fit.meshes["fine"].nodes) > 2 * len(fit.meshes["field"].nodes)


def test_the_chosen_model_fits_again_with_nothing_to_choose(stretched, grown, tmp_path):
    loaded = twins.assert_reloads(grown, tmp_path)
    pd.testing.assert_frame_equal(loaded.choices(), grown.choices())
    for model in grown.model, loaded.model:
        again = model.fit(stretched, "eb")
        assert again.choices().empty and model.field.anisotropy is True
        gaps = (again.summary()["mode"] - grown.summary()["mode"]) / grown.summary()["sd"]
        assert gaps.abs().max() < 0.02


def _joint():
    mesh = ls.build_mesh(PLANE, 2.5)
    shared, own = ls.Matern(mesh), ls.Matern(mesh, by="x", range="field", sigma=0.05)
    table = survey(80, (1.0, 5.0, 5.0))
    models = {
        "gas": ls.Model(PLANE, field=shared, response=VALUE),
        "stars": ls.Model(PLANE, field=[shared, own]),
    }
    data = {"gas": table, "stars": table.loc[table["value"] > -0.5, ["x", "y"]] * 0.99}
    return ls.Joint(models, loadings={"gas": {"field": 2.0}}), data


def _marks_with_a_field():
    marks = ls.Marks("value", "normal", "1 + s(x)", field=ls.Matern())
    return ls.Model(PLANE, marks=marks), survey(80, (1.0, 5.0, 5.0))


def _barrier():
    land = shapely.box(4, -5, 6, 7)
    field = ls.Matern(barrier=land, anisotropy=(2, 30))
    table = survey(80, (1.0, 5.0, 5.0)).query("x < 4 or x > 6")
    return ls.Model(PLANE, field=field, response=VALUE), table


def _found_delay():
    model = ls.Model(SMALL, history=ls.Hawkes(eta=0.0))
    truth = {"Intercept": 0.0, "history.alpha": -1, "history.beta": 0.25, "history.sigma": 0.25}
    return model, model.simulate(truth | {"history.recovery": 2}, 0)


@pytest.mark.parametrize("make", [_joint, _marks_with_a_field, _barrier, _found_delay])
def test_every_kind_of_term_is_written_into_the_chosen_model(make):
    model, data = make()
    first = model.fit(data, "eb")
    again = first.model.fit(data, "eb")
    assert again.choices().empty and list(again.summary().index) == list(first.summary().index)
    gaps = (again.summary()["q500"] - first.summary()["q500"]) / first.summary()["sd"]
    assert gaps.abs().max() < 0.1


def test_a_saved_formula_is_not_run_as_a_model_until_it_is_repeated(stretched, tmp_path):
    formula = "1 + log(x + 1)"
    response = replace(VALUE, dispersion=0.5)
    fit = ls.Model(PLANE, formula, response=response).fit(stretched, "eb")
    fit.save(tmp_path / "a.lgcp")
    with pytest.raises(ls.InputError, match="If you trust it"):
        _ = ls.load(tmp_path / "a.lgcp").model
    again = ls.load(tmp_path / "a.lgcp", mean=formula).model.fit(stretched, "eb")
    pd.testing.assert_frame_equal(again.summary(), fit.summary())


def test_a_season_becomes_a_trend_and_can_be_forecast():
    rate = ls.Model(YEARS, offset=lambda x, y, t: 0.8 * np.sin(t / 2))
    events = rate.simulate({"Intercept": -1.8}, 0)
    fit = ls.Model(YEARS, field=ls.Matern()).fit(events, "eb")
    assert chosen(fit)["trend"] == "a trend in time"
    assert "freer trend" not in set(fit.checks()["check"])
    times = np.linspace(1, 39, 39)
    logs = np.log(fit.predict({"x": [5.0], "y": [5.0]}, time=times)["intensity"])
    assert np.corrcoef(logs, np.sin(times / 2))[0, 1] > 0.9
    assert fit.forecast(80, runs=40)["q500"].item() == pytest.approx(len(events), rel=0.4)


def test_a_smooth_gets_the_splines_that_it_needs():
    table = survey(600, noise=0.1)
    table["value"] += np.sin(6 * table["x"])
    fit = ls.Model(PLANE, "1 + s(x)", response=VALUE).fit(table, "eb")
    curve = fit.effect("s(x)", at=(at := np.linspace(1, 9, 50)))["mean"]
    assert (
        np.std(curve - np.sin(6 * at)) < 0.05 and twins.check(fit, "room to bend, s(x)")["passed"]
    )
    assert fit.model.fit(table, "eb").choices().empty
    stiff = ls.Model(PLANE, "1 + s(x, k=20)", response=VALUE).fit(table, "eb")
    assert stiff.choices().empty


def test_stations_get_a_node_each_and_their_days_a_knot_each():
    rng = np.random.default_rng(0)
    stations = pd.DataFrame(rng.uniform(0, 10, (12, 2)), columns=["x", "y"])
    days = np.sort(rng.choice(np.arange(1, 40), 25, replace=False))
    sites = stations.merge(pd.DataFrame({"t": days}), how="cross")
    model = ls.Model(YEARS, field=ls.Matern(knots="auto"), response=VALUE)
    truth = {"field.sigma": 1.0, "field.range": 9.0, "field.theta": 0.3, "response.sd": 0.2}
    truth["Intercept"] = 0.0
    table = model.simulate(truth, 0, sites=sites)
    fit = model.fit(table, "eb")
    assert set(days) < set(fit.knots) and len(fit.knots) == len(days) + 2
    gaps = np.linalg.norm(stations.to_numpy()[:, None] - fit.mesh.nodes, axis=2).min(axis=1)
    assert gaps.max() < 1e-5 and set(chosen(fit).index) == {"mesh", "knots"}
    twins.assert_recovered(fit, truth, [1.5, 0.6, 8.0, 0.4, 0.3])


@given(st.integers(0, 10**6), st.integers(1, 60), st.floats(1e-6, 1))
def test_every_site_is_at_a_node_or_beside_one(seed, count, huddle):
    sites = 5 + huddle * np.random.default_rng(seed).uniform(-5, 5, (count, 2))
    mesh = mesh_at_sites(PLANE, 2.0, sites)
    assert np.linalg.norm(sites[:, None] - mesh.nodes, axis=2).min(axis=1).max() < 0.11
    assert mesh.area > PLANE.area and len(mesh.nodes) < 150 + 15 * count


def test_fields_that_share_a_range_share_a_mesh():
    table = survey(400, (1.0, 3.0, 3.0)).assign(t=np.arange(400) % 3 * 20.0)
    yearly = ls.Matern(knots=3, range="spatial", refine_only=True, name="yearly", budget=4000)
    for mesh in None, ls.build_mesh(PLANE, 1.5):
        fields = [ls.Matern(mesh, name="spatial", refine_only=True), yearly]
        meshes = ls.Model(YEARS, field=fields, response=VALUE).fit(table, "eb").meshes
        assert meshes["yearly"] is meshes["spatial"]


def test_the_column_that_scales_the_offspring_is_found(marked):
    fit = ADDITIVE.fit(marked, "eb")
    row = fit.choices().set_index("choice").loc["mark"]
    assert row["tried"] == "no mark; size as a mark; depth as a mark"
    low, high = fit.summary().loc["history.gamma", ["q025", "q975"]]
    assert 1 < low < 1.5 < high < 2 and fit.model.history.mark == "size"
    declined = ls.Model(SMALL, history=replace(ADDITIVE.history, mark=False)).fit(marked, "eb")
    assert "mark" not in chosen(declined)


def test_a_first_form_that_finds_no_maximum_gives_way_to_the_next(marked, monkeypatch):
    """Under the additive link, the background can spike under one event, at any height."""

    def run(self, problem, *arguments, **options):
        trial = real_run(self, problem, *arguments, **options)
        if not problem.spec.leader.effect.additive:
            return trial
        top = replace(trial.optimum.point, gradient=trial.optimum.point.gradient + 100)
        return replace(trial, optimum=replace(trial.optimum, point=top), evidence=1e4)

    real_run = Trials.run
    monkeypatch.setattr(Trials, "run", run)
    fit = ADDITIVE.fit(marked[["x", "y", "t"]], "eb")
    assert fit.model.history.link == "log" and "no maximum" in fit.choices()["note"][0]
    assert "the log link" in repr(fit)


def test_a_link_that_leads_by_far_is_kept_though_its_strength_is_in_doubt(marked, monkeypatch):
    monkeypatch.setattr(History, "is_clear", lambda self, standing: False)
    link = ADDITIVE.fit(marked, "eb").choices().set_index("choice").loc["link"]
    assert link["chosen"] == "the additive link"
    assert link["gain"] > 10


def test_places_that_were_busy_all_along_are_left_to_the_field():
    rng = np.random.default_rng(0)
    centres = rng.uniform(0.3, 4.7, (60, 2))
    places = centres[rng.integers(60, size=360)] + 0.06 * rng.standard_normal((360, 2))
    events = {"x": places[:, 0], "y": places[:, 1], "t": rng.uniform(0, 40, 360)}
    field = ls.Matern(refine_only=True, budget=1500)
    fit = ls.Model(SMALL, field=field, history=ADDITIVE.history).fit(events, "eb")
    link = fit.choices().set_index("choice").loc["link"]
    assert link["chosen"] == "the log link"
    assert "hardly faded" in link["note"]
    assert np.isnan(link["gain"])


def test_an_option_that_lost_is_not_said_to_be_beyond_fitting():
    lost = Attempt("delay", "a delay", "no delay", 1, -1.0, note="12 delays were tried.")
    barred = Attempt("trend", "a trend", "no trend", 1, note="Too slow.", barred=True)
    assert choices_in_words([lost, barred], None) == [
        "The data did not call for a delay, and it could not fit a trend (choices() says why)."
    ]


def test_a_range_is_not_learned_below_the_cells_of_the_places():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(1.5 * rng.standard_normal(100)))
    places = np.repeat(np.mgrid[0.25:5:0.5, 0.25:5:0.5].reshape(2, -1).T, counts, axis=0)
    window = ls.Window(SMALL.outline)
    field = ls.Matern(ls.build_mesh(window, 0.25))
    model = ls.Model(window, field=field, recording=ls.Recording(cell=0.5, duplicates="keep"))
    fit = model.fit({"x": places[:, 0], "y": places[:, 1]}, "eb", imputations=2)
    assert fit.summary().loc["field.range", "mode"] == pytest.approx(1.0, rel=0.1)


def test_a_field_that_is_known_to_change_slowly_is_informed_by_the_data():
    prior = ls.PCTime(1.0, 0.05)
    draws = (np.random.default_rng(0).exponential(size=20_000) / np.log(20)) ** 2
    weights = np.full(len(draws), 1 / len(draws))
    assert prior.sd_ratio(draws, weights) == pytest.approx(1, abs=0.03)
    assert prior.sd_ratio(draws / 100, weights) == pytest.approx(0.1, abs=0.003)


def test_a_picked_mark_is_no_evidence_of_triggering_but_a_magnitude_is(marked):
    picked, named = marked, marked.rename(columns={"size": "magnitude"})
    verdicts = [
        ADDITIVE.fit(each, "eb").test_history()["verdict"].item() for each in (picked, named)
    ]
    assert verdicts == ["ambiguous", "triggering"]


def test_events_that_are_held_out_decide_nothing(marked):
    model = ls.Model(ls.Window(SMALL.outline, (0, 30)), history=ADDITIVE.history)
    spoiled = marked.assign(size=marked["size"].where(marked["t"] <= 30))
    fits = [model.fit(k, "eb", outside="history") for k in (spoiled, marked.query("t <= 30"))]
    pd.testing.assert_frame_equal(*(each.choices() for each in fits), atol=0.02)


def test_each_fold_chooses_its_own_model(stretched, grown, tmp_path, monkeypatch):
    def run(self, problem, *arguments, **options):
        held_out = not problem.catalogues[0].weights.all()
        if self.count == 0:
            firsts.append((held_out, problem.spec.estimated))
        return real_run(self, problem, *arguments, **options)

    firsts = []
    real_run = Trials.run
    grown.save(tmp_path / "a.lgcp")
    monkeypatch.setattr(Trials, "run", run)
    tables = [k.cross_validate(folds=2) for k in (grown, ls.load(tmp_path / "a.lgcp"))]
    assert firsts == [(True, ["field.sigma", "field.range", "response.sd"])] * 4
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


def test_only_whole_columns_that_are_no_coordinates_may_be_marks():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((200, 5)), columns=["x", "y", "t", "mass", "holed"])
    table = table.assign(east=table["x"] ** 2, flag=table["mass"] > 0.5, far=1e6 + table["mass"])
    table.loc[3, "holed"] = np.nan
    assert list(possible_marks(table, table[:0], 1.0)) == ["mass"]
    assert list(possible_marks(table.assign(Mw=rng.random(200)), table.assign(Mw=1.0), 1.0)) == [
        "Mw"
    ]


def test_a_close_rival_widens_the_intervals_by_its_share_of_the_shift(grown):
    result = grown._result
    rival = Rival(0.25, np.array([0.5]), {"response.sd": 0.1})
    wider = widened(result, [rival], np.random.default_rng(0))
    wider = replace(
        result,
        conditionals=wider.conditionals,
        rival_shifts=(*result.rival_shifts, rival.coefficients),
    )
    fit = ls.Fit(type(grown._parts)(type(grown._parts.whole)(wider)), None)
    before, after = grown.summary(), fit.summary()
    assert after["sd"]["Intercept"] == pytest.approx(np.hypot(before["sd"]["Intercept"], 0.5))
    spreads = [
        np.log(k["q975"] / k["q025"])["response.sd"] / 3.92 for k in (before[-1:], after[-1:])
    ]
    assert spreads[1] == pytest.approx(np.hypot(spreads[0], 0.1), rel=0.03)
    assert fit.draws(4000)["Intercept"].std() == pytest.approx(after["sd"]["Intercept"], rel=0.05)


def test_an_interrupt_keeps_the_best_model_so_far(stretched, monkeypatch, tmp_path):
    def run(self, *arguments, **options):
        if self.count == 2:
            raise KeyboardInterrupt
        return real_run(self, *arguments, **options)

    real_run = Trials.run
    monkeypatch.setattr(Trials, "run", run)
    model = ls.Model(PLANE, field=ls.Matern(), response=VALUE)
    with pytest.warns(ls.FitWarning, match="interrupted"):
        fit = model.fit(stretched)
    assert fit.method == "eb" and fit.converged and "field.ratio" in fit.summary().index
    assert "interrupted" in twins.check(fit, "resolution")["finding"]
    with pytest.raises(KeyboardInterrupt):
        model.fit(stretched, checkpoint=tmp_path)
    with pytest.raises(KeyboardInterrupt), pytest.warns(ls.FitWarning):
        ls.fit_many({"a": (model, stretched)})


def test_a_spent_budget_names_what_still_moves():
    fit = fitted(survey(1000, (1.0, 0.8, 0.8)), budget=800, refine_only=True)
    assert "response.sd" in twins.check(fit, "resolution")["finding"]
    assert "budget of 800" in fit.choices()["note"].item()


def test_progress_is_written_to_a_file_too(capsys, monkeypatch):
    clock = iter(np.arange(0, 1000, 4.0))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    for shown in None, False:
        report = progress.Progress(shown)
        for _ in range(9):
            report("maximising")
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 2 and lines[0] == "Fitting: maximising [16 s]"
