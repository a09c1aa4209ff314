"""Measure the level and speed of `pair_tests`, and its findings for the San Jacinto earthquakes.

Usage: python benchmarks/pair_levels.py DATA_FOLDER [--count 200] [--verdict]

It takes about two minutes, and more with --verdict, which fits the earthquakes. It exits with 1 if
a test fires on Poisson catalogues clearly more often than 5% of the time.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy.stats import binom

import lgcp_spde as ls
from lgcp_spde.geometry.automatic import guess_edge, guess_knots

WINDOW = ls.Window(shapely.box(0, 0, 1, 1), (0, 1))


def poisson(size: int, number: int) -> pd.DataFrame:
    values = np.random.default_rng([size, number]).random((size, 4))
    return pd.DataFrame(values, columns=["x", "y", "t", "mark"])


def keeps_its_level(size: int, count: int) -> bool:
    tables = (ls.pair_tests(poisson(size, number), WINDOW, "mark") for number in range(count))
    p_values = pd.DataFrame([table["p_value"] for table in tables])
    fired = (p_values <= 0.05).sum()
    made = p_values.notna().sum()
    print(f"{size:,} events:", *(f"{name} {fired[name]} of {made[name]};" for name in made.index))
    return bool((fired <= binom.ppf(0.995, made, 0.05)).all())


def san_jacinto(data: Path, verdict: bool) -> None:
    events = ls.read_events(next((data / "quakes").glob("*.csv")))
    outline = shapely.box(*events[["x", "y"]].min(), *events[["x", "y"]].max())
    window = ls.Window(outline, (events["t"].min(), events["t"].max()))
    print(ls.pair_tests(events, window, "magnitude").drop(columns="finding"), flush=True)
    if verdict:
        mesh = ls.build_mesh(window, guess_edge(window.area, len(events)))
        field = ls.Matern(mesh, guess_knots(len(events)))
        marks = ls.Marks("magnitude", "exponential", threshold=events["magnitude"].min() - 0.005)
        fit = ls.Model(window, field=field, marks=marks).fit(events, "eb")
        print(*fit.test_history().iloc[0][["verdict", "reason"]])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds quakes/")
    parser.add_argument("--count", type=int, default=200, help="catalogues of each size")
    parser.add_argument("--verdict", action="store_true")
    options = parser.parse_args()
    kept = [keeps_its_level(size, options.count) for size in (300, 1000, 3000)]
    start = time.perf_counter()
    ls.pair_tests(poisson(100_000, 0), WINDOW, "mark")
    print(f"100,000 events: {time.perf_counter() - start:.1f} s", flush=True)
    san_jacinto(options.data, options.verdict)
    return 0 if all(kept) else 1


if __name__ == "__main__":
    sys.exit(main())
