"""Two hidden fields, with ranges of 5 and 0.4, and no history: both are in the model.

Usage: python benchmarks/two_fields.py OUTPUT_FOLDER [--count 20] [--seed 0] [--workers 2]

The catalogues are the `fixed_clumps` of hidden_causes.py, within a radius of 7. The broad field has
edges of 0.8 and 9 knots, and the fine one's mesh is left to the data. The same command resumes. It
exits with 1 if an aim is missed.
"""

import sys
import time
import warnings

import numpy as np
import shapely
from hidden_causes import PERIOD, catalogue
from studies import parser_for, run_all

import lgcp_spde as ls

WINDOW = ls.Window(shapely.Point(0, 0).buffer(7, quad_segs=16), (0, PERIOD))
RANGES = {"gas.range": 5.0, "clumps.range": 0.4}


def model(field) -> ls.Model:
    covariates = {"radius": lambda x, y: np.hypot(x, y)}
    return ls.Model(WINDOW, "1 + radius", covariates=covariates, field=field)


def study(number: int) -> dict:
    warnings.simplefilter("ignore")
    events = catalogue("fixed_clumps", [14, number])
    events = events[WINDOW.contains(events["x"], events["y"])]
    start = time.perf_counter()
    gas = ls.Matern(ls.build_mesh(WINDOW, 0.8), 9, name="gas")
    fit = model([gas, ls.Matern(name="clumps")]).fit(events, "eb")
    record = {"events": len(events), "seconds": time.perf_counter() - start}
    record |= {f"{name} nodes": len(mesh.nodes) for name, mesh in fit.meshes.items()}
    for name, truth in RANGES.items():
        low, middle, high = fit.summary().loc[name, ["q025", "q500", "q975"]]
        record |= {name: middle, f"{name} covered": bool(low <= truth <= high)}
    record["settled"] = bool(fit._result.refinement.check().passed)
    return record | {"verdict": fit.test_history()["verdict"].item()}


def main() -> int:
    parser = parser_for(__doc__, data=False)
    parser.add_argument("--count", type=int, default=20)
    options = parser.parse_args()
    numbers = range(options.seed, options.seed + options.count)
    records = run_all(study, {str(number): (number,) for number in numbers}, options)
    print(records.round(2).to_string())
    print(records.median(numeric_only=True).round(2).to_string())
    shares = {name: records[f"{name} covered"].mean() for name in RANGES}
    shares["the verdict none"] = (records["verdict"] == "none").mean()
    for name, share in shares.items():
        print(f"{name}: {share:.0%}", "" if share >= 0.8 else "MISSED")
    return 0 if min(shares.values()) >= 0.8 else 1


if __name__ == "__main__":
    sys.exit(main())
