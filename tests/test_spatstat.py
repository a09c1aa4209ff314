"""The trees of Barro Colorado Island, from Debian's r-cran-spatstat.data."""

import os
import subprocess

import numpy as np
import pytest
import shapely

import lgcp_spde as ls

EXPORT = """data(bei, package = "spatstat.data")
write(rbind(bei$x, bei$y), "trees", 2)
for (name in names(bei.extra)) write(t(bei.extra[[name]]$v), name, 201)"""


def test_an_inhomogeneous_poisson_fit_matches_ppm(tmp_path):
    """The figures are those of ppm(bei ~ elev + grad, nd = 1000) in spatstat.model 3.2-1."""
    try:
        subprocess.run(["Rscript", "-e", EXPORT], cwd=tmp_path, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("No R with spatstat.data")

    def pixels(name):
        values = np.loadtxt(tmp_path / name)
        return lambda x, y: values[np.rint(y / 5).astype(int), np.rint(x / 5).astype(int)]

    window, covariates = (
        ls.Window(shapely.box(0, 0, 1000, 500)),
        {k: pixels(k) for k in ("elev", "grad")},
    )
    fit = ls.Model(window, "1 + elev + grad", covariates=covariates).fit(
        np.loadtxt(tmp_path / "trees"), "ml"
    )
    estimates, errors = np.array([-8.56870, 0.0214729, 5.85160]), [0.341218, 0.00228866, 0.255802]
    assert (np.abs(fit.summary()["mean"] - estimates) / errors < 0.05).all()
    np.testing.assert_allclose(fit.summary()["sd"], errors, rtol=2e-3)
    assert fit.log_marginal_likelihood == pytest.approx(-21144.07, abs=0.2)
