"""Count the verdicts of `test_history` on catalogues whose truth is known.

Usage: python benchmarks/verdicts.py DATA_FOLDER OUTPUT_FOLDER [--seed 0] [--share 1] [--workers 2]

Each catalogue is fitted as the commands fit it, with the field and the history left to the data.
Each finished one is a file in the output folder, so the same command resumes. It exits with 1 if an
aim is missed.
"""

import sys
import time
import warnings

import pandas as pd
from calibration import model_with, simulate
from hidden_causes import CAUSES, catalogue
from studies import parser_for, run_all, truths_in

import lgcp_spde as ls

COUNTS = dict.fromkeys(CAUSES, 10)
COUNTS |= dict.fromkeys(["duplicates", "rounded_times", "rounded_places"], 5)  # the slowest
COUNTS |= {"matern": 5, "excite": 5, "inhibit": 5}
VERDICTS = ["none", "ambiguous", "triggering", "inhibition", "both"]


def events_of(truths: dict, case: str, number: int) -> pd.DataFrame:
    if case in CAUSES:
        return catalogue(case, [list(CAUSES).index(case), number])
    return simulate(truths[case], case, number)[0]


def study(truths: dict, case: str, number: int) -> dict:
    warnings.simplefilter("ignore")
    events = events_of(truths, case, number)
    start = time.process_time()
    model = model_with(ls.Matern(knots="auto"), ls.Hawkes(link="auto"))
    fit = model.fit(events, progress=False)
    record = fit.test_history().iloc[0].to_dict() | {"case": case, "events": len(events)}
    return record | {"seconds": time.process_time() - start}


def summarise(records: pd.DataFrame) -> bool:
    table = pd.crosstab(records["case"], records["verdict"]).reindex(columns=VERDICTS, fill_value=0)
    cases = records.groupby("case")
    medians = cases[
        ["events", "hidden_sigma", "hidden_size", "hidden_lifetime", "seconds"]
    ].median()
    print(pd.concat([table, medians.round(2)], axis=1).to_string())
    hidden = table.drop(["matern", "excite", "inhibit"])
    claims = hidden[VERDICTS[2:]].sum().sum() / hidden.sum().sum()
    aims = {f"false claims in {claims:.1%} of {hidden.sum().sum()}": claims <= 6 / 120}
    none = records[~records["case"].isin(["excite", "inhibit"])]
    above = (none["share_low"] > 0).mean()
    aims[f"share_low above 0 in {above:.1%} of {len(none)}"] = above <= 6 / 120
    for case, verdict, least in (
        ("matern", "none", 24),
        ("excite", "triggering", 22),
        ("inhibit", "inhibition", 27),
    ):
        share = table.loc[case, verdict] / table.loc[case].sum()
        aims[f"{verdict} for {share:.0%} of {case}"] = share >= least / 30
    for text, met in aims.items():
        print(text, "" if met else "MISSED")
    return all(aims.values())


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--share", type=float, default=1.0, help="of the catalogues, for a trial")
    options = parser.parse_args()
    truths = truths_in(options.data)
    jobs = {
        f"{case}-{number}": (truths, case, number)
        for number in range(options.seed, options.seed + max(COUNTS.values()))
        for case, count in COUNTS.items()
        if number - options.seed < count * options.share
    }
    return 0 if summarise(run_all(study, jobs, options)) else 1


if __name__ == "__main__":
    sys.exit(main())
