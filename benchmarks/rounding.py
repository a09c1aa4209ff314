"""Measure the intervals' coverage when times or places are rounded, and the fit is not told.

Usage: python benchmarks/rounding.py OUTPUT_FOLDER [--count 40] [--seed 0] [--workers 2]

Each catalogue has about 700 events from an additive history whose decay time is half the step of
the times, and whose width is a seventh of the grid's. Each finished one is a file in the output
folder, so the same command resumes. It exits with 1 if an aim is missed.
"""

import sys
import time

import numpy as np
import pandas as pd
import shapely
from studies import parser_for, run_all

import lgcp_spde as ls

WINDOW = ls.Window(shapely.box(0, 0, 5, 5), time=(0, 40))
MODEL = ls.Model(WINDOW, history=ls.Hawkes(link="additive", eta=0.0))
TRUTH = {"Intercept": -1.0, "history.alpha": 1.0, "history.beta": 2.0, "history.sigma": 0.15}
BRANCHING = "history.branching_ratio"
CASES = {"times": ["t"], "places": ["x", "y"]}


def study(case: str, number: int) -> dict:
    events = MODEL.simulate(TRUTH, np.random.default_rng([list(CASES).index(case), number]))
    events[CASES[case]] //= 1
    start = time.process_time()
    fit = MODEL.fit(events)
    rows = pd.concat([fit.summary(), fit.derived()])
    record = {"case": case, "seconds": time.process_time() - start}
    for name, truth in (TRUTH | {BRANCHING: 0.5}).items():
        row = rows.loc[name]
        record[f"covered {name}"] = row["q025"] < truth < row["q975"]
        record[f"median {name}"] = row["q500"]
        record[f"width {name}"] = row["q975"] - row["q025"]
    return record


def main() -> int:
    parser = parser_for(__doc__, data=False)
    parser.add_argument("--count", type=int, default=40)
    options = parser.parse_args()
    numbers = range(options.seed, options.seed + options.count)
    jobs = {f"{case}-{number}": (case, number) for case in CASES for number in numbers}
    means = run_all(study, jobs, options).groupby("case").mean()
    print(means.T.sort_index().round(3).to_string())
    return int(means[["covered Intercept", f"covered {BRANCHING}"]].min(axis=None) < 35 / 40)


if __name__ == "__main__":
    sys.exit(main())
