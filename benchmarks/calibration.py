"""Measure the intervals' coverage and the tests' error rates on simulated catalogues.

Usage: python benchmarks/calibration.py DATA_FOLDER OUTPUT_FOLDER [--count 50] [--workers 2]

Fields are simulated on 0.2 edges and 101 knots, and fitted on the mesh and knots where refinement
begins. Each finished catalogue is a file in the output folder, so the same command resumes. It
exits with 1 if an aim is missed.
"""

import functools
import sys
import time

import numpy as np
import pandas as pd
import shapely
from studies import parser_for, run_all, truths_in

import lgcp_spde as ls
from lgcp_spde.geometry.automatic import guess_edge, guess_knots

CASES = {"excite": 1, "inhibit": -1, "null": 0}  # the sign of the effect
WINDOW = ls.Window(shapely.Point(0, 0).buffer(10, quad_segs=16), time=(0, 100))
BUDGET = 30_000


def model(edge: float, knots: int, history: ls.Hawkes | None) -> ls.Model:
    return model_with(ls.Matern(ls.build_mesh(WINDOW, edge), knots), history)


def model_with(field: ls.Matern, history: ls.Hawkes | None) -> ls.Model:
    return ls.Model(
        WINDOW,
        "1 + radius",
        covariates={"radius": lambda x, y, t: np.hypot(x, y)},
        field=field,
        history=history,
    )


@functools.cache
def nature() -> ls.Model:
    return model(0.2, 101, ls.Hawkes())


def simulate(truth: dict, case: str, number: int) -> tuple[pd.DataFrame, int]:
    """A catalogue, and how many realisations ran away before it."""
    unused = {"history.beta": 1.0, "history.sigma": 1.0, "history.eta": 0.0}
    for discarded in range(100):
        rng = np.random.default_rng([list(CASES).index(case), number, discarded])
        try:
            return nature().simulate(unused | truth, rng, max_events=BUDGET), discarded
        except ls.ExplosionError:
            continue
    raise SystemExit(f"Every realisation of {case} ran away.")


def study(truth: dict, case: str, number: int) -> dict:
    events, discarded = simulate(truth, case, number)
    history = ls.Hawkes(recovery=truth.get("history.recovery", 0.0))
    start, count = time.perf_counter(), len(events)
    fit = model(guess_edge(WINDOW.area, count), guess_knots(count), history).fit(events)
    return {
        "case": case,
        "events": count,
        "discarded": discarded,
        "seconds": time.perf_counter() - start,
        "converged": fit.converged,
        "failed": fit.checks().query("~passed")["check"].tolist(),
        "summary": fit.summary().to_dict("index"),
    } | fit.test_history().iloc[0].to_dict()


def summarise(records: pd.DataFrame, truths: dict) -> bool:
    """Print the tables, and say whether every aim is met."""
    rows = pd.DataFrame(
        {"case": record.case, "parameter": name, "truth": truths[record.case][name]} | row
        for record in records.itertuples()
        for name, row in record.summary.items()
        if name in truths[record.case]
    )
    rows["covered"] = rows["truth"].between(rows["q025"], rows["q975"])
    rows["error"] = (rows["q500"] - rows["truth"]) / (rows["q975"] - rows["q025"]) * 3.92
    coverage = rows.pivot_table("covered", "parameter", "case", margins=True, sort=False)
    print("Coverage of the 95% intervals:", coverage.round(3), sep="\n")
    errors = rows.pivot_table("error", "parameter", "case", ["mean", "std"], sort=False)
    print("Errors of the medians, in sds:", errors.round(2), sep="\n")
    records = records.assign(
        fired=records["p_value"] < 0.05,
        naive_fired=records["naive_p_value"] < 0.05,
    )
    signs = np.sign(records["statistic"]) * records["fired"]
    records["right"] = signs == records["case"].map(CASES)
    cases = records.groupby("case").agg(
        catalogues=("events", "size"),
        discarded=("discarded", "sum"),
        **{name: (name, "median") for name in ("events", "seconds")},
        **{name: (name, "mean") for name in ("converged", "fired", "naive_fired", "right")},
    )
    print(cases.round(2).to_string())
    print("Failed checks:", records.explode("failed").groupby(["case", "failed"]).size(), sep="\n")
    pooled = coverage.loc["All", "All"]
    return 0.92 <= pooled <= 0.98 and coverage["All"].min() >= 0.85 and cases["right"].min() >= 0.9


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--count", type=int, default=50, help="catalogues of each kind")
    options = parser.parse_args()
    truths = truths_in(options.data)
    numbers = range(options.seed, options.seed + options.count)
    jobs = {f"{case}-{n}": (truths[case], case, n) for n in numbers for case in CASES}
    return 0 if summarise(run_all(study, jobs, options), truths) else 1


if __name__ == "__main__":
    sys.exit(main())
