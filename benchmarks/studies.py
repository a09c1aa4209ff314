"""What the simulation studies share: their arguments, and work that resumes."""

import json
import os
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd


def parser_for(description: str, data: bool = True) -> ArgumentParser:
    parser = ArgumentParser(description=description)
    if data:
        parser.add_argument("data", type=Path, help="the folder that holds simulated/truth.json")
    parser.add_argument("output", type=Path)
    parser.add_argument("--seed", type=int, default=0, help="the number of the first catalogue")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    return parser


def truths_in(data: Path) -> dict:
    """Each case's parameters. nu is an argument of the field, and not one of them."""
    cases = json.loads((data / "simulated" / "truth.json").read_text())
    return {case: {k: v for k, v in truth.items() if k != "nu"} for case, truth in cases.items()}


def _run(study: Callable[..., dict], arguments: tuple, path: Path) -> None:
    path.with_suffix(".part").write_text(json.dumps(study(*arguments), default=float))
    path.with_suffix(".part").replace(path)


def run_all(study: Callable[..., dict], jobs: dict[str, tuple], options: Namespace) -> pd.DataFrame:
    """A row for each `name: arguments`. One that the output folder holds is not run again."""
    options.output.mkdir(parents=True, exist_ok=True)
    os.environ["LGCP_SPDE_THREADS"] = "1"
    paths = {name: options.output / f"{name}.json" for name in jobs}
    with ProcessPoolExecutor(options.workers) as pool:
        waiting = [name for name, path in paths.items() if not path.exists()]
        for future in [pool.submit(_run, study, jobs[name], paths[name]) for name in waiting]:
            future.result()
    return pd.DataFrame(json.loads(path.read_text()) for path in paths.values())
