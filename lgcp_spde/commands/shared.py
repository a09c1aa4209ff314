"""The flags that several commands have, and what they stand for."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Container
from pathlib import Path
from typing import Any

import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.times.dates import UNITS
from lgcp_spde.commands import fields
from lgcp_spde.commands.output import say
from lgcp_spde.data.recording import Recording
from lgcp_spde.data.times import ANCHORS
from lgcp_spde.estimation.fitting import IMPUTATIONS, METHODS
from lgcp_spde.estimation.pipeline import INTEGRATIONS
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.meshing import build_mesh
from lgcp_spde.geometry.projections.projection import crs_text, in_degrees
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import DECAYS, Hawkes
from lgcp_spde.inference.runtime.sizing import SOLVERS
from lgcp_spde.io.catalogue.account import in_words
from lgcp_spde.io.catalogue.events import read_events
from lgcp_spde.io.catalogue.times import EPOCHS
from lgcp_spde.io.covariates import read_covariate
from lgcp_spde.io.meshes import read_mesh
from lgcp_spde.io.named import respelled
from lgcp_spde.io.windows import read_window
from lgcp_spde.mean.maps.layers import Grid, Regions

EDGE = "longest mesh edge in the window"
_COLUMNS = ("x", "y", "t", "longitude", "latitude")
_READING = (
    *_COLUMNS,
    "time_unit",
    "time_zone",
    "day_first",
    "decimal",
    "encoding",
    "sheet",
    "time_only",
    "epoch",
    "drop_missing",
)
#: The flags that may name a column of the table.
NAMING = "mean", "offset", "response", "counts", "detection", "marks", "mark_mean", "mark", "types"
_HISTORY = ("recovery", "link", "shape", "decay", "spread", "mark", "widening", "saturation")
_UNREMARKABLE = (None, "auto", "log", "exponential", "gaussian", "separable")
_FITTING = ("method", "integration", "resolution", "outside", "imputations", "solver", "seed")


def add_reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading the events").add_argument
    for name in _COLUMNS:
        add(f"--{name}", metavar="COLUMN", help=f"the column to use as {name}, by name or number")
    add("--clock", metavar="COLUMN", help="the column of the time of day, or none")
    add("--epoch", choices=EPOCHS, help="the times are numbers that count these")
    add("--drop-missing", action="store_true", help="leave out rows with no place or time")
    add("--time-zone", help="of dates that have none, such as Europe/Rome; by default UTC")
    add("--day-first", action="store_true", default=None, help="01/02/2024 is in February")
    add("--month-first", action="store_false", dest="day_first", help="01/02/2024 is in January")
    add("--decimal", choices=(".", ","), help="the decimal mark, if the file leaves it open")
    add("--encoding", help="of a file that is not Unicode, such as cp1251")
    add("--time-only", action="store_true", help="leave out any places")
    add("--sheet", help="an Excel sheet, a GeoPackage layer, an R object or a zip file's member")


def events_from(path: Path, options: Namespace) -> pd.DataFrame:
    reading = {name: getattr(options, name) for name in _READING}
    reading["clock"] = False if options.clock == "none" else options.clock
    # --crs is the window's. It is the events' too if they have none, and it is degrees or a plane.
    if options.crs and (options.crs == "plane" or in_degrees(crs_text(options.crs))):
        reading["crs"] = options.crs
    given = vars(options)
    reading["keep_absences"] = bool(given.get("response") or given.get("counts"))
    events = respelled(read_events(path, **reading), map(given.get, NAMING))
    if events.empty:
        raise InputError(f"{path} has a header but no events.")
    say(in_words(events.attrs["read"]))
    return events


def add_recording(parser: ArgumentParser) -> None:
    add = parser.add_argument_group(
        "how the events were recorded, if not as they show"
    ).add_argument
    add("--time-bins", type=float, nargs="?", metavar="WIDTH", help="the times' step; 0 if exact")
    add("--time-anchor", choices=tuple(ANCHORS), help="where in its interval a rounded time is")
    add("--cell", type=float, metavar="SIDE", help="of the square about each place; 0 if exact")
    add("--duplicates", choices=("drop", "keep"), default="drop", help="for events listed twice")


def recording_from(options: Namespace) -> Recording | None:
    """None if the flags leave it all to the events."""
    recording = Recording(
        time_step=options.time_bins,
        time_anchor=options.time_anchor,
        cell=options.cell,
        duplicates=options.duplicates,
    )
    return None if recording == Recording() else recording


def _time(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_window(parser: ArgumentParser) -> None:
    parser.add_argument("--name", help="the window's layer, Gmsh physical group or R object")
    parser.add_argument("--crs", help="of the window, such as EPSG:4326 for degrees, or plane")
    parser.add_argument("--time-unit", choices=UNITS, default="days", help="what dates become")


def add_model(parser: ArgumentParser) -> None:
    add = parser.add_argument
    spans: Any = {"type": _time, "nargs": 2, "metavar": ("START", "END")}
    add("--window", type=Path, help="GeoJSON, WKT, shapefile, GeoPackage, vertices or a mesh")
    add_window(parser)
    add("--time", **spans, help="the period, as numbers or dates")
    add("--gap", **spans, action="append", default=[], help="a time when nothing was recorded")
    add(
        "--mean",
        help="such as '1 + s(depth) + iid(site)'; by default the covariates' sum",
    )
    files: Any = {"action": "append", "default": [], "metavar": "NAME=FILE[:COLUMN]"}
    add("--covariate", **files, help="a raster, polygons with values, or a table")
    add("--category", **files, help="the same, for values that are labels")
    add(
        "--offset",
        metavar="FILE[:COLUMN]",
        help="the log of the exposure, or the name of its column",
    )
    mesh = parser.add_mutually_exclusive_group()
    mesh.add_argument("--mesh", type=Path, help="a mesh file")
    mesh.add_argument("--max-edge", type=float, help=EDGE)
    add("--knots", type=int, help="number of knots; 1 holds the field constant")
    add("--nu", type=float, choices=(1.0, 0.5), default=1.0, help="smoothness")
    fields.add_flags(parser)


def window_from(path: Path, options: Namespace, time: Any = None) -> Window:
    gaps = getattr(options, "gap", ())
    unit = options.time_unit
    return read_window(path, time, name=options.name, crs=options.crs, gaps=gaps, time_unit=unit)


def _source(text: str) -> tuple[Path, str | None]:
    path, _, column = text.rpartition(":")
    return (Path(path), column) if path and Path(path).is_file() else (Path(text), None)


def model_files(options: Namespace) -> list[Any]:
    texts = [text.partition("=")[2] for text in options.covariate + options.category]
    layers = [_source(text)[0] for text in [*texts, options.offset] if text]
    return [options.window, options.mesh, *layers, *fields.files_of(options)]


def mean_from(options: Namespace, columns: Container[str] = ()) -> dict[str, Any]:
    """Model's mean, covariates and offset. The offset may be one of the table's `columns`."""
    covariates = {}
    common: dict[str, Any] = {"day_first": getattr(options, "day_first", None)}
    common |= {"crs": "plane"} if options.crs == "plane" else {}
    for labels, texts in (False, options.covariate), (True, options.category):
        for text in texts:
            name, _, source = text.partition("=")
            if not (name.isidentifier() and source) or name in covariates:
                raise InputError(f"Give a covariate a name of its own, as in dem=a.tif: {text!r}.")
            covariates[name] = read_covariate(*_source(source), categories=labels, **common)
    offset = options.offset
    if offset and offset not in columns:
        offset = read_covariate(*_source(offset), **common)
    for layer in (*covariates.values(), offset):
        if isinstance(layer, Grid | Regions) and not layer.crs and options.crs != "plane":
            layer.crs = options.crs
    return {
        "mean": options.mean or " + ".join(["1", *covariates]),
        "covariates": covariates,
        "offset": offset,
    }


def mesh_from(window: Window, options: Namespace, edge: float, **grading: Any) -> Mesh:
    if options.mesh:
        return read_mesh(options.mesh)
    if options.max_edge is not None:
        return build_mesh(window, options.max_edge, **grading)
    mesh = build_mesh(window, edge, **grading)
    say(f"Picked a mesh of {len(mesh.nodes):,} nodes, max_edge {edge:.3g}. Set it with --max-edge.")
    return mesh


def add_link(add: Callable[..., Any]) -> None:
    add("--link", choices=("auto", "log", "additive"), default="auto", help="how past events enter")
    shapes = "separable", "free"
    add("--shape", choices=shapes, help="of their effect; by default as the data suggest")


def add_history(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the history").add_argument
    add_link(add)
    add("--decay", choices=tuple(DECAYS), help="in time; by default as the data suggest")
    add("--spread", choices=("gaussian", "power"), help="in space; likewise")
    add("--mark", metavar="COLUMN", help="scales each event's effect by exp(gamma × mark); or none")
    add("--widening", action="store_const", const=True, help="the mark sets each event's width too")
    add("--saturation", type=float, help="the most that the history can change the log rate")


def recovery_from(options: Namespace) -> Any:
    return "auto" if options.recovery in (None, ["auto"]) else options.recovery


def history_from(options: Namespace, wanted: bool) -> Hawkes | None:
    given = {name: getattr(options, name) for name in _HISTORY}
    if wanted:
        given["recovery"] = recovery_from(options)
        given["mark"] = False if options.mark == "none" else options.mark
        return Hawkes(**given)
    if flags := [k for k, v in given.items() if v not in _UNREMARKABLE]:
        raise InputError(f"--{flags[0]} needs a history term, and so single events with times.")
    return None


def add_fitting(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the fit").add_argument
    add("--no-field", action="store_true", help="leave out the latent field")
    add("--no-history", action="store_true", help="leave out the history")
    add("--no-report", action="store_true", help="skip the tests and the HTML report")
    add("--figures", action="store_true", help="also save each of the report's pictures as PDF")
    add("--sensitivity", action="store_true", help="also fit under other priors, fields and data")
    add("--rival", action="store_true", help="also fit a finer field in the history's place")
    add("--recovery", type=_time, nargs="+", help="the delay, a grid of them, or by default auto")
    add("--budget", type=int, help="the most unknowns for a field whose resolution is automatic")
    add("--method", choices=METHODS, default="bayes")
    add("--integration", choices=INTEGRATIONS, default="auto")
    add("--resolution", type=int, default=1, help="2, 4 or 8 refines the integral")
    add("--imputations", type=int, default=IMPUTATIONS, help="draws of uncertain events to pool")
    add("--solver", choices=SOLVERS, default="auto")
    add("--seed", type=int, default=0, help="seed for random numbers")
    add("--checkpoint", type=Path, help="folder from which a stopped fit resumes")
    choices = "error", "drop", "history"
    add("--outside", choices=choices, default="error", help="for events outside the window")


def fit_options(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in (*_FITTING, "checkpoint")}
