"""Components and a family as a user would write them, with only the names that the manual shows."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from scipy import sparse, stats
from scipy.linalg import block_diag, null_space
from scipy.special import gammaln

import lgcp_spde as ls
from lgcp_spde.components import Between, Component, Family, Parameter, SparsePrecision
from lgcp_spde.core.fields.field import FieldPrecision
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.parameters.priors import COEFFICIENT_SD


def chain_laplacian(count):
    steps = sparse.diags([-1.0, 1.0], [0, 1], (count - 1, count))
    return steps.T @ steps


class Leroux(Component):
    """Q = (λ R + (1 - λ) I) / σ², on a grid of unit squares whose graph has the Laplacian R."""

    name = "leroux"

    def __init__(self, across):
        self.across = across
        self.shape = across**2, 1
        self.parameters = (
            Parameter("leroux.sigma", ls.PCSigma(2, 0.05)),
            Parameter("leroux.mixing", ls.Normal(0.5, 0.5), Between(0, 1)),
        )

    def matrix(self, values):
        laplacian = sparse.kronsum(*[chain_laplacian(self.across)] * 2)
        mixing = values["leroux.mixing"]
        structure = mixing * laplacian + (1 - mixing) * sparse.identity(self.size)
        return structure / values["leroux.sigma"] ** 2

    def precision(self):
        return SparsePrecision(self.parameters, self.matrix)

    def projector(self, places, times):
        column, row = places.clip(0, self.across - 1).astype(int).T
        return sparse.identity(self.size, format="csr")[column * self.across + row]

    def constraints(self):
        return np.ones((1, self.size))

    def describe(self):
        return "a Leroux field <on squares>"

    def saved(self):
        return {"across": self.across}

    @classmethod
    def restored(cls, saved, window, settings):
        return cls(saved["across"])


class Pinned(Leroux):
    def constraints(self):
        return sparse.csr_matrix([np.ones(self.size), np.eye(self.size)[5], np.arange(self.size)])


class Seasons(Component):
    """An AR(1) effect for each unit of time, with the correlation 0.9."""

    name = "seasons"

    def __init__(self, count):
        self.shape = count, 1
        self.parameters = (Parameter("seasons.sigma", 1.0),)

    def precision(self):
        innovations = sparse.diags([1.0, -0.9], [0, -1], (self.size,) * 2).tocsr()
        innovations[0, 0] = np.sqrt(1 - 0.9**2)
        structure = innovations.T @ innovations / (1 - 0.9**2)
        return SparsePrecision(self.parameters, lambda v: structure / v["seasons.sigma"] ** 2)

    def projector(self, places, times):
        return sparse.identity(self.size, format="csr")[times.astype(int).clip(0, self.size - 1)]


class LastingSeasons(Seasons):
    def continued(self, end):
        return LastingSeasons(int(np.ceil(end)))


class InverseGaussian(Family):
    """ℓ = log(k / 2π y³) / 2 - k (y - μ)² / (2 μ² y), with μ = exp η."""

    support = "above 0"

    @classmethod
    def parameters(cls, spread):
        return [Parameter("response.shape", ls.LogNormal(spread, 3))]

    @property
    def possible(self):
        return self.y > 0

    def log_density(self, eta, values):
        shape = values["response.shape"]
        squared, plain = shape * self.y * np.exp(-2 * eta), shape * np.exp(-eta)
        constant = np.log(shape / (2 * np.pi * self.y**3)) / 2 - shape / (2 * self.y)
        value = constant - squared / 2 + plain
        return value, squared - plain, plain - 2 * squared, 4 * squared - plain

    def distribution(self, eta, values):
        shape = values["response.shape"]
        return stats.invgauss(np.exp(eta) / shape, scale=shape)


KNOTS = np.array([0.0, 4, 10])
EVENTS = twins.uniform_events(200, 0) * [1, 0.7, 1]
VALUES = twins.FIELD | {"leroux.sigma": 0.6, "leroux.mixing": 0.8}
PLANE = ls.Window(shapely.box(0, 0, 12, 12))


@pytest.mark.parametrize("kind", [Leroux, Pinned])
@pytest.mark.parametrize(("solver", "tolerance"), [("direct", 1e-5), ("iterative", 0.03)])
def test_constraints_match_a_dense_twin_in_their_null_space(
    square, coarse, kind, solver, tolerance
):
    own = kind(4)
    own.refined = lambda rule, *_: rule  # the twin shares the rule, and is dense in its points
    model = ls.Model(square, field=[own, ls.Matern(coarse, KNOTS)])
    problem = twins.problem(model._part, EVENTS, solver=solver)
    assert problem.numerics.iterative == (solver == "iterative")
    found = MarginalLikelihood(problem, problem.integrands, True)(VALUES, None, range(4))

    free = null_space(own.constraint_rows)
    field = twins.precision(coarse, KNOTS, 0.7, 3.0, 0.1)
    embedding = block_diag(free, np.eye(len(field) + 1))

    def basis(places, times):
        of_mean = np.ones((len(times), 1)) @ problem.transform
        return (
            np.hstack([model._part.field.projector(places, times).toarray(), of_mean]) @ embedding
        )

    rule = problem.integrands[0].rule
    places = np.repeat(rule.cells.points, len(rule.times), axis=0)
    precision = block_diag(free.T @ own.matrix(VALUES) @ free, field, COEFFICIENT_SD**-2)
    value, mode, covariance, mean = twins.laplace(
        precision,
        np.append(np.zeros(len(precision) - 1), problem.level),
        basis(EVENTS[["x", "y"]].to_numpy(), EVENTS["t"].to_numpy()).sum(axis=0),
        basis(places, np.resize(rule.times, len(places))),
        rule.weights().ravel(),
    )
    variances = np.diag(embedding @ covariance @ embedding.T)
    assert found.value == pytest.approx(value, abs=tolerance)
    np.testing.assert_allclose(found.moments.mode, embedding @ mode, atol=tolerance / 10)
    np.testing.assert_allclose(found.moments.mean, embedding @ mean, atol=tolerance)
    np.testing.assert_allclose(found.moments.variance, variances[:-1], rtol=tolerance, atol=1e-8)
    assert np.abs(own.constraint_rows @ found.moments.mean[:16]).max() < 1e-9


@pytest.mark.parametrize("bayesian", [True, False])
def test_the_gradient_holds_under_constraints(square, coarse, bayesian):
    model = ls.Model(square, "1 + y", field=[Pinned(4), ls.Matern(coarse, KNOTS)])
    twins.assert_gradient(model, EVENTS, VALUES, bayesian)


def test_an_intrinsic_field_does_not_depend_on_its_jitter(square):
    def fitted(jitter):
        own = Leroux(4)
        own.parameters = (own.parameters[0], own.parameters[1].given(1 - jitter))
        fit = ls.Model(square, field=own).fit(EVENTS, "eb")
        return [fit.log_marginal_likelihood, *fit.summary()[["mean", "sd"]].to_numpy().ravel()]

    np.testing.assert_allclose(fitted(1e-5), fitted(1e-8), atol=1e-3)


def test_prior_draws_have_the_constrained_covariance(square):
    own = Leroux(2)
    precision = FieldPrecision(ls.Model(square, field=own)._part.field)
    rng = np.random.default_rng(0)
    draws = np.array([precision.draw(VALUES, rng) for _ in range(300)])
    free = null_space(np.ones((1, 4)))
    covariance = free @ np.linalg.inv(free.T @ own.matrix(VALUES) @ free) @ free.T
    assert np.abs(draws.sum(axis=1)).max() < 1e-12
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.3 * covariance.max())


@pytest.mark.parametrize(
    ("rows", "words"),
    [(np.ones((1, 3)), "a column for each"), (np.ones((2, 4)), "follow from each other")],
)
def test_constraints_that_cannot_work_are_refused(square, rows, words):
    own = Leroux(2)
    own.constraints = lambda: rows
    with pytest.raises(ls.InputError, match=words):
        ls.Model(square, field=own)


def test_a_bounded_parameter_needs_a_prior_that_can_be_cut(square):
    own = Leroux(2)
    own.parameters = (Parameter("leroux.mixing", ls.LogNormal(0.5, 1), Between(0, 1)),)
    with pytest.raises(ls.InputError, match="give it a Normal prior"):
        ls.Model(square, field=own)


def test_a_leroux_field_of_inverse_gaussians_serves_every_method(tmp_path):
    model = ls.Model(PLANE, "1 + z", field=Leroux(12), response=ls.Response("v", InverseGaussian))
    truth = {"Intercept": 1.0, "z": 0.4, "response.shape": 15.0}
    truth |= {"leroux.sigma": 0.5, "leroux.mixing": 0.7}
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.random((2000, 3)) * [12, 12, 1], columns=[*"xyz"])
    table = model.simulate(truth, 0, sites=sites)
    fit = model.fit(table[:1500])
    twins.assert_recovered(fit, truth, [0.12, 0.2, 0.3, 0.75, 2.6])
    assert fit.test_residuals()["p_value"].item() > 0.001
    assert np.abs(fit.draws(5, field=True).filter(like="field[").sum(axis=1)).max() < 1e-4

    held_out = table[1500:]
    means = fit.predict(held_out)["response"]
    assert held_out["v"].mean() / means.mean() == pytest.approx(1, abs=0.07)
    shape = fit.summary().loc["response.shape", "q500"]
    plug_in = stats.invgauss(means / shape, scale=shape).logpdf(held_out["v"]).mean()
    assert fit.score(held_out)["score"].item() == pytest.approx(plug_in, abs=0.03)

    loaded = twins.assert_reloads(fit, tmp_path, components=[Leroux], families=[InverseGaussian])
    with pytest.raises(ls.InputError, match=r"families=\["):
        ls.load(tmp_path / "fit.lgcp", components=[Leroux])
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "a Leroux field &lt;on squares&gt;" in page and "InverseGaussian family" in page
    assert "cut to between 0 and 1" in page and "is missing" not in page
    assert "The term&#x27;s sd" not in page and "a smaller one means more scatter" not in page
    assert "The parameter leroux.sigma is 0." in page and "sd, in the predictor" not in page


def test_an_own_familys_likelihood_is_scipys():
    table = pd.DataFrame({"x": [1.0, 2, 3], "y": 1.0, "v": [0.5, 2.0, 4.0]})
    model = ls.Model(PLANE, response=ls.Response("v", InverseGaussian, dispersion=3.0))
    expected = stats.invgauss(np.exp(0.7) / 3, scale=3).logpdf(table["v"]).sum()
    assert model.log_likelihood(table, {"Intercept": 0.7}) == pytest.approx(expected)
    with pytest.raises(ls.InputError, match="InverseGaussian.*above 0"):
        model.fit(table.assign(v=[0.0, 1, 2]))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda parts, shape: (*parts[:3], -parts[3]), "third derivative"),
        (lambda parts, shape: (parts[0], 1.01 * parts[1], *parts[2:]), "first derivative"),
        (lambda parts, shape: (parts[0] + abs(shape), *parts[1:]), "imaginary part"),
        (lambda parts, shape: (parts[0] + gammaln(shape), *parts[1:]), "log_gamma"),
        (lambda parts, shape: parts[:3], "four finite arrays"),
    ],
)
def test_a_family_with_a_slip_is_refused(spoil, words):
    class Spoilt(InverseGaussian):
        def log_density(self, eta, values):
            return spoil(super().log_density(eta, values), values["response.shape"])

    table = pd.DataFrame({"x": [1.0, 2, 3], "y": 1.0, "v": [0.5, 2.0, 4.0]})
    with pytest.raises(ls.InputError, match=words):
        ls.Model(PLANE, response=ls.Response("v", Spoilt)).fit(table)


def rising_events():
    """The rate is 20 until t = 19, and then 400."""
    rng = np.random.default_rng(0)
    return pd.DataFrame({"t": np.append(19 * rng.random(380), 19 + rng.random(400))})


@pytest.mark.parametrize("spatial", [True, False])
def test_events_under_a_projector_with_jumps_agree_with_their_counts(spatial):
    """The counts between the jumps are sufficient, and their likelihood has no integral."""
    truth = {"Intercept": 2.0}
    if spatial:
        own, window = Leroux(7), ls.Window(shapely.box(0, 0, 7, 7))
        truth |= {"leroux.sigma": 1.0, "leroux.mixing": 0.5}
        sites = pd.DataFrame(np.mgrid[0.5:7, 0.5:7].reshape(2, -1).T, columns=["x", "y"])
    else:
        own, window = Seasons(20), ls.Window(None, (0, 20))
        sites = pd.DataFrame({"t": np.arange(0.5, 20)})
    model = ls.Model(window, field=own)
    events = model.simulate(truth, 0)
    cells = (events[sites.columns] // 1 + 0.5).value_counts().rename("count").reset_index()
    counts = sites.merge(cells, how="left").fillna(0)
    twin = ls.Model(window, field=own, response=ls.Response("count", "poisson")).fit(counts, "eb")
    found, exact = model.fit(events, "eb").field(), twin.field()
    assert ((found["mean"] - exact["mean"]).abs() / exact["sd"]).max() < 0.1


def test_a_component_in_time_must_say_how_it_goes_on():
    fit = ls.Model(ls.Window(None, (0, 20)), field=Seasons(20)).fit(rising_events(), "eb")
    for call in (lambda: fit.forecast(22), lambda: fit.score({"t": [20.5, 21.0]})):
        with pytest.raises(ls.InputError, match=r"Seasons a method continued\(end\)"):
            call()
    assert fit.predict({"t": [19.5]})["intensity"].item() == pytest.approx(400, rel=0.15)


def test_a_continued_component_goes_on_from_its_last_value():
    """k steps on, the log rate is normal about m + 0.9ᵏ (last - m), with the variance 1 - 0.81ᵏ."""
    fit = ls.Model(ls.Window(None, (0, 20)), field=LastingSeasons(20)).fit(rising_events(), "eb")
    level = fit.summary().loc["Intercept", "mean"]
    last = fit.field()["mean"].iloc[-1]
    table = fit.forecast(26, periods=6, runs=200, max_events=100_000)
    steps = np.arange(1, 7)
    np.testing.assert_allclose(np.log(table["q500"]), level + 0.9**steps * last, atol=0.25)
    widths = np.log(table["q975"] / table["q025"]) / 3.92
    np.testing.assert_allclose(widths, np.sqrt(1 - 0.81**steps), rtol=0.3)
