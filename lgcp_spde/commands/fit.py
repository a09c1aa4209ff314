"""Fit a catalogue, and write tables and a report."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.dates import UNITS, is_dated, to_dates, to_seconds
from lgcp_spde._util.errors import InputError
from lgcp_spde.commands import fields, observations, shared, totals
from lgcp_spde.commands.output import Results, say
from lgcp_spde.data.times import ANCHORS, bin_times, stated_times
from lgcp_spde.geometry import automatic
from lgcp_spde.geometry.projection import is_local_plane
from lgcp_spde.geometry.window import Window, altered, as_duration, refuse_other_unit
from lgcp_spde.io.catalogue.times import TimeOptions, column_times
from lgcp_spde.io.named import respelled
from lgcp_spde.io.shapes import read_regions
from lgcp_spde.io.tabular.formats import read_table
from lgcp_spde.latent.terms import AR1, Matern
from lgcp_spde.observations.counts import Counts


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("events", type=Path, help="a table of x and y, or longitude and latitude, and any times")
    add("--out", type=Path, required=True, help="folder for results")
    shared.add_reading(parser)
    shared.add_model(parser)
    add("--units", nargs="+", metavar="NAME", help="of length, and of time, for the report")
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
    add("--sequences", type=Path, help="in time only: a table of sequence, start, end, covariates")
    add("--first-event", action="store_true", help="each sequence ends at its first event")
    observations.add_flags(parser)
    totals.add_flags(parser)
    shared.add_history(parser)
    shared.add_fitting(parser)


def run(options: Namespace) -> int:
    inputs = [options.events, options.sequences, *shared.model_files(options)]
    results = Results(options, [*inputs, *observations.files_of(options), totals.file_of(options)])
    counts = observations.counts_from(options)
    if counts and counts.region:
        events = _regions(counts.region, options)
    else:
        events = shared.events_from(options.events, options)
    if "x" not in events and not (counts and counts.region):
        say("The events have no places, so the fit is in time only.")
        spatial = "window", "crs", "mesh", "max_edge", "graded"
        if flags := [name.replace("_", "-") for name in spatial if getattr(options, name)]:
            raise InputError(f"--{flags[0]} needs places. Name their columns with --x and --y.")
    elif options.sequences or options.first_event:
        raise InputError("--sequences and --first-event are for time only. Add --time-only.")
    account = events.attrs.get("read", {"notes": []})
    if options.time_bins is not False:
        events = bin_times(events, options.time_bins, anchor=options.time_anchor)
        width = (events["t_high"] - events["t_low"]).median()
        say(f"Each time stands for a bin, typically {width:g} wide.")
    observed = observations.terms_from(options, events)
    if observed["detection"] and observed["detection"].effort is not None and "t" in events:
        say("A survey's effort has no times, so the events' times are left out.")
        events = events.drop(columns=["t", "t_low", "t_high", "t_error"], errors="ignore")
    window = _of_counts(counts, events, options) if counts else None
    window = window or _window_for(events, options)
    window = _labelled(window, events, options.units)
    if is_local_plane(window.crs):
        say(f"Places are in km, in the equal-area plane {window.crs}.")
    land = fields.barrier_from(options)
    first = None if options.no_field else _field_for(window, events, options, land)
    field = fields.fields_from(first, window, options, land)
    wanted = bool(window.time) and not (options.no_history or window.first_event)
    measured = bool(counts or observed["response"])
    history = shared.history_from(options, wanted and not measured)
    terms = shared.mean_from(options, events.columns if measured else ()) | observed
    terms |= {"window": window, "field": field, "history": history}
    model, data = observations.model_from(terms, events, options)
    points = totals.points_from(options, window, events)
    results.prepare_for(history)
    fit = model.fit(data, **shared.fit_options(options))
    title = None if options.no_report else options.events.name
    further = totals.tables_of(fit, points, options)
    return results.write(fit, title, account["notes"], account, further)


def _labelled(window: Window, events: pd.DataFrame, units: list[str] | None) -> Window:
    if units and len(units) > 1 + window.spatial:
        raise InputError("--units takes those of length and of time, or in time only, of time.")
    names = units and (("", *units) if not window.spatial else (*units, "")[:2])
    window = altered(window, units=names, calendar="time_origin" in events.attrs)
    refuse_other_unit(window)
    return window


def _regions(region: str, options: Namespace) -> pd.DataFrame:
    times = TimeOptions(options.day_first, options.time_zone, options.epoch)
    reading = {name: getattr(options, name) for name in ("decimal", "encoding", "sheet")}
    table = read_regions(options.events, region, options.crs, times, options.time_unit, **reading)
    if table.empty:
        raise InputError(f"{options.events} has a header but no counts.")
    say(f"Read {len(table):,} counts in polygons from {options.events}.")
    return respelled(table, map(vars(options).get, shared.NAMING))


def _of_counts(counts: Counts, table: pd.DataFrame, options: Namespace) -> Window | None:
    """What the polygons or bins cover, unless the flags give the window. None in time only."""
    if options.time:
        options.time = _instants(options.time, options)
    elif counts.region and {"t_low", "t_high"} <= set(table):
        options.time = table["t_low"].min(), table["t_high"].max()
    elif counts.time is not None and "t" in table:
        length = as_duration(counts.time, options.time_unit, "The length of the bins in time")
        options.time = table["t"].min(), table["t"].max() + length
        say("Each time is taken as its bin's start. Otherwise give the period, with --time.")
    if not (counts.region or (counts.pixel and "x" in table)):
        return None
    gaps = options.gap = [_instants(gap, options) for gap in options.gap]
    if options.window:
        return shared.window_from(options.window, options, options.time)
    if counts.region:
        outline = shapely.union_all(shapely.make_valid(table[counts.region].to_numpy()))
    else:
        centres = np.unique(table[["x", "y"]], axis=0)
        half = np.multiply(counts.pixel, 0.5 + 1e-9)  # type: ignore[arg-type]
        outline = shapely.union_all(shapely.box(*(centres - half).T, *(centres + half).T))
        outline = outline.simplify(1e-6 * half.min())
    say("The window is the area that the counts cover. Set it with --window.")
    crs = table.attrs.get("crs", options.crs)
    return Window(outline, options.time, crs=crs, gaps=gaps, time_unit=options.time_unit)


def _instants(given: list[Any], options: Namespace) -> list[Any]:
    """Dates in flags are read as those in the file are."""
    if not is_dated(texts := pd.Series(given)):
        return given
    seconds = to_seconds(
        texts, lambda bad: "In --time or --gap", options.day_first, options.time_zone
    )
    return list(to_dates(seconds, "seconds"))


def _field_for(
    window: Window, events: pd.DataFrame, options: Namespace, land: Window | None
) -> Matern | AR1:
    knots = "auto" if options.knots is None and window.time else options.knots
    if not window.spatial:
        return AR1(knots, budget=options.budget)
    mesh = None
    if options.mesh or options.max_edge is not None or options.graded:
        edge = automatic.guess_edge(window.area, len(events))
        grading = events if options.graded else None
        mesh = shared.mesh_from(window, options, edge, events=grading, barrier=land)
    return Matern(mesh, None if knots == 1 else knots, nu=options.nu, budget=options.budget)


def _sequences(options: Namespace) -> pd.DataFrame | None:
    if not options.sequences:
        return None
    table = read_table(
        options.sequences,
        lambda names: "sequence" in map(str.lower, names),
        decimal=options.decimal,
        encoding=options.encoding,
    )
    names = {key: table.find(None, key, key, needed=False) for key in ("sequence", "start", "end")}
    if names["sequence"] is None:
        raise InputError(f"{options.sequences} needs a column named sequence, with the labels.")
    sequences = table.typed().rename(columns={name: key for key, name in names.items()})
    for key in filter(names.get, ("start", "end")):
        table.settle_decimal([names[key]])
        reading = TimeOptions(options.day_first, options.time_zone, options.epoch)
        times = column_times(table, names[key], reading)
        sequences[key] = times[:2][key == "end"] / (UNITS[options.time_unit] if times.dated else 1)
    return sequences


def _window_for(events: pd.DataFrame, options: Namespace) -> Window:
    period = options.time and _instants(options.time, options)
    options.gap = [_instants(gap, options) for gap in options.gap]
    if (sequences := _sequences(options)) is not None and period is None:
        if "end" not in sequences or not (
            "start" in sequences or "time_origin" not in events.attrs
        ):
            raise InputError("Give --time START END, or give the sequences a start and an end.")
        period = sequences["start"].min() if "start" in sequences else 0, sequences["end"].max()
        say(f"The period is that of the follow-up: {period[0]:.7g} to {period[1]:.7g}.")
    if period is None and "t" in events:
        period = automatic.guess_period(events["t"].to_numpy())
        stated = stated_times(events)
        if stated is not None:
            period = min(period[0], stated[:, 1].min()), max(period[1], stated[:, 2].max())
        shown = f"{period[0]:.7g} to {period[1]:.7g}"
        if "time_origin" in events.attrs and np.isfinite(period).all():
            shown += " ({:%Y-%m-%d} to {:%Y-%m-%d})".format(*to_dates(period, options.time_unit))
        say(f"Picked the period: {shown}. Set it with --time.")
    elif period is None:
        say("Found no column t, time or date, so the fit is spatial. Name one with --t.")
    if "x" not in events:
        subjects = {"sequences": sequences, "first_event": options.first_event}
        return Window(None, period, gaps=options.gap, time_unit=options.time_unit, **subjects)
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
