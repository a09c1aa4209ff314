"""The verdict and the estimates, under each other choice that would have been reasonable.

Each variant is the model that was chosen, at its best delay and for one draw of any uncertain
events, with one thing changed. It is fitted at its mode.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.errors import InputError
from lgcp_spde.core.marking import Marking
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogues
from lgcp_spde.diagnostics.analysis import Analysis
from lgcp_spde.diagnostics.rival import with_rival_field
from lgcp_spde.diagnostics.validation import Fold
from lgcp_spde.estimation import pipeline
from lgcp_spde.estimation.automatic.choices import Chooser, open_choices
from lgcp_spde.estimation.automatic.trials import Trial, Trials
from lgcp_spde.estimation.result import Result
from lgcp_spde.inference.runtime.work import Runtime
from lgcp_spde.inference.solve import solve

FITTED = "as fitted"
_WIDER = 3.0
_TRIM = 0.05  # of the window's size all round, or in time only of the period at each end
_MOST_UNKNOWNS = 400_000
_RIVAL_BUDGET = 5000  # unknowns, so that this variant costs about as much as the others
Posed = tuple[Specification, Catalogues]


def sensitivity_of(analysis: Analysis) -> pd.DataFrame:
    if analysis.sensitivity is None:
        rows = {FITTED: _row(analysis, analysis)}
        for name, variant in _variants(analysis):
            try:
                rows[name] = _row(_fitted(analysis, *variant()), analysis)
            except InputError as error:
                rows[name] = {"note": str(error)}
        analysis.sensitivity = pd.DataFrame(rows.values(), pd.Index(list(rows), name="variant"))
    return analysis.sensitivity


def _estimates(analysis: Analysis) -> pd.DataFrame:
    """The history's come first, with what follows from them."""
    posterior = analysis.posterior
    rows = pd.concat([posterior.derived.filter(like="history.", axis=0), posterior.summary])
    rows = rows.drop([*analysis.spec.mark_names, analysis.spec.grid_name], errors="ignore")
    rows = rows[rows["sd"] > 0]
    return rows.iloc[np.argsort(["history." not in name for name in rows.index], kind="stable")]


def _is_tested(analysis: Analysis) -> bool:
    effect = analysis.spec.leader.effect
    return bool(effect and not effect.sources)


def _row(variant: Analysis, fitted: Analysis) -> dict[str, Any]:
    row: dict[str, Any] = {"events": len(variant.views[0].catalogue)}
    if _is_tested(fitted):
        row |= variant.history_test.row.iloc[0][["verdict", "share_low", "share_high"]].to_dict()
    usual = _estimates(fitted)
    own = _estimates(variant).reindex(usual.index)
    row["largest_shift"] = ((own["q500"] - usual["q500"]).abs() / usual["sd"]).max()
    row["note"] = "" if variant.converged else "The fit did not converge."
    for name, (low, middle, high) in own[["q025", "q500", "q975"]].iterrows():
        row |= {str(name): middle, f"{name}_q025": low, f"{name}_q975": high}
    return row


def _fitted(analysis: Analysis, spec: Specification, catalogues: Catalogues) -> Analysis:
    result = analysis.posterior.result
    method = "ml" if result.method == "ml" else "eb"
    pose = partial(pipeline.pose, resolution=result.problem.numerics.resolution, evaluations=20)
    if any(open_choices(spec)):
        choices = Chooser(spec, catalogues, Trials(pose, method != "ml", Runtime())).choose()
        problem, guess = choices.problem, choices.guess
    else:
        best = result.best
        problem = pose(spec, catalogues)
        guess = Trial(best.held, best.coordinates, best.optimum).guess
    solution = solve(problem, method, np.random.default_rng(0), Runtime(), guess=guess)
    # The test pays for the same choices as the fit's own did.
    return Analysis(
        Result(**vars(solution), found_delay=result.found_delay, attempts=result.attempts)
    )


def _variants(analysis: Analysis) -> Iterator[tuple[str, Callable[[], Posed]]]:
    result = analysis.posterior.result
    parts = [
        replace(part, marks=Marking(), effect=part.effect.settled()) for part in analysis.spec.parts
    ]
    spec = Specification(tuple(parts)).on_grid([result.best.held])
    spec = spec.with_components(each.settled() for each in spec.field.components)
    catalogues = tuple(each.as_exact() for each in result.problem.catalogues)
    if result.method != "ml":
        yield "wider priors", lambda: (_with_priors(spec, _WIDER), catalogues)
        yield "narrower priors", lambda: (_with_priors(spec, 1 / _WIDER), catalogues)
    if spec.leader.field.main:
        yield "a finer field", lambda: (_finer(spec), catalogues)
    if _is_tested(analysis) and len(spec.parts) == 1:
        rival = with_rival_field(spec.leader, analysis.history_test.row.iloc[0], _RIVAL_BUDGET)
        yield "the rival field too", lambda: (Specification((rival,)), catalogues)
    for name, fold, out in _folds(spec, catalogues):
        yield name, partial(_without, spec, catalogues, fold, out)


def _with_priors(spec: Specification, factor: float) -> Specification:
    for name, parameter in spec.parameters.items():
        if parameter.prior:
            spec = spec.holding(name, parameter.prior.widened(factor))
    return spec


def _finer(spec: Specification) -> Specification:
    """Each hidden field has half its edges, or in time only twice its knots."""
    fields = spec.field.hidden
    pairs = [each.halved("mesh" if each.mesh else "knots", np.zeros(each.size)) for each in fields]
    finer = spec.with_components(pair[0] for pair in pairs if pair)
    if finer.field.size == spec.field.size:
        raise InputError("This field has nothing finer.")
    if finer.field.size > _MOST_UNKNOWNS:
        raise InputError(f"It would have {finer.field.size:,} unknowns, which is too many to try.")
    return finer


def _folds(spec: Specification, catalogues: Catalogues) -> Iterator[tuple[str, Fold, Any]]:
    """What each leaves out of the leader's window, and of its data."""
    window = spec.leader.window
    places, times = catalogues[0].places[:, :2], catalogues[0].times
    start, end = window.period
    if window.spatial:
        rim = window.outline.difference(window.outline.buffer(-_TRIM * window.size))
        yield "a trimmed window", Fold(rim), shapely.intersects_xy(rim, *places.T)
    else:
        first, last = start + _TRIM * window.duration, end - _TRIM * window.duration
        ends = Fold(periods=((start, first), (last, end)))
        yield "a trimmed window", ends, (times < first) | (times > last)
    if window.time and np.ptp(times):
        middle = _between_halves(times)
        yield "the earlier half", Fold(periods=((middle, end),)), times > middle
        yield "the later half", Fold(periods=((start, middle),)), times < middle
    elif window.spatial and np.ptp(places[:, 0]):
        middle = _between_halves(places[:, 0])
        left, bottom, right, top = window.outline.bounds
        yield "the left half", Fold(shapely.box(middle, bottom, right, top)), places[:, 0] > middle
        yield "the right half", Fold(shapely.box(left, bottom, middle, top)), places[:, 0] < middle


def _between_halves(values: Any) -> float:
    """Midway between two distinct values, about the median."""
    distinct = np.unique(values)
    above = np.searchsorted(distinct, np.median(values)).clip(1, len(distinct) - 1)
    return float(distinct[above - 1 : above + 1].mean())


def _without(spec: Specification, catalogues: Catalogues, fold: Fold, out: Any) -> Posed:
    leader = spec.leader
    if out.all():
        raise InputError("It would leave no data.")
    kept = fold.windows(leader.window)[0]
    rest, catalogue = leader.observation.without(leader, catalogues[0], out, kept)
    return spec.with_part(0, rest), (catalogue, *catalogues[1:])
