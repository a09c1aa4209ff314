"""Measure how often the residual test rejects the right model, and Poisson fits to clusters.

Usage: python benchmarks/residual_rates.py [CATALOGUES]
"""

import sys

import pandas as pd
import shapely

import lgcp_spde as ls

WINDOW = ls.Window(shapely.box(0, 0, 6, 6), (0, 10))
FIELD = {"field.sigma": 1.0, "field.range": 4.0, "field.theta": 0.1}
HISTORY = {"history.alpha": -0.5, "history.beta": 0.8, "history.sigma": 0.25}


def main() -> None:
    field = ls.Matern(ls.build_mesh(WINDOW, 1.5), 3, subgrid=False)
    model, rows = ls.Model(WINDOW, field=field, history=ls.Hawkes(eta=0)), []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 100):
        events = model.simulate({"Intercept": 0.5} | FIELD | HISTORY, seed)
        fits = {"right": model.fit(events, "eb"), "poisson": ls.Model(WINDOW).fit(events)}
        clusters = ls.Model(WINDOW, field=field).simulate({"Intercept": 0.5} | FIELD, seed)
        fits["poisson, no inhibition"] = ls.Model(WINDOW).fit(clusters)
        rows.append({k: fit.test_residuals(seed=seed)["p_value"][0] for k, fit in fits.items()})
    print(pd.DataFrame({level: (pd.DataFrame(rows) < level).mean() for level in (0.05, 0.2, 0.5)}))


if __name__ == "__main__":
    main()
