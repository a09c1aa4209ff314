"""Measure the intervals' coverage when no mesh, knots or delay is given.

Usage: python benchmarks/defaults.py DATA_FOLDER OUTPUT_FOLDER [--count 60] [--seed 0] [--workers 2]

Catalogues of about 1,500 events take the delays 0 to 4 in turn, with inhibition and with
triggering. Every fourth is fitted again with its chosen delay, at the steps that had the most nodes
and the most knots. The choices' cost is measured against the slower of those. Each finished one is
a file in the output folder, so the same command resumes. It exits with 1 if an aim is missed.
"""

import json
import sys
import time
import warnings

import numpy as np
import pandas as pd
from calibration import WINDOW, model_with, simulate
from studies import parser_for, run_all, truths_in

import lgcp_spde as ls

SIZES = ["nodes", "knots"]
RECOVERY = "history.recovery"
#: Changes to the truths, for about 1,500 events. Triggering is raised, to be seen in so few.
CHANGES = {
    "inhibit": {"Intercept": -2.3},
    "excite": {"Intercept": -2.65, "history.sigma": 0.2, "history.alpha": 0.35},
}


def truth_of(truths: dict, number: int) -> tuple[str, dict]:
    """One event's effect has the same height at every delay."""
    case = list(CHANGES)[number // 5 % 2]
    truth = truths[case] | CHANGES[case]
    delay = float(number % 5)
    alpha = truth["history.alpha"] * np.exp(truth["history.beta"] * (delay - truth[RECOVERY]))
    return case, truth | {RECOVERY: delay, "history.alpha": alpha}


def timed(model: ls.Model, events: pd.DataFrame) -> tuple[ls.Fit, float]:
    start = time.process_time()
    return model.fit(events), time.process_time() - start


def study(truths: dict, number: int) -> dict:
    warnings.simplefilter("ignore")
    case, truth = truth_of(truths, number)
    events = simulate(truth, case, number)[0]
    fit, seconds = timed(
        model_with(ls.Matern(knots="auto", refine_only=True), ls.Hawkes(recovery="auto")), events
    )
    summary = fit.summary()
    steps = fit.refinement()
    record = {
        "case": case,
        "truth": truth,
        "events": len(events),
        "seconds": seconds,
        "unknowns": len(fit.field()),
        "summary": summary.to_dict("index"),
        "failed": fit.checks().query("~passed")["check"].tolist(),
        "steps": json.loads(steps.to_json(orient="records")),
    }
    if number % 4 == 0:
        history = ls.Hawkes(recovery=summary["mode"].get(RECOVERY, 0.0))
        finest = {steps.sort_values(order).index[-1] for order in (SIZES, SIZES[::-1])}
        fields = [
            ls.Matern(mesh_of(n), int(k)) for n, k in steps.loc[list(finest), SIZES].to_numpy()
        ]
        record["cost"] = seconds / max(timed(model_with(k, history), events)[1] for k in fields)
    return record


def mesh_of(nodes: int) -> ls.Mesh:
    """An even one, with about that many nodes."""
    trial = ls.build_mesh(WINDOW, 0.6)
    return ls.build_mesh(WINDOW, 0.6 * np.sqrt(len(trial.nodes) / nodes))


def summarise(records: pd.DataFrame) -> bool:
    """A fit that has no row for the delay holds it at 0."""
    held = {RECOVERY: dict.fromkeys(["q025", "q500", "q975", "mode"], 0.0)}
    rows = pd.DataFrame(
        {"case": each.case, "parameter": name, "truth": each.truth[name]} | row
        for each in records.itertuples()
        for name, row in (held | each.summary).items()
    )
    rows["covered"] = rows["truth"].between(rows["q025"], rows["q975"])
    rows["width"] = rows["q975"] - rows["q025"]
    rows["error"] = (rows["q500"] - rows["truth"]) / rows["width"].replace(0, np.nan) * 3.92
    table = rows.groupby("parameter", sort=False).agg(
        covered=("covered", "sum"),
        width=("width", "median"),
        mean_error=("error", "mean"),
        sd_of_errors=("error", "std"),
    )
    print(table.round(2).to_string())
    print(records.filter(["events", "unknowns", "seconds", "cost"]).describe().round(1))
    print("Failed checks:", records["failed"].explode().value_counts(), sep="\n")
    pooled = rows["covered"].mean()
    print(f"Pooled coverage over {len(records)} catalogues: {pooled:.1%}")
    enough = table["covered"].min() >= len(records) * 50 / 60
    return 0.92 <= pooled <= 0.98 and enough and records["cost"].max() <= 3


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--count", type=int, default=60, help="catalogues")
    options = parser.parse_args()
    truths = truths_in(options.data)
    numbers = range(options.seed, options.seed + options.count)
    jobs = {f"catalogue-{number}": (truths, number) for number in numbers}
    return 0 if summarise(run_all(study, jobs, options)) else 1


if __name__ == "__main__":
    sys.exit(main())
