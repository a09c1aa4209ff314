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
from lgcp_spde.core.specification import Specification
from lgcp_spde.diagnostics.analysis import Analysis
from lgcp_spde.estimation.automatic.delay import on_grid
from lgcp_spde.estimation.fitting import Options, fit_table
from lgcp_spde.estimation.result import Result
from lgcp_spde.evidence.table import LEVEL
from lgcp_spde.latent.fields import fields_on
from lgcp_spde.latent.separable import Separable
from lgcp_spde.latent.terms import AR1, Matern
from lgcp_spde.mean.design import Mean
from lgcp_spde.parameters.priors import PCRange, PCTime
from lgcp_spde.posterior.forecasting.scoring import as_given, block_totals
from lgcp_spde.posterior.summary import Posterior

_BLOCKS = 8
_FEWEST = 80  # held-out events
_LASTING = 0.25  # of the period: a longer life is taken to be for ever
_IMPUTATIONS = 2
_COARSENESS = "mesh against range", "knots against correlation time"


class Contest(NamedTuple):
    """`results` and the rows of `scores` are named "history" and "rival"."""

    finding: str
    scores: pd.DataFrame
    results: dict[str, Result]


def contest(analysis: Analysis, held_out: float, budget: int | None, options: Options) -> Contest:
    posterior = analysis.posterior
    catalogue = analysis.catalogue
    if len(analysis.whole.parts) > 1:
        raise InputError("A joint fit has no rival. Fit the events alone to try one.")
    if not analysis.spec.effect:
        raise InputError("The rival takes a history's place, so fit a model with history=Hawkes().")
    test = analysis.history_test.iloc[0]
    if test["p_value"] < LEVEL and test["statistic"] < 0 and np.isnan(test["hidden_sigma"]):
        raise InputError(
            "Close pairs of events are too few here, and a hidden field can only add to them. So "
            "there is no rival to fit."
        )
    events = as_given(analysis.spec, catalogue)
    times = catalogue.times if catalogue.stated is None else catalogue.stated[:, 0]
    edges = _block_edges(times, held_out, analysis.spec.window.period[1])
    history = _earlier_model(posterior, edges[0])
    models = {"history": history, "rival": _rival_model(history, test, budget)}
    options = replace(options, method="eb", outside="history", imputations=_IMPUTATIONS)
    earlier = events[events["t"] <= edges[0]]
    results = {name: fit_table(model, earlier, options) for name, model in models.items()}
    analyses = {name: Analysis(result) for name, result in results.items()}
    totals = np.array([block_totals(k.posterior, events, edges) for k in analyses.values()])
    counts = np.histogram(times, edges)[0]
    scores = _score_table(totals, counts)
    failed = [[c.check for c in each.own_checks if not c.passed] for each in analyses.values()]
    scores["converged"] = [each.converged for each in analyses.values()]
    scores["failed_checks"] = ["; ".join(names) for names in failed]
    name = models["rival"].field.components[-1].name
    unresolved = any(f"{check}, {name}" in failed[1] for check in _COARSENESS)
    return Contest(_in_words(scores, len(counts), unresolved), scores, results)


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


def _earlier_model(posterior: Posterior, cut: float) -> Specification:
    """The fit's model up to `cut`, at its own resolution and delay.

    A mean that changes in time might be unknown after the cut. So it is held at its estimate, which
    serves both models alike.
    """
    fitted = posterior.problem.spec
    spec = on_grid(fitted, [posterior.best.held]).during(fitted.window.period[0], cut)
    components = [each.settled() for each in spec.field.components]
    variables = [variable for k in components if k.in_mean for variable in k.variables]
    if (
        not posterior.best.integrand.design.steady
        or posterior.best.integrand.offset.shape[1] > 1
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
        components = [each for each in components if not each.in_mean]
    return replace(spec, field=Field(tuple(components)), marks=None, mark_mean=None)


def _rival_model(history: Specification, test: pd.Series, budget: int | None) -> Specification:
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
        term = Matern(range=PCRange(size / 4, 0.05), name=name, budget=budget)
        if lifetime < _LASTING * window.duration:
            term = replace(term, knots="auto", theta=theta)
    (finer,) = fields_on([term], window, None)
    components = [each.settled() for each in history.field.components]
    coarser = [k for k in components if isinstance(k, Separable) and k.mesh and not k.by]
    assert isinstance(finer, Separable)
    finer.rank = len(coarser) or None
    for each in coarser:
        each.rank = each.rank or 0
    return replace(history, field=Field((*components, finer)), effect=NoEffect())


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
