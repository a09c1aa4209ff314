"""Models that share fields."""

import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from scipy.stats import multivariate_normal

import lgcp_spde as ls

BLOCK = ls.Window(shapely.box(0, 0, 4, 4), (0, 10))
PLANE = ls.Window(BLOCK.outline)
MESH = ls.build_mesh(BLOCK, 0.9)
SITES = twins.sites(300)
FIELD = {"field.sigma": 0.7, "field.range": 2.5}


def normal(window, field, mean="1", **options):
    return ls.Model(window, mean, field=field, response=ls.Response("v", "normal", **options))


def test_two_normal_responses_have_their_closed_form():
    shared = ls.Matern(MESH, 3)
    joint = ls.Joint(
        {"a": normal(BLOCK, shared, "1 + depth"), "b": normal(BLOCK, [ls.Matern(MESH), shared])}
    )
    truth = FIELD | {"field.theta": 0.1, "b.field.loading": -1.7, "a.Intercept": 1, "a.depth": 0.5}
    truth |= {"b.Intercept": 0, "a.response.sd": 0.3, "b.response.sd": 0.6}
    truth |= {"b.spatial.sigma": 0.4, "b.spatial.range": 1.5}
    sites = {"a": twins.sites(40, 1), "b": twins.sites(30, 2)}
    data = joint.simulate(truth, 0, sites=sites)
    knots = np.array([0, 5.0, 10])
    in_space = [MESH.projector(each[["x", "y"]].to_numpy()).toarray() for each in sites.values()]
    in_time = [
        1 - np.abs(k["t"].to_numpy()[:, None] - knots).clip(0, 5) / 5 for k in sites.values()
    ]
    first, second = (
        (s[:, :, None] * t[:, None]).reshape(len(s), -1)
        for s, t in zip(in_space, in_time, strict=True)
    )
    basis = np.vstack([first, -1.7 * second])
    covariance = basis @ np.linalg.solve(twins.precision(MESH, knots, 0.7, 2.5, 0.1), basis.T)
    own = np.linalg.inv(twins.precision(MESH, np.zeros(1), 0.4, 1.5, 1.0))
    covariance[40:, 40:] += in_space[1] @ own @ in_space[1].T
    covariance += np.diag([0.09] * 40 + [0.36] * 30)
    residuals = np.append(data["a"]["v"] - 1 - 0.5 * data["a"]["depth"], data["b"]["v"])
    exact = multivariate_normal(cov=covariance).logpdf(residuals)
    assert joint.log_likelihood(data, truth) == pytest.approx(exact, abs=1e-6)


def companions(field):
    squares = [shapely.box(x, y, x + 2, y + 2) for x in (0, 2) for y in (0, 2)]
    return {
        "beam": (normal(BLOCK, field, beam=0.5), SITES[:60], {"response.sd": 0.3}),
        "flux": (normal(BLOCK, field, beam=0.5, link="log"), SITES[:60], {"response.sd": 0.3}),
        "tows": (
            ls.Model(BLOCK, field=field, response=ls.Response("v", "poisson")),
            SITES[:60],
            {},
        ),
        "events": (ls.Model(BLOCK, field=field), None, {}),
        "history": (
            ls.Model(
                BLOCK, field=field, history=ls.Hawkes(beta=1.0, sigma=0.3, eta=0.0, recovery=0.0)
            ),
            None,
            {"history.alpha": -0.3},
        ),
        "districts": (
            ls.Model(BLOCK, field=field, counts=ls.Counts(region="shape")),
            pd.DataFrame({"shape": squares}),
            {},
        ),
    }


@pytest.mark.reference
@pytest.mark.parametrize("kind", companions(None))
def test_the_gradient_matches_differences(kind):
    field = ls.Matern(MESH, 2, subgrid=False)
    other, sites, own = companions(field)[kind]
    history = ls.Hawkes(beta=1.0, sigma=0.3, eta=0.0, recovery=0.0)
    joint = ls.Joint({"a": ls.Model(BLOCK, "1 + x", field=field, history=history), "b": other})
    truth = FIELD | {"field.theta": 0.1, "a.Intercept": 0, "a.x": 0.1, "a.history.alpha": -0.2}
    truth |= {f"b.{k}": v for k, v in ({"Intercept": 0, "field.loading": 0.8} | own).items()}
    fit = joint.fit(joint.simulate(truth, 0, sites={"b": sites}), "eb")
    assert fit.converged
    twins.assert_gradient_near(fit, bayesian=len(kind) % 2)


@pytest.fixture(scope="module")
def traced():
    """The map is in other units, of a wider window, and falls where the events rise."""
    wider = ls.Window(shapely.box(-1, 0, 4, 4))
    gas = ls.Matern(ls.build_mesh(wider, 0.6), name="gas", subgrid=False)
    history = ls.Hawkes(beta=1.0, sigma=0.2, eta=0.0, recovery=0.0)
    models = {
        "map": normal(wider, gas, "1 + depth"),
        "stars": ls.Model(BLOCK, field=gas, history=history),
    }
    joint = ls.Joint(models)
    truth = {"stars.Intercept": 1.7, "map.Intercept": 5000, "map.depth": 100, "gas.sigma": 0.7}
    truth |= {"gas.range": 1.5, "stars.history.alpha": -0.2, "map.response.sd": 150}
    truth |= {"map.gas.loading": -400}
    data = joint.simulate(truth, 0, sites={"map": SITES.assign(x=SITES["x"] * 1.25 - 1)})
    return joint.fit(data), truth, data


def test_a_loading_in_other_units_and_of_either_sign_is_recovered(traced):
    fit, truth, _ = traced
    twins.assert_recovered(fit, truth, [1.6, 700, 45, 0.7, 2.2, 0.2, 35, 150])
    assert "Fields of map: gas" in repr(fit)
    assert list(fit["map"].summary().index[:2]) == ["Intercept", "depth"]
    assert set(fit.draws(5).columns) == set(truth)
    assert fit.density("stars.history.alpha")["value"].median() == pytest.approx(-0.2, abs=0.1)


def test_each_model_predicts_with_its_own_loading(traced):
    fit, _, data = traced
    points = data["map"].query("x > 0")
    of_map, of_stars = (fit[name].predict(points) for name in ("map", "stars"))
    slope = np.polyfit(of_stars["field_term"], of_map["field_term"], 1)[0]
    assert slope == pytest.approx(fit.summary().loc["map.gas.loading", "mean"], rel=0.03)
    assert 100 < (of_map["response"] - points["v"]).std() < 160
    total = fit.expected_count().iloc[0]
    assert total["mean"] == pytest.approx(total["observed"], rel=0.02)
    assert fit.checks()["check"].isin(["residuals, map", "residuals, stars"]).sum() == 2


@pytest.mark.parametrize("method", ["eb", "bayes"])
def test_an_uncertain_loading_does_not_blur_a_map_that_is_well_measured(method):
    field = ls.Matern(MESH, subgrid=False)
    joint = ls.Joint({"a": ls.Model(PLANE, field=field), "b": normal(PLANE, field)})
    truth = FIELD | {"a.Intercept": 2, "b.Intercept": 0, "b.field.loading": 2, "b.response.sd": 0.3}
    data = joint.simulate(truth, 0, sites={"b": SITES})
    fits = joint.fit(data, method)["b"], normal(PLANE, field).fit(data["b"], method)
    together, alone = (fit.predict(SITES)["response_sd"].mean() for fit in fits)
    assert together == pytest.approx(alone, rel=0.1)


@pytest.mark.reference
def test_a_joint_fit_is_saved_reported_and_validated(traced, tmp_path):
    fit, _, data = traced
    loaded = twins.assert_reloads(fit, tmp_path)
    expected = fit["map"].predict(data["map"])
    pd.testing.assert_frame_equal(loaded["map"].predict(data["map"]), expected, rtol=1e-3, atol=0.1)
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Verdict: inhibition" in page and "map: maps" in page and "is missing" not in page
    alone = ls.Model(
        BLOCK, field=ls.Matern(MESH), history=ls.Hawkes(beta=1.0, sigma=0.2, eta=0.0, recovery=0.0)
    )
    scores = [each.cross_validate("space", 2) for each in (fit, alone.fit(data["stars"], "eb"))]
    assert scores[0]["total"].sum() > scores[1]["total"].sum() + 10


def test_the_mesh_is_chosen_for_all_and_a_loading_may_be_fixed():
    field = ls.Matern(budget=1500)
    wider = ls.Window(shapely.box(0, 0, 9, 4))
    models = {"nests": ls.Model(PLANE, field=field), "plots": normal(wider, field)}
    joint = ls.Joint(models, loadings={"plots": {"field": 2.0}})
    truth = {"nests.Intercept": 3, "plots.Intercept": 0} | FIELD | {"plots.response.sd": 0.4}
    fit = joint.fit(
        joint.simulate(truth, 0, sites={"plots": SITES.assign(x=SITES["x"] * 2.25)}), "eb"
    )
    twins.assert_recovered(fit, truth, [1.5, 3, 0.6, 3, 0.12])
    assert fit.mesh.outline().covers(wider.outline)


@pytest.mark.reference
def test_the_iterative_solver_agrees():
    field = ls.Matern(ls.build_mesh(BLOCK, 0.5), 5)
    joint = ls.Joint({"a": ls.Model(BLOCK, field=field), "b": normal(BLOCK, field)})
    truth = FIELD | {"field.theta": 0.1, "a.Intercept": 2, "b.Intercept": 0, "b.response.sd": 0.4}
    data = joint.simulate(truth | {"b.field.loading": 1.5}, 0, sites={"b": SITES})
    direct, iterative = (joint.fit(data, "eb", solver=k).summary() for k in ("direct", "iterative"))
    assert ((iterative["q500"] - direct["q500"]).abs() < 0.2 * direct["sd"]).all()


def test_what_cannot_be_joined_is_refused():
    field = ls.Matern(MESH, 3)
    events = ls.Model(BLOCK, field=field)
    longer = ls.Model(ls.Window(BLOCK.outline, (0, 20)), field=field)
    named = [ls.Model(BLOCK, field=ls.Matern(MESH, name="gas")) for _ in range(2)]
    delayed = ls.Model(BLOCK, history=ls.Hawkes(recovery=[0, 1]))
    for make, words in [
        (lambda: ls.Joint({"a": events}), "two or more"),
        (lambda: ls.Joint({"a": events, "b c": events}), "one plain word"),
        (lambda: ls.Joint({"a": events, "b": longer}), "do not cover the period"),
        (lambda: ls.Joint(dict(zip("ab", named, strict=True))), "the very same object"),
        (lambda: ls.Joint({"a": delayed, "b": delayed}), "find its delay"),
        (lambda: ls.Joint({"a": events, "b": events}, loadings={"a": {"field": 1}}), "no loading"),
        (lambda: ls.Joint({"a": events, "b": events}).fit({"a": SITES}), "a table for each"),
        (
            lambda: ls.Joint({"a": events, "b": events}).fit({"a": SITES, "b": SITES[["x"]]}),
            "In 'b'",
        ),
        (lambda: ls.Joint({"a": events, "b": events}).simulate({}), "lacks .*'a.Intercept'"),
    ]:
        with pytest.raises(ls.InputError, match=words):
            make()


@pytest.mark.reference
@pytest.mark.parametrize(
    ("arm", "verdict"),
    [("triggering", "triggering"), ("changing gas", "ambiguous"), ("finer clumps", "none")],
)
def test_a_map_of_the_gas_decides_only_what_it_can(arm, verdict, monkeypatch):
    """Most of three catalogues of each kind. Events alone leave that triggering ambiguous."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    with warnings.catch_warnings():
        found = pd.DataFrame(import_module("tracer").study(arm, number) for number in range(3))
    assert (found["verdict"] == verdict).sum() >= 2
    if arm == "triggering":
        assert (found["alone"] == "ambiguous").sum() >= 2
    if arm == "changing gas":
        assert not found["reason"].str.contains("would be in the map").any()
