"""Coverage of the 95% intervals for the other kinds of model, over simulated catalogues.

Usage: python benchmarks/family_calibration.py [COUNT] [KIND ...]

Fields are simulated on the mesh and knots that fit them.
"""

import sys

import numpy as np
import pandas as pd
import shapely

import lgcp_spde as ls

SQUARE, LINE = ls.Window(shapely.box(0, 0, 10, 10), (0, 50)), ls.Window(None, (0, 1000))
MESH = ls.build_mesh(SQUARE, 1.2)
FIELD = {"field.sigma": 0.7, "field.range": 5.0, "field.theta": 0.03}


def history(**values: float) -> dict[str, float]:
    return {f"history.{name}": value for name, value in values.items()}


def kinds() -> dict[str, tuple[ls.Model, dict[str, float]]]:
    field, rng = ls.Matern(MESH, 6), np.random.default_rng(0)
    etas = ls.Hawkes(
        link="additive", decay="power", spread="power", mark="m", eta=0.0, recovery=0.0
    )
    patients = {"age": rng.normal(size=800), "end": rng.uniform(2, 14, 800)}
    trial = ls.Window(None, (0, 10), sequences=patients, first_event=True)
    return {
        "cox-hawkes": (
            ls.Model(
                SQUARE, field=field, history=ls.Hawkes(link="additive", eta=0.0, recovery=0.0)
            ),
            {"Intercept": -1.5} | FIELD | history(alpha=0.5, beta=1, sigma=0.2),
        ),
        "etas": (
            ls.Model(SQUARE, field=field, history=etas, marks=ls.Marks("m", "exponential")),
            {"Intercept": -1.5, "marks.Intercept": -0.9}
            | FIELD
            | history(alpha=2, beta=20, sigma=0.1, p=1.3, q=1.8, gamma=1.2),
        ),
        "saturating": (
            ls.Model(SQUARE, history=ls.Hawkes(saturation=2.5, eta=0.0, recovery=0.0)),
            {"Intercept": -1.5} | history(alpha=0.7, beta=1, sigma=0.2),
        ),
        "time": (
            ls.Model(LINE, field=ls.AR1(101), history=ls.Hawkes(link="additive", recovery=0.0)),
            {"Intercept": 0, "field.sigma": 0.7, "field.theta": 0.02} | history(alpha=1, beta=2),
        ),
        "survival": (
            ls.Model(trial, "1 + age + np.log(t)", marks=ls.Marks("cost", "pareto")),
            {"Intercept": -2.5, "age": 0.5, "np.log(t)": 0.4}
            | {"marks.Intercept": 0, "marks.shape": 0.2},
        ),
        "sum": (
            ls.Model(SQUARE, field=[ls.Matern(MESH), ls.AR1(26)]),
            {"Intercept": -1, "spatial.sigma": 0.7, "spatial.range": 5}
            | {"temporal.sigma": 0.5, "temporal.theta": 0.15},
        ),
        "counts": (
            ls.Model(SQUARE, field=field, counts=ls.Counts(pixel=0.5, time=2.5)),
            {"Intercept": -0.5} | FIELD,
        ),
    }


def main() -> None:
    count, every = int(sys.argv[1]) if sys.argv[1:] else 40, kinds()
    for name in sys.argv[2:] or every:
        (model, truth), tables, converged = every[name], [], 0
        for seed in range(count):
            fit = model.fit(model.simulate(truth, seed))
            tables.append(fit.summary().assign(truth=pd.Series(truth)))
            converged += fit.converged
        rows = pd.concat(tables).eval("covered = q025 <= truth <= q975")
        rows = rows.eval("error = (q500 - truth) / sd")
        print(rows.groupby("parameter", sort=False)[["covered", "error"]].mean().round(2))
        print(f"== {name}: {rows['covered'].mean():.1%} covered, {converged} converged", flush=True)


if __name__ == "__main__":
    main()
