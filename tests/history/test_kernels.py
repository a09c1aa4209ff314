"""Power laws, marks and saturation, under both links."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest, norm

import lgcp_spde as ls
from lgcp_spde.history.integrals.additive import shares_within
from lgcp_spde.history.sums.total import history_at

SIZES = ls.Marks("m", "exponential")
KINDS = {
    "power decay": ({"decay": "power"}, twins.named(p=1.4)),
    "power spread": ({"spread": "power"}, twins.named(q=1.7)),
    "marked": ({"mark": "m"}, twins.named(gamma=0.8)),
    "saturating": ({"saturation": ls.LogNormal(1, 1)}, twins.named(saturation=0.7)),
    "etas": ({"decay": "power", "spread": "power", "mark": "m"}, twins.named(p=1, q=2, gamma=-1)),
}
CASES = [(k, link) for k in KINDS for link in ("log", "additive") if k[0] + link != "sadditive"]


def marked(count, seed):
    events = twins.uniform_events(count, seed).sort_values("t")
    return events.assign(m=np.random.default_rng(seed).exponential(0.5, count))


@given(st.sampled_from(list(KINDS)), st.booleans(), st.floats(0.05, 30), st.integers(0, 1000))
def test_sums_match_all_pairs(square, kind, spatial, beta, seed):
    (options, values), events = KINDS[kind], marked(700, seed)
    events["t"] = (2 * events["t"]).round() / 2  # ties, and lags of exactly the recovery
    values, window = twins.HISTORY | values | twins.named(beta=beta), square
    if not spatial:
        values = {k: v for k, v in values.items() if k[8:] not in ("sigma", "eta", "q")}
        window, options = ls.Window(None, (0, 10), sequences=4), options | {"spread": "gaussian"}
        events = events.assign(x=events["x"] // 1, y=0.0)
    kernel = ls.Model(window, history=ls.Hawkes(**options))._part.effect.at(values)
    past = events[["x", "y"]].to_numpy(), events["t"].to_numpy(), events["m"].to_numpy()
    found, expected = history_at(kernel, past, *past[:2])[0], twins.history(values, events, events)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6 * abs(kernel.jump))
    if spatial:
        places, times, marks = past
        each = kernel(places[-1] - places, times[-1] - times, marks)
        assert kernel.response(each.sum()) == pytest.approx(expected[-1], rel=1e-9, abs=1e-12)


@pytest.mark.reference
@pytest.mark.parametrize(("kind", "link"), CASES)
def test_the_likelihood_matches_brute_force(square, kind, link):
    (options, values), events, additive = KINDS[kind], marked(30, 1), link == "additive"
    values = twins.HISTORY | values | {"Intercept": -1.0, "x": 0.2}
    model = ls.Model(square, "1 + x", history=ls.Hawkes(link=link, **options))
    own, history = 0.2 * events["x"] - 1, twins.history(values, events, events)
    expected = (np.log(np.exp(own) + history) if additive else own + history).sum()
    expected -= twins.integral(values, events, lambda x, y, t: 0.2 * x - 1, additive=additive)
    found = model.log_likelihood(events, values, resolution=4)
    assert found == pytest.approx(expected, abs=1e-4 if additive else 0.02)


@pytest.mark.parametrize(("kind", "link"), CASES)
def test_the_gradient_matches_differences(square, coarse, kind, link):
    options, values = KINDS[kind]
    history = ls.Hawkes(link=link, **options)
    model = ls.Model(square, "1 + y", field=ls.Matern(coarse, 3), history=history)
    values = twins.FIELD | twins.HISTORY | values
    twins.assert_gradient(model, marked(100, 0), values, bayesian=kind != "etas")


@given(st.floats(-3, 7), st.floats(-3, 7), st.floats(0.01, 20))
def test_a_gaussians_share_of_a_holed_box_has_its_closed_form(x, y, width):
    def box(low, high):
        return np.diff(norm.cdf([[low], [high]], [x, y], width), axis=0).prod()

    outline = shapely.box(0, 0, 4, 4).difference(shapely.box(1, 1, 2, 2))
    share = shares_within(
        twins.kernel(1, 1, width, 0, 0), (np.array([[x, y]]), np.zeros(1)), outline
    )[0, 0]
    assert share == pytest.approx(box(0, 4) - box(1, 2), abs=1e-7)


@given(st.floats(1.02, 8), st.floats(0.01, 10))
def test_a_power_laws_share_of_a_disc_has_its_closed_form(q, width):
    disc, kernel = shapely.Point(0, 0).buffer(1, 500), twins.kernel(1, 1, width, 0, 0, q=q)
    share = shares_within(kernel, (np.zeros((1, 2)), np.zeros(1)), disc)[0, 0]
    assert share == pytest.approx(1 - (1 + width**-2) ** (1 - q), abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "link", "alpha"),
    [
        ("etas", "additive", 0.3),
        ("etas", "log", -0.8),
        ("etas", "log", 0.3),
        ("marked", "log", 0.45),
        ("saturating", "log", 2.0),
        ("saturating", "log", -2.0),
    ],
)
def test_simulations_have_as_many_events_as_their_intensity_says(square, kind, link, alpha):
    """The count less its compensator, both taken by brute force, is a martingale."""
    options, values = KINDS[kind]
    model = ls.Model(square, history=ls.Hawkes(link=link, **options), marks=SIZES)
    values = twins.HISTORY | values | {"Intercept": -1.0, "marks.Intercept": -1.5}
    values |= twins.named(alpha=alpha, sigma=0.5)
    counts = []
    for seed in range(25):
        events, flat = model.simulate(values, seed), lambda x, y, t: -1 + 0 * x
        expected = twins.integral(values, events, flat, panels=6, order=3, additive=link != "log")
        counts.append([len(events), expected])
    seen, expected = np.sum(counts, axis=0)
    assert abs(seen - expected) < 3 * np.sqrt(expected) < abs(seen - 25 * 160 / np.e)


def test_a_saturating_history_cannot_run_away_and_is_recovered():
    window = ls.Window(shapely.box(0, 0, 6, 6), (0, 30))
    truth = {"Intercept": -1.5} | twins.named(alpha=0.8, beta=1.0, sigma=0.2)
    with pytest.raises(ls.ExplosionError):
        ls.Model(window, history=ls.Hawkes(eta=0.0, recovery=0.0)).simulate(
            truth, 0, max_events=20_000
        )
    model = ls.Model(window, history=ls.Hawkes(eta=0.0, saturation=2.5, recovery=0.0))
    fit = model.fit(model.simulate(truth, 0), "eb")
    twins.assert_recovered(fit, truth, [0.45, 1, 1, 0.15])
    assert fit.predict(grid=30)["history_term_q975"].max() <= 2.5
    assert "bursts" not in set(fit.checks()["check"])
    assert fit.test_residuals()["p_value"].iloc[0] > 0.001


@pytest.mark.reference
def test_marked_power_law_inhibition_is_recovered(square):
    history = ls.Hawkes(
        eta=0.0, beta=2.0, decay="power", spread="power", q=3.0, mark="m", recovery=0.0
    )
    model = ls.Model(square, history=history, marks=SIZES)
    truth = {"Intercept": 1.5, "marks.Intercept": -0.7}
    truth |= twins.named(alpha=-0.3, sigma=0.3, p=2.0, gamma=0.7)
    twins.assert_recovered(
        model.fit(model.simulate(truth, 0), "eb"), truth, [0.5, 0.3, 0.2, 1.7, 1.1, 0.3]
    )


def test_the_draws_of_a_kernel_follow_it():
    kernel, rng = twins.kernel(1, 2.0, 0.5, 0, 0, p=0.8, q=1.5), np.random.default_rng(0)
    moves, ages = kernel.place(rng.random((4000, 3)), np.full(4000, 1.0), np.full(4000, 9.0))
    assert kstest((moves**2).sum(1), lambda r: 1 - (1 + 4 * r) ** -0.5).pvalue > 0.01
    assert kstest((1 + 2 * ages) ** 0.2, "uniform", (3**0.2, 19**0.2 - 3**0.2)).pvalue > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "identity"}, "'log', 'additive'"),
        ({"p": 1.2}, "decay='power'"),
        ({"gamma": 1.0}, "needs a mark"),
        ({"spread": "power", "q": 1.0}, "above 1"),
        ({"link": "additive", "alpha": -1.0}, "above 0"),
        ({"link": "additive", "alpha": ls.Normal(0, 1)}, "LogNormal"),
        ({"link": "additive", "saturation": 2}, "link='log'"),
        ({"mark": "m", "rotation": ls.Rotation([1, 2], [1, 1])}, "rotation works only"),
    ],
)
def test_bad_histories_are_refused(options, message):
    with pytest.raises(ls.InputError, match=message):
        ls.Hawkes(**options)


def test_bad_marks_are_refused(square):
    model, events = ls.Model(square, history=ls.Hawkes(mark="m", recovery=0.0)), marked(20, 0)
    for table, message in (
        (events.drop(columns="m"), "column named 'm'"),
        (events.assign(m=pd.NA), "missing"),
        (events.assign(m=1e4), "Subtract a typical value"),
    ):
        with pytest.raises(ls.InputError, match=message):
            model.fit(table)
    with pytest.raises(ls.InputError, match="needs a distribution"):
        model.simulate(twins.HISTORY | {"Intercept": 0, "history.gamma": 1})
