"""Forecasts, held-out scores and comparisons."""

import numpy as np
import pytest
import shapely
import twins

import lgcp_spde as ls

FIXED = {"alpha": 0.4, "beta": 0.8, "sigma": 0.3, "eta": 0.4, "recovery": 0.5}


def test_a_poisson_forecast_carries_the_rates_uncertainty(square):
    fit = ls.Model(square).fit(twins.uniform_events(100, 0))
    row = fit.forecast(40, runs=1000).iloc[0]
    assert row["mean"] == pytest.approx(300, abs=4)
    assert row["sd"] == pytest.approx(np.sqrt(300 + 900), rel=0.08)
    assert row["runaway_share"] == 0
    half = fit.forecast(40, periods=3, region=shapely.box(0, 0, 2, 4), runs=300)
    np.testing.assert_allclose(half["mean"], 50, atol=2)


def test_the_field_persists_and_then_fades(square, coarse):
    field = ls.Matern(coarse, 3, sigma=1, range=3, theta=0.05)
    events = twins.uniform_events(400, 0)
    events.loc[:299, "x"] /= 2
    future = ls.Model(square, field=field).fit(events).forecast_events(110, runs=60)
    west = (future["x"] < 2).groupby([future["t"] // 5, future["run"]]).mean().groupby("t").mean()
    assert west.iloc[0] > 0.75 and abs(west.iloc[-1] - 0.5) < 0.1


@pytest.mark.parametrize("alpha", [-1.0, 0.15])
@pytest.mark.reference
def test_past_events_act_on_a_forecast(square, alpha):
    """With a long recovery time, the future is Poisson with a rate that the past sets."""
    history = FIXED | {"alpha": alpha * np.e**2, "beta": 1.0, "recovery": 2.0}
    model, past = ls.Model(square, "0", history=ls.Hawkes(**history)), twins.uniform_events(300, 0)
    values = {f"history.{name}": value for name, value in history.items()}
    points = twins.uniform_events(20_000, 1, duration=2) + [0, 0, 10]
    exact = 32 * np.exp(twins.history(values, past, points)).mean()
    row = model.fit(past).forecast(12, runs=300).iloc[0]
    assert abs(exact - 32) > 5
    assert row["mean"] == pytest.approx(exact, abs=4 * np.sqrt(exact / 300) + 0.01 * exact)


def test_runaways_are_counted_and_not_hidden(square):
    model = ls.Model(
        square, "0", history=ls.Hawkes(alpha=0.25, beta=0.8, sigma=0.3, eta=0, recovery=0.0)
    )
    fit = model.fit(twins.uniform_events(100, 0))
    # Only 1 future in 75 runs away by itself. The background alone expects 64, so many pass 100.
    options = {"until": 14, "runs": 30, "max_events": 100}
    with pytest.warns(ls.FitWarning, match="ran away"):
        row, events = fit.forecast(**options).iloc[0], fit.forecast_events(**options)
    assert 0 < row["runaway_share"] == pytest.approx(events["runaway"].sum() / 30)
    assert row["q975"] == np.inf


def test_a_full_model_forecasts_about_its_own_rate(each_solver, full_events):
    row = each_solver.forecast(12, runs=40).iloc[0]
    assert row["mean"] == pytest.approx((full_events["t"] > 8).sum(), rel=0.25)


def test_a_hawkes_score_matches_its_twin(square):
    events = twins.uniform_events(60, 0, duration=14)
    model = ls.Model(square, history=ls.Hawkes(**FIXED))
    fit = model.fit(events, "ml", outside="drop")
    level, later = fit.summary().loc["Intercept", "mean"], events.query("10 < t <= 13")
    early, whole = (
        twins.integral(twins.HISTORY, events, lambda x, y, t: level, duration=end)
        for end in (10, 13)
    )
    exact = (level + twins.history(twins.HISTORY, events, later)).sum() - whole + early
    row = fit.score(events, time=(10, 13)).iloc[0]
    assert row["events"] == len(later) and row["score"] == pytest.approx(
        exact / len(later), abs=1e-3
    )


def test_a_score_sees_no_later_event_and_adds_over_periods(each_solver):
    events = twins.uniform_events(150, 3, duration=4) + [0, 0, 10]
    first, second, both = (
        each_solver.score(events, time=p)["total"][0] for p in ((10, 12), (12, 14), (10, 14))
    )
    assert first + second == pytest.approx(both, abs=0.3)
    assert each_solver.score(events.query("t < 12"), time=(10, 12))["total"][0] == pytest.approx(
        first
    )


@pytest.mark.parametrize("error", [0, 0.5])
def test_a_score_keeps_gaps_and_stretches_apart(coarse, error):
    """With a negligible field, the score is that of the rate over the time observed, 13 to 14."""
    window = ls.Window(shapely.box(0, 0, 4, 4), (0, 10), gaps=[(9, 11), (11.5, 13)])
    events = (
        twins.uniform_events(200, 0, duration=14).query("t < 9 or t > 13").assign(t_error=error)
    )
    field = ls.Matern(coarse, 3, sigma=1e-3, range=3, theta=1)
    fit = ls.Model(window, field=field).fit(events, outside="history", imputations=2)
    level, count = fit.summary().loc["Intercept", "mean"], (events["t"] > 13).sum()
    row = fit.score(events, time=(12, 14)).iloc[0]
    assert row["events"] == count
    assert row["total"] == pytest.approx(count * level - 16 * np.exp(level), abs=0.01)


@pytest.mark.reference
def test_the_true_model_wins_the_comparison(coarse):
    def model(end, **terms):
        return ls.Model(ls.Window(shapely.box(0, 0, 4, 4), (0, end)), **terms)

    truth = (
        twins.FIELD | twins.HISTORY | {"Intercept": 2.5, "field.sigma": 1.2, "history.alpha": -0.5}
    )
    events = model(20, field=ls.Matern(coarse, 5), history=ls.Hawkes(recovery=0.0)).simulate(
        truth, 0
    )
    terms = {
        "Poisson": {},
        "Cox": {"field": ls.Matern(coarse, 3)},
        "Hawkes": {"history": ls.Hawkes(recovery=0.5)},
    }
    terms["full"] = terms["Cox"] | terms["Hawkes"]
    fits = {k: model(10, **given).fit(events, "eb", outside="drop") for k, given in terms.items()}
    table = ls.compare(fits, events, time=(10, 20))
    assert table["log_marginal_likelihood"].idxmax() == table["score"].idxmax() == "full"
    fitted, held_out = (events["t"] <= 10).sum(), (events["t"] > 10).sum()
    exact = np.log(fitted / 160) - fitted / held_out
    assert table.loc["Poisson", "score"] == pytest.approx(exact, abs=1e-3)


def test_unlike_fits_and_seen_events_are_not_compared_in_silence(square):
    events = twins.uniform_events(50, 0)
    fit = ls.Model(square).fit(events)
    for other, words in (
        (ls.Model(square).fit(events[1:]), "different events"),
        (ls.Model(square).fit(events, "ml"), "method='ml'"),
        (ls.Model(ls.Window(square.outline, (0, 11))).fit(events), "different windows"),
        (ls.Model(square), "dict of name: fit"),
    ):
        with pytest.raises(ls.InputError, match=words):
            ls.compare({"one": fit, "other": other})
    with pytest.warns(ls.DataWarning, match="flatters"):
        fit.score(events, time=(5, 10))
    with pytest.raises(ls.InputError, match="after the window's end"):
        fit.forecast(5)
