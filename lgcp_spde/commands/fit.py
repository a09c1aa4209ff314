"""Fit a catalogue, and write tables and a report."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from lgcp_spde.commands import shared
from lgcp_spde.commands.output import Results, say
from lgcp_spde.dates import is_dated, to_dates, to_seconds
from lgcp_spde.errors import InputError
from lgcp_spde.geometry import automatic
from lgcp_spde.geometry.projection import in_degrees, is_local_plane
from lgcp_spde.geometry.window import Window
from lgcp_spde.inference.timing import ANCHORS, bin_times, stated_times
from lgcp_spde.io.events import read_events
from lgcp_spde.model import Model
from lgcp_spde.terms.hawkes import Hawkes
from lgcp_spde.terms.matern import Matern


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("events", type=Path, help="a table of x and y, or longitude and latitude, and any times")
    add("--out", type=Path, required=True, help="folder for results")
    shared.add_reading(parser)
    shared.add_model(parser)
    add("--graded", action="store_true", help="make the mesh finer where events are dense")
    add(
        "--time-bins",
        type=float,
        nargs="?",
        default=False,
        metavar="WIDTH",
        help="the times are rounded: to bins this wide, or to the grid that they show",
    )
    add("--time-anchor", choices=ANCHORS, help="where in its bin a time is; the start for dates")
    shared.add_fitting(parser)


def run(options: Namespace) -> int:
    results = Results(options, [options.events, *shared.model_files(options)])
    events = shared.events_from(options.events, options)
    if options.crs not in (None, "plane") and "crs" not in events.attrs and in_degrees(options.crs):
        events = read_events(events, longitude="x", latitude="y")
    if "time_origin" in events.attrs:
        say(f"Times are {options.time_unit} since {events.attrs['time_origin']}.")
    if options.time_bins is not False:
        events = bin_times(events, options.time_bins, anchor=options.time_anchor)
        width = (events["t_high"] - events["t_low"]).median()
        say(f"Each time stands for a bin, typically {width:g} wide.")
    window, field, history = _window_for(events, options), None, None
    if is_local_plane(window.crs):
        say(f"Places are in km, in the equal-area plane {window.crs}.")
    if not options.no_field:
        knots = options.knots
        if knots is None and window.time:
            knots = automatic.guess_knots(len(events))
            say(f"Picked {knots} knots. Set them with --knots.")
        edge, grading = (
            automatic.guess_edge(window.area, len(events)),
            events if options.graded else None,
        )
        mesh = shared.mesh_from(window, options, edge, events=grading)
        field = Matern(mesh, None if knots == 1 else knots, nu=options.nu)
    if options.recovery and (options.no_history or not window.time):
        raise InputError("--recovery needs a history term, and so a column of times.")
    if window.time and not options.no_history:
        history = Hawkes(recovery=options.recovery or 0.0)
    model = Model(window, **shared.mean_from(options), field=field, history=history)
    results.prepare()
    say(fit := model.fit(events, **shared.fit_options(options)))
    return results.write(fit, None if options.no_report else options.events.name)


def _instants(given: list[Any], options: Namespace) -> list[Any]:
    """Dates in flags are read as those in the file are."""
    if not is_dated(texts := pd.Series(given)):
        return given
    seconds = to_seconds(
        texts, lambda bad: "In --time or --gap", options.day_first, options.time_zone
    )
    return list(to_dates(seconds, "seconds"))


def _window_for(events: pd.DataFrame, options: Namespace) -> Window:
    period = options.time and _instants(options.time, options)
    options.gap = [_instants(gap, options) for gap in options.gap]
    if period is None and "t" in events:
        period, stated = automatic.guess_period(events["t"].to_numpy()), stated_times(events)
        if stated is not None:
            period = min(period[0], stated[:, 1].min()), max(period[1], stated[:, 2].max())
        say(f"Picked the period: {period[0]:.7g} to {period[1]:.7g}. Set it with --time.")
    elif period is None:
        say("Found no column t, time or date, so the fit is spatial. Name one with --t.")
    if options.window:
        return shared.window_from(options.window, options, period)
    outline = automatic.guess_outline(events[["x", "y"]].to_numpy())
    say(
        "Picked the window: the events' convex hull, slightly grown, of area "
        f"{outline.area:.5g}. Gaps in the survey will look like low intensity. "
        "Set it with --window."
    )
    crs = events.attrs.get("crs", options.crs)
    return Window(outline, period, crs=crs, gaps=options.gap, time_unit=options.time_unit)
