"""Time lgcp_spde and TMB on the same work, and check that they agree.

Usage: python benchmarks/against_tmb.py CASE_FOLDER... [--peer TMB_SCRIPT]

Both maximise the Laplace likelihood with the intensity summed at the nodes, and both compute
standard errors. Times leave out start-up, compiling and reading files; peak memory is the whole
process's. Each fit has a process of its own. Run it on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROWS = {
    "intercept": "Intercept",
    "log_sigma": "field.sigma",
    "log_range": "field.range",
    "log_theta": "field.theta",
}


def fit_case(folder: Path) -> dict[str, float]:
    """Our figures, under the names that the peer's script prints."""
    import lgcp_spde as ls

    knots, mesh = np.loadtxt(folder / "knots.txt"), ls.read_mesh(folder / "mesh.node")
    window = ls.Window(pd.read_csv(folder / "window.csv"), (knots[0], knots[-1]))
    events = ls.read_events(folder / "events.csv")
    tiny = ls.Matern(ls.build_mesh(window, window.size), sigma=1, range=window.size)
    ls.Model(window, field=tiny).fit(events[:10], "ml")  # loads the compiled kernels
    start = time.perf_counter()
    fit = ls.Model(window, field=ls.Matern(mesh, knots)).fit(events, "ml", integration="nodes")
    summary = fit.summary()
    figures = {"seconds": time.perf_counter() - start}
    figures["log_likelihood"] = fit.log_marginal_likelihood
    for key, name in ROWS.items():
        mean, sd = summary.loc[name, ["mean", "sd"]]
        figures[key], figures[f"sd_{key}"] = (
            (np.log(mean), sd / mean) if "log" in key else (mean, sd)
        )
    cholesky = fit._solution.problem.cholesky
    figures["factorisations"] = cholesky.factorisations
    figures["flops"] = float((np.diff(cholesky.lower().indptr).astype(float) ** 2).sum())
    return figures


def measure(command: list) -> dict[str, float]:
    """Run a command that prints its figures as JSON, and add its peak memory."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command[0]} failed:\n{output}")
    return json.loads(output.splitlines()[-1]) | {"gigabytes": usage.ru_maxrss * 1024 / 1e9}


def dgemm_rate(size: int = 2000) -> float:
    matrix, times = np.ones((size, size)), []
    for _ in range(4):
        start = time.perf_counter()
        np.dot(matrix, matrix)
        times.append(time.perf_counter() - start)
    return 2 * size**3 / min(times)


def agree(ours: dict[str, float], peer: dict[str, float]) -> bool:
    """Within 0.01 in log-likelihood, 0.02 sd in each estimate and 1% in each sd."""
    return abs(ours["log_likelihood"] - peer["log_likelihood"]) < 0.01 and all(
        abs(ours[key] - peer[key]) < 0.02 * peer[f"sd_{key}"]
        and abs(ours[f"sd_{key}"] / peer[f"sd_{key}"] - 1) < 0.01
        for key in ROWS
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, nargs="+")
    parser.add_argument("--peer", type=Path, help="the R script that fits a case with TMB")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(fit_case(options.cases[0])))
        return 0
    rate, agreed = dgemm_rate(), True
    print(f"dgemm: {rate / 1e9:.0f} Gflop/s")
    with tempfile.TemporaryDirectory() as build:
        if options.peer:  # a first run compiles, which would count towards its peak memory
            measure(["Rscript", options.peer, options.cases[0], build])
        for case in options.cases:
            ours = measure([sys.executable, __file__, "--child", case])
            share = ours["factorisations"] * ours["flops"] / ours["seconds"] / rate
            print(
                f"{case.name}: {ours['seconds']:.1f} s, {ours['gigabytes']:.2f} GB, "
                f"{ours['factorisations']} factorisations, whose flops over the whole time are "
                f"{share:.0%} of dgemm",
                flush=True,
            )
            if options.peer:
                peer = measure(["Rscript", options.peer, case, build])
                agreed &= (same := agree(ours, peer))
                print(
                    f"  TMB: {peer['seconds']:.1f} s, {peer['gigabytes']:.2f} GB: "
                    f"{peer['seconds'] / ours['seconds']:.1f} times our time (Debian's TMB lacks "
                    f"METIS ordering). The answers {'agree' if same else 'DIFFER'}.",
                    flush=True,
                )
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
