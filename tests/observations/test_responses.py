"""Measured responses at sites."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import quad
from scipy.special import expit

import lgcp_spde as ls
from lgcp_spde.likelihoods.tweedie import Tweedie

PLANE = ls.Window(shapely.box(0, 0, 4, 4))
BLOCK = ls.Window(PLANE.outline, (0, 10))
MESH = ls.build_mesh(PLANE, 0.8)
SITES = twins.sites(150)
FIELD = {"field.sigma": 0.6, "field.range": 2.5}


def tweedie(y, eta, phi=1.5, power=1.4):
    """By the definition: a Poisson number of gamma amounts."""
    rates = np.exp((2 - power) * eta) / (phi * (2 - power))
    scales = phi * (power - 1) * np.exp((power - 1) * eta)
    counts = np.arange(1, 200)[:, None]
    amounts = stats.gamma.pdf(y, counts * (2 - power) / (power - 1), scale=scales)
    mixture = (stats.poisson.pmf(counts, rates) * amounts).sum(axis=0)
    return np.where(y > 0, np.log(mixture + 1e-300), -rates)


#: Each kind of response, its own parameters, and its log density by SciPy.
CASES = {
    "normal": ({}, {"sd": 0.5}, lambda y, eta: stats.norm.logpdf(y, eta, 0.5)),
    "normal, known": (
        {"error": "error", "dispersion": 0},
        {},
        lambda y, eta: stats.norm.logpdf(y, eta, SITES["error"]),
    ),
    "normal, log": (
        {"link": "log"},
        {"sd": 0.5},
        lambda y, e: stats.norm.logpdf(y, np.exp(e), 0.5),
    ),
    "binomial": (
        {"trials": "trials"},
        {},
        lambda y, eta: stats.binom.logpmf(y, SITES["trials"], expit(eta)),
    ),
    "poisson": ({}, {}, lambda y, eta: stats.poisson.logpmf(y, np.exp(eta))),
    "negative_binomial": (
        {},
        {"size": 3.0},
        lambda y, eta: stats.nbinom.logpmf(y, 3, 3 / (3 + np.exp(eta))),
    ),
    "gamma": ({}, {"shape": 3.0}, lambda y, e: stats.gamma.logpdf(y, 3, scale=np.exp(e) / 3)),
    "lognormal": (
        {},
        {"sd": 0.5},
        lambda y, eta: stats.lognorm.logpdf(y, 0.5, scale=np.exp(eta - 0.125)),
    ),
    "exponential": ({}, {}, lambda y, eta: stats.expon.logpdf(y, scale=np.exp(eta))),
    "tweedie": ({}, {"phi": 1.5, "power": 1.4}, tweedie),
}


def case(name, mesh=MESH):
    options, own, _ = CASES[name]
    response = ls.Response("v", name.partition(",")[0], **options)
    model = ls.Model(PLANE, "1 + depth", field=ls.Matern(mesh, subgrid=False), response=response)
    truth = FIELD | {"Intercept": 0.8, "depth": 0.4} | {f"response.{k}": v for k, v in own.items()}
    return model, truth


@pytest.mark.parametrize("name", CASES)
def test_each_family_matches_its_dense_twin(name):
    model, truth = case(name)
    table = model.simulate(truth, 0, sites=SITES)
    precision = twins.precision(MESH, np.zeros(1), 0.6, 2.5, 1.0)
    basis = MESH.projector(SITES[["x", "y"]].to_numpy()).toarray()
    offset = 0.8 + 0.4 * SITES["depth"].to_numpy()
    y = table["v"].to_numpy()
    dense = twins.dense_laplace(precision, basis, offset, lambda eta: CASES[name][2](y, eta))
    assert model.log_likelihood(table, truth) == pytest.approx(dense, abs=1e-4)


@pytest.mark.reference
@pytest.mark.parametrize("name", CASES)
def test_each_family_is_recovered_and_saved(name, tmp_path):
    model, truth = case(name)
    fit = model.fit(model.simulate(truth, 0, sites=twins.sites(1200)), "eb")
    own = {"sd": 0.06, "size": 2.0, "shape": 0.6, "phi": 0.35, "power": 0.08}
    twins.assert_recovered(fit, truth, [2.5, 0.15, 1.0, 5.0, *map(own.get, CASES[name][1])])
    assert fit.test_residuals()["p_value"].item() > 1e-3
    twins.assert_gradient_near(fit, bayesian=len(name) % 2)
    twins.assert_reloads(fit, tmp_path)


@given(mean=st.floats(0.05, 300), phi=st.floats(0.2, 20), power=st.floats(1.15, 1.6))
def test_the_tweedie_density_integrates_to_its_distribution(mean, phi, power):
    values = {"response.phi": phi, "response.power": power}
    eta = np.log([mean])

    def family(y):
        return Tweedie(np.array([y]), np.ones(1), np.zeros(1))

    edges = mean + np.array([0, 0.5]) * np.sqrt(phi * mean**power)
    mass = quad(lambda y: np.exp(family(y).log_density(eta, values).value[0]), *edges)[0]
    low, high = (family(y).ranks(eta, values)[1][0] for y in edges)
    assert mass == pytest.approx(high - low, abs=1e-5)


def test_a_regression_with_weights_and_an_offset_agrees_with_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    table = SITES.assign(effort=np.log(SITES["trials"]))
    table["v"] = np.random.default_rng(0).poisson(np.exp(table["effort"] + 0.3 * table["depth"]))
    response = ls.Response("v", "poisson", weights="error")
    fit = ls.Model(BLOCK, "1 + boat + depth", offset="effort", response=response).fit(table, "ml")
    options = {"offset": table["effort"], "var_weights": table["error"]}
    peer = sm.GLM.from_formula("v ~ boat + depth", table, family=sm.families.Poisson(), **options)
    peer = peer.fit()
    np.testing.assert_allclose(fit.summary()["mean"], peer.params, atol=1e-4)
    np.testing.assert_allclose(fit.summary()["sd"], peer.bse, rtol=2e-3)
    predicted = fit.predict(table)
    np.testing.assert_allclose(np.exp(predicted["predictor"]), peer.fittedvalues, rtol=1e-3)
    per_unit = fit.predict(table.drop(columns="effort"))["response"]
    np.testing.assert_allclose(per_unit * table["trials"], predicted["response"], rtol=1e-6)


def test_the_unit_of_a_normal_response_does_not_matter():
    model, truth = case("normal")
    table = model.simulate(truth, 0, sites=SITES)
    plain, large = (model.fit(table.assign(v=k * table["v"] + 5 * k), "eb") for k in (1, 1e7))
    scales = np.where(plain.summary().index == "field.range", 1, 1e7)[:, None]
    np.testing.assert_allclose(large.summary() / scales, plain.summary(), rtol=2e-3)
    assert list(large.checks()["passed"]) == list(plain.checks()["passed"])


@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_beam_averages_what_lies_under_it(link):
    """A wave of the wavenumber k is weakened by exp(-k² sd² / 2)."""
    sd = 0.5 / np.sqrt(8 * np.log(2))
    inner = twins.sites(50, side=2.0)[["x", "y"]] + 1
    wave = {"identity": lambda x, y: np.sin(4 * x), "log": lambda x, y: np.log(2 + np.sin(4 * x))}
    response = ls.Response("v", "normal", link=link, beam=0.5)
    model = ls.Model(PLANE, offset=wave[link], response=response)
    table = model.simulate({"Intercept": 0, "response.sd": 1e-9}, 0, sites=inner)
    expected = 2 * (link == "log") + np.exp(-8 * sd**2) * np.sin(4 * inner["x"])
    np.testing.assert_allclose(table["v"], expected, atol=0.005)


@pytest.fixture(scope="module")
def survey():
    field = ls.Matern(MESH, 3, subgrid=False)
    response = ls.Response("v", "negative_binomial")
    model = ls.Model(BLOCK, "1 + s(depth, k=6) + iid(boat)", field=field, response=response)
    truth = FIELD | {"field.theta": 0.05, "Intercept": 1, "depth": 0.3, "response.size": 5}
    truth |= {"s(depth).sigma": 0.3, "iid(boat).sigma": 0.4}
    table = model.simulate(truth, 0, sites=twins.sites(900))
    return model.fit(table[:600], "eb"), table[600:]


def test_an_index_is_the_sum_of_the_predictions(survey):
    fit, points = survey
    points = points.drop(columns="t")
    index = fit.index(points, area="error", time=[2, 12])
    predicted = fit.predict(points, time=[2, 12])
    sums = (predicted["response"] * np.tile(points["error"], 2)).groupby(predicted["t"]).sum()
    np.testing.assert_allclose(index["mean"], sums, rtol=1e-5)
    assert index.loc[12, "sd"] / sums[12] > index.loc[2, "sd"] / sums[2]
    by_boat = fit.index(points, "boat", area="error", time=2)
    assert by_boat["mean"].sum() == pytest.approx(sums[2], rel=0.01)


def test_a_new_level_is_less_certain_and_a_missing_column_is_named(survey):
    fit, points = survey
    known, new = (fit.predict(points.assign(boat=k))["predictor_sd"].mean() for k in "az")
    assert new > 1.2 * known
    with pytest.raises(ls.InputError, match="column.* depth"):
        fit.predict(points.drop(columns="depth"))


def test_held_out_rows_are_scored_and_blocks_are_harder(survey):
    fit, later = survey
    flat = ls.Model(BLOCK, response=ls.Response("v", "poisson")).fit(later)
    exact = stats.poisson.logpmf(later["v"], later["v"].mean()).mean()
    assert flat.score(later)["score"].item() == pytest.approx(exact, abs=0.02)
    assert fit.score(later)["score"].item() > exact + 0.2
    folds = fit.cross_validate("space", 2, size=2)
    assert folds["held_out"].sum() == 600 and folds["converged"].all()
    own = fit._analysis.part.mean.rows.table
    assert folds["total"].sum() < fit.score(own)["total"].item() - 10


@pytest.mark.reference
def test_it_is_saved_and_reported(survey, tmp_path):
    fit, later = survey
    loaded = twins.assert_reloads(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.predict(later), fit.predict(later), rtol=1e-3)
    pd.testing.assert_frame_equal(loaded.effect("s(depth)"), fit.effect("s(depth)"), atol=1e-4)
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "600 measurements of v" in page and "is missing" not in page


def test_the_wrong_family_fails_a_check():
    model, truth = case("negative_binomial")
    table = model.simulate(truth | {"response.size": 0.7}, 0, sites=twins.sites(600))
    assert not twins.check(case("poisson")[0].fit(table, "eb"), "residuals")["passed"]


@pytest.mark.parametrize(
    ("family", "value", "words"),
    [
        ("binomial", 2, "from 0 to the trials"),
        ("poisson", 0.5, "whole number"),
        ("negative_binomial", -1, "whole number"),
        ("gamma", 0, "'tweedie' allows zeros"),
        ("lognormal", -1, "above 0"),
        ("tweedie", -1, "0 or more"),
        ("normal", np.inf, "infinite"),
    ],
)
def test_a_response_out_of_range_is_refused_with_its_rows(family, value, words):
    table = SITES.assign(v=1.0).set_axis(np.arange(150) + 1000)
    table.loc[[1007, 1042], "v"] = value
    with pytest.raises(ls.InputError, match=words) as error:
        ls.Model(PLANE, response=ls.Response("v", family)).fit(table)
    assert "1007" in str(error.value) and "1042" in str(error.value)


def test_what_cannot_work_is_refused():
    response = ls.Response("depth", "normal")
    for make, words in [
        (lambda: ls.Response("v", "poisson", trials="n"), "only for the family"),
        (lambda: ls.Response("v", "poisson", dispersion=1), "no dispersion"),
        (lambda: ls.Response("v", "binomial", beam=1), "beam"),
        (
            lambda: ls.Model(BLOCK, history=ls.Hawkes(recovery=0.0), response=response),
            "single events",
        ),
        (
            lambda: ls.Model(PLANE, "1 + dept", response=response).fit(SITES),
            "a column of that name",
        ),
        (lambda: ls.Model(PLANE, "1 + depth", response=response).fit(SITES), "is the response"),
        (lambda: ls.Model(PLANE, response=response).fit(SITES.assign(x=9)), "outside the window"),
        (lambda: ls.Model(PLANE, response=response).simulate({}), "Give sites"),
        (lambda: ls.Model(BLOCK, response=response).fit(SITES).forecast(20), "model of events"),
    ]:
        with pytest.raises(ls.InputError, match=words):
            make()


def test_an_index_that_a_few_draws_rule_has_no_mean():
    model = ls.Model(PLANE, "1 + depth", response=ls.Response("v", "poisson"))
    fit = model.fit(model.simulate({"Intercept": 0, "depth": 0}, 0, sites=SITES))
    points = pd.DataFrame({"x": 1, "y": 1, "depth": [0, 80], "kind": ["near", "far"]})
    with pytest.warns(ls.FitWarning, match="no usable mean for '?far"):
        index = fit.index(points, "kind")
    assert index["mean"].isna().to_dict() == {"far": True, "near": False}
    assert np.isfinite(index["q500"]).all()


@pytest.mark.reference
def test_the_residuals_of_rare_presences_keep_their_level_at_the_default_seed():
    model = ls.Model(PLANE, response=ls.Response("v", "binomial"))
    sites = twins.sites(1000)
    fits = (model.fit(model.simulate({"Intercept": -5}, k, sites=sites), "eb") for k in range(20))
    p_values = [fit.test_residuals()["p_value"].item() for fit in fits]
    assert min(p_values) > 0.2  # ties are nearly all of it, and their luck is averaged away
