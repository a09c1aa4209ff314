"""Count the verdicts of `test_history` on catalogues whose truth is known.

Usage: python benchmarks/verdicts.py DATA_FOLDER OUTPUT_FOLDER [--seed 0] [--share 1] [--workers 2]

Each catalogue is fitted with a field on the command line's first mesh and knots, and with no
history term, so the test is told nothing of any delay. Each finished one is a file in the output
folder, so the same command resumes. It exits with 1 if an aim is missed.
"""

import argparse
import json
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import WINDOW, model, simulate
from hidden_causes import CAUSES, catalogue

import lgcp_spde as ls
from lgcp_spde.geometry.automatic import guess_edge, guess_knots

COUNTS = dict.fromkeys(CAUSES, 14) | {"matern": 30, "excite": 30, "inhibit": 30}
VERDICTS = ["none", "ambiguous", "triggering", "inhibition"]


def events_of(truths: dict, case: str, number: int) -> pd.DataFrame:
    if case in CAUSES:
        return catalogue(case, [list(CAUSES).index(case), number])
    return simulate(truths[case], case, number)[0]


def study(truths: dict, case: str, number: int, path: Path) -> None:
    warnings.simplefilter("ignore")
    events = events_of(truths, case, number)
    edge = guess_edge(WINDOW.area, len(events))
    fit = model(edge, guess_knots(len(events)), None).fit(events, "eb")
    record = fit.test_history().iloc[0].to_dict() | {"case": case, "events": len(events)}
    record |= ls.pair_tests(events, WINDOW)["p_value"].to_dict()
    path.with_suffix(".part").write_text(json.dumps(record, default=float))
    path.with_suffix(".part").rename(path)


def summarise(records: pd.DataFrame) -> bool:
    table = pd.crosstab(records["case"], records["verdict"]).reindex(columns=VERDICTS, fill_value=0)
    cases = records.assign(
        effect=records["effect"] != "none",
        cox_bound=records["cox_bound"] <= 0.05,
        time_arrow=records["time_arrow"] <= 0.05,
    ).groupby("case")
    fired = cases[["effect", "cox_bound", "time_arrow"]].sum()
    medians = cases[["events", "hidden_sigma", "hidden_size", "hidden_lifetime"]].median()
    print(pd.concat([table, fired, medians.round(2)], axis=1).to_string())
    hidden = table.drop(["matern", "excite", "inhibit"])
    claims = hidden[["triggering", "inhibition"]].sum().sum() / hidden.sum().sum()
    aims = {f"false claims in {claims:.1%} of {hidden.sum().sum()}": claims <= 10 / 120}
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds simulated/truth.json")
    parser.add_argument("output", type=Path)
    parser.add_argument("--seed", type=int, default=0, help="the number of the first catalogue")
    parser.add_argument("--share", type=float, default=1.0, help="of the catalogues, for a trial")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    truths = json.loads((options.data / "simulated" / "truth.json").read_text())
    options.output.mkdir(parents=True, exist_ok=True)
    os.environ["LGCP_SPDE_THREADS"] = "1"
    paths = {
        (case, number): options.output / f"{case}-{number}.json"
        for case, count in COUNTS.items()
        for number in options.seed + np.arange(int(np.ceil(count * options.share)))
    }
    waiting = sorted((key for key in paths if not paths[key].exists()), key=lambda key: key[1])
    with ProcessPoolExecutor(options.workers) as pool:
        for future in [pool.submit(study, truths, *key, paths[key]) for key in waiting]:
            future.result()
    records = pd.DataFrame(json.loads(path.read_text()) for path in paths.values())
    return 0 if summarise(records) else 1


if __name__ == "__main__":
    sys.exit(main())
