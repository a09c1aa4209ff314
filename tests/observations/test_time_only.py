import numpy as np
import pandas as pd
import pytest
import twins
from contracts import excess_of
from scipy.stats import weibull_min

import lgcp_spde as ls
from lgcp_spde.cli import main

LINE = ls.Window(None, (0, 500))


@pytest.fixture(scope="module")
def patients():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"sequence": [f"p{k}" for k in range(400)], "age": rng.normal(size=400)})
    table["arm"], table["start"] = rng.choice(["a", "b"], 400), rng.uniform(-1, 2, 400)
    return table.assign(end=rng.uniform(3, 12, 400))


def test_the_homogeneous_rate_is_n_over_t():
    window, times = ls.Window(None, (0, 50), gaps=[(10, 20)]), np.linspace(20, 50, 120)
    fit = ls.Model(window).fit(times, "ml")
    assert fit.summary().loc["Intercept", ["mean", "sd"]].tolist() == pytest.approx(
        [np.log(120 / 40), 120**-0.5], rel=1e-3
    )
    assert fit.log_marginal_likelihood == pytest.approx(120 * np.log(3) - 120)
    assert list(ls.Model(window).simulate({"Intercept": 0}, 0)) == ["t"]


def test_steps_give_each_pieces_own_rate():
    times = np.random.default_rng(0).beta(2, 3, 900) * 500
    fit = ls.Model(LINE, "0 + steps(t, [100, 333])").fit({"t": times}, "ml")
    rates = np.histogram(times, [0, 100, 333, 500])[0] / [100, 233, 167]
    np.testing.assert_allclose(np.exp(fit.summary()["mean"]), rates, rtol=2e-4)


@pytest.mark.parametrize("formula", ["1 + bs(t, df=5)", "1 + rbf(t, df=5)", "1 + wave"])
def test_trends_are_recovered(formula):
    model = ls.Model(LINE, formula, covariates={"wave": lambda t: np.sin(t / 20)})
    truth = dict(zip(model._part.mean.names, [5, 0.8, -0.6, 0.5, -0.4, 0.3], strict=False))
    widest = 0.8 if "rbf" in formula else 0.2  # neighbouring bumps are nearly collinear
    twins.assert_recovered(model.fit(model.simulate(truth, 0)), truth, widest)


def test_radial_bases_are_the_gaussians_asked_for():
    bumps = {"a": lambda t: np.exp(-(((t - 100) / 70) ** 2) / 2)}
    bumps["b"] = lambda t: bumps["a"](t - 200)
    events = np.linspace(0, 22, 300) ** 2
    one, other = (
        ls.Model(LINE, formula, covariates=bumps).fit(events, "ml").summary()
        for formula in ("1 + rbf(t, [100, 300], width=70)", "1 + a + b")
    )
    np.testing.assert_allclose(one, other, rtol=1e-6)


def test_a_cox_likelihood_matches_its_dense_twin():
    knots, events = np.array([0, 50, 120, 300, 500.0]), np.linspace(0, 20, 200) ** 2
    times, weights = twins.gauss(np.linspace(0, 500, 501), 3)

    def basis(at):
        return np.column_stack([np.interp(at, knots, unit) for unit in np.eye(5)])

    prior = np.linalg.inv(0.64 * np.exp(-0.01 * np.abs(knots[:, None] - knots)))
    twin = twins.laplace(prior, np.zeros(5), basis(events).sum(0), basis(times), weights / np.e)[0]
    values = {"Intercept": -1, "field.sigma": 0.8, "field.theta": 0.01}
    found = ls.Model(LINE, field=ls.AR1(knots)).log_likelihood(events, values)
    assert found == pytest.approx(twin - 200, abs=2e-3)


def test_a_log_linear_history_matches_brute_force_within_each_sequence():
    spans = pd.DataFrame({"start": [0, 2.0], "end": [7.0, 10]})
    events = pd.DataFrame({"sequence": [0, 0, 0, 1, 1, 1], "t": [1, 1.2, 6, 1.5, 2.5, 3]})
    values = {"Intercept": -0.5} | twins.named(alpha=1.3, beta=2.0, recovery=0.3)
    past = events.assign(x=events["sequence"], y=0)
    expected = (twins.history(values, past, past.drop(3)) - 0.5).sum()
    for x, (start, end) in enumerate(spans.to_numpy()):
        cuts = np.append(events["t"] + 0.3, np.linspace(0, 10, 201)).clip(start, end)
        times, weights = twins.gauss(np.unique(cuts), 4)
        at = pd.DataFrame({"x": x, "y": 0, "t": times})
        expected -= weights @ np.exp(twins.history(values, past, at) - 0.5)
    model = ls.Model(ls.Window(None, (0, 10), sequences=spans), history=ls.Hawkes(recovery=0.0))
    assert model.log_likelihood(events, values, outside="history") == pytest.approx(
        expected, abs=1e-5
    )


@pytest.mark.reference
@pytest.mark.parametrize(("link", "alpha"), [("log", -1.0), ("log", 0.2), ("additive", 1.0)])
def test_sequences_with_a_field_and_a_history_are_recovered(patients, link, alpha, tmp_path):
    window = ls.Window(None, (0, 10), sequences=patients)
    field, history = (
        ls.AR1(11, theta=0.3),
        ls.Hawkes(link=link, beta=2.5 if 0 < alpha < 1 else None, recovery=0.0),
    )
    model = ls.Model(window, "1 + age + arm", field=field, history=history)
    truth = {"Intercept": -0.5, "age": 0.3, "arm[T.b]": -0.4, "field.sigma": 0.4}
    truth |= twins.named(alpha=alpha, beta=2.5)
    events = model.simulate(truth, 0)
    twins.assert_gradient(
        model, events, truth | {"field.theta": 0.3, "history.recovery": 0.1}, True
    )
    fit = model.fit(events, "eb")
    of_history = [0.3] if 0 < alpha < 1 else [1, 2.8]  # so weak an effect does not show its decay
    twins.assert_recovered(fit, truth, [1.2, 0.16, 0.3, 0.6, *of_history])
    assert fit.test_residuals()["p_value"].iloc[0] > 0.001
    assert set(twins.assert_reloads(fit, tmp_path).forecast_events(11, runs=3)["sequence"]) <= set(
        patients.query("end > 10")["sequence"]
    )


@pytest.fixture(scope="module")
def trial(patients):
    window = ls.Window(None, (0, 10), sequences=patients, first_event=True)
    model = ls.Model(window, "1 + age + arm + steps(t, [4])")
    truth = dict(zip(model._part.mean.names, [-2.0, 0.5, -0.6, 0.7], strict=True))
    deaths = model.simulate(truth, 0)
    return model.fit(deaths, "ml"), deaths, truth


def test_survival_matches_a_poisson_glm_of_split_follow_up(patients, trial):
    api, (fit, deaths, truth) = pytest.importorskip("statsmodels.formula.api"), trial
    table = patients.merge(deaths, how="left")
    pieces = pd.concat([table.assign(late=0, a=0, b=4), table.assign(late=1, a=4, b=10)])
    pieces["watched"] = pieces[["end", "b", "t"]].min(axis=1) - pieces[["start", "a"]].max(axis=1)
    pieces["died"] = 1 * pieces["t"].between(pieces["a"], pieces["b"])
    pieces = pieces.query("watched > 0")
    glm = api.poisson("died ~ age + arm + late", pieces, exposure=pieces["watched"]).fit(disp=0)
    order = ["Intercept", "age", "arm[T.b]", "late"]
    np.testing.assert_allclose(fit.summary()["mean"], glm.params[order], atol=3e-4)
    np.testing.assert_allclose(fit.summary()["sd"], glm.bse[order], rtol=2e-3)
    twins.assert_recovered(fit, truth, [0.6, 0.4, 0.75, 0.75])


def test_survival_curves_have_their_closed_form(trial):
    fit, times = trial[0], np.array([0, 1, 4, 6, 10, 12.0])
    table = fit.hazard(times, sequences=pd.DataFrame({"age": [1.0], "arm": ["b"]}))
    draws = fit.draws(20_000).to_numpy()
    early = np.exp(draws[:, :3].sum(axis=1))[:, None]
    late = early * np.exp(draws[:, 3:])
    rate = np.where(times < 4, early, late)
    passed = early * times.clip(0, 4) + late * (times - 4).clip(0)
    for name, values in zip(
        ("hazard", "cumulative_hazard", "survival", "density"),
        (rate, passed, np.exp(-passed), rate * np.exp(-passed)),
        strict=True,
    ):
        np.testing.assert_allclose(table[name], values.mean(axis=0), rtol=0.02)
        np.testing.assert_allclose(table[f"{name}_sd"], values.std(axis=0), rtol=0.1, atol=1e-9)
    assert (
        fit.hazard([1, 2], sequences=["p3", "p1"])["sequence"].tolist() == ["p1"] * 2 + ["p3"] * 2
    )


def test_a_survival_score_counts_only_those_still_at_risk(patients, trial):
    deaths = trial[1]
    window = ls.Window(None, (0, 5), sequences=patients, first_event=True)
    fit = ls.Model(window).fit(deaths, "ml", outside="drop")
    table, rate = patients.merge(deaths, how="left"), fit.summary().loc["Intercept", "mean"]
    watched = (table[["end", "t"]].min(axis=1).clip(5, 10) - 5).sum()
    expected = (deaths["t"] > 5).sum() * rate - np.exp(rate) * watched
    assert fit.score(deaths, time=(5, 10))["total"].iloc[0] == pytest.approx(expected)


@pytest.mark.reference
@pytest.mark.parametrize("link", ["log", "additive"])
def test_the_wait_for_the_next_event_matches_forecasts(link):
    model = ls.Model(LINE, field=ls.AR1(26), history=ls.Hawkes(link=link, beta=0.5, recovery=0.0))
    truth = {"Intercept": 0, "field.sigma": 0.5, "field.theta": 0.02}
    fit = model.fit(
        model.simulate(truth | {"history.alpha": -0.7 if link == "log" else 0.3}, 0), "eb"
    )
    times, runs = 500 + np.array([0.2, 0.6, 1.5]), 1000
    firsts = fit.forecast_events(502, runs=runs).groupby("run")["t"].min()
    expected = 1 - (firsts.to_numpy()[:, None] < times).sum(axis=0) / runs
    np.testing.assert_allclose(fit.hazard(times)["survival"], expected, atol=1.6 / np.sqrt(runs))


def test_the_hazard_in_a_region_adds_up_the_predicted_intensity(full_fit):
    box = np.array([(1, 1), (2, 1), (2, 2), (1, 2)])
    line, weights = twins.gauss(np.linspace(1, 2, 9), 3)
    points = pd.DataFrame({"x": np.repeat(line, 24), "y": np.tile(line, 24), "t": 5.3})
    expected = full_fit.predict(points)["intensity"] @ np.outer(weights, weights).ravel()
    found = full_fit.hazard(5.3, after=5, region=box)  # the recovery hides all events since
    assert found["hazard"].iloc[0] == pytest.approx(expected, rel=0.01)


@pytest.mark.reference
def test_the_history_test_keeps_its_level_and_finds_an_effect():
    model, short = ls.Model(LINE, history=ls.Hawkes(link="additive", recovery=0.0)), ls.Model(LINE)
    null = [short.fit(short.simulate({"Intercept": 0}, k), "eb").test_history() for k in range(30)]
    assert (pd.concat(null)["p_value"] < 0.05).sum() <= 4
    events = model.simulate({"Intercept": 0} | twins.named(alpha=1, beta=4), 0)
    assert excess_of(short.fit(events).test_history().iloc[0]) == 1


def test_untidy_covariates_do_not_become_levels_in_silence(patients):
    def model(formula, **columns):
        return ls.Model(ls.Window(None, (0, 9), sequences=patients.assign(**columns)), formula)

    boxed = patients["age"].astype(object)
    assert model("1 + age", age=boxed)._part.mean.names == ["Intercept", "age"]
    with pytest.raises(ls.InputError, match="'#REF!' for sequence p0"):
        model("1 + age", age=boxed.mask(boxed.index == 0, "#REF!"))
    assert len(model("1 + C(ward)", ward=list("12345678") * 50)._part.mean.names) == 8
    with pytest.warns(ls.DataWarning, match="'A', 'a'"):
        model("1 + arm", arm=["A", *patients["arm"][1:]])


def test_tables_that_are_easily_misread_draw_warnings(patients, trial):
    window, deaths, year = trial[0].window, trial[1], ("2020-01-01", "2021-01-01")
    times = pd.DataFrame({"t": np.arange(50.0), "flow": 300 + np.arange(50)})
    for attempt, message in (
        (lambda: ls.Model(window).fit(deaths.assign(status=deaths["t"] < 5)), "censored"),
        (lambda: ls.Model(LINE).fit(times.assign(count=7)), "Counts"),
        (lambda: ls.Model(LINE, marks=ls.Marks("flow", "exponential")).fit(times), "far above"),
        (lambda: ls.Model(ls.Window(None, year), "1 + np.log(t)"), "1970"),
        (lambda: ls.Window(None, (0, 9), sequences={"exit": [1, 2]}), "rename it 'end'"),
    ):
        with pytest.warns(ls.DataWarning, match=message):
            attempt()
    shouted = ls.Window(None, (0, 10), sequences=patients.rename(columns=str.upper))
    np.testing.assert_array_equal(shouted.spans, window.spans)


def test_bad_sequences_are_refused(patients, trial):
    window, one = trial[0].window, pd.DataFrame({"sequence": ["p0"], "t": [2.5]})
    for attempt, message in (
        (lambda: ls.Window(None), "outline, or a period"),
        (lambda: ls.Window(None, (0, 1), first_event=True), "needs sequences"),
        (lambda: ls.Window(None, (0, 9), sequences=pd.concat([patients] * 2)), "label of its own"),
        (lambda: ls.Window(None, (0, 9), sequences=patients.assign(end=-5)), "not after"),
        (lambda: ls.Model(window, "1 + end"), "'end'"),
        (lambda: ls.Model(window, history=ls.Hawkes(recovery=0.0)), "first event"),
        (lambda: ls.Model(LINE, history=ls.Hawkes(sigma=1.0, recovery=0.0)), "no outline"),
        (lambda: ls.Model(LINE).fit(trial[1]), "window has none"),
        (lambda: ls.Model(window).fit(one[["t"]]), "column named sequence"),
        (lambda: ls.Model(window).fit(one.assign(sequence="q")), "'q'"),
        (lambda: ls.Model(window).fit(pd.concat([one, one])), "first event"),
        (lambda: ls.Model(window).fit(one.assign(t=-0.5)), "outside the window"),
        (lambda: trial[0].hazard([1], after=2), "must not come before"),
        (lambda: trial[0].hazard([1], sequences={"age": [1]}), "arm"),
        (lambda: ls.Model(LINE, offset=lambda t: 1e5 + t), "logarithm"),
        (lambda: ls.Model(LINE).fit({"date": [1, 2]}), "has date. Rename"),
        (lambda: ls.read_covariate(one), "file's path"),
        (lambda: ls.build_mesh(LINE, 1), "AR1"),
    ):
        with pytest.raises(ls.InputError, match=message):
            attempt()


@pytest.mark.parametrize(
    "text",
    [
        "time\n1970-01-02 12:00\n1970-01-04 06:00\n",
        "# quakes\nT\n1,5\n3,25\n",
        "SEQUENCE,T,MAGNITUDE\np10,1.5,2.1\np11,3.25,4\n",
        "Title\nt;magnitude\n1,5;2,1\n3,25;4\n",
    ],
)
def test_files_without_places_are_read(tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text)
    events = ls.read_events(path, time_zone="UTC")
    assert events["t"].tolist() == [1.5, 3.25] and "x" not in events


def test_the_command_fits_sequences(patients, trial, tmp_path):
    patients.to_csv(tmp_path / "patients.csv", index=False)
    trial[1].to_csv(tmp_path / "deaths.csv", index=False)
    flags = f"--sequences {tmp_path}/patients.csv --first-event --time 0 10 --no-field --method ml"
    arguments = [
        "fit",
        str(tmp_path / "deaths.csv"),
        "--out",
        str(tmp_path / "out"),
        *flags.split(),
    ]
    assert main([*arguments, "--mean", "1 + age + arm + steps(t, [4])"]) == 0
    found = pd.read_csv(tmp_path / "out" / "summary.csv")
    np.testing.assert_allclose(found["mean"], trial[0].summary()["mean"], rtol=1e-6)


@pytest.mark.reference
def test_the_command_fits_an_additive_history_in_time(tmp_path):
    model = ls.Model(LINE, history=ls.Hawkes(link="additive", recovery=0.0))
    model.simulate({"Intercept": 0} | twins.named(alpha=2, beta=4), 0).to_csv(tmp_path / "a.csv")
    assert main(["fit", str(tmp_path / "a.csv"), "--out", str(tmp_path), "--link", "additive"]) == 0
    assert pd.read_csv(tmp_path / "triggering.csv")["probability"].mean() == pytest.approx(
        0.5, abs=0.1
    )
    assert "Each event triggers" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("shape", [0.3, 0.6, 3])
def test_a_weibull_likelihood_has_its_closed_form(shape):
    waits = 2 * np.random.default_rng(0).weibull(shape, 500)
    died, window = waits < 3, ls.Window(None, (0, 3), sequences=500, first_event=True)
    events = pd.DataFrame({"sequence": np.flatnonzero(died), "t": waits[died]})
    truth = {"Intercept": np.log(shape / 2**shape), "np.log(t)": shape - 1}
    exact = weibull_min(shape, scale=2)
    expected = exact.logpdf(waits[died]).sum() + (~died).sum() * exact.logsf(3)
    model = ls.Model(window, "1 + np.log(t)")
    assert model.log_likelihood(events, truth) == pytest.approx(expected, abs=0.1)
    assert twins.check(model.fit(events, "ml"), "integration error")["passed"]


@pytest.mark.parametrize("counts", [None, ls.Counts(time=25)])
def test_the_residuals_of_one_series_show_when_the_fit_fails(counts):
    world = ls.Model(LINE, "1 + steps(t, [400])", counts=counts)
    data = world.simulate(dict(zip(world._part.mean.names, [0.0, 1.5], strict=True)), 0)
    table = ls.Model(LINE, counts=counts).fit(data).residuals(tiles=None if counts else 20)
    np.testing.assert_allclose(table["t"], np.arange(12.5, 500, 25))
    np.testing.assert_allclose(table["expected"], table["expected"].mean())
    assert ((table["residual"] > 3) == (table["t"] > 400)).all()
