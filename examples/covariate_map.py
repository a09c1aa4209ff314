"""A spatial fit around a lake, with a gridded covariate and uneven survey effort."""

import numpy as np
import shapely

import lgcp_spde as ls

window = ls.Window(shapely.box(0, 0, 10, 6).difference(shapely.Point(7, 3).buffer(1.2)))

# A covariate must be known everywhere, so it is given as a map.
east, north = np.linspace(0, 10, 51), np.linspace(0, 6, 31)
terrain = ls.Grid(np.outer(np.cos(2 * north), np.sin(2 * east)), x=east, y=north)

model = ls.Model(
    window,
    mean="1 + height",
    covariates={"height": terrain},
    offset=lambda x, y, t: np.log(np.where(x < 3, 0.5, 1.0)),  # the west was searched half as well
    field=ls.Matern(ls.build_mesh(window, max_edge=0.5)),
)
truth = {"Intercept": 3.0, "height": 0.8, "field.sigma": 0.6, "field.range": 3.0}
fit = model.fit(model.simulate(truth, seed=0))
print(fit)
fit.plot().savefig("covariate_map.png")
