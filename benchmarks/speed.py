"""Measure speed and memory, beside TMB's if its script is given, and check the answers.

Usage: python benchmarks/speed.py DATA_FOLDER [--peer TMB_SCRIPT] [--against COMMIT] [--parts ...]

Peak memory is the whole process's. Run it on an idle machine; all parts take 30 to 60 minutes.
It exits with 1 if an answer is wrong or an aim is missed.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parents[1]
README_FIT = "fit ../events.csv --max-edge 0.75 --knots 7 --recovery 2 --out out --overwrite"
PEER_ROWS = {
    "intercept": "Intercept",
    "log_sigma": "field.sigma",
    "log_range": "field.range",
    "log_theta": "field.theta",
}
COMPARED = [
    ("small", "ml", "nodes"),
    ("small", "bayes"),
    ("medium", "ml", "nodes"),
    ("medium", "bayes"),
    ("large", "bayes"),
]


def measure(*command, env: dict | None = None) -> dict:
    """Run a command that prints its figures as JSON, and add its peak memory."""
    words = list(map(str, command))
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=env) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed:\n{output}")
    return json.loads(output.splitlines()[-1]) | {"gigabytes": usage.ru_maxrss * 1024 / 1e9}


def job(*arguments) -> dict:
    return measure(sys.executable, Path(__file__).with_name("speed_jobs.py"), *arguments)


def job_in(tree: Path, *arguments) -> dict:
    """A job of the package and benchmarks that lie in another `tree`."""
    script = tree / "benchmarks" / "speed_jobs.py"
    return measure(sys.executable, script, *arguments, env=os.environ | {"PYTHONPATH": str(tree)})


def user_job(tree: Path, *arguments) -> dict:
    """One of today's jobs, on the package in any `tree`."""
    script = Path(__file__).with_name("user_jobs.py")
    return measure(sys.executable, script, *arguments, env=os.environ | {"PYTHONPATH": str(tree)})


@contextlib.contextmanager
def both_trees(commit: str):
    """That of the commit, and this one."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=HERE)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder), HERE


def readme_fit(tree: Path, folder: Path) -> dict:
    """The whole command: once with nothing compiled, and then the best of two."""
    folder.mkdir()
    settings = os.environ | {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-m", "lgcp_spde", *README_FIT.split()]
    times = []
    for _ in range(3):
        start = time.perf_counter()
        subprocess.run(command, cwd=folder, env=settings, check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    summary = pd.read_csv(folder / "out" / "summary.csv", index_col=0)
    figures = {"seconds": min(times[1:]), "extra": times[0] - min(times[1:])}
    return figures | summary[["mean", "sd"]].to_dict()


def dgemm_rate(size: int = 2000) -> float:
    matrix, times = np.ones((size, size)), []
    for _ in range(4):
        start = time.perf_counter()
        np.dot(matrix, matrix)
        times.append(time.perf_counter() - start)
    return 2 * size**3 / min(times)


class Benchmark:
    def __init__(self, data: Path, script: Path | None, commit: str | None) -> None:
        self.commit = commit
        self.data, self.cases, self.script = data, data / "benchmark", script
        self.rate, self.missed, self.peer_on_medium = dgemm_rate(), [], None
        print(f"dgemm: {self.rate / 1e9:.0f} Gflop/s")

    def fit(self, label: str, *arguments) -> dict:
        ours = job(*arguments)
        print(
            f"{label}: {ours['events']:,} events, {ours['unknowns']:,} unknowns, {ours['solver']}: "
            f"{ours['seconds']:.1f} s, {ours['gigabytes']:.2f} GB, {ours['factorisations']} "
            "factorisations, whose flops over the whole time are "
            f"{ours['flops'] / ours['seconds'] / self.rate:.0%} of dgemm",
            *(f"  failed check, {finding}" for finding in ours["failed"]),
            sep="\n",
            flush=True,
        )
        return ours

    def aim(self, what: str, value: float, low: float = -np.inf, high: float = np.inf) -> None:
        met, aim = low <= value <= high, f"at most {high}" if high < np.inf else f"at least {low}"
        print(f"  {what}: {value:.3g} (aim: {aim}){'' if met else ' MISSED'}", flush=True)
        if not met:
            self.missed.append(what)

    def against_medium(self, ours: dict, most: float) -> None:
        if self.peer_on_medium:
            self.aim("time over TMB's on medium", ours["seconds"] / self.peer_on_medium, high=most)

    def peer(self) -> None:
        """Both maximise the Laplace likelihood at the nodes, and compute standard errors."""
        with tempfile.TemporaryDirectory() as build:
            if self.script:  # a first run compiles, which would count towards its peak memory
                measure("Rscript", self.script, self.cases / "small", build)
            for name, ratio in (("small", 30), ("medium", 75)):
                ours = self.fit(name, "case", self.cases / name, "ml", "nodes")
                if not self.script:
                    continue
                peer = measure("Rscript", self.script, self.cases / name, build)
                print(
                    f"  TMB: {peer['seconds']:.1f} s, {peer['gigabytes']:.2f} GB "
                    "(Debian's TMB lacks METIS ordering)"
                )
                self.aim("TMB's time over ours", peer["seconds"] / ours["seconds"], low=ratio)
                self._agree(ours, peer)
        if self.script:
            self.aim("our memory over TMB's", ours["gigabytes"] / peer["gigabytes"], high=0.5)
            self.peer_on_medium = peer["seconds"]

    def _agree(self, ours: dict, peer: dict) -> None:
        gaps, ratios = [], []
        for key, name in PEER_ROWS.items():
            mean, sd = ours["mean"][name], ours["sd"][name]
            mean, sd = (np.log(mean), sd / mean) if "log" in key else (mean, sd)
            gaps.append(abs(mean - peer[key]) / peer[f"sd_{key}"])
            ratios.append(abs(sd / peer[f"sd_{key}"] - 1))
        gap = abs(ours["log_likelihood"] - peer["log_likelihood"])
        self.aim("gap in log-likelihood", gap, high=0.01)
        self.aim("largest gap in an estimate, in sds", max(gaps), high=0.02)
        self.aim("largest relative gap in an sd", max(ratios), high=0.01)

    def commits(self) -> None:
        """This tree and an earlier commit take turns, and each keeps its best of three runs."""
        if not self.commit:
            return
        with both_trees(self.commit) as trees:
            for tree in trees:  # a first run compiles, which would count towards its peak memory
                job_in(tree, "case", self.cases / "small")
            for name, *options in COMPARED:
                arguments = "case", self.cases / name, *options
                rounds = [[job_in(tree, *arguments) for tree in trees] for _ in range(3)]
                print(f"{name}, {' '.join(options)}, against {self.commit}:")
                for key in ("seconds", "gigabytes"):
                    then, now = np.min([[run[key] for run in pair] for pair in rounds], axis=0)
                    self.aim(f"{key}, {now:.2f} over {then:.2f}", now / then, high=1.1)

    def faster(self, label: str, then: dict, now: dict, ratio: float) -> None:
        print(f"{label}, against {self.commit}:")
        seconds = then["seconds"], now["seconds"]
        self.aim("seconds, {:.1f} over {:.1f}".format(*seconds), seconds[0] / seconds[1], low=ratio)
        gaps = [abs(now["mean"][k] - then["mean"][k]) / sd for k, sd in then["sd"].items()]
        self.aim("largest gap in an estimate, in sds", max(gaps), high=0.1)

    def readme(self) -> None:
        if not self.commit:
            return
        with both_trees(self.commit) as trees, tempfile.TemporaryDirectory() as folder:
            command = sys.executable, "-m", "lgcp_spde", "simulate", "--seed", "1"
            subprocess.run([*command, "--out", "events.csv"], cwd=folder, capture_output=True)
            then, now = (readme_fit(tree, Path(folder, str(k))) for k, tree in enumerate(trees))
        self.faster("the README's fit", then, now, 3)
        extras = f"a first run's extra seconds, {now['extra']:.1f} over {then['extra']:.1f}"
        self.aim(extras, now["extra"] / then["extra"], high=0.33)

    def etas(self) -> None:
        few, many = (user_job(HERE, "etas_likelihood", k)["seconds"] for k in (10_000, 100_000))
        print("one ETAS likelihood, of 100,000 events and of 10,000:")
        self.aim(f"seconds, {many:.2f} over {few:.3f}", many / few, high=15)
        if self.commit:
            with both_trees(self.commit) as trees:
                then, now = (user_job(tree, "etas_with_a_field", self.data) for tree in trees)
            self.faster("ETAS with a field on San Jacinto", then, now, 5)

    def loaded(self) -> None:
        for link in ("log", "additive"):
            ours = user_job(HERE, "loaded", self.data, link)
            seconds = ours.pop("fit")
            print(f"a loaded fit under the {link} link, which took {seconds:.1f} s:")
            for use in (name for name in ours if name != "gigabytes"):
                self.aim(f"{use}, {ours[use]:.2f} s", ours[use] / seconds, high=0.1)

    def kernels(self) -> None:
        ours = job("kernels", self.cases / "medium")
        print(f"medium: {ours['narrow']:.0%} of the flops are in blocks under 128 columns wide")
        for passes, (name, seconds) in enumerate(ours["seconds"].items(), 1):
            share = passes * ours["flops"] / seconds / self.rate
            print(f"  {name}: {seconds:.2f} s, {share:.0%} of dgemm")

    def components(self) -> None:
        """What a smooth, and 1,000 random levels, add to a fit at its defaults."""
        arguments = "case", self.cases / "medium", "bayes", "auto", "auto"
        plain = self.fit("medium", *arguments, "1")
        for mean in ("1 + s(x)", "1 + iid(plot)"):
            ours = self.fit(f"medium with {mean}", *arguments, mean)
            self.aim("time over the plain fit's", ours["seconds"] / plain["seconds"], high=1.3)

    def wheels(self) -> None:
        """The package's own factorisation against CHOLMOD's. Each keeps its best of two runs."""
        script = Path(__file__).with_name("speed_jobs.py")
        for name, *options in COMPARED[:4]:
            command = sys.executable, script, "case", self.cases / name, *options
            settings = [os.environ | {"LGCP_SPDE_CHOLESKY": each} for each in ("auto", "scipy")]
            runs = [[measure(*command, env=each)["seconds"] for each in settings] for _ in range(2)]
            theirs, ours = np.min(runs, axis=0)
            print(f"{name}, {' '.join(options)}, without CHOLMOD:")
            self.aim(f"seconds, {ours:.2f} over {theirs:.2f}", ours / theirs, high=1.2)

    def mean(self) -> None:
        ours = job("fires", self.data)
        print(f"clmfires: {ours['seconds']:.1f} s")
        self.aim("gigabytes", ours["gigabytes"], high=1)

    def large(self) -> None:
        self.against_medium(self.fit("large", "case", self.cases / "large"), 1)

    def solvers(self) -> None:
        for name, *arguments in (
            ("medium", "case", self.cases / "medium", "bayes", "auto"),
            ("inhibit", "simulated", self.data, "inhibit"),
        ):
            exact, rough = (self.fit(name, *arguments, s) for s in ("direct", "iterative"))
            gaps = [abs(rough["mean"][k] - exact["mean"][k]) / sd for k, sd in exact["sd"].items()]
            ratios = [abs(rough["sd"][k] / sd - 1) for k, sd in exact["sd"].items()]
            in_field = np.divide(rough["field_sd"], exact["field_sd"]) - 1
            self.aim("largest gap in an estimate, in sds", max(gaps), high=0.2)
            self.aim("largest relative gap in an sd", max(ratios), high=0.1)
            self.aim("relative gap in field sds, rms", np.sqrt(np.mean(in_field**2)), high=0.05)

    def surveys(self) -> None:
        """A square of side 117 holds a million events and unknowns."""
        fits = [self._survey(side) for side in (117 / np.sqrt(10), 117)]
        self.aim("gigabytes", fits[1]["gigabytes"], high=6)
        self.against_medium(fits[1], 1)
        for key, most in (("seconds", 15), ("gigabytes", 12)):
            self.aim(f"{key} for ten times the area", fits[1][key] / fits[0][key], high=most)

    def _survey(self, side: float) -> dict:
        ours = self.fit(f"survey of side {side:.0f}", "survey", side)
        errors = {k: (ours["mean"][k] - v) / ours["sd"][k] for k, v in ours["truth"].items()}
        print(f"  simulated in {ours['simulating']:.1f} s; errors in sds:")
        print("  " + ", ".join(f"{name} {error:.1f}" for name, error in errors.items()))
        self.aim("largest error, in sds", max(map(abs, errors.values())), high=3)
        return ours

    def crowds(self) -> None:
        few, many = (job("crowd", count) for count in (50_000, 500_000))
        print("a wide, slow kernel over 50,000 and 500,000 events, in seconds:")
        for key in few:
            self.aim(f"{key}, {few[key]:.2f} and {many[key]:.2f}", many[key] / few[key], high=20)


def main() -> int:
    parts = [
        "peer",
        "commits",
        "readme",
        "etas",
        "loaded",
        "kernels",
        "components",
        "wheels",
        "mean",
        "large",
        "solvers",
        "crowds",
        "surveys",
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds benchmark/ and simulated/")
    parser.add_argument("--peer", type=Path, help="the R script that fits a case with TMB")
    parser.add_argument("--against", help="a commit whose time and memory must be kept")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    benchmark = Benchmark(options.data.resolve(), options.peer, options.against)
    for part in parts:
        if part in options.parts:
            getattr(benchmark, part)()
    return 1 if benchmark.missed else 0


if __name__ == "__main__":
    sys.exit(main())
