"""The time of a survey's fit beside TMB's, and the memory of 100,000 normal responses.

Usage: python benchmarks/responses.py DATA_FOLDER

It needs R with TMB and RcppEigen. Run it on an idle machine. It exits with 1 if an aim is missed.
"""

import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from dolphins import finite_elements
from scipy import io, sparse
from speed_jobs import timed

import lgcp_spde as ls


def in_tmb(mesh: ls.Mesh, tows: pd.DataFrame) -> list[float]:
    """Its seconds, and its log likelihood."""
    mass, stiffness = finite_elements(mesh)
    matrices = {"M0": np.diag(mass), "M1": stiffness, "M2": stiffness @ (stiffness / mass[:, None])}
    matrices["A"] = mesh.projector(tows[["x", "y"]].to_numpy())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(shutil.copytree(Path(__file__).with_name("tmb"), Path(name) / "tmb"))
        tows.to_csv(folder / "tows.csv")
        for key, matrix in matrices.items():
            io.mmwrite(folder / key, sparse.coo_matrix(matrix), symmetry="general")
        output = subprocess.check_output(["Rscript", "presence.R"], cwd=folder, text=True)
    return list(map(float, output.splitlines()[-1].split()))


def presence(data: Path) -> bool:
    """Pacific cod, by maximum likelihood with standard errors. Each keeps its best of three."""

    def read(name):
        return pd.read_csv(data / "tutorials" / f"{name}.csv")

    mesh = ls.Mesh(read("pcod_mesh10_nodes").to_numpy(), read("pcod_mesh10_triangles").to_numpy())
    tows = read("pcod").rename(columns={"X": "x", "Y": "y"}).eval("t = year")
    knots = [*np.unique(tows["year"]), 2018]
    yearly = ls.Matern(mesh, knots, name="yearly", range="static", dynamics="independent")
    model = ls.Model(
        ls.Window(mesh.outline(), (2003, 2018)),
        "1 + depth_scaled + depth_scaled2",
        field=[ls.Matern(mesh, name="static"), yearly],
        response=ls.Response("present", "binomial"),
    )
    ours = min(timed(lambda: model.fit(tows, "ml").summary())[1] for _ in range(3))
    likelihood = model.fit(tows, "ml").log_marginal_likelihood
    theirs, their_likelihood = in_tmb(mesh, tows)
    print(f"cod: {ours:.2f} s and {likelihood:.3f}; TMB {theirs:.2f} s and {their_likelihood:.3f}")
    return ours < theirs and abs(likelihood - their_likelihood) < 0.02


def many_normals() -> bool:
    """A field in space alone, and then one with 20 knots, each at the defaults."""
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.random((100_000, 3)) * 100, columns=["x", "y", "t"])
    window = ls.Window(shapely.box(0, 0, 100, 100), (0, 100))
    truth = {"Intercept": 1, "field.sigma": 1, "field.range": 15, "response.sd": 0.5}
    met = True
    for edge, knots, own in (0.52, None, {}), (2.45, 20, {"field.theta": 0.03}):
        field = ls.Matern(ls.build_mesh(window, edge, margin=10), knots)
        model = ls.Model(window, field=field, response=ls.Response("v", "normal"))
        fit, seconds = timed(model.fit, model.simulate(truth | own, 0, sites=sites))
        summary = fit.summary()
        error = ((summary["mean"] - pd.Series(truth | own)) / summary["sd"]).abs().max()
        gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print(
            f"100,000 responses, {len(fit.field()):,} unknowns, knots={knots}: {seconds:.0f} s, "
            f"at most {gigabytes:.2f} GB, largest error {error:.1f} sd"
        )
        met &= gigabytes < 4 and error < 3.5 and len(fit.field()) >= 50_000
    return met


if __name__ == "__main__":
    sys.exit(0 if all([presence(Path(sys.argv[1])), many_normals()]) else 1)
