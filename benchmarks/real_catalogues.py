"""Fit the full model to M33 and San Jacinto with the command line; report time and memory.

Usage: python benchmarks/real_catalogues.py DATA_FOLDER OUTPUT_FOLDER [m33] [san_jacinto]
"""

import os
import sys
import time
from pathlib import Path


def main() -> None:
    data, output = Path(sys.argv[1]), Path(sys.argv[2])
    cases = {
        "m33": [data / "galaxies/m33_events.csv", "--window", data / "galaxies/m33_window.csv"],
        "san_jacinto": [data / "quakes/SanJac_catalog.csv"],
    }
    for name in sys.argv[3:] or cases:
        command = [sys.executable, "-m", "lgcp_spde", "fit", *cases[name], "--out", output / name]
        start = time.perf_counter()
        _, status, usage = os.wait4(os.posix_spawn(sys.executable, command, os.environ), 0)
        seconds, gigabytes = time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9
        code = os.waitstatus_to_exitcode(status)
        print(f"{name}: exit {code}, {seconds:.0f} s, {gigabytes:.2f} GB\n", flush=True)


if __name__ == "__main__":
    main()
