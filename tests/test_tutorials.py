"""The tutorial data of sdmTMB, inlabru and spatstat, against the figures of those packages."""

import numpy as np
import pandas as pd
import pytest

import lgcp_spde as ls
from lgcp_spde.posterior.draws import draw
from lgcp_spde.posterior.prediction import expected_count

PRESENT = ls.Response("present", "binomial")
DEPTH = "1 + depth_scaled + depth_scaled2"
YEARS = [2003, 2004, 2005, 2007, 2009, 2011, 2013, 2015, 2017]


@pytest.fixture(scope="module")
def read(data):
    return lambda name: pd.read_csv(data / "tutorials" / f"{name}.csv")


def mesh_of(read, name):
    return ls.Mesh(read(f"{name}_nodes").to_numpy(), read(f"{name}_triangles").to_numpy())


def tows(read):
    return read("pcod").rename(columns={"X": "x", "Y": "y"}).eval("t = year")


def survey_fields(mesh):
    """The first is static. The second is new in each survey year, and has the same range."""
    yearly = ls.Matern(mesh, [*YEARS, 2018], name="yearly", range="static", dynamics="independent")
    return [ls.Matern(mesh, name="static"), yearly]


@pytest.mark.parametrize(
    ("fields", "likelihood", "estimates"),
    [
        (0, -1193.035, [0.5660, -1.0359, -0.9926]),
        (1, -1042.157, [1.1393, -2.1694, -1.5902, 1.6510, 43.537]),
        (2, -1014.753, [1.3725, -2.4746, -1.8302, 1.9073, 49.960, 0.9503]),
    ],
)
def test_the_presence_of_cod_agrees_with_sdmtmb(read, fields, likelihood, estimates):
    mesh = mesh_of(read, "pcod_mesh10")
    window = ls.Window(mesh.outline(), (2003, 2018))
    model = ls.Model(window, DEPTH, field=survey_fields(mesh)[:fields], response=PRESENT)
    fit = model.fit(tows(read), "ml")
    summary = fit.summary()
    assert fit.log_marginal_likelihood == pytest.approx(likelihood, abs=0.02)
    assert ((summary["mode"] - estimates).abs() < 0.05 * summary["sd"]).all()
    if fields == 1:
        np.testing.assert_allclose(summary["sd"][:3], [0.44, 0.21, 0.13], atol=0.006)


@pytest.mark.reference
def test_the_index_of_cod_agrees_with_sdmtmb_at_the_mode(read):
    mesh = mesh_of(read, "pcod_mesh20")
    window = ls.Window(mesh.outline(), (2003, 2018))
    response = ls.Response("density", "tweedie")
    model = ls.Model(window, "0 + C(year)", field=survey_fields(mesh), response=response)
    fit = model.fit(tows(read), "ml")
    grid = read("qcs_grid").rename(columns={"X": "x", "Y": "y"})
    mode = fit._posterior.whole.best.optimum.point.mode
    static, yearly = np.split(mode[:, None], [len(mesh.nodes)])
    fields = static + yearly.reshape(len(mesh.nodes), -1)[:, :9]
    eta = (
        fit.summary()["mode"].to_numpy()[:9] + mesh.projector(grid[["x", "y"]].to_numpy()) @ fields
    )
    theirs = [209277, 316828, 355483, 91541, 150187, 274230, 274542, 326961, 151502]
    np.testing.assert_allclose(np.exp(eta).sum(axis=0), theirs, rtol=1e-3)
    index = fit.index(grid.merge(pd.DataFrame({"year": YEARS, "t": YEARS}), how="cross"))
    assert (index["q025"] < theirs).all() and (theirs < index["mean"]).all()


def test_two_groups_of_gorillas_agree_with_inlabru(data, read):
    """Their Difference is twice this one, so the prior of its sigma is halved."""
    window = ls.Window(pd.read_csv(data / "gorillas" / "boundary.csv"))
    mesh = ls.read_mesh(data / "gorillas" / "mesh.node")
    fields = [
        ls.Matern(mesh, name=name, range=ls.PCRange(0.1, 0.01), sigma=ls.PCSigma(sigma, 0.01))
        for name, sigma in (("common", 1.0), ("half", 0.5))
    ]
    model = ls.Model(window, field=fields)
    joint = ls.Joint(
        {"major": model, "minor": model}, loadings={"minor": {"common": 1, "half": -1}}
    )
    nests = dict(iter(read("gorillas_nests").groupby("group")))
    means = joint.fit(nests, "eb", integration="nodes").summary()["mean"]
    intercept = means[["major.Intercept", "minor.Intercept"]].mean()
    ours = [intercept, means["common.range"], means["common.sigma"], 2 * means["half.sigma"]]
    gaps = np.subtract(ours, [-1.343, 3.16, 2.19, 0.160]) / [1.254, 0.63, 0.37, 0.094]
    assert np.abs(gaps).max() < 0.3, gaps


@pytest.mark.reference
@pytest.mark.parametrize(
    ("function", "scale", "exact"), [("half_normal", 5.3226, 212), ("hazard_rate", 2.8222, 269)]
)
def test_the_number_of_dolphin_groups(read, function, scale, exact):
    """`exact` is from benchmarks/dolphins.py. inlabru gives 286 (74) for the hazard rate. Its
    254 (60) for the half-normal is 0.7 sd above the exact mean, and so above ours.

    The window is the mesh's, since some of the lines leave the region.
    """
    mesh = mesh_of(read, "mexdolphin_mesh")
    window = ls.Window(mesh.outline())
    detection = ls.Detection(
        function,
        effort=read("mexdolphin_segments"),
        width=8,
        scale=ls.PCSigma(8, np.exp(-1)),  # exponential, with mean 8
        shape=1.0 if function == "hazard_rate" else None,
    )
    field = ls.Matern(mesh, range=ls.PCRange(50, 0.01), sigma=ls.PCSigma(2, 0.01))
    groups = read("mexdolphin_points")
    fit = ls.Model(window, field=field, detection=detection).fit(groups)
    found = fit.expected_count(read("mexdolphin_region")).iloc[0]
    assert found["mean"] == pytest.approx(exact, rel=0.04)
    if function == "hazard_rate":
        # The total has a long tail, so the sd of the usual 1,000 draws varies by 5%. Take more.
        many = draw(fit._posterior, 10_000, np.random.default_rng(0), few_points=True)
        sd = expected_count(fit._posterior, many, read("mexdolphin_region"), None)["sd"].item()
        np.testing.assert_allclose([found["mean"], sd], [286, 74], atol=0.3 * 74)
    plain = ls.Model(window, detection=detection).fit(groups, "ml").summary()
    assert plain.loc["detection.scale", "mode"] == pytest.approx(scale, rel=1e-3)


def test_the_odds_of_hickory_against_maple_agree_with_mgcv(read):
    trees = read("lansing").query("species in ('hickory', 'maple')")
    marks = ls.Marks("species", "categorical", levels=["maple", "hickory"], field=ls.Matern())
    fit = ls.Model(ls.Window([(0, 0), (1, 0), (1, 1), (0, 1)]), marks=marks).fit(trees)
    odds = fit.predict({"x": [0.1, 0.5, 0.9], "y": [0.9, 0.5, 0.1]})["mark_term"]
    assert ((odds - [4.96, -0.10, -1.34]).abs() < [1.22, 0.37, 0.43]).all(), odds
