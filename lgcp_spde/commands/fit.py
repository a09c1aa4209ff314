"""Fit a catalogue, and write tables and a report."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde.commands import fields, observations, shared, totals
from lgcp_spde.commands.output import Results, say
from lgcp_spde.commands.picking import OUTLINES, Picker
from lgcp_spde.data.recording import Recording
from lgcp_spde.geometry import automatic
from lgcp_spde.geometry.projections.projection import is_local_plane
from lgcp_spde.geometry.window import Window, altered, refuse_other_unit
from lgcp_spde.io.catalogue.times import TimeOptions
from lgcp_spde.io.named import respelled
from lgcp_spde.io.shapes import read_regions
from lgcp_spde.latent.terms import AR1, Matern


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("events", type=Path, help="a table of x and y, or longitude and latitude, and any times")
    add("--out", type=Path, required=True, help="folder for results")
    shared.add_reading(parser)
    shared.add_model(parser)
    add("--units", nargs="+", metavar="NAME", help="of length, and of time, for the report")
    add("--graded", action="store_true", help="make the mesh finer where events are dense")
    shared.add_recording(parser)
    add("--sequences", type=Path, help="in time only: a table of sequence, start, end, covariates")
    add("--first-event", action="store_true", help="each sequence ends at its first event")
    observations.add_flags(parser)
    totals.add_flags(parser)
    shared.add_history(parser)
    shared.add_fitting(parser)


def run(options: Namespace) -> int:
    inputs = [options.events, options.sequences, *shared.model_files(options)]
    inputs += [*observations.files_of(options), totals.file_of(options)]
    results = Results(options, inputs, () if options.window else OUTLINES)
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
    recording = shared.recording_from(options)
    observed = observations.terms_from(options, events)
    if observed["detection"] and observed["detection"].effort is not None and "t" in events:
        say("A survey's effort has no times, so the events' times are left out.")
        events = events.drop(columns=["t", "t_low", "t_high", "t_error"], errors="ignore")
    picker = Picker(events, options, recording or Recording())
    # A survey's effort says where it looked, and so do the rows of a response.
    surveyed = observed["detection"] and observed["detection"].effort is not None
    if counts:
        window = picker.for_counts(counts)
    else:
        window = picker.for_rows(events=not (surveyed or observed["response"]))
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
    terms |= {"window": window, "field": field, "history": history, "recording": recording}
    model, data = observations.model_from(terms, events, options)
    points = totals.points_from(options, window, events)
    results.prepare_for(history)
    fit = model.fit(data, **shared.fit_options(options))
    title = None if options.no_report else options.events.name
    further = totals.tables_of(fit, points, options)
    picker.write(options.out)
    return results.write(fit, title, [*account["notes"], *picker.notes], account, further)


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
    for name in "x", "y", "longitude", "latitude", "clock", "time_only":
        if getattr(options, name):
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} is not for counts in polygons. Leave it out.")
    reading |= {"t": options.t, "timed": bool(options.time)}
    table = read_regions(options.events, region, options.crs, times, options.time_unit, **reading)
    if table.empty:
        raise InputError(f"{options.events} has a header but no counts.")
    say(f"Read {len(table):,} counts in polygons from {options.events}.")
    if "t_low" in table:
        say(f"They are for {table['t_low'].nunique():,} period(s).")
    return respelled(table, map(vars(options).get, shared.NAMING))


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
