import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from scipy.linalg import block_diag

import lgcp_spde as ls
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood

FAST, SLOW = np.array([0, 1, 2.5, 6, 10]), np.array([0, 4, 10.0])
SUM = {"spatial.sigma": 0.6, "spatial.range": 2.5, "temporal.sigma": 0.5, "temporal.theta": 0.4}
EVENTS = twins.uniform_events(150, 0) * [1, 0.7, 0.8]


@pytest.mark.parametrize("count", [2, 3])
def test_a_sum_of_fields_matches_its_dense_twin(square, coarse, count):
    fields = [ls.AR1(FAST), ls.Matern(coarse), ls.Matern(coarse, SLOW)][:count]
    spec = ls.Model(square, field=fields)._part
    problem = twins.problem(spec, EVENTS)
    likelihood, rule = (
        MarginalLikelihood(problem, problem.integrands, False),
        problem.integrands[0].rule,
    )
    value, _, latent = likelihood(SUM | twins.FIELD, np.zeros(1))

    def basis(places, times):
        fast, slow = (
            np.transpose([np.interp(times, k, u) for u in np.eye(len(k))]) for k in (FAST, SLOW)
        )
        space = coarse.projector(places).toarray()
        both = (space[:, :, None] * slow[:, None]).reshape(len(times), -1)
        return np.hstack([fast, space, both][:count])

    priors = [
        np.linalg.inv(0.25 * np.exp(-0.4 * np.abs(FAST[:, None] - FAST))),
        twins.precision(coarse, np.zeros(1), 0.6, 2.5, 1),
        twins.precision(coarse, SLOW, 0.7, 3.0, 0.1),
    ]
    points, prior = (
        np.repeat(rule.cells.points, len(rule.times), axis=0),
        block_diag(*priors[:count]),
    )
    expected, _, covariance, mean = twins.laplace(
        prior,
        np.zeros(len(prior)),
        basis(EVENTS[["x", "y"]].to_numpy(), EVENTS["t"].to_numpy()).sum(axis=0),
        basis(points, np.resize(rule.times, len(points))),
        rule.weights().ravel(),
    )
    assert value == pytest.approx(expected, abs=1e-5)
    np.testing.assert_allclose(latent.mean, mean, atol=1e-5)
    np.testing.assert_allclose(latent.variance, np.diag(covariance), rtol=1e-5)


@pytest.mark.parametrize("link", ["log", "additive"])
def test_the_gradient_matches_differences(square, coarse, link):
    fields = [ls.Matern(coarse), ls.Matern(coarse, SLOW), ls.AR1(FAST)]
    model = ls.Model(square, "1 + y + t", field=fields, history=ls.Hawkes(link=link, recovery=0.0))
    twins.assert_gradient(model, EVENTS, SUM | twins.FIELD | twins.HISTORY, True)


@pytest.mark.reference
def test_a_spatial_and_a_temporal_field_are_recovered(tmp_path):
    window = ls.Window(shapely.box(0, 0, 8, 8), (0, 40))
    model = ls.Model(window, field=[ls.Matern(ls.build_mesh(window, 0.9)), ls.AR1(41)])
    truth = SUM | {"Intercept": 0.0}
    fit = model.fit(events := model.simulate(truth, 0))
    twins.assert_recovered(fit, truth, [2.6, 0.4, 3.4, 1.8, 1.1])
    table = twins.assert_reloads(fit, tmp_path).field()
    course = table.query("part == 'temporal'")
    counts = np.histogram(events["t"], np.arange(0.5, 40))[0]
    assert course["x"].isna().all() and table.query("part == 'spatial'")["t"].isna().all()
    assert np.corrcoef(course["mean"].iloc[1:-1], np.log(counts))[0, 1] > 0.9
    draws = fit.draws(400, field=True).filter(like="field[")
    assert (np.abs(draws.mean().to_numpy() - table["mean"]) < 0.3 * table["sd"]).all()
    total, future = fit.expected_count().iloc[0], fit.forecast(44, runs=40).iloc[0]
    assert abs(total["mean"] - total["observed"]) < 0.3 * total["sd"]
    assert future["q025"] < len(events) / 10 < future["q975"]
    assert len(fit.plot().axes) == 5  # two maps with their scales, and the course in time
    pd.testing.assert_index_equal(
        fit.derived().index,
        pd.Index(["spatial.phi", "temporal.correlation_time"], name="parameter"),
    )


def test_bad_sums_are_refused(square, coarse):
    for fields, message in (
        ([ls.AR1(3), ls.AR1(5)], "a name of its own"),
        ([coarse], "a list of them"),
    ):
        with pytest.raises(ls.InputError, match=message):
            ls.Model(square, field=fields)
