"""Timed jobs for speed.py that use only public names, so that they run under any release.

Usage: python benchmarks/user_jobs.py JOB ARGUMENT...

It prints its figures as JSON. Each job is first run small, so that its times leave out compiling.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import shapely
from four_models import san_jacinto

import lgcp_spde as ls

ETAS = {
    "recovery": 0.0,
    "link": "additive",
    "decay": "power",
    "spread": "power",
    "mark": "magnitude",
}
SHAPE = {
    "recovery": 0.0,
    "alpha": 15.0,
    "beta": 1000.0,
    "sigma": 0.1,
    "p": 1.1,
    "q": 1.5,
    "gamma": 1.0,
    "eta": 0.0,
}


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def etas_likelihood(count: str) -> dict:
    """Ten years of a simulated catalogue, in a square that grows with it. The best of three."""
    side = np.sqrt(int(count))
    window = ls.Window(shapely.box(0, 0, side, side), (0, 3650))
    history = ls.Hawkes(**ETAS)
    values = {f"history.{name}": value for name, value in SHAPE.items()} | {"Intercept": -8.0}
    marked = ls.Model(window, history=history, marks=ls.Marks("magnitude", "exponential"))
    events = marked.simulate(values | {"marks.Intercept": -0.84}, seed=0).head(int(count))
    model = ls.Model(ls.Window(window.outline, (0, events["t"].max())), history=history)
    seconds = min(timed(model.log_likelihood, events, values)[1] for _ in range(3))
    return {"seconds": seconds, "events": len(events)}


def _quakes(data: str, least: float, history: ls.Hawkes, edge: float, knots: int):
    window, events, end = san_jacinto(Path(data))
    model = ls.Model(window, field=ls.Matern(ls.build_mesh(window, edge), knots), history=history)
    return model, events[events["magnitude"] >= least], (window.time[1], end)


def etas_with_a_field(data: str) -> dict:
    """On the mesh and knots at which refinement starts."""
    model, events, _ = _quakes(data, 1.7, ls.Hawkes(**ETAS), 25, 3)
    model.fit(events, "eb", outside="history", solver="iterative")
    model, events, _ = _quakes(data, 0, ls.Hawkes(**ETAS), 3.2, 12)
    fit, seconds = timed(model.fit, events, outside="history")
    summary = fit.summary()
    return {"seconds": seconds, "mean": summary["mean"].to_dict(), "sd": summary["sd"].to_dict()}


def loaded(data: str, link: str) -> dict:
    """The larger of San Jacinto's earthquakes. Each use is of a fit that has just been loaded."""
    history = ls.Hawkes(**ETAS) if link == "additive" else ls.Hawkes(recovery=0.0)
    model, events, later = _quakes(data, 2.0, history, 8, 8)
    model.fit(events, "eb", outside="history").predict(grid=5)
    fit, seconds = timed(model.fit, events, outside="history")
    figures = {"fit": seconds}
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit.lgcp"))
        figures["total"] = timed(ls.load(path).expected_count)[1]
        figures["prediction"] = timed((own := ls.load(path)).predict, grid=50)[1]
        figures["a second prediction"] = timed(own.predict, grid=50, time=later[0] - 100)[1]
        figures["score"] = timed(ls.load(path).score, events, time=later, outside="history")[1]
    return figures


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
