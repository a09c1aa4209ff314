"""Measure the free kernel, the verdict "both" and the triggered share, against known truths.

Usage: python benchmarks/feedback.py OUTPUT_FOLDER [--count 20] [--seed 0] [--cases NAME ...]

Each catalogue is fitted as the commands fit it. One with the paper's kernel is also fitted with
`shape="free"`. Each finished one is a file in the output folder, so the same command resumes. It
exits with 1 if an aim is missed.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from calibration import model_with
from feedback_cases import CASES, SLOPE, Case
from studies import parser_for, run_all

import lgcp_spde as ls


def _against_truth(fit: ls.Fit, case: Case) -> dict:
    """On an even grid over the true kernel."""
    middles = (np.arange(20) + 0.5) / 20
    table = fit.kernel(case.reach * middles, case.span * middles)
    true = case.kernel(table["distance"].to_numpy(), table["lag"].to_numpy())
    inside = (table["q025"] <= true) & (true <= table["q975"])
    return {"correlation": np.corrcoef(table["mean"], true)[0, 1], "covered": inside.mean()}


def study(name: str, number: int) -> dict:
    warnings.simplefilter("ignore")
    case = CASES[name](np.random.default_rng([list(CASES).index(name), number]))
    start = time.process_time()
    model = model_with(ls.Matern(knots="auto"), ls.Hawkes(link="auto"))
    fit = model.fit(case.events, progress=False)
    free = "history.sd" in fit.summary().index
    record = fit.test_history().iloc[0].to_dict() | {"free": free}
    record["slope"] = fit.summary().loc["radius"].to_dict()
    record |= {"case": name, "events": len(case.events), "share": case.share}
    if name == "shells":
        record["speed"] = fit.derived()["q500"].get("history.speed", np.nan) / case.speed
        record["bump"] = bool(fit.kernel().query("distance == 0")["band_low"].max() > 0)
    if name == "gaussian" and not free:
        fit = model_with(fit.model.field, ls.Hawkes(shape="free")).fit(case.events, progress=False)
    if name in ("hat", "gaussian"):
        record |= _against_truth(fit, case)
    return record | {"seconds": time.process_time() - start}


def _aims(name: str, records: pd.DataFrame) -> list[tuple[str, float, float]]:
    """Each figure, and the least that it should be."""
    both = records["verdict"].eq("both").mean()
    if name == "hat":
        return [("correlation", records["correlation"].median(), 0.9), ("both", both, 0.8)]
    if name == "shells":
        near = (records["speed"] - 1).abs().le(0.15).mean()
        return [("speed within 15%", near, 0.8), ("no bump", 1 - records["bump"].mean(), 0.9)]
    if name == "gaussian":
        kept = 1 - records["free"].mean()
        return [("Gaussian kept", kept, 0.85), ("coverage", records["covered"].mean(), 0.9)]
    if name == "hole_in_clumps":
        return [("not both", 1 - both, 0.9)]
    return [
        (
            "share_low over a third",
            (records["share_low"] > records["share"] / 3).mean(),
            0.5 * (name == "delayed"),
        )
    ]


def summarise(records: pd.DataFrame) -> bool:
    print(pd.crosstab(records["case"], records["verdict"]))
    records["held"] = records["share"].between(records["share_low"], records["share_high"])
    records["slope_held"] = [row["q025"] < SLOPE < row["q975"] for row in records["slope"]]
    records["slope"] = [row["mean"] for row in records["slope"]]
    shown = ["events", "free", "share", "share_low", "share_high", "held", "slope", "slope_held"]
    shown.append("seconds")
    print(records.groupby("case")[shown].mean().round(3).to_string())
    aims = [
        (f"{k}: {text}", *rest)
        for k, own in records.groupby("case")
        for text, *rest in _aims(k, own)
    ]
    aims.append(("the share's interval holds it", records["held"].mean(), 0.9))
    for text, figure, least in aims:
        print(f"{text} {figure:.3g}", "" if figure >= least else "MISSED")
    return all(figure >= least for _, figure, least in aims)


def main() -> int:
    parser = parser_for(__doc__, data=False)
    parser.add_argument("--count", type=int, default=20, help="of each case")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    numbers = range(options.seed, options.seed + options.count)
    jobs = {
        f"{name}-{number}": (name, number)
        for number in numbers
        for name in options.cases
        if name != "hole_in_clumps" or number % 4 == 0  # a control, which needs fewer
    }
    return 0 if summarise(run_all(study, jobs, options)) else 1


if __name__ == "__main__":
    sys.exit(main())
