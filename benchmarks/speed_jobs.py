"""One timed job for speed.py, which runs each in a process of its own.

Usage: python benchmarks/speed_jobs.py JOB ARGUMENT...

It prints its figures as JSON. Times leave out start-up, compiling and reading files.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from simulated_disc import load

import lgcp_spde as ls

SURVEY = {
    "Intercept": -1.9,
    "east": 0.5,
    "field.sigma": 0.8,
    "field.range": 5.0,
    "field.theta": 0.025,
    "history.alpha": -1.2,
    "history.beta": 0.25,
    "history.sigma": 0.25,
    "history.eta": 0.0,
}


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def survey_model(side: float, knots: int = 51) -> ls.Model:
    window = ls.Window(shapely.box(0, 0, side, side), (0, 10 * (knots - 1)))
    return ls.Model(
        window,
        "1 + east",
        covariates={"east": lambda x, y, t: x / side},
        field=ls.Matern(ls.build_mesh(window, 1.0, margin=5), knots, subgrid=False),
        history=ls.Hawkes(recovery=2.0),
    )


def load_kernels() -> None:
    model = survey_model(4, knots=3)
    for solver in ("direct", "iterative"):
        model.fit(model.simulate(SURVEY | {"Intercept": 0}, seed=0), "eb", solver=solver)


def fit_figures(model: ls.Model, events: pd.DataFrame, **options) -> dict:
    start = time.perf_counter()
    fit = model.fit(events, **options)
    summary, seconds = fit.summary(), time.perf_counter() - start
    problem = fit._result.problem
    solver = problem.workspace.sparsity.solver
    return {
        "seconds": seconds,
        "events": len(events),
        "unknowns": problem.spec.field.size,
        "solver": "iterative" if problem.numerics.iterative else "direct",
        "factorisations": solver.factorisations,
        "flops": solver.flops,
        "log_likelihood": fit.log_marginal_likelihood,
        "mean": summary["mean"].to_dict(),
        "sd": summary["sd"].to_dict(),
        "field_sd": fit.field()["sd"].tolist(),
        "failed": [f"{c.check}: {c.finding}" for c in fit.checks().query("~passed").itertuples()],
    }


def plots_in(window: ls.Window, across: int = 36) -> ls.Grid:
    """Square plots. About 1,000 of them meet a disc."""
    left, bottom, right, top = window.outline.bounds
    shares = (np.arange(across) + 0.5) / across
    labels = np.arange(across**2).reshape(across, across)
    return ls.Grid(
        labels, left + shares * (right - left), bottom + shares * (top - bottom), categories=True
    )


def _case(folder: Path, mean: str) -> tuple[ls.Model, pd.DataFrame]:
    knots, mesh = np.loadtxt(folder / "knots.txt"), ls.read_mesh(folder / "mesh.node")
    window = ls.Window(pd.read_csv(folder / "window.csv"), (knots[0], knots[-1]))
    covariates = {"plot": plots_in(window)} if "plot" in mean else None
    model = ls.Model(window, mean, covariates=covariates, field=ls.Matern(mesh, knots))
    return model, ls.read_events(folder / "events.csv")


def case(folder: str, method="bayes", integration="auto", solver="auto", mean="1") -> dict:
    """The `mean` may use the category `plot`."""
    options = {"method": method, "integration": integration, "solver": solver}
    return fit_figures(*_case(Path(folder), mean), **options)


def kernels(folder: str) -> dict:
    """The flops and seconds of one factorisation, and of one selected inverse, which has twice
    the flops. Each is the best of five."""
    model, events = _case(Path(folder), "1")
    solver = model.fit(events, "eb", solver="direct")._result.problem.workspace.sparsity.solver
    system = solver.system
    factoring = min(timed(solver._factor, system)[1] for _ in range(5))
    inverting = min(timed(solver._cholesky.selected_inverse)[1] for _ in range(5))
    nodes = solver._cholesky._supernodes
    columns = np.diff(nodes.indptr).astype(float) ** 2
    widths = np.diff(nodes.starts)
    narrow = columns[np.repeat(widths, widths) < 128].sum() / columns.sum()
    seconds = {"factorisation": factoring, "selected inverse": inverting}
    return {"flops": solver._cholesky.flops, "seconds": seconds, "narrow": narrow}


def simulated(data: str, name: str, solver: str) -> dict:
    model, events = load(Path(data), name, knots=11, recovery=2.0)
    return fit_figures(model, events, solver=solver)


def fires(data: str) -> dict:
    """A Poisson model of spatstat's clmfires, with 11 terms in space and two in time."""
    folder = Path(data) / "tutorials"
    events = ls.read_events(folder / "clmfires.csv").eval("t = t + 0.5")
    window = ls.Window(pd.read_csv(folder / "clmfires_window.csv"), ("1998-01-01", "2008-01-01"))
    maps = {
        k: ls.read_covariate(folder / "clmfires_cov100.csv", k) for k in ("elevation", "landuse")
    }
    mean = (
        "1 + elevation + landuse + np.sin(2 * np.pi * t / 365.25) + np.cos(2 * np.pi * t / 365.25)"
    )
    return {
        "seconds": timed(ls.Model(window, mean, covariates=maps).fit, events, outside="drop")[1]
    }


def survey(side: str) -> dict:
    """Simulate on the fitted mesh: at this size any other mesh's difference is many sds."""
    model = survey_model(float(side))
    events, seconds = timed(model.simulate, SURVEY, seed=0)
    return fit_figures(model, events) | {"truth": SURVEY, "simulating": seconds}


def crowd(count: str) -> dict:
    """A kernel a third as wide as the window, that lasts for all of it, on a mesh that grows."""
    count, window = int(count), ls.Window(shapely.box(0, 0, 1, 1), (0, 1))
    mesh = ls.build_mesh(window, 10 / np.sqrt(count), margin=0)
    model = ls.Model(window, field=ls.Matern(mesh), history=ls.Hawkes(recovery=0.0))
    shape = {"field.sigma": 0.3, "field.range": 0.2, "history.beta": 1.0, "history.sigma": 0.3}
    shape |= {"Intercept": np.log(count), "history.eta": 0.0}
    figures = {}
    for name, sign in (("inhibition", -1), ("triggering", 1)):
        values = shape | {"history.alpha": sign * 0.8 / count}
        events, figures[f"simulating {name}"] = timed(model.simulate, values, seed=0)
        figures[f"likelihood of {name}"] = timed(model.log_likelihood, events, values)[1]
    return figures


if __name__ == "__main__":
    if sys.argv[1] != "fires":  # which needs none, and whose memory they would add to
        load_kernels()
    if sys.argv[1] == "crowd":
        crowd(20_000)
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
