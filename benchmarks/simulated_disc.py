"""A simulated catalogue of the reference data, and the model that fits it."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import lgcp_spde as ls


def load(data: Path, name: str, knots: int, recovery: float) -> tuple[ls.Model, pd.DataFrame]:
    window = ls.Window(shapely.Point(0, 0).buffer(10.001, quad_segs=64), time=(0, 100))
    model = ls.Model(
        window,
        "1 + radius",
        covariates={"radius": lambda x, y, t: np.hypot(x, y)},
        field=ls.Matern(ls.build_mesh(window, 1.0), knots),
        history=ls.Hawkes(recovery=recovery),
    )
    return model, ls.read_events(data / "simulated" / f"{name}.csv")
