"""Coverage of the 95% intervals for each kind of latent component.

Usage: python benchmarks/components.py OUTPUT_FOLDER [--count 40] [--seed 0] [--cases NAME ...]

Each finished catalogue is a file in the output folder, so the same command resumes. It exits with 1
if a kind's pooled coverage is outside 91% to 99%, or a parameter is covered under 33 times in 40.
"""

import sys
import time
import warnings

import pandas as pd
from component_cases import cases
from studies import parser_for, run_all


def study(name: str, number: int) -> dict:
    warnings.simplefilter("ignore")
    every = cases()
    case = every[name]
    events = case.catalogue([list(every).index(name), number])
    start = time.perf_counter()
    fit = case.model.fit(events)
    table = fit.summary().assign(truth=pd.Series(case.truth))
    if "field.angle" in table.index:  # half a turn makes no difference
        row = table.loc["field.angle"]
        table.loc["field.angle", "truth"] -= 180 * round((row["truth"] - row["q500"]) / 180)
    return {
        "case": name,
        "events": len(events),
        "seconds": time.perf_counter() - start,
        "converged": fit.converged,
        "covered": table.eval("q025 <= truth <= q975").to_dict(),
        "error": table.eval("(q500 - truth) / sd").to_dict(),
    }


def summarise(records: pd.DataFrame) -> bool:
    met = True
    every = []
    for name, own in records.groupby("case", sort=False):
        covered, errors = (pd.DataFrame(own[column].tolist()) for column in ("covered", "error"))
        every += list(covered.to_numpy().ravel())
        pooled = covered.mean().mean()
        good = 0.91 <= pooled <= 0.99 and covered.mean().min() >= 33 / 40
        met &= good
        print(
            f"== {name}: {pooled:.1%} of {covered.size}, {own['converged'].sum()} converged, about "
            f"{own['events'].median():.0f} events and {own['seconds'].median():.1f} s",
            "" if good else "MISSED",
        )
        print(pd.DataFrame({"covered": covered.sum(), "error": errors.mean().round(2)}).T)
    print(f"All together: {pd.Series(every).mean():.1%} of {len(every)}")
    return met


def main() -> int:
    parser = parser_for(__doc__, data=False)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--cases", nargs="+", default=list(cases()))
    options = parser.parse_args()
    numbers = range(options.seed, options.seed + options.count)
    jobs = {f"{name}-{number}": (name, number) for name in options.cases for number in numbers}
    pd.set_option("display.width", 200, "display.max_columns", 20)
    return 0 if summarise(run_all(study, jobs, options)) else 1


if __name__ == "__main__":
    sys.exit(main())
