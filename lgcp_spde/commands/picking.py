"""The window of `lgcp-spde fit`: from the flags, and for the rest from the data."""

import json
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import written_whole
from lgcp_spde._util.times.dates import UNITS, is_dated, to_dates, to_seconds
from lgcp_spde._util.validation import listing
from lgcp_spde.commands import shared
from lgcp_spde.commands.output import say
from lgcp_spde.data.recording import Recording
from lgcp_spde.data.times import stated_times
from lgcp_spde.geometry import automatic
from lgcp_spde.geometry.columns import within_degrees
from lgcp_spde.geometry.end_dates import through_last_days
from lgcp_spde.geometry.outages import find_outages
from lgcp_spde.geometry.outlines.outline import guess_outline, hull_outline
from lgcp_spde.geometry.projections.projection import DEGREES, convert_shape, is_local_plane
from lgcp_spde.geometry.repair import valid
from lgcp_spde.geometry.window import Window, as_duration
from lgcp_spde.io.catalogue.times import TimeOptions, column_times
from lgcp_spde.io.tabular.formats import read_table
from lgcp_spde.observations.counts import Counts
from lgcp_spde.recording.intervals import intervals_of

_DEGREES = ["longitude", "latitude"]
_WITH_SYSTEMS = ".shp", ".zip", ".gpkg"  # GeoJSON is only presumed to be in degrees
#: The files that may hold an outline that was picked: in the events' plane, or in degrees.
OUTLINES = "window.wkt", "window.geojson"


class Picker:
    """`notes` gathers what was cut from the window, for the report."""

    def __init__(self, table: pd.DataFrame, options: Namespace, recording: Recording) -> None:
        self.table = table
        self.recording = recording
        self.options = options
        self.crs = table.attrs.get("crs", options.crs)
        self.period = options.time and _instants(options.time, options)
        self.gaps = options.gap = [_instants(gap, options) for gap in options.gap]
        self.notes: list[str] = []
        self.outline: Any = None

    def for_counts(self, counts: Counts) -> Window:
        """What the polygons or bins cover, unless the flags give the window."""
        table = self.table
        unit = self.options.time_unit
        if not self.period and counts.region and {"t_low", "t_high"} <= set(table):
            self.period = table["t_low"].min(), table["t_high"].max()
        elif not self.period and counts.time is not None and "t" in table:
            length = as_duration(counts.time, unit, "The length of the bins in time")
            self.period = table["t"].min(), table["t"].max() + length
            say("Each time is taken as its bin's start. Otherwise give the period, with --time.")
        if not (counts.region or (counts.pixel and "x" in table)):
            window = self.for_rows(events=False)
        elif self.options.window:
            window = self._from_file()
        else:
            say("The window is the area that the counts cover. Set it with --window.")
            window = self._from_outline(_covered(counts, table))
        return counts.completed(window, table["t"].max() if "t" in table else None)

    def for_rows(self, events: bool) -> Window:
        """Only single `events` show by their absence what was not surveyed."""
        options = self.options
        sequences = _sequences(options)
        if sequences is not None and self.period is None:
            self._follow_up(sequences)
        if self.period is None and "t" in self.table:
            self._pick_period(events)
            if events and not self.gaps:
                self._pick_gaps()
        elif self.period is None:
            say("Found no column t, time or date, so the fit is spatial. Name one with --t.")
        if "x" not in self.table:
            subjects = {"sequences": sequences, "first_event": options.first_event}
            return Window(
                None, self.period, gaps=self.gaps, time_unit=options.time_unit, **subjects
            )
        return self._from_file() if options.window else self._pick_outline(events)

    def write(self, folder: Path) -> None:
        """Any outline that was picked, so that --window reads it with the same other flags."""
        for name in OUTLINES if self.outline else ():
            (folder / name).unlink(missing_ok=True)
        if self.outline and is_local_plane(self.crs):
            write_geojson(convert_shape(self.outline, self.crs, DEGREES), folder / OUTLINES[1])
        elif self.outline:
            with written_whole(folder / OUTLINES[0]) as file:
                file.write(shapely.to_wkt(self.outline, -1).encode())

    def _from_file(self) -> Window:
        """A file that names no system is in that of the events, if they have a plane. Events
        that name none are in degrees, if that puts them on a file that states its system."""
        window = shared.window_from(self.options.window, self.options, self.period)
        stated = self.options.window.suffix.lower() in _WITH_SYSTEMS
        bare = not self.crs and "x" in self.table
        if stated and bare and within_degrees(self.table[["x", "y"]].to_numpy(float), window):
            say("x and y lie in the window as longitude and latitude, and are taken as those.")
            self.table.attrs["crs"] = DEGREES
        if window.crs or self.options.crs or not self.crs or is_local_plane(self.crs):
            return window
        return self._from_outline(window.outline)

    def _from_outline(self, outline: Any) -> Window:
        unit = self.options.time_unit
        return Window(outline, self.period, crs=self.crs, gaps=self.gaps, time_unit=unit)

    def _pick_outline(self, events: bool) -> Window:
        table = self.table
        places = table[["x", "y"]].to_numpy(float)
        in_degrees = is_local_plane(self.crs) and set(_DEGREES) <= set(table)
        recorded = table[_DEGREES].to_numpy(float) if in_degrees else None
        picked = (guess_outline if events else hull_outline)(places, recorded)
        self.outline = picked.shape
        window = self._from_outline(picked.shape)
        name = OUTLINES[is_local_plane(self.crs)]
        note = f"Picked the window, of area {window.area:.5g}: {picked.in_words()}."
        say(f"{note} To change it, correct {name} and give it as --window.")
        self.notes += [note] * picked.cut
        return window

    def _follow_up(self, sequences: pd.DataFrame) -> None:
        dated = "time_origin" in self.table.attrs
        if "end" not in sequences or (dated and "start" not in sequences):
            raise InputError("Give --time START END, or give the sequences a start and an end.")
        start = sequences["start"].min() if "start" in sequences else 0
        self.period = start, sequences["end"].max()
        say(f"The period is that of the follow-up: {start:.7g} to {self.period[1]:.7g}.")

    def _intervals(self, events: bool) -> Floats:
        """Rows of t, low, high and sd, as the table states them or as a fit will read them."""
        stated = stated_times(self.table)
        if stated is not None:
            return stated
        times = self.table["t"].to_numpy(float)
        dated = "time_origin" in self.table.attrs
        found = (
            intervals_of(times, self.recording, self.options.time_unit, dated) if events else None
        )
        low, high = found[:2] if found else (times, times)
        return np.column_stack([times, low, high, np.zeros(len(times))])

    def _pick_period(self, events: bool) -> None:
        stated = self._intervals(events)
        start, end = automatic.guess_period(stated[:, 0])
        self.period = min(start, stated[:, 1].min()), max(end, stated[:, 2].max())
        say(f"Picked the period: {self._in_words(*self.period)}. Set it with --time.")

    def _pick_gaps(self) -> None:
        stated = self._intervals(events=True)
        if not stated[:, 3].any():  # errors blur every edge
            self.gaps = find_outages(stated[:, 1], stated[:, 2])
        self.options.gap = self.gaps
        if self.gaps:
            gaps = listing([self._in_words(*gap) for gap in self.gaps])
            note = f"The events stop and resume abruptly, so these are taken as gaps: {gaps}."
            say(f"{note} To change them, give --time and any --gap.")
            self.notes.append(note)

    def _in_words(self, start: float, end: float) -> str:
        words = f"{start:.7g} to {end:.7g}"
        if "time_origin" in self.table.attrs and np.isfinite([start, end]).all():
            dates = to_dates([start, end], self.options.time_unit)
            words += " ({:%Y-%m-%d} to {:%Y-%m-%d})".format(*dates)
        return words


def write_geojson(shape: Any, path: Path) -> None:
    with written_whole(path) as file:
        file.write(json.dumps(shapely.geometry.mapping(shapely.orient_polygons(shape))).encode())


def _covered(counts: Counts, table: pd.DataFrame) -> Any:
    if counts.region:
        return shapely.union_all(valid(table[counts.region].to_numpy()))
    centres = np.unique(table[["x", "y"]], axis=0)
    half = np.multiply(counts.pixel, 0.5 + 1e-9)  # type: ignore[arg-type]
    outline = shapely.union_all(shapely.box(*(centres - half).T, *(centres + half).T))
    return outline.simplify(1e-6 * half.min())


def _instants(given: list[Any], options: Namespace) -> Any:
    """Dates in flags are read as those in the file are."""
    texts = pd.Series(given)
    if not is_dated(texts):
        return given
    seconds = to_seconds(
        texts, lambda bad: "In --time or --gap", options.day_first, options.time_zone
    )
    return list(to_dates(seconds, "seconds"))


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
    unit = options.time_unit
    for key in filter(names.get, ("start", "end")):
        table.settle_decimal([names[key]])
        reading = TimeOptions(options.day_first, options.time_zone, options.epoch)
        times = column_times(table, names[key], reading)
        sequences[key] = times[:2][key == "end"] / (UNITS[unit] if times.dated else 1)
        if key == "end" and times.dated and (times.low == times.high).all():
            # Whether they are bare dates shows on the local clock.
            local = column_times(table, names[key], replace(reading, zone=None)).high / UNITS[unit]
            starts = np.asarray(sequences.get("start", -np.inf)) + local - sequences[key].to_numpy()
            sequences[key] += through_last_days(starts, local, unit) - local
    return sequences
