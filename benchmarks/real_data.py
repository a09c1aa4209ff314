"""Fit published analyses at the defaults, beside the published figures and a model built by hand.

Usage: python benchmarks/real_data.py DATA_FOLDER OUTPUT_FOLDER [--cases NAME ...] [--ways WAY ...]

Each case is fitted in three ways: at the "defaults"; "again", as the model that those chose; and by
"hand". Each finished fit is a file in the output folder, so the same command resumes. It exits with
1 if an aim is missed. The trees need R with spatstat.data.
"""

import sys
import time
import warnings
from pathlib import Path

import cloudpickle
import pandas as pd
from real_cases import CASES
from studies import parser_for, run_all

WAYS = "defaults", "again", "hand"
SLOWER = 5  # the most that choosing a model may take, over fitting it


def study(data: Path, output: Path, name: str, way: str) -> dict:
    warnings.simplefilter("ignore")
    case = CASES[name](data)
    chosen = output / f"{name}.model"
    model = case.model if way == "defaults" else case.by_hand
    if way == "again":
        model = cloudpickle.loads(chosen.read_bytes())
    start = time.process_time()
    fit = model.fit(case.table, outside=case.outside, progress=False)
    record = {"case": name, "way": way, "seconds": time.process_time() - start}
    if way == "again":
        return record
    if way == "defaults":
        chosen.write_bytes(cloudpickle.dumps(fit.model))
        record["choices"] = fit.choices().to_string()
    record |= {"printed": repr(fit), "failed": fit.checks().query("~passed")["check"].tolist()}
    return record | {"figures": case.figures(fit)}


def summarise(name: str, data: Path, records: pd.DataFrame) -> bool:
    aims = CASES[name](data).aims
    ways = records.set_index("way")
    figures = pd.DataFrame(ways["figures"].dropna().to_dict())
    published = {figure: aim.published for figure, aim in aims.items()}
    print(f"\n{name}\n{figures.assign(published=pd.Series(published)).to_string()}")
    print(ways[["seconds", "failed"]].round().to_string())
    if "defaults" not in figures:
        return True
    own = figures["defaults"]
    missed = [figure for figure, aim in aims.items() if not aim.low <= own[figure] <= aim.high]
    if "hand" in figures and "index" in figures.index:
        indices, sds = (own["index"], figures["hand"]["index"]), figures["hand"]["index_sd"]
        gaps = (pd.Series(indices[0]) - pd.Series(indices[1])).abs() / pd.Series(sds)
        print(f"The index is within {gaps.max():.2f} sd of that by hand.")
        missed += ["index"] * bool(gaps.max() > 1)
    if "again" in ways.index:
        ratio = ways["seconds"]["defaults"] / ways["seconds"]["again"]
        print(f"Choosing the model took {ratio:.1f} times as long as fitting it.")
        missed += ["time"] * bool(ratio > SLOWER)
    print(f"Missed: {', '.join(missed)}" if missed else "Every aim is met.")
    return not missed


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    options = parser.parse_args()
    tables = []
    for way in (each for each in WAYS if each in options.ways):
        jobs = {f"{k}-{way}": (options.data, options.output, k, way) for k in options.cases}
        tables.append(run_all(study, jobs, options))
    records = pd.concat(tables)
    met = [summarise(name, options.data, own) for name, own in records.groupby("case", sort=False)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
