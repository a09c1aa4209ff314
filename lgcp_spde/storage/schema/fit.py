"""The entries that hold a fit's data and its posterior, and how it was chosen."""

import math
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Tree
from lgcp_spde.storage.schema.readers import (
    Damaged,
    Scope,
    array,
    by_type,
    flag,
    for_each_part,
    integer,
    label,
    list_of,
    named,
    number,
    one_of,
    optional,
    record,
    tagged,
    text,
)

_RECORDING = record(
    time_step=optional(label),
    time_anchor=optional(one_of("start", "middle", "end")),
    cell=optional(number),
    duplicates=one_of("drop", "keep"),
)
_COLUMNS = "magnitudes", "sizes", "marks", "counts", "volumes", "responses", "weights", "known"
_EVENTS = record(
    ("events",),
    places=array("events", 2, finite=True),
    times=array("events", finite=True),
    rows=by_type({list: list_of(text)}, array("events", kinds="i")),
    others=array(None, "past", finite=True),
    stated=optional(array("events", 4, finite=True)),
    cells=optional(array("events", 7, finite=True)),
    reading=optional(record(words=text, recording=_RECORDING, cell=number, narrowest=number)),
    **dict.fromkeys(_COLUMNS, optional(array("events", finite=True))),
)
_SITES = {
    "places": array("sites", "site", finite=True),
    "times": array("sites", finite=True),
    "design": array("sites", "terms"),
    "offset": array("sites"),
    "weights": optional(array("sites", finite=True)),
}
_TOTAL = {"projector": array("own field"), "design": array("terms"), "offset": number}
_VALUES = list_of(array(None, finite=True))
_DATA = record(
    ("sites",),
    events=_EVENTS,
    points=tagged("kind", {"sites": _SITES, "total": _TOTAL}),
    transform=array("terms", "terms"),
    level=array("terms"),
    variables=_VALUES,
)
_NUMERICS = record(
    at_nodes=flag, resolution=one_of(1, 2, 4, 8), iterative=flag, scouted=flag, probe_seed=integer
)
_POINT = record(
    z=array("z"),
    value=number,
    gradient=array("z"),
    mode=array("latent"),
    mean=array("latent"),
    variance=array("field"),
    covariance=array("free", "free"),
    history=array("value and z"),
)
_POSTERIOR = record(
    ("draws",),
    draws=array("draws", "z"),
    draw_weights=array("draws"),
    points=list_of(_POINT, 1),
    point_weights=array(None),
    log_evidence=number,
    error=optional(number),
    errors=optional(array("z")),
)
_INTEGRAL = record(
    ("cells", "places", "instants"),
    corners=array("cells", None, 2, finite=True),
    holders=array("cells", kinds="i"),
    spans=optional(array("cells", 2, finite=True)),
    steps=array(None, finite=True),
    volumes=optional(array("cells", None, finite=True)),
    design=array("places", "instants", "terms"),
    design_in_time=optional(array(None, "terms", finite=True)),
    offset=array("places", "instants"),
)
_GRAIN = record(edge=number, step=number, duration=number, rates=array(6), events=integer)
_SUBGRID = record(fitted=array(3, finite=True), grain=_GRAIN)


def _integral(entry: Any, scope: Scope) -> Tree:
    """Many branches rightly share one, which is then held once. So it takes none of the room."""
    integral: Tree = _INTEGRAL(entry, Scope(math.inf, scope.sizes))
    steps = integral["steps"]
    if integral["corners"].shape[1] not in (1, 3) or len(steps) < 2:
        raise Damaged(" has no cells or no steps")
    if (np.diff(steps) < 0).any():
        raise Damaged(" has steps out of order")
    in_time = integral["design_in_time"]
    if in_time is not None and len(in_time) != 2 * (len(steps) - 1):
        raise Damaged(" has terms in time for other steps")
    if in_time is not None and integral["design"].shape[1] != 1:
        raise Damaged(" has its terms in time twice")
    return integral


def _subgrid(entry: Any, scope: Scope) -> Tree:
    """Its spectrum is tabulated at each doubling between these scales."""
    subgrid: Tree = _SUBGRID(entry, scope)
    grain = subgrid["grain"]
    _, range_, theta = subgrid["fitted"]
    ratios = [range_ / grain["edge"]]
    if grain["step"]:
        ratios += [grain["duration"] / grain["step"], theta * grain["step"]]
    if not all(1e-18 < ratio < 1e18 for ratio in ratios):
        raise Damaged(" has scales that are absurd")
    return subgrid


_BRANCH = record(
    rules=for_each_part(record(integral=_integral, variables=_VALUES)),
    recovery=number,
    correction=number,
    several_peaks=flag,
    subgrid_shift=optional(array("z")),
    coordinates=record(start=named(number), bayesian=flag),
    maximum=_POINT,
    differences=record(
        z=array("z"),
        curvature=array("z", "z"),
        drift=array("free", "z"),
        slant=array("z"),
    ),
    steps=integer,
    posterior=optional(_POSTERIOR),
    subgrids=named(_subgrid),
)
_MONTE_CARLO = record(
    batches=integer,
    estimate=number,
    field_sd=number,
    log_likelihood=number,
    sd=number,
    width=integer,
)
_MARKS = record(
    mode=array("marks"),
    draws=array(None, "marks"),
    log_evidence=number,
    converged=flag,
    efficiency=number,
)
METHOD = one_of("bayes", "eb", "ml")
SOLUTION = record(
    method=METHOD,
    numerics=_NUMERICS,
    smooth=flag,
    data=for_each_part(_DATA),
    shares=array("branches"),
    log_evidence=number,
    integration_shift=optional(number),
    integration_left=optional(number),
    monte_carlo=optional(_MONTE_CARLO),
    branches=list_of(_BRANCH, 1),
)
_STEP = record(
    refined=one_of("start", "mesh", "knots"),
    nodes=integer,
    knots=integer,
    edge=number,
    graded=flag,
    move=number,
    estimates=named(number),
    field=text,
    gain=optional(number, math.nan),
    moving=optional(list_of(text), ()),
)
_ATTEMPT = record(
    choice=text,
    option=text,
    against=text,
    terms=integer,
    gain=number,
    taken=flag,
    note=text,
    barred=flag,
)
_REFINEMENT = record(
    steps=list_of(_STEP, 1),
    chosen=integer,
    budget=integer,
    sizes=named(integer),
    obstacles=named(text),
)
_CHECK = record(check=text, passed=flag, value=number, finding=text, remedy=text)


def _refinement(entry: Any, scope: Scope) -> Tree:
    refinement: Tree = _REFINEMENT(entry, scope)
    if not 0 <= refinement["chosen"] < len(refinement["steps"]):
        raise Damaged(" chose a step that it lacks")
    return refinement


RECORD = record(
    refinement=optional(_refinement),
    found_delay=flag,
    asked=optional(
        record(effect=list_of(text), fields=named(list_of(text)), budgets=named(integer))
    ),
    attempts=list_of(_ATTEMPT),
    rival_shifts=list_of(array(None, finite=True)),
    interrupted=flag,
    widened_prior=flag,
    tried=optional(record(checks=list_of(_CHECK), unmade=list_of(text))),
    time_errors=optional(record(surviving=number, guided=number)),
    marks=_MARKS,
    measures=named(number),
    seed=optional(text),
    versions=named(text),
)
