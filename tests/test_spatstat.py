"""The trees of Barro Colorado Island, from Debian's r-cran-spatstat.data."""

import os
import subprocess

import numpy as np
import pytest
import shapely

import lgcp_spde as ls

EXPORT = """data(bei, package = "spatstat.data")
set.seed(1)
write(rbind(bei$x, bei$y, runif(bei$n) < 0.5), "trees", 3)
for (name in names(bei.extra)) write(t(bei.extra[[name]]$v), name, 201)"""
WINDOW = ls.Window(shapely.box(0, 0, 1000, 500))


@pytest.fixture(scope="module")
def bei(tmp_path_factory):
    """The trees, whether each is in the training half, and the maps."""
    folder = tmp_path_factory.mktemp("bei")
    try:
        subprocess.run(["Rscript", "-e", EXPORT], cwd=folder, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("No R with spatstat.data")

    def pixels(name):
        values = np.loadtxt(folder / name)
        return lambda x, y: values[np.rint(y / 5).astype(int), np.rint(x / 5).astype(int)]

    table = np.loadtxt(folder / "trees")
    return table[:, :2], table[:, 2] > 0, {name: pixels(name) for name in ("elev", "grad")}


def test_an_inhomogeneous_poisson_fit_matches_ppm(bei):
    """The figures are those of ppm(bei ~ elev + grad, nd = 1000) in spatstat.model 3.2-1."""
    trees, _, covariates = bei
    fit = ls.Model(WINDOW, "1 + elev + grad", covariates=covariates).fit(trees, "ml")
    estimates, errors = np.array([-8.56870, 0.0214729, 5.85160]), [0.341218, 0.00228866, 0.255802]
    assert (np.abs(fit.summary()["mean"] - estimates) / errors < 0.05).all()
    np.testing.assert_allclose(fit.summary()["sd"], errors, rtol=2e-3)
    assert fit.log_marginal_likelihood == pytest.approx(-21144.07, abs=0.2)


@pytest.mark.reference
def test_half_of_the_trees_predict_the_others_better_than_gpboost(bei):
    """GPBoost scores -5.976 on this split. The budget is a third of the default, to save time."""
    trees, training, covariates = bei
    model = ls.Model(WINDOW, "1 + elev + grad", covariates=covariates, field=ls.Matern(budget=8000))
    fit = model.fit(trees[training], "eb")
    intensity = fit.predict(trees[~training])["intensity"]
    assert (np.log(intensity).sum() - fit.expected_count()["mean"].item()) / len(intensity) > -5.976


@pytest.mark.reference
def test_clumps_of_trees_that_no_mesh_could_show_get_no_field(bei):
    """Such a field would have a range of a third of an edge, and would predict worse."""
    trees, training, covariates = bei
    model = ls.Model(WINDOW, "1 + elev + grad", covariates=covariates, field=ls.Matern())
    fit = model.fit(trees[training], "eb")
    second = fit.choices().set_index("choice").loc["second field"]
    assert second["chosen"] == "one field" and "also cluster within" in second["note"]
    assert "it could not fit a finer field" in repr(fit)
    assert 45 < fit.summary().loc["field.range", "q500"] < 60
