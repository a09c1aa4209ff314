"""Score every kind of model on San Jacinto's test years.

Usage: python benchmarks/family.py DATA_FOLDER [MODEL ...]

The mesh and knots are those at which refinement starts. A score is at the mode, so "eb" is enough.
"""

import sys
import time
from pathlib import Path

from four_models import san_jacinto

import lgcp_spde as ls
from lgcp_spde.geometry.automatic import guess_edge, guess_knots


def models(window: ls.Window, count: int) -> dict[str, ls.Model]:
    mesh = ls.build_mesh(window, guess_edge(window.area, count))
    field, static = ls.Matern(mesh, guess_knots(count)), ls.Matern(mesh)
    etas = ls.Hawkes(link="additive", decay="power", spread="power", mark="magnitude", recovery=0.0)
    histories = {
        "none": None,
        "log": ls.Hawkes(recovery=0.0),
        "saturating": ls.Hawkes(saturation=ls.LogNormal(5, 1), recovery=0.0),
        "additive": ls.Hawkes(link="additive", recovery=0.0),
        "power": ls.Hawkes(link="additive", decay="power", spread="power", recovery=0.0),
        "etas": etas,
    }
    found = {name: ls.Model(window, history=history) for name, history in histories.items()}
    found |= {f"{k}+field": ls.Model(window, field=field, history=h) for k, h in histories.items()}
    for name, history in ("none", None), ("etas", etas):
        found[f"{name}+static"] = ls.Model(window, field=static, history=history)
        found[f"{name}+sum"] = ls.Model(window, field=[static, ls.AR1(85)], history=history)
    return found


def main() -> None:
    window, events, end = san_jacinto(Path(sys.argv[1]))
    every = models(window, int(events["t"].between(*window.time).sum()))
    for name in sys.argv[2:] or every:
        start = time.process_time()
        fit = every[name].fit(events, "eb", outside="history")
        seconds = time.process_time() - start
        score = fit.score(events, time=(window.time[1], end), outside="history")["score"].iloc[0]
        print(fit, fit.derived().to_string(float_format="{:.4g}".format), sep="\n")
        evidence = f"log marginal likelihood {fit.log_marginal_likelihood:.0f}"
        print(f"== {name}: score {score:.3f}, {evidence}, {seconds:.0f} CPU s", flush=True)


if __name__ == "__main__":
    main()
