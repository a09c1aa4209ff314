"""The `lgcp-spde` command, and how it reports warnings and errors."""

import atexit
import gc
import os
import re
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Sequence

from lgcp_spde import __version__
from lgcp_spde._util.errors import ExplosionError, InputError
from lgcp_spde.commands import demo, fit, galaxy, mesh, sample, simulate
from lgcp_spde.commands.output import INTERRUPTED

_COMMANDS = {
    demo: "Simulate a galaxy, fit it and compare with the truth.",
    fit: "Fit a catalogue, and write tables and a report.",
    galaxy: "Fit star clusters, from sky positions and ages.",
    mesh: "Build or convert a mesh, report its quality, and draw it.",
    sample: "Write simulated stand-ins for a tutorial's data.",
    simulate: "Simulate a catalogue.",
}


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="lgcp-spde", description="Fit log-Gaussian Cox-Hawkes models to events."
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True)
    for module, purpose in _COMMANDS.items():
        name = module.__name__.rpartition(".")[2]
        command = subparsers.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.set_defaults(run=module.run)
        module.add_flags(command)
        command.add_argument("--overwrite", action="store_true", help="replace earlier results")
        # A southern declination such as -29:51:56, or -1e3, is a value and not a flag.
        command._negative_number_matcher = re.compile(r"-\.?\d")
    return parser


def _spare_the_collector() -> None:
    """The libraries' many objects last as long as the process, so it need not search them."""
    gc.freeze()
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:
        _spare_the_collector()
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    options = build_parser().parse_args(arguments)
    options.arguments = arguments
    os.environ.setdefault("MPLBACKEND", "Agg")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            return options.run(options)
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return INTERRUPTED
        except Exception as error:
            if os.environ.get("LGCP_SPDE_DEBUG"):
                raise
            print(f"error: {_describe(error)}", file=sys.stderr)
            return 1


def _describe(error: Exception) -> str:
    if isinstance(error, InputError | ExplosionError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Use a larger --max-edge, or fewer --knots."
    return (
        f"lgcp-spde failed with {type(error).__name__}: {error}. That is a fault in the program. "
        "Run it again with LGCP_SPDE_DEBUG=1, and report what it prints."
    )
