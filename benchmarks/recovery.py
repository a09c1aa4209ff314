"""Fit the simulated catalogues with defaults, and print each error in posterior sds.

Usage: python benchmarks/recovery.py DATA_FOLDER
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import lgcp_spde as ls

CASES = ["excite", "inhibit", "null", "exponential"]


def load(data: Path, case: str) -> tuple[ls.Model, pd.DataFrame, dict[str, float]]:
    truth = json.loads((data / "simulated" / "truth.json").read_text())[case]
    window = ls.Window(shapely.Point(0, 0).buffer(10.001, quad_segs=64), time=(0, 100))
    model = ls.Model(
        window,
        "1 + radius",
        covariates={"radius": lambda x, y, t: np.hypot(x, y)},
        field=ls.Matern(ls.build_mesh(window, 1.0), 11, nu=truth["nu"]),
        history=ls.Hawkes(recovery=2.0),
    )
    return model, ls.read_events(data / "simulated" / f"{case}.csv"), truth


def main() -> None:
    errors = {}
    for case in CASES:
        model, events, truth = load(Path(sys.argv[1]), case)
        start = time.perf_counter()
        fit = model.fit(events)
        shift = fit.checks().set_index("check").loc["integration error", "value"]
        print(f"{case}: {time.perf_counter() - start:.0f} s, doubling moves {shift:.2f} sd")
        print(fit, end="\n\n", flush=True)
        summary = fit.summary()
        errors[case] = (summary["mean"] - pd.Series(truth).reindex(summary.index)) / summary["sd"]
    print(pd.DataFrame(errors).round(1))


if __name__ == "__main__":
    main()
