"""The rival explanation of close pairs: a second, finer field in the history's place.

Both models are fitted to the earlier events, and scored on the later ones, block by block. The
blocks' differences are nearly independent, and give the standard error.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.effect import NoEffect
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.marking import Marking
from lgcp_spde.core.parts.part import Part
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.diagnostics.analysis import Analysis, PartAnalysis
from lgcp_spde.estimation.fitting import Options, fit_table
from lgcp_spde.estimation.result import Result
from lgcp_spde.evidence.table import LEVEL
from lgcp_spde.latent.fields import with_finer
from lgcp_spde.latent.terms import AR1, Matern
from lgcp_spde.mean.design import Mean
from lgcp_spde.observations.later import LaterEvents, for_reading
from lgcp_spde.parameters.priors import PCRange, PCTime
from lgcp_spde.posterior.views import PartPosterior
from lgcp_spde.simulation.embedding import as_events

_BLOCKS = 8
_FEWEST = 80  # held-out events
_LASTING = 0.25  # of the period: a longer life is taken to be for ever
_IMPUTATIONS = 2


class Contest(NamedTuple):
    """`results` and the rows of `scores` are named "history" and "rival"."""

    finding: str
    scores: pd.DataFrame
    results: dict[str, Result]


def contest(
    analysis: PartAnalysis, held_out: float, budget: int | None, options: Options
) -> Contest:
    posterior = analysis.posterior
    catalogue = analysis.catalogue
    if analysis.part.name:
        raise InputError("A joint fit has no rival. Fit the events alone to try one.")
    if not analysis.part.effect:
        raise InputError("The rival takes a history's place, so fit a model with history=Hawkes().")
    test = analysis.history_test.iloc[0]
    if test["p_value"] < LEVEL and test["statistic"] < 0 and np.isnan(test["hidden_sigma"]):
        raise InputError(
            "Close pairs of events are too few here, and a hidden field can only add to them. So "
            "there is no rival to fit."
        )
    events = _as_given(analysis.part, catalogue)
    times = catalogue.times if catalogue.stated is None else catalogue.stated[:, 0]
    edges = _block_edges(times, held_out, analysis.part.window.period[1])
    history = _earlier_model(posterior, edges[0])
    rival = replace(with_rival_field(history, test, budget), effect=NoEffect())
    models = {"history": history, "rival": rival}
    options = replace(options, method="eb", outside="history", imputations=_IMPUTATIONS)
    earlier = events[events["t"] <= edges[0]]
    results = {name: fit_table(model, earlier, options) for name, model in models.items()}
    if any(each.interrupted for each in results.values()):
        raise KeyboardInterrupt
    analyses = {name: Analysis(result) for name, result in results.items()}
    scorers = [each.parts[0].scorer for each in analyses.values()]
    totals = np.array([LaterEvents(scorer).block_totals(events, edges) for scorer in scorers])
    counts = np.histogram(times, edges)[0]
    scores = _score_table(totals, counts)
    failed = [[c.check for c in each.own_checks if not c.passed] for each in analyses.values()]
    scores["converged"] = [each.converged for each in analyses.values()]
    scores["failed_checks"] = ["; ".join(names) for names in failed]
    unresolved = "resolution" in failed[1]
    return Contest(_in_words(scores, len(counts), unresolved), scores, results)


def _as_given(part: Part, catalogue: Catalogue) -> pd.DataFrame:
    """A table of the events, and of those that only act as history, with their stated times."""
    own = np.column_stack([catalogue.places, catalogue.times])
    if catalogue.sizes is not None:
        own = np.column_stack([own, catalogue.sizes])
    table = as_events(replace(part, marks=Marking()), np.vstack([own, catalogue.others]))
    if catalogue.stated is not None:
        exact = np.outer(catalogue.others[:, 2], [1, 1, 1, 0])
        table[["t", "t_low", "t_high", "t_error"]] = np.vstack([catalogue.stated, exact])
    return for_reading(table, part.window)


def _block_edges(times: Floats, held_out: float, end: float) -> Floats:
    """Blocks of about equally many events. Each begins midway between two distinct times."""
    distinct = np.unique(times)
    marks = np.quantile(times, np.linspace(1 - held_out, 1, _BLOCKS + 1)[:-1])
    before = np.unique(np.searchsorted(distinct, marks, "right") - 1)
    before = before[before < len(distinct) - 1]
    edges = np.append((distinct[before] + distinct[before + 1]) / 2, end)
    count = int((times > edges[0]).sum())
    if count < _FEWEST or len(edges) < 4:
        raise InputError(
            f"Only {count} events, at {(distinct > edges[0]).sum()} times, would be held out. It "
            f"takes {_FEWEST} events, at 3 times or more. Raise held_out."
        )
    return edges


def _earlier_model(posterior: PartPosterior, cut: float) -> Part:
    """The fit's model up to `cut`, at its own resolution and delay.

    A mean that changes in time might be unknown after the cut. So it is held at its estimate, which
    serves both models alike.
    """
    fitted = posterior.part
    spec = replace(fitted, effect=fitted.effect.on_grid([posterior.result.best.held]))
    spec = spec.during(fitted.window.period[0], cut)
    components = spec.field.components
    variables = Field(spec.field.of_formula).variables
    if (
        not posterior.integrand.design.steady
        or posterior.integrand.offset.shape[1] > 1
        or not all(k.steady for k in variables)
    ):
        in_mean = np.zeros(fitted.field.size)
        for each, rows in fitted.field:
            in_mean[rows] = posterior.field[0][rows] * each.in_mean

        def held(x: Floats, y: Floats, t: Floats) -> Floats:
            return fitted.log_background(
                posterior.coefficients, in_mean, np.column_stack([x, y]), t
            )

        spec = replace(spec, mean=Mean(spec.window, "1", None, held))
        spec.mean.cuts = {cut for mean in fitted.means for cut in mean.cuts}
        components = spec.field.hidden
    return replace(
        spec,
        field=Field(tuple(each.settled() for each in components)),
        effect=spec.effect.settled(),
        marks=Marking(),
    )


def with_rival_field(history: Part, test: pd.Series, budget: int | None) -> Part:
    """The finer field's priors allow the size and lifetime that the pairs suggest."""
    window = history.window
    size, lifetime = test["hidden_size"], test["hidden_lifetime"]
    if np.isnan(test["hidden_sigma"]):
        size, lifetime = 2 * test["width"], test["half_life"] / np.log(2)
    taken = {each.name for each in history.field.components}
    name = next(name for name in ("clumps" + "_" * k for k in range(99)) if name not in taken)
    theta = PCTime(min(lifetime, window.duration / 5) / 4, 0.05)
    term: Matern | AR1 = AR1("auto", theta=theta, name=name, budget=budget)
    if window.spatial:
        term = Matern(range=PCRange(size / 4, 0.05), name=name, budget=budget, refine_only=True)
        if lifetime < _LASTING * window.duration:
            term = replace(term, knots="auto", theta=theta)
    return replace(history, field=with_finer(history.field.components, term, window))


def _score_table(totals: Floats, counts: Floats) -> pd.DataFrame:
    """From each model's log score in each block, and the blocks' events."""
    count = counts.sum()
    scores = totals.sum(axis=1) / count
    gaps = totals[0] - totals[1]
    residuals = gaps - gaps.sum() * counts / count
    error = np.sqrt(len(gaps) / (len(gaps) - 1) * residuals @ residuals) / count
    columns = {"events": count, "score": scores, "score_difference": scores - scores.max()}
    table = pd.DataFrame(columns, pd.Index(["history", "rival"], name="model"))
    return table.assign(standard_error=error)


def _in_words(scores: pd.DataFrame, blocks: int, unresolved: bool) -> str:
    from scipy.stats import t

    if not scores["converged"].all():
        return "One of the two fits did not converge, so the comparison shows nothing."
    gap = scores.loc["history", "score"] - scores.loc["rival", "score"]
    error = scores["standard_error"].iloc[0]
    figures = (
        f"the {scores['events'].iloc[0]:,} held-out events better, by {abs(gap):.2g} ± {error:.2g} "
        "in log score per event."
    )
    if abs(gap) < t.ppf(0.975, blocks - 1) * error:
        text = f"Neither clearly wins. The {'history' if gap > 0 else 'rival'} predicts {figures}"
    elif gap < 0:
        return f"A finer hidden field predicts {figures} These data give no ground for triggering."
    else:
        text = f"The history predicts {figures}"
    if unresolved:
        return (
            f"{text} But the rival's field varies too fast for its mesh or knots, which holds it "
            "back. So this is no evidence of triggering. A larger budget may help."
        )
    return f"{text} That is one rival of many, so the verdict stands."
