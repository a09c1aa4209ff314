"""The demonstration galaxy: a disc where each burst of star formation suppresses the next."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from lgcp_spde.commands.output import Results, say, write_csv
from lgcp_spde.geometry.meshing import build_mesh
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import Hawkes
from lgcp_spde.latent.terms import Matern
from lgcp_spde.model import Model

TRUTH = {
    "Intercept": -1.0,
    "radius": -0.15,
    "field.sigma": 0.7,
    "field.range": 6.0,
    "field.theta": 0.02,
    "history.alpha": -1.0,
    "history.beta": 0.25,
    "history.sigma": 0.25,
    "history.eta": 0.0,
}
DESCRIPTION = "a disc of radius 8 kpc over 80 Myr, with hidden gas and negative feedback"


def galaxy_model(fine: bool) -> Model:
    """The model to fit, or with `fine`, the one to simulate: nature does not share our mesh."""
    window = Window(shapely.Point(0, 0).buffer(8, quad_segs=12), time=(0, 80), units=("kpc", "Myr"))
    return Model(
        window,
        "1 + radius",
        covariates={"radius": lambda x, y, t: np.hypot(x, y)},
        field=Matern(build_mesh(window, 0.3 if fine else 1.2), knots=41 if fine else 7),
        history=Hawkes(recovery=2.0),
    )


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("demo-output"), help="folder for results")
    parser.add_argument("--seed", type=int, default=0, help="which galaxy to simulate")


def run(options: Namespace) -> int:
    (results := Results(options, [], ["events.csv"])).prepare()
    say(f"Simulating {DESCRIPTION}.")
    events = galaxy_model(fine=True).simulate(TRUTH, options.seed)
    say(f"Fitting {len(events):,} events.")
    fit = galaxy_model(fine=False).fit(events)
    table = fit.summary()[["mean", "sd"]]
    table.insert(0, "truth", pd.Series(TRUTH))
    say(table.to_string(float_format="{:.3f}".format))
    write_csv(events, options.out / "events.csv")
    return results.write(fit, "A simulated galaxy")
