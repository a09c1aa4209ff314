"""`lgcp-spde galaxy`: its flags, and the way from a cluster catalogue to a report."""

import warnings
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde import galaxy
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.files import written_whole
from lgcp_spde.commands import fields, shared
from lgcp_spde.commands.lists import needs
from lgcp_spde.commands.output import Results, say, write_csv
from lgcp_spde.commands.picking import write_geojson
from lgcp_spde.galaxy.ages import AGE_UNITS
from lgcp_spde.galaxy.disc import SENSES
from lgcp_spde.geometry.outlines.outline import Outline, guess_outline
from lgcp_spde.io.tabular.formats import read_table
from lgcp_spde.joint import Joint
from lgcp_spde.model import Model
from lgcp_spde.observations.detection.detection import FUNCTIONS, Detection
from lgcp_spde.observations.measured.response import Response

_PICKED = "footprint.geojson"
_COLUMNS = {
    "ra": "right ascension",
    "dec": "declination",
    "age": "ages",
    "age_low": "the ages' lower bounds",
    "age_high": "the ages' upper bounds",
    "age_error": "the ages' standard deviations",
}


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("catalogue", type=Path, help="FITS, VOTable, ECSV, MRT, VizieR or text")
    parser.add_argument("--out", type=Path, required=True, help="folder for results")
    add = parser.add_argument_group("the disc").add_argument
    add("--centre", "--center", nargs=2, required=True, metavar=("RA", "DEC"), help="in degrees")
    add("--distance", nargs="+", required=True, help="with its unit, such as 840kpc")
    add("--inclination", type=float, required=True, help="degrees; 0 is face on")
    add("--position-angle", type=float, required=True, help="degrees east of north")
    add("--footprint", type=Path, help="GeoJSON, DS9 polygons, or a table of RA and Dec")
    add("--rotation", metavar="CURVE", help="a flat speed in km/s, or a table of kpc and km/s")
    add("--sense", choices=SENSES, help="of the rotation, as seen on the sky")
    add = parser.add_argument_group("the catalogue").add_argument
    for name, content in _COLUMNS.items():
        add(f"--{name.replace('_', '-')}", metavar="COLUMN", help=f"the column of {content}")
    add("--age-unit", choices=AGE_UNITS)
    add("--missing", type=float, nargs="+", default=[], help="values that mark an empty cell")
    add("--where", help="a row filter, such as 'mass > 1e3 and kind <= 3'")
    add("--max-age", type=float, help="leave out clusters older than this, in Myr")
    add = parser.add_argument_group("the model").add_argument
    add("--map", action="append", default=[], metavar="NAME=FITS", help="an image as a covariate")
    add("--tracer", type=Path, metavar="FITS", help="a noisy map of the gas, fitted jointly")
    add("--beam", type=float, help="the tracer's full width in arcseconds; by default its header's")
    add("--completeness", type=Path, help="an image of the share of clusters found")
    add("--fading", choices=FUNCTIONS[:2], help="fit a completeness that falls with age")
    add("--mean", help="formula in radius, age, log_age, trend and the maps")
    add("--max-edge", type=float, help="longest mesh edge in the window, in kpc")
    add("--knots", type=int, help="number of knots; 1 holds the field constant")
    fields.add_flags(parser, barrier=False)
    shared.add_link(add)
    shared.add_fitting(parser)


def run(options: Namespace) -> int:
    inputs = [options.catalogue, options.footprint, options.completeness, options.rotation]
    inputs += [options.tracer]
    inputs += [text.partition("=")[2] for text in options.map] + fields.files_of(options)
    files = ["events.csv", "window.wkt"] + ([] if options.footprint else [_PICKED])
    results = Results(options, inputs, files)
    needs(options, "rotation", "sense")
    needs(options, "sense", "rotation")
    angles = options.inclination, options.position_angle
    disc = galaxy.Disc(options.centre[0], options.centre[1], " ".join(options.distance), *angles)
    names = *_COLUMNS, "age_unit", "missing", "where", "max_age"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the notes repeat them
        clusters = galaxy.read_clusters(
            options.catalogue, **{k: getattr(options, k) for k in names}
        )
    say("\n".join(clusters.attrs["notes"]))
    events = disc.events(clusters)
    picked = None
    if options.footprint:
        outline = disc.outline(galaxy.read_footprint(options.footprint))
    else:
        picked = guess_outline(events[["x", "y"]].to_numpy(), remedy="--footprint")
        outline = picked.shape
    terms = galaxy.model_terms(
        events,
        outline,
        _mean(options),
        covariates=dict(_map(disc, text) for text in options.map),
        offset=disc.completeness(options.completeness) if options.completeness else None,
        rotation=options.rotation and disc.rotation(*_curve(options.rotation), options.sense),
        recovery=shared.recovery_from(options),
        max_edge="auto" if options.max_edge is None else options.max_edge,
        knots="auto" if options.knots is None else options.knots,
        budget=options.budget,
    )
    first = None if options.no_field else terms["field"]
    terms["field"] = fields.fields_from(first, terms["window"], options, None)
    of_scales = dict.fromkeys(["beta", "sigma", "eta"] if options.shape == "free" else [])
    history = replace(terms["history"], link=options.link, shape=options.shape, **of_scales)
    terms["history"] = None if options.no_history else history
    model = Model(**terms, detection=options.fading and Detection(options.fading, "age"))
    own = _describe(model, picked, options)
    joint: Model | Joint = model
    data: Any = events
    if gas := _tracer(disc, terms, options, own):
        joint = Joint({"clusters": model, "gas": gas[0]})
        data = {"clusters": events, "gas": gas[1]}
    notes = [*clusters.attrs["notes"], *own]
    say("\n".join(own))
    results.prepare_for(model.history)
    fit = joint.fit(data, **shared.fit_options(options))
    table = events[["x", "y", "t", "t_low", "t_high", "ra", "dec"]]
    write_csv(table.reset_index(names=events.index.name or "row"), options.out / "events.csv")
    with written_whole(options.out / "window.wkt") as file:
        file.write(shapely.to_wkt(model.window.outline, -1).encode())
    if picked:
        sky = shapely.transform(outline, lambda points: np.column_stack(disc.to_sky(*points.T)))
        write_geojson(sky, options.out / _PICKED)
    return results.write(
        fit, None if options.no_report else options.catalogue.name, notes, clusters.attrs["read"]
    )


def _mean(options: Namespace) -> str | None:
    """A free trend would take up any fading, so that the data could not tell the two apart."""
    if options.mean or not options.fading:
        return options.mean
    return " + ".join(["1 + radius", *(text.partition("=")[0] for text in options.map)])


def _tracer(
    disc: galaxy.Disc, terms: dict[str, Any], options: Namespace, notes: list[str]
) -> tuple[Model, pd.DataFrame] | None:
    """The gas's model and its table. What was done to the map joins the `notes`."""
    needs(options, "beam", "tracer")
    if not options.tracer:
        return None
    shared_fields = fields.traced(terms["field"])
    table = disc.tracer(options.tracer, terms["window"], options.beam)
    beam = table.attrs["beam"]
    notes.append(
        f"The gas map is smoothed to a beam of {beam:.3g} kpc that is round in the disc, and read "
        f"at {len(table):,} points one beam apart. It is blank in {table.attrs['blank']:.0%} of "
        "the window."
    )
    response = Response("flux", "normal", link="log", beam=beam)
    given = {"covariates": terms["covariates"], "field": shared_fields, "response": response}
    return Model(terms["window"], "1 + radius", **given), table


def _describe(model: Model, picked: Outline | None, options: Namespace) -> list[str]:
    start, end = model.window.period
    area = f"{model.window.area:.2f} kpc² in the disc"
    notes = [f"The footprint covers {area}."]
    if picked:
        notes = [
            f"Without --footprint, the window is {picked.in_words('clusters')}: {area}. To change "
            f"it, correct {_PICKED} and give it as --footprint."
        ]
    notes.append(f"Ages run from {-end:.4g} to {-start:.4g} Myr. Lengths are kpc, and t is -age.")
    if options.fading:
        notes.append("With --fading, any fall in the rate with age counts as clusters missed.")
    if model.history and not options.rotation:
        notes.append("Without --rotation, clusters are compared where they are today.")
    return notes


def _map(disc: galaxy.Disc, text: str) -> tuple[str, Any]:
    name, _, path = text.partition("=")
    if not (name.isidentifier() and path):
        raise InputError(f"--map takes a plain name and a file, as in gas=co.fits; not {text!r}.")
    return name, disc.covariate(path)


def _curve(given: str) -> tuple[Any, Any]:
    """The radii and speeds, from a flat speed or from a file."""
    if not np.isnan(speed := pd.to_numeric(given, errors="coerce")):
        return [1.0], [speed]
    from astropy.units import Quantity

    table = read_table(given)
    columns = []
    if len(names := list(table.cells.columns[:2])) < 2:
        raise InputError(f"{given} needs two columns: radius in kpc, and speed in km/s.")
    table.settle_decimal(names)
    for name, usual in zip(names, ("kpc", "km/s"), strict=True):
        values = table.numbers(name)
        try:
            columns.append(Quantity(values, table.units.get(name, usual)).to(usual))
        except (TypeError, ValueError) as error:
            raise InputError(f"Column {name!r} of {given}: {error}") from None
    return columns[0], columns[1]
