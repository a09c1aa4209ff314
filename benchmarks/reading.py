"""Time `read_events` against `pandas.read_csv` on files of a million rows.

Usage: python benchmarks/reading.py [ROWS]

Each time is the best of three. pandas is also timed with the conversions that `read_events` makes,
by `to_datetime` and pyproj.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj

import lgcp_spde as ls

FORMS = {"time": "ISO8601", "Date": "%m/%d/%Y %I:%M:%S %p", "acq_date": "ISO8601"}
PLANE = pyproj.Transformer.from_crs(4326, "+proj=laea +lon_0=-117 +lat_0=34", always_xy=True)


def layouts(count: int) -> Iterator[tuple[str, pd.DataFrame, str]]:
    """Each one's name, table and separator."""
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.integers(1_400_000_000, 1_700_000_000, count))
    stamps = pd.to_datetime(seconds, unit="s")
    east, north = rng.uniform([-118, 33], [-116, 35], (count, 2)).round(5).T
    others = {
        "id": np.arange(count),
        "depth": rng.uniform(0, 20, count).round(2),
        "mag": rng.exponential(0.5, count).round(2),
        "place": rng.choice(["12 km N of Anza, CA", "Borrego Springs", "Hemet"], count),
    }
    degrees = {"latitude": north, "longitude": east}
    yield "x, y and t", pd.DataFrame(rng.random((count, 3)) * 100, columns=[*"xyt"]), ","
    iso = pd.DataFrame({"time": stamps.strftime("%Y-%m-%dT%H:%M:%S.000Z")} | degrees | others)
    yield "ISO times and degrees", iso, ","
    yield "the same, between tabs", iso, "\t"
    american = {"Date": stamps.strftime("%m/%d/%Y %I:%M:%S %p")}
    yield "American dates", pd.DataFrame(american | degrees | others), ","
    split = {"acq_date": stamps.strftime("%Y-%m-%d"), "acq_time": stamps.strftime("%H%M")}
    yield "a date and a clock", pd.DataFrame(split | degrees | others), ","


def by_hand(path: Path, separator: str) -> None:
    table = pd.read_csv(path, sep=separator)
    for name, form in FORMS.items():
        if name in table:
            pd.to_datetime(table[name], format=form)
    if "longitude" in table:
        PLANE.transform(table["longitude"], table["latitude"])


def best(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.csv")
        for name, table, separator in layouts(int(sys.argv[1]) if sys.argv[1:] else 1_000_000):
            table.to_csv(path, sep=separator, index=False)
            theirs = best(partial(pd.read_csv, path, sep=separator))
            ours = best(partial(ls.read_events, path))
            converted = best(partial(by_hand, path, separator))
            print(f"{name}: {ours:.2f} s; pandas {theirs:.2f} s, or converting, {converted:.2f} s")


if __name__ == "__main__":
    main()
