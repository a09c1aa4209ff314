"""Measure how often the residual test rejects right models and wrong ones, how far its p-value
moves with the seed, and the residuals' sd.

Usage: python benchmarks/residual_rates.py [CATALOGUES]
"""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
import shapely

import lgcp_spde as ls

WINDOW = ls.Window(shapely.box(0, 0, 6, 6), (0, 10))
PLANE = ls.Window(WINDOW.outline)
MESH = ls.build_mesh(WINDOW, 1.5)
IN_SPACE = {"field.sigma": 1.0, "field.range": 4.0}
FIELD = IN_SPACE | {"field.theta": 0.1}
HISTORY = {"history.alpha": -0.5, "history.beta": 0.8, "history.sigma": 0.25}


def fits_of(seed: int) -> Iterator[tuple[str, ls.Fit]]:
    field = ls.Matern(MESH, 3, subgrid=False)
    model = ls.Model(WINDOW, field=field, history=ls.Hawkes(recovery=0.0, eta=0))
    events = model.simulate({"Intercept": 0.5} | FIELD | HISTORY, seed)
    yield "right: field and history", model.fit(events, "eb")
    yield "wrong: Poisson, for those", ls.Model(WINDOW).fit(events)

    nature = ls.Model(WINDOW, field=ls.Matern(ls.build_mesh(WINDOW, 0.3), 41))
    clusters = nature.simulate({"Intercept": 0.5} | FIELD, seed)
    coarse = ls.Model(WINDOW, field=ls.Matern(MESH, 3))
    yield "right: a field finer than its mesh", coarse.fit(clusters, "eb")
    yield "wrong: Poisson, for that field", ls.Model(WINDOW).fit(clusters)

    sites = pd.DataFrame(np.random.default_rng(seed).random((300, 2)) * 6, columns=["x", "y"])
    right, wrong = (
        ls.Model(PLANE, field=ls.Matern(MESH), response=ls.Response("n", family))
        for family in ("negative_binomial", "poisson")
    )
    counts = right.simulate({"Intercept": 1.5, "response.size": 2.0} | IN_SPACE, seed, sites=sites)
    yield "right: negative binomial counts", right.fit(counts, "eb")
    yield "wrong: Poisson, for those counts", wrong.fit(counts, "eb")


def main() -> None:
    rows = []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 100):
        for case, fit in fits_of(seed):
            usual, other = (fit.test_residuals(seed=k)["p_value"].item() for k in (None, 1))
            row = {"case": case, "p < 0.01": usual < 0.01, "p < 0.05": usual < 0.05}
            row |= {"move in p": abs(usual - other), "sd": fit.residuals()["residual"].std()}
            rows.append(row)
    print(pd.DataFrame(rows).groupby("case", sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    main()
