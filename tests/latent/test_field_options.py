"""Barriers, anisotropy, varying coefficients, other dynamics, and fields on meshes of their own."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve
from scipy.special import k1

import lgcp_spde as ls
from lgcp_spde.geometry.fem import gradient
from lgcp_spde.inference.accuracy.probes import SD_AIM
from lgcp_spde.latent.anisotropy import stretch_vector
from lgcp_spde.latent.barrier import blocked_triangles
from lgcp_spde.latent.dynamics import DYNAMICS
from lgcp_spde.latent.spde import MaternPrecision
from lgcp_spde.parameters.priors import Stretch

PLANE = ls.Window(shapely.box(0, 0, 10, 10))
MESH = ls.build_mesh(PLANE, 1.0)
WALL = shapely.box(4.9, -50, 5.1, 50)


def test_a_stretched_field_has_the_closed_form_covariance():
    window = ls.Window(shapely.Point(0, 0).buffer(2))
    mesh = ls.build_mesh(window, 0.05, margin=2.5, outer_edge=0.3)
    precision = MaternPrecision(mesh, 1.0, stretched=True)
    factor = precision.at((0.0, *stretch_vector(3.0, 30.0)))
    centre = np.linalg.norm(mesh.nodes, axis=1).argmin()
    turned = ((mesh.nodes - mesh.nodes[centre]) @ [1, 1j]) * np.exp(-1j * np.pi / 6)
    scaled = 8**0.5 * np.hypot(turned.real / 3**0.5, turned.imag * 3**0.5)
    covariance = spsolve(precision.pattern.matrix(factor.values).tocsc(), 1.0 * (scaled == 0))
    near = (scaled > 0) & (np.abs(turned) < 1.8)
    assert covariance[centre] == pytest.approx(1, abs=0.05)
    assert np.abs(covariance[near] - scaled[near] * k1(scaled[near])).max() < 0.04


def test_the_ratios_prior_is_a_density_with_that_median():
    prior = Stretch(0.75)
    assert quad(lambda r: np.exp(prior.log_density(r)), 1, prior.centre)[0] == pytest.approx(0.5)


def test_a_stretch_is_recovered_across_the_turn_of_its_angle(tmp_path):
    model = ls.Model(PLANE, field=ls.Matern(ls.build_mesh(PLANE, 0.5), anisotropy=True))
    truth = {"field.sigma": 0.9, "field.range": 2.5, "field.ratio": 4, "field.angle": 90}
    fit = model.fit(model.simulate(truth | {"Intercept": 3.0}, 0), "eb")
    truth["field.angle"] *= np.sign(fit.summary().loc["field.angle", "q500"])
    twins.assert_recovered(fit, truth | {"Intercept": 3.0}, [1.2, 0.6, 3, 4, 25])
    assert twins.check(fit, "anisotropy")["passed"]
    assert fit.draws(200)["field.angle"].std() < 10
    twins.assert_reloads(fit, tmp_path)
    profile = fit.profile("field.ratio", [1.5, 4])["log_marginal_likelihood"]
    assert profile[1] > profile[0] + 2


def test_a_field_with_no_stretch_is_not_reported_as_stretched():
    truth = {"Intercept": 2.0, "field.sigma": 0.7, "field.range": 3}
    fits = (
        ls.Model(PLANE, field=ls.Matern(MESH, anisotropy=True)).fit(
            ls.Model(PLANE, field=ls.Matern(MESH)).simulate(truth, seed), "eb"
        )
        for seed in range(8)
    )
    assert sum(twins.check(fit, "anisotropy")["passed"] for fit in fits) <= 2


@given(st.floats(0, np.pi), st.floats(1e-3, 2), st.floats(-1, 1))
def test_a_wall_of_any_width_parts_the_mesh(angle, width, shift):
    wall = shapely.affinity.rotate(
        shapely.box(5 + shift, -50, 5 + shift + width, 60), angle, (5, 5), True
    )
    blocked = blocked_triangles(MESH, wall)
    links = abs(gradient(MESH))[np.repeat(~blocked, 2)]
    parts = connected_components(links.T @ links)[1]
    across = (MESH.nodes - 5) @ [np.cos(angle), np.sin(angle)] - shift
    assert not set(parts[across < -1e-2]) & set(parts[across > width + 1e-2])
    assert shapely.intersects(shapely.polygons(MESH.corners[blocked]), wall).all()


@pytest.mark.parametrize("margin", [None, 0])
def test_a_mesh_can_follow_the_coast(margin):
    island = shapely.Point(4, 6).buffer(2.2).difference(shapely.box(3.5, 0, 4.5, 6))
    mesh = ls.build_mesh(PLANE, 0.8, margin=margin, barrier=[island, shapely.box(8, 1, 8.3, 9)])
    land = island.union(shapely.box(8, 1, 8.3, 9))
    shapes = shapely.polygons(mesh.corners)
    counted = shapely.union_all(shapes[blocked_triangles(mesh, land)])
    assert counted.symmetric_difference(land).area < 0.03 * land.area
    inside = mesh.corners[shapely.intersects(shapes, PLANE.outline)]
    assert np.linalg.norm(inside - np.roll(inside, 1, axis=1), axis=2).max() < 0.8001


def step_across(fit):
    """The ratio of the intensities a little way to each side of the wall."""
    along = np.linspace(0.5, 9.5, 19)
    east, west = (fit.predict({"x": 0 * along + x, "y": along})["intensity"] for x in (5.15, 4.85))
    return east.mean() / west.mean()


@pytest.mark.reference
@pytest.mark.parametrize("mesh", [None, ls.build_mesh(PLANE, 0.5)], ids=["automatic", "given"])
def test_a_barrier_keeps_a_twentyfold_step(mesh, tmp_path):
    sea = ls.Window(PLANE.outline.difference(WALL))
    rates = {"covariates": {"east": lambda x, y: 1.0 * (x > 5)}}
    events = ls.Model(sea, "1 + east", **rates).simulate({"Intercept": 0, "east": np.log(20)}, 0)
    plain, walled = (
        ls.Model(sea, field=ls.Matern(mesh, barrier=land)).fit(events, "eb")
        for land in (None, WALL)
    )
    assert step_across(plain) < 5
    if mesh is None:
        assert 10 < step_across(walled) < 40
    else:  # the triangles that hold the wall blur it, but no more than those
        sides = walled.predict({"x": [4.3, 5.7], "y": [5, 5]})["intensity"]
        assert 10 < sides[1] / sides[0] < 40
    assert walled.log_marginal_likelihood > plain.log_marginal_likelihood + 3
    loaded = twins.assert_reloads(walled, tmp_path)
    assert step_across(loaded) == pytest.approx(step_across(walled), rel=1e-4)


def test_events_on_land_fail_a_check():
    events = np.random.default_rng(0).random((200, 2)) * 10
    model = ls.Model(PLANE, field=ls.Matern(MESH, barrier=shapely.box(0, 0, 6, 10)))
    assert not twins.check(model.fit(events, "eb"), "mesh against barrier")["passed"]


@pytest.mark.parametrize("name", DYNAMICS)
def test_each_dynamics_has_its_covariance(name):
    knots = np.array([1, 1.1, 3, 4, 10])
    lags = np.abs(knots[:, None] - knots)
    expected = {
        "ar1": np.exp(-0.3 * lags),
        "independent": np.eye(5),
        "random_walk": 1 + 0.3 * (knots[:, None] + knots - 2 - lags),
    }[name]
    dynamics = DYNAMICS[name](knots)
    factor = dynamics.at(0.3)
    matrix = dynamics.pattern.matrix(factor.values).toarray()
    np.testing.assert_allclose(np.linalg.inv(matrix), expected, atol=1e-12)
    np.testing.assert_allclose(dynamics.covariance(0.3), expected)
    assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(expected)[1], abs=1e-12)


def test_a_walk_spreads_without_end_and_an_independent_field_does_not():
    line = ls.Window(None, (0, 40))
    truth = {"Intercept": 3.0, "field.sigma": 0.4}
    spreads = {}
    for name, rate in ("independent", {}), ("random_walk", {"field.theta": 0.02}):
        model = ls.Model(line, field=ls.AR1(41, dynamics=name, sigma=0.4))
        fit = model.fit(model.simulate(truth | rate, 0), "eb")
        table = fit.hazard([41.5, 139.5])
        spreads[name] = np.log(table["hazard_q975"] / table["hazard_q025"]).to_numpy() / 3.92
    np.testing.assert_allclose(spreads["independent"], 0.4, rtol=0.12)
    step = fit.derived().loc["field.step_sd", "mode"]
    assert spreads["random_walk"][1] == pytest.approx(step * 10, rel=0.15)


@pytest.mark.reference
def test_a_varying_slope_is_recovered_and_may_share_a_range(tmp_path):
    fields = [ls.Matern(MESH), ls.Matern(MESH, by="z", range="field")]
    covariates = {"z": lambda x, y: 50 * np.sin(4 * x + 3 * y)}
    model = ls.Model(PLANE, "1 + z", covariates=covariates, field=fields)
    truth = {"Intercept": 3.0, "z": 0.004, "field.sigma": 0.6, "field.range": 4, "z.sigma": 0.01}
    fit = model.fit(model.simulate(truth, 0), "eb")
    twins.assert_recovered(fit, truth, [1.3, 0.025, 0.6, 4, 0.012])
    twins.assert_reloads(fit, tmp_path, covariates=covariates)
    points = {"x": np.array([2.0, 7.3]), "y": np.array([3.0, 8.1])}
    parts = fit.effect("field", points)["mean"]
    parts += fit.effect("z", points)["mean"] * covariates["z"](**points)
    parts += fit.summary().loc["Intercept", "mean"]
    np.testing.assert_allclose(parts, fit.predict(points).eval("mean_term + field_term"), atol=0.02)
    assert list(fit.effect("z", [0, 10])["z"]) == [0, 10]
    assert [ax.get_title() for ax in fit.plot("field").axes[:2]] == ["Latent field", "Slope on z"]


@pytest.mark.reference
def test_the_iterative_solver_serves_a_sum_on_two_meshes(square, coarse, tmp_path):
    fields = [
        ls.Matern(ls.build_mesh(square, 0.4), name="clumps"),
        ls.Matern(coarse, 3, name="gas"),
    ]
    model = ls.Model(square, "1 + s(x, k=6, sigma=0.2)", field=fields)
    truth = {"gas.sigma": 0.6, "gas.range": 4, "gas.theta": 0.1, "clumps.sigma": 0.6}
    events = model.simulate(truth | {"Intercept": 2.0, "x": 0, "clumps.range": 1}, 0)
    direct, iterative = (model.fit(events, "eb", solver=k) for k in ("direct", "iterative"))
    assert iterative._result.monte_carlo and not direct._result.monte_carlo
    gaps = (iterative.summary() - direct.summary())["mode"] / direct.summary()["sd"]
    assert gaps.abs().max() < 3 * twins.check(iterative, "Monte Carlo error")["value"] < 0.5
    sds = [np.diag(fit._result.best.optimum.covariance) ** 0.5 for fit in (iterative, direct)]
    np.testing.assert_allclose(*sds, rtol=3 * SD_AIM)
    np.testing.assert_allclose(iterative.field()["sd"], direct.field()["sd"], rtol=0.15)
    assert {k: len(mesh.nodes) for k, mesh in direct.meshes.items()}["gas"] == len(coarse.nodes)
    direct.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(ls.load(tmp_path / "fit").field(), direct.field())
    assert pytest.importorskip("xarray") and direct.to_xarray()["gas_mean"].dims[0] == "gas_node"


@pytest.mark.reference
def test_each_field_gets_a_resolution_of_its_own():
    fields = [ls.Matern(name="broad", budget=1500), ls.Matern(name="fine", budget=4000)]
    model = ls.Model(PLANE, field=fields)
    truth = {"broad.sigma": 0.8, "broad.range": 8, "fine.sigma": 0.7, "fine.range": 0.9}
    fit = model.fit(model.simulate(truth | {"Intercept": 3.0}, 0), "eb")
    twins.assert_recovered(fit, truth | {"Intercept": 3.0}, [3, 1.5, 25, 0.25, 0.7])
    assert len(fit.meshes["fine"].nodes) > 3 * len(fit.meshes["broad"].nodes)
    assert set(fit.refinement()["field"]) == {"broad", "fine"}
    assert twins.check(fit, "fields apart, broad and fine")["passed"]


def test_two_fields_where_there_is_one_fail_a_check():
    truth = {"Intercept": 2.0, "field.sigma": 0.7, "field.range": 3}
    events = ls.Model(PLANE, field=ls.Matern(MESH)).simulate(truth, 0)
    fit = ls.Model(PLANE, field=[ls.Matern(MESH, name=k) for k in "ab"]).fit(events, "eb")
    assert not twins.check(fit, "fields apart, a and b")["passed"]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        (lambda: ls.Matern(barrier=WALL, nu=0.5), "nu=1 only"),
        (lambda: ls.Matern(barrier=shapely.box(900, 900, 901, 901)), "nowhere near"),
        (lambda: ls.Matern(barrier=PLANE), "not the water"),
        (lambda: ls.Matern(anisotropy=3), "True, False or"),
        (lambda: ls.Matern(anisotropy=(0.5, 0)), "ratio of anisotropy"),
        (lambda: ls.Matern(by="depth"), "not among"),
        (lambda: ls.Matern(by=np.ones(3)), "name of a covariate"),
        (lambda: ls.Matern(name="history"), "one plain word"),
        (lambda: ls.Matern(dynamics="independent"), "needs knots"),
        (lambda: ls.Matern(knots="auto", dynamics="independent"), "begins anew"),
        (lambda: ls.Matern(knots=3, dynamics="walk"), "one of"),
        (lambda: ls.Matern(range="gas"), "no such field"),
        (lambda: [ls.Matern(name="a", range="b"), ls.Matern(name="b", range="a")], "of its own"),
        (lambda: [ls.Matern(), ls.Matern()], "a name of its own"),
    ],
)
def test_what_cannot_work_is_refused(square, fields, words):
    window = ls.Window(PLANE.outline, (0, 1))
    with pytest.raises(ls.InputError, match=words):
        ls.Model(window, field=fields())
