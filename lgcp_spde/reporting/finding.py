"""What a fit says, for someone who reads nothing else."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde.diagnostics.analysis import PartAnalysis
from lgcp_spde.geometry.units import length_name
from lgcp_spde.history import BRANCHING, HOLE, RIM, SPEED
from lgcp_spde.mean.variables import label_text
from lgcp_spde.posterior import effects
from lgcp_spde.posterior.empty import empty_parts_of
from lgcp_spde.reporting.parameters import rounded, unit_of
from lgcp_spde.triggering.history_test import in_words

_MOST_LEVELS = 4
_UNRESOLVED = "resolution", "mesh against range", "repeated places"
_SUBJECTS = {"log": "mean response", "logit": "odds of a success", "identity": "mean response"}


def finding(analysis: PartAnalysis) -> str:
    part = analysis.part
    if not analysis.whole.converged:
        return "The fit did not converge, so it supports no finding. Do not use the figures below."
    if part.effect:
        try:
            return " ".join(_of_history(analysis))
        except InputError as error:
            return f"The test for triggering and inhibition could not be made. {error}"
    texts = [*_of_terms(analysis), *_of_fields(analysis)]
    if part.observation.quantity == "response":
        texts.append(f"The response was measured in {len(analysis.catalogue):,} rows.")
    elif part.window.time or not texts:
        texts.append("The model has no history, so it says nothing of triggering or inhibition.")
    return " ".join(texts)


def _estimate(row: pd.Series, unit: str = "") -> str:
    middle, low, high = rounded(row)
    return f"{middle} {unit}".rstrip() + f" (95%: {low} to {high})"


def _of_history(analysis: PartAnalysis) -> Iterator[str]:
    part = analysis.part
    test = analysis.history_test
    yield in_words(test, bool(part.field.hidden), part.window)
    failed = analysis.whole.checks.query("~passed")
    yield from failed[failed["check"].str.startswith("time errors against decay")]["finding"]
    derived = analysis.posterior.derived
    if BRANCHING in derived.index and test["verdict"].iloc[0] == "triggering":
        yield f"Each event triggers {_estimate(derived.loc[BRANCHING], 'others')}."
    length = length_name(part.window)
    features = {
        HOLE: ("The hole's radius is", length),
        RIM: ("The excess peaks at a distance of", length),
        SPEED: ("It moves outwards at", unit_of(SPEED, analysis.whole.spec)),
    }
    claimed = test["verdict"].iloc[0] not in ("none", "ambiguous")
    for name, (words, unit) in features.items():
        if claimed and name in derived.index and _is_clear(derived.loc[name]):
            yield f"{words} {_estimate(derived.loc[name], unit)}."


def _of_fields(analysis: PartAnalysis) -> Iterator[str]:
    part = analysis.part
    summary = analysis.posterior.summary
    scale = "the predictor" if part.observation.quantity == "response" else "log-intensity"
    for field in (each for each in part.field.hidden if not each.variables):
        if not field.usual_names:
            names = [each.name for each in field.parameters if each.name in summary.index]
            yield from (f"The parameter {k} is {_estimate(summary.loc[k])}." for k in names)
            continue
        whose = (
            "The hidden field's" if field.name == "field" else f"For the field {field.name}, the"
        )
        if (name := f"{field.name}.sigma") in summary.index:
            yield f"{whose} sd, in {scale}, is {_estimate(summary.loc[name])}."
        if (name := f"{field.name}.range") in summary.index:
            yield f"{whose} range is {_estimate(summary.loc[name], length_name(part.window))}."
    failed = analysis.whole.checks.query("~passed")["check"]
    if part.field.hidden and failed.str.startswith(_UNRESOLVED).any():
        yield "But the field is not resolved, so read the failed checks first."


def _of_terms(analysis: PartAnalysis) -> Iterator[str]:
    """Every term of the formula is named, so that none seems to have no effect by omission."""
    part = analysis.part
    summary = analysis.posterior.summary
    subject = (
        _SUBJECTS[part.observation.link] if part.observation.quantity == "response" else "rate"
    )
    empty = empty_parts_of(analysis.posterior)
    unclear = []
    for name in effects.effect_names(part):
        if name in summary.index:
            row = summary.loc[name]
            if _is_clear(row):
                verb = "rises" if row["q500"] > 0 else "falls"
                yield f"The {subject} {verb} with {name}, whose coefficient is {_estimate(row)}."
            else:
                unclear.append(name)
            continue
        with suppress(InputError):  # a loaded fit may lack the covariates
            table = effects.effect(analysis.posterior, lambda: analysis.draws, name, None)
            if empty and table.iloc[:, 0].dtype.kind != "f":
                yield f"A category has no event, so see that check before reading {name}."
            elif _is_clear(table).any():
                yield _of_table(name, table, subject, part.observation.link != "identity")
            else:
                unclear.append(name)
    if unclear:
        yield f"There is no clear effect of {', or of '.join(unclear)}."


def _is_clear(rows: pd.Series | pd.DataFrame) -> pd.Series:
    return (rows["q025"] > 0) | (rows["q975"] < 0)


def _of_table(name: str, table: pd.DataFrame, subject: str, as_ratio: bool) -> str:
    """The clearest levels of one category against its baseline, or else only that it varies."""
    baseline = table[table["sd"] == 0]
    if len(baseline) != 1 or list(table).index("mean") != 1:
        return f"The {subject} varies with {name}, as its figure shows."
    clear = table[_is_clear(table)].set_index(table.columns[0])
    clear = clear.iloc[np.argsort(-np.abs(clear["mean"] / clear["sd"]).to_numpy())]
    levels = [
        f"{_estimate(np.exp(row) if as_ratio else row)} for {label_text(level)}"
        for level, row in clear[effects.COLUMNS].head(_MOST_LEVELS).iterrows()
    ]
    if more := len(clear) - len(levels):
        levels.append(f"and differs for {more} more")
    change = "is multiplied by" if as_ratio else "changes by"
    against = f"Against {table.columns[0]} = {label_text(baseline.iloc[0, 0])}"
    return f"{against}, the {subject} {change} {', '.join(levels)}."
