"""The `lgcp-spde` command: its flags, and how it reports warnings and errors."""

import os
import re
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lgcp_spde import __version__, commands, galaxy_command
from lgcp_spde.errors import ExplosionError, InputError
from lgcp_spde.inference.sizing import SOLVERS
from lgcp_spde.model import IMPUTATIONS, INTEGRATIONS, MAX_EVENTS, METHODS

_OUTLINE = "CSV of the outline's x,y vertices"
_EDGE = "longest mesh edge in the window"
_FIT_OPTIONS = (
    "method",
    "integration",
    "resolution",
    "outside",
    "imputations",
    "solver",
    "seed",
    "checkpoint",
)


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="lgcp-spde", description="Fit log-Gaussian Cox-Hawkes models to events."
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True)

    def command(name: str, run: Any, purpose: str) -> ArgumentParser:
        subparser = subparsers.add_parser(
            name, help=purpose, description=purpose, allow_abbrev=False
        )
        subparser.set_defaults(run=run)
        return subparser

    demo = command(
        "demo", commands.run_demo, "Simulate a galaxy, fit it and compare with the truth."
    )
    demo.add_argument("--out", type=Path, default=Path("demo-output"), help="folder for results")
    demo.add_argument("--seed", type=int, default=0, help="which galaxy to simulate")

    fit = command("fit", commands.run_fit, "Fit a catalogue, and write tables and a report.")
    fit.add_argument("events", type=Path, help="CSV with columns x, y and, if timed, t")
    fit.add_argument("--out", type=Path, required=True, help="folder for results")
    for name in "xyt":
        fit.add_argument(f"--{name}", metavar="COLUMN", help=f"the column to use as {name}")
    _add_model(fit)
    fit.add_argument(
        "--time-bins",
        type=float,
        nargs="?",
        default=False,
        metavar="WIDTH",
        help="the times are rounded: to bins this wide, or to the grid that they show",
    )
    _add_fitting(fit)

    galaxy = command(
        "galaxy", galaxy_command.run, "Fit star clusters, from sky positions and ages."
    )
    galaxy_command.add_flags(galaxy)
    _add_fitting(galaxy)
    # A southern declination, such as -29:51:56, is a value and not a flag.
    galaxy._negative_number_matcher = re.compile(r"-\.?\d")

    mesh = command("mesh", commands.run_mesh, "Build a mesh for a window.")
    mesh.add_argument("window", type=Path, help=_OUTLINE)
    mesh.add_argument("--out", type=Path, required=True, help="a .msh or .node file")
    mesh.add_argument("--max-edge", type=float, help=_EDGE)
    mesh.add_argument("--margin", type=float, help="width of the outer band; 0 fits the outline")
    mesh.add_argument("--outer-edge", type=float, help="edge length in the outer band")

    simulate = command("simulate", commands.run_simulate, "Simulate a catalogue.")
    simulate.add_argument("--out", type=Path, required=True, help="CSV to write")
    simulate.add_argument("--parameters", type=Path, help="JSON of parameter names and values")
    _add_model(simulate)
    simulate.add_argument("--max-events", type=int, default=MAX_EVENTS, help="the event budget")
    return parser


def _add_fitting(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the fit").add_argument
    add("--no-field", action="store_true", help="leave out the latent field")
    add("--no-history", action="store_true", help="leave out the history")
    add("--no-report", action="store_true", help="skip the tests and the HTML report")
    add("--recovery", type=float, nargs="+", help="recovery time, or a grid of them")
    add("--method", choices=METHODS, default="bayes")
    add("--integration", choices=INTEGRATIONS, default="auto")
    add("--resolution", type=int, default=1, help="2, 4 or 8 refines the integral")
    add("--imputations", type=int, default=IMPUTATIONS, help="draws of uncertain times to pool")
    add("--solver", choices=SOLVERS, default="auto")
    add("--checkpoint", type=Path, help="folder from which a stopped fit resumes")
    add(
        "--outside",
        choices=("error", "drop", "history"),
        default="error",
        help="what to do with events outside the window",
    )


def _add_model(parser: ArgumentParser) -> None:
    parser.add_argument("--window", type=Path, help=_OUTLINE)
    parser.add_argument("--time", type=float, nargs=2, metavar=("START", "END"), help="the period")
    parser.add_argument("--mean", default="1", help="formula in x, y and t, such as '1 + x'")
    mesh = parser.add_mutually_exclusive_group()
    mesh.add_argument("--mesh", type=Path, help="a Triangle or Gmsh mesh file")
    mesh.add_argument("--max-edge", type=float, help=_EDGE)
    parser.add_argument("--knots", type=int, help="number of knots; 1 holds the field constant")
    parser.add_argument("--nu", type=float, choices=(1.0, 0.5), default=1.0, help="smoothness")
    parser.add_argument("--seed", type=int, help="seed for random numbers")


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    os.environ.setdefault("MPLBACKEND", "Agg")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            passed = _FIT_OPTIONS if "method" in options else ()
            return options.run(options, **{name: getattr(options, name) for name in passed})
        except (InputError, ExplosionError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return 130
