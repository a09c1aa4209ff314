import numpy as np
import pytest
import shapely
import twins
from scipy.stats import ks_2samp

import lgcp_spde as ls


def test_poisson_counts_and_places_follow_the_mean():
    window = ls.Window(shapely.box(0, 0, 2, 2).difference(shapely.box(0, 1, 2, 1.5)), (0, 3))
    events = ls.Model(window, "1 + x", offset=lambda x, y, t: np.log(t)).simulate(
        {"Intercept": 6, "x": 1}, 0
    )
    expected = np.exp(6) * np.expm1(2) * 1.5 * 4.5
    assert abs(len(events) - expected) < 4 * np.sqrt(expected)
    assert events["t"].mean() == pytest.approx(2, abs=0.025)
    assert events["x"].mean() == pytest.approx(1 / np.tanh(1), abs=0.02)
    assert window.contains(events["x"].to_numpy(), events["y"].to_numpy()).all()
    assert events["t"].is_monotonic_increasing


@pytest.mark.reference
def test_a_spike_between_the_probes_is_not_flattened():
    window = ls.Window(shapely.box(0, 0, 1, 1))
    model = ls.Model(window, offset=lambda x, y: 4.0 * (np.hypot(x - 0.5123, y - 0.4171) < 0.002))
    assert model._part.mean.offset(*model._part.mean.probes).max() == 0
    events = model.simulate({"Intercept": 13}, 0, max_events=10**6)
    expected = np.exp(17) * np.pi * 0.002**2
    found = (np.hypot(events["x"] - 0.5123, events["y"] - 0.4171) < 0.002).sum()
    assert abs(found - expected) < 4 * np.sqrt(expected)


def thinned_in_order(parameters, rng, ceiling):
    """The textbook construction, under one constant ceiling."""
    candidates = rng.random((rng.poisson(ceiling * 20), 4)) * [2, 2, 5, ceiling]
    candidates = candidates[np.argsort(candidates[:, 2])]
    log_rate, kept = np.full(len(candidates), parameters["Intercept"]), []
    while len(waiting := np.flatnonzero(np.log(candidates[:, 3]) < log_rate)):
        kept.append(candidates[waiting[0], :3])
        candidates, log_rate = candidates[waiting[0] + 1 :], log_rate[waiting[0] + 1 :]
        apart = candidates[:, :3] - kept[-1]
        if len(apart):
            log_rate += twins.spatial_kernel(parameters, apart[:, :2]) * twins.temporal_kernel(
                parameters, apart[:, 2]
            )
    return len(kept)


@pytest.mark.reference
@pytest.mark.parametrize(("alpha", "intercept"), [(0.35, -0.5), (-1.5, 1.0)])
def test_counts_match_sequential_thinning(alpha, intercept):
    parameters = twins.HISTORY | {"history.alpha": alpha, "Intercept": intercept}
    model = ls.Model(ls.Window(shapely.box(0, 0, 2, 2), (0, 5)), history=ls.Hawkes(recovery=0.0))
    rng = np.random.default_rng(0)
    ours = [len(model.simulate(parameters, rng)) for _ in range(400)]
    theirs = [thinned_in_order(parameters, rng, 60) for _ in range(400)]
    assert abs(np.mean(ours) - np.mean(theirs)) < 3.5 * np.sqrt(
        (np.var(ours) + np.var(theirs)) / 400
    )
    assert ks_2samp(ours, theirs, method="asymp").pvalue > 0.001


@pytest.mark.reference
@pytest.mark.parametrize(
    "changes",
    [
        {"history.alpha": 0.09, "history.sigma": 0.1, "history.recovery": 0.0, "Intercept": -1.0},
        {"history.alpha": 1.6, "history.sigma": 1.0, "Intercept": -1.8},
        {"history.alpha": -1.0, "Intercept": 0.0},
    ],
)
def test_fits_recover_simulated_histories(changes):
    truth = twins.HISTORY | changes
    window = ls.Window(shapely.box(0, 0, 20, 20), (0, 60))
    model = ls.Model(window, history=ls.Hawkes(recovery=truth["history.recovery"]))
    summary = model.fit(model.simulate(truth, 0), "ml").summary()
    for name, row in summary.iterrows():
        assert abs(row["mean"] - truth[name]) < 4 * row["sd"], name
        assert row["sd"] < (0.3 if name == "history.eta" else 0.4 * abs(truth[name] or 1)), name


def test_seeds_repeat_and_differ(square, coarse, monkeypatch):
    model = ls.Model(square, field=ls.Matern(coarse, 3), history=ls.Hawkes(recovery=0.0))
    parameters = twins.FIELD | twins.HISTORY | {"Intercept": -1, "history.alpha": 0.1}
    assert model.simulate(parameters, 1).equals(model.simulate(parameters, 1))
    assert not model.simulate(parameters, 1).equals(model.simulate(parameters, 2))
    assert model.simulate(parameters | {"Intercept": -50}, 1).empty
    usual = model.simulate(parameters, 1)
    monkeypatch.setenv("LGCP_SPDE_CHOLESKY", "scipy")
    assert model.simulate(parameters, 1).equals(usual)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"history.alpha": 5.0}, "ran away near"),
        ({"history.alpha": 1e6}, "ran away near"),
        ({"history.alpha": 0.7, "history.recovery": 0.0, "Intercept": 1.0}, "ran away near"),
        ({"Intercept": 1000}, "background"),
    ],
)
@pytest.mark.reference
def test_runaways_raise(square, changes, words):
    with pytest.raises(ls.ExplosionError, match=words):
        ls.Model(square, history=ls.Hawkes(recovery=0.0)).simulate(
            twins.HISTORY | {"Intercept": 0} | changes, 0, max_events=200_000
        )


@pytest.mark.parametrize("alpha", [-0.01, 0.0, 0.01])
def test_the_budget_is_never_a_silent_cut(square, alpha):
    model = ls.Model(square, history=ls.Hawkes(recovery=0.0))
    parameters = twins.HISTORY | {"Intercept": 0, "history.alpha": alpha}
    events = model.simulate(parameters, 0)
    assert model.simulate(parameters, 0, max_events=len(events)).equals(events)
    with pytest.raises(ls.ExplosionError, match="budget"):
        model.simulate(parameters, 0, max_events=len(events) - 1)


def test_wrong_parameter_names_are_listed(square):
    with pytest.raises(ls.InputError, match=r"lacks \['Intercept'\] and has \['intercept'\]"):
        ls.Model(square).simulate({"intercept": 0})
