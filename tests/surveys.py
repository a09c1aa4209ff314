"""A model of each observation that needs sites or a survey, with its sites and own parameters."""

import numpy as np
import pandas as pd
import shapely
import twins

import lgcp_spde as ls

PLANE = ls.Window(shapely.box(0, 0, 4, 4))
BLOCK = ls.Window(PLANE.outline, (0, 10))
_LINES = [shapely.LineString([(0, y), (4, y + 0.2)]) for y in np.arange(0.3, 3.6, 0.5)]
_SQUARES = [shapely.box(x, y, x + 1, y + 2) for x in range(4) for y in (0, 2)]

SURVEYS = {
    "responses": (
        ls.Model(BLOCK, "1 + x", response=ls.Response("v", "gamma")),
        twins.sites(60),
        {"Intercept": 0.5, "response.shape": 3.0},
    ),
    "districts": (
        ls.Model(BLOCK, "1 + x", counts=ls.Counts(region="shape", overdispersed=True)),
        pd.DataFrame({"shape": _SQUARES}),
        {"Intercept": 0.0, "response.size": 10.0},
    ),
    "transects": (
        ls.Model(PLANE, "1 + x", detection=ls.Detection(effort=_LINES, width=0.2)),
        None,
        {"Intercept": 2.5, "detection.scale": 0.1},
    ),
    "fading": (
        ls.Model(BLOCK, "1 + x", detection=ls.Detection(distance="t")),
        None,
        {"Intercept": 0.0, "detection.scale": 4.0},
    ),
}
