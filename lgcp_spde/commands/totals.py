"""The flags that ask for an index and for cross-validation."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde.commands.lists import Listed
from lgcp_spde.commands.output import say
from lgcp_spde.fit import Fit
from lgcp_spde.geometry.window import Window
from lgcp_spde.io.catalogue.events import read_events
from lgcp_spde.io.tabular.formats import read_table
from lgcp_spde.io.tabular.table import matching

_INDEX = Listed("--index", ("FILE",), ("area",), (), ("by",))
_VALIDATION = Listed("--cross-validate", ("BY",), ("folds", "size"))
_MOST_TIMES = 50


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("totals and validation").add_argument
    add("--index", metavar=_INDEX.usage, help=f"sum over these points; takes {_INDEX.choices}")
    add(
        "--cross-validate",
        metavar=_VALIDATION.usage,
        help=f"score blocks in space or time that are left out; takes {_VALIDATION.choices}",
    )


def file_of(options: Namespace) -> str | None:
    return _INDEX.parse(options.index)[0][0] if options.index else None


def points_from(options: Namespace, window: Window, data: pd.DataFrame) -> pd.DataFrame | None:
    """The index's. They, and the other flag, are read before the fit, for their errors."""
    if options.cross_validate:
        (by,), _ = _VALIDATION.parse(options.cross_validate)
        if by not in ["space"] * window.spatial + ["time"] * bool(window.time):
            raise InputError(f"--cross-validate needs space or time, as the data have; not {by!r}.")
    if (path := file_of(options)) is None:
        return None
    names = "x", "y", "longitude", "latitude", "t", "time_unit", "time_zone", "day_first"
    reading = {name: getattr(options, name) for name in names}
    if options.t and not matching(read_table(path).names, options.t, ""):
        reading["t"] = None
    try:
        points = read_events(Path(path), **reading, time_only=not window.spatial)
    except InputError as error:
        raise InputError(f"--index names its columns as the data do. {error}") from None
    if "t" in points or not window.time:
        return points
    times = np.unique(data["t"]) if "t" in data else np.zeros(0)
    if not 0 < len(times) <= _MOST_TIMES:
        times = np.linspace(window.time[0], window.time[1], 11)
    say(f"{path} has no times, so its index is given at {len(times)} times of the period.")
    own = {options.t: times} if options.t in data and options.t not in points else {}
    repeated = points.merge(pd.DataFrame(own | {"t": times}), how="cross")
    repeated.attrs = points.attrs
    return repeated


def tables_of(
    fit: Fit, points: pd.DataFrame | None, options: Namespace
) -> Iterator[tuple[str, pd.DataFrame]]:
    """They are made only as they are taken, which is after the fit is saved."""
    if points is not None:
        given = _INDEX.parse(options.index)[1]
        subjects = {k: (fit[k] if k else fit).index(points, **given) for k in fit._parts.subjects}
        index = subjects[""] if "" in subjects else pd.concat(subjects, names=["model"])
        say(f"The index:\n{index.to_string(float_format='{:.5g}'.format)}")
        yield "index.csv", index.reset_index()
    if options.cross_validate:
        (by,), given = _VALIDATION.parse(options.cross_validate)
        scores = fit.cross_validate(by, **given, seed=options.seed)
        say(f"Cross-validation: a log score of {scores['total'].sum():.2f} over all the folds.")
        yield "validation.csv", scores.reset_index()
