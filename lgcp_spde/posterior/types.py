"""What a joint fit says of its types of event together."""

from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import ExplosionError, InputError, NoSuchTerm
from lgcp_spde._util.times.dates import in_unit
from lgcp_spde._util.validation import number, whole_number
from lgcp_spde.core.draws import Draws
from lgcp_spde.core.fields.field import Field, FieldPrecision
from lgcp_spde.core.findings import Check
from lgcp_spde.history import stability
from lgcp_spde.observations.together import simulate_typed, typed_parts
from lgcp_spde.posterior.draws import draw
from lgcp_spde.posterior.forecasting import forecast
from lgcp_spde.posterior.prediction import ENDINGS, observed_part, prepared, summarise
from lgcp_spde.posterior.summary import Posterior
from lgcp_spde.posterior.views import PartPosterior
from lgcp_spde.predictive.terms import point_table, terms_at


def interactions(posterior: Posterior) -> pd.DataFrame:
    """The summary's rows of the strengths, by the type acted on and the type that acts."""
    rows = {
        (part.name, source): posterior.summary.loc[part.prefix + name]
        for part in posterior.problem.spec.parts
        for source, name in zip(part.effect.sources, part.effect.strengths, strict=True)
    }
    if not rows:
        raise NoSuchTerm("No type acts on another. Give the models Hawkes(sources=[...]).")
    return pd.DataFrame(rows).T.rename_axis(index=["target", "source"])


def stability_checks(posterior: Posterior) -> list[Check]:
    """Under the additive link, the largest eigenvalue of the matrix of branching ratios."""
    spec = posterior.problem.spec
    typed = typed_parts(spec)
    if not any(part.effect.additive for part in typed):
        return []
    names = [part.name for part in typed]
    matrix = interactions(posterior)["q500"].unstack().reindex(index=names, columns=names)
    return [stability(float(np.abs(np.linalg.eigvals(matrix.fillna(0))).max()))]


def relative_risk(
    pair: list[tuple[PartPosterior, Draws]], threshold: float, points: Any, grid: int, time: Any
) -> pd.DataFrame:
    """The first's intensity over the second's, draw by draw."""
    threshold = number("threshold", threshold, low=0)
    first, second = (posterior.part for posterior, _ in pair)
    if {first.observation.quantity, second.observation.quantity} != {"intensity"}:
        raise InputError("A relative risk is between two models of events or of counts.")
    spec, draws, places, times, rows = prepared(first, pair[0][1], points, grid, time)
    table = point_table(spec.window, places, times, rows)
    other = prepared(
        second, pair[1][1], *((table, 1, None) if points is None else (points, 1, time))
    )
    chunks = []
    for above, below in zip(
        terms_at(spec, draws, places, times), terms_at(*other[:4]), strict=True
    ):
        ratios = above[0]["intensity"] / below[0]["intensity"]
        chances = (ratios > threshold).mean(axis=1)
        chunks.append(np.column_stack([summarise(ratios), np.median(ratios, axis=1), chances]))
    table[[*(f"risk{end}" for end in ENDINGS), "risk_q500", "probability"]] = np.vstack(chunks)
    return table


def forecast_types(
    posterior: Posterior,
    until: Any,
    periods: int,
    region: Any,
    runs: int,
    rng: np.random.Generator,
    max_events: int | None,
) -> pd.DataFrame:
    """That of every type that acts or is acted on, each run from one joint draw."""
    spec = posterior.problem.spec
    periods = whole_number("periods", periods, 1, 10_000)
    data = dict(zip(spec.parts, posterior.problem.catalogues, strict=True))
    fitted = {part.name: (part, data[part]) for part in typed_parts(spec)}
    window = next(iter(fitted.values()))[0].window
    end = window.period[1]
    until = number("until, a time after the end,", in_unit(until, window.time_unit, "until"), end)
    later = {name: part.during(end, until) for name, (part, _) in fitted.items()}
    past = {}
    for name, (part, catalogue) in fitted.items():
        part.warn_if_extrapolated(later[name])
        rows = np.column_stack(part.effect.without_sources(name, catalogue).past[:2])
        past[name] = rows[rows[:, 2] <= end]
    usual = sum(map(len, past.values())) * (until - end) / window.duration
    budget = forecast.budget_for(usual, max_events)
    components = {k.name: k for own in later.values() for k in own.field.components}
    earlier = {each.name: (each, rows) for each, rows in spec.field}
    field = Field(tuple(components.values()))
    precision = FieldPrecision(field)
    draws = draw(posterior, whole_number("runs", runs, 1), rng)
    results: list[dict[str, Floats] | None] = []
    for run in range(len(draws)):
        values, vector = draws.one(run)
        known = [k.carried_from(earlier[k.name][0], vector[earlier[k.name][1]]) for k, _ in field]
        drawn = precision.draw(values, rng, known)
        pieces = {each.name: drawn[rows] for each, rows in field}
        fields = {}
        for name, (part, _) in fitted.items():
            own = part.field
            scaled = zip(own.components, part.loadings.factors(own, values), strict=True)
            fields[name] = np.concatenate([[], *(pieces[k.name] * factor for k, factor in scaled)])
        local = {name: part.local(values) for name, (part, _) in fitted.items()}
        try:
            results.append(simulate_typed(later, local, fields, budget, rng, past))
        except ExplosionError:
            results.append(None)
    forecast.with_warning(results)
    tables = {
        name: forecast.counted(
            [None if each is None else each[name] for each in results],
            observed_part(part.window, region),
            until,
            periods,
        )
        for name, (part, _) in fitted.items()
    }
    return pd.concat(tables, names=["model"]).reset_index("model").reset_index(drop=True)
