"""The demonstration galaxy: a disc where each burst of star formation suppresses the next."""

import numpy as np
import shapely

from lgcp_spde.geometry.meshing import build_mesh
from lgcp_spde.geometry.window import Window
from lgcp_spde.model import Model
from lgcp_spde.terms.hawkes import Hawkes
from lgcp_spde.terms.matern import Matern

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
    window = Window(shapely.Point(0, 0).buffer(8, quad_segs=12), time=(0, 80))
    return Model(
        window,
        "1 + radius",
        covariates={"radius": lambda x, y, t: np.hypot(x, y)},
        field=Matern(build_mesh(window, 0.3 if fine else 1.2), knots=41 if fine else 7),
        history=Hawkes(recovery=2.0),
    )
