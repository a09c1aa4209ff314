"""The flags that say what was observed: responses, counts, marks, detection, types and tracers."""

import re
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import listing
from lgcp_spde.commands.fields import traced
from lgcp_spde.commands.lists import Listed, needs
from lgcp_spde.commands.output import say
from lgcp_spde.data.marks import Marks
from lgcp_spde.geometry.columns import column
from lgcp_spde.io.catalogue.events import read_events
from lgcp_spde.io.shapes import read_effort
from lgcp_spde.joint import Joint
from lgcp_spde.latent.terms import Matern
from lgcp_spde.model import Model
from lgcp_spde.observations.counts import Counts
from lgcp_spde.observations.detection.detection import Detection
from lgcp_spde.observations.measured.response import Response

_OF_RESPONSE = ("beam", "dispersion", "power"), (), ("link", "trials", "error", "weights")
_RESPONSE = Listed("--response", ("COLUMN", "FAMILY"), *_OF_RESPONSE)
_TRACER = Listed("--tracer", ("FILE", "COLUMN", "FAMILY"), *_OF_RESPONSE)
_COUNTS = Listed(
    "--counts",
    ("COLUMN",),
    ("pixel", "time"),
    ("overdispersed",),
    ("missing", "region", "exposure"),
)
_MARKS = Listed("--marks", ("COLUMN", "FAMILY"), ("threshold",), ("field",), ("baseline",))
_DETECTION = Listed(
    "--detection", ("FUNCTION",), ("width", "scale", "shape"), (), ("distance", "effort")
)
_MOST_TYPES = 8


def add_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("what was observed")
    one = group.add_mutually_exclusive_group().add_argument
    for add, flag, purpose in (
        (one, _RESPONSE, "each row is a measurement"),
        (one, _COUNTS, "each row is a count in a pixel or polygon"),
        (one, _DETECTION, "some events were missed"),
        (group.add_argument, _MARKS, "model a value that each event carries"),
        (group.add_argument, _TRACER, "a table of measurements that share the field"),
    ):
        add(flag.flag, metavar=flag.usage, help=f"{purpose}, with any of {flag.choices}")
    one("--types", metavar="COLUMN", help="each value is a type of event, which acts on the others")
    group.add_argument("--mark-mean", metavar="FORMULA", help="the formula of --marks")


def files_of(options: Namespace) -> list[Any]:
    effort = options.detection and _DETECTION.parse(options.detection)[1].get("effort")
    return [effort, options.tracer and _TRACER.parse(options.tracer)[0][0]]


def counts_from(options: Namespace) -> Counts | None:
    if not options.counts:
        return None
    (name,), given = _COUNTS.parse(options.counts)
    return Counts(column=name, **given)


def terms_from(options: Namespace, table: pd.DataFrame) -> dict[str, Any]:
    """Model's counts, response, detection and marks."""
    terms: dict[str, Any] = {"counts": counts_from(options), "response": None, "detection": None}
    if options.response:
        (name, family), given = _RESPONSE.parse(options.response)
        terms["response"] = Response(name, family, **given)
    if options.detection:
        (function,), given = _DETECTION.parse(options.detection)
        if "effort" in given:
            given["effort"] = read_effort(given["effort"])
        terms["detection"] = Detection(function, **given)
    needs(options, "mark_mean", "marks")
    return terms | {"marks": options.marks and _marks(options, table)}


def _marks(options: Namespace, table: pd.DataFrame) -> Marks:
    (name, family), given = _MARKS.parse(options.marks)
    baseline = given.pop("baseline", None)
    given["field"] = Matern(budget=options.budget) if "field" in given else None
    marks = Marks(name, family, options.mark_mean or "1", **given)
    if baseline is None:
        return marks
    levels = pd.Categorical(marks.labels(table)).categories.tolist()
    if baseline not in map(str, levels):
        raise InputError(f"The baseline {baseline!r} is not among {listing(levels)}.")
    return replace(marks, levels=sorted(levels, key=lambda level: str(level) != baseline))


def model_from(
    terms: dict[str, Any], table: pd.DataFrame, options: Namespace
) -> tuple[Model | Joint, Any]:
    """The model that Model's `terms` and the flags describe, and the data that it takes."""
    if not (options.types or options.tracer):
        return Model(**terms), table
    name = "responses" if terms["response"] else "events"
    data = _by_type(table, options.types) if options.types else {name: table}
    models = {name: Model(**terms)} if not options.types else _of_types(terms, list(data))
    if options.tracer:
        if "tracer" in models:
            raise InputError("A type is called 'tracer', which is the name of --tracer. Rename it.")
        models["tracer"], data["tracer"] = _tracer(terms, options)
    return Joint(models), data


def _by_type(table: pd.DataFrame, name: str) -> dict[str, pd.DataFrame]:
    """Each label is made one plain word."""
    if name not in table:
        column(table, name)  # for its error
    if (blank := table[name].isna()).any():
        raise InputError(f"{name!r} is missing in row(s) {listing(table.index[blank])}. Fill it.")
    groups = {str(label): rows for label, rows in table.groupby(name, observed=True)}
    if not 2 <= len(groups) <= _MOST_TYPES:
        raise InputError(
            f"--types takes 2 to {_MOST_TYPES} types, and {name!r} has {listing(list(groups))}."
        )
    words = [re.sub(r"\W+", "_", label) for label in groups]
    words = [word if word.isidentifier() else f"type_{word}" for word in words]
    if len(set(words)) < len(words):
        raise InputError(f"Some types differ only in punctuation: {listing(list(groups))}.")
    return dict(zip(words, groups.values(), strict=True))


def _of_types(terms: dict[str, Any], names: list[str]) -> dict[str, Model]:
    """Every type has the common fields, and a fixed one of its own."""
    common = terms["field"]
    history = terms["history"]
    if history and history.finds_recovery:
        say("Types act on each other with no delay. Set one with --recovery.")
    history = history and replace(history, sources=names)
    first = next((each for each in common if isinstance(each, Matern)), None)
    own = first and Matern(first.mesh, nu=first.nu, budget=first.budget, barrier=first.barrier)
    models = {}
    for name in names:
        fields = [*common, replace(own, name=f"{name}_field")] if own else common
        given: dict[str, Any] = terms | {"field": fields, "history": history}
        models[name] = Model(**given)
    return models


def _tracer(terms: dict[str, Any], options: Namespace) -> tuple[Model, pd.DataFrame]:
    (path, name, family), given = _TRACER.parse(options.tracer)
    window = terms["window"]
    table = read_events(Path(path), time_unit=options.time_unit, time_only=not window.spatial)
    if window.time and "t" not in table:
        say(f"{path} has no times, so it is taken as measured at the period's end.")
        table["t"] = window.time[1]
    return Model(
        window, field=traced(terms["field"]), response=Response(name, family, **given)
    ), table
