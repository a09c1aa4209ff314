"""The record of what a fit chose, as a table and in words."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde.estimation.automatic.refinement import Refinement, joined

#: The log evidence that a further term must gain: prior odds of 20 to 1 against it.
PRICE = 3.0


class Attempt(NamedTuple):
    """For some `choice`, an `option` that was tried `against` the one that stood.

    terms: 1 if the option has a term more, and -1 if it has one less.
    gain: in log evidence, or else NaN.
    barred: whether the option could not be fitted, unless it was only too dear to try again.
    """

    choice: str
    option: str
    against: str
    terms: int
    gain: float = np.nan
    taken: bool = False
    note: str = ""
    barred: bool = False


class _Row(NamedTuple):
    choice: str
    tried: str
    chosen: str
    gain: float
    note: str


def _row_of(attempts: Sequence[Attempt]) -> _Row:
    """The gain is that over the best other option, as each was last measured."""
    last = attempts[-1]
    chosen = last.option if last.taken else last.against
    leads: dict[str, float] = {}
    for each in attempts:
        if np.isnan(each.gain):
            leads = {} if each.taken else leads  # a step that had to be taken has no lead
        elif chosen == each.option:
            leads[each.against] = each.gain
        elif chosen == each.against:
            leads[each.option] = 0.0 - each.gain
    tried = dict.fromkeys(option for each in attempts for option in (each.against, each.option))
    return _Row(
        last.choice, "; ".join(tried), chosen, min(leads.values(), default=np.nan), last.note
    )


def _of_terms(attempts: Sequence[Attempt]) -> dict[str, list[Attempt]]:
    choices = dict.fromkeys(each.choice for each in attempts)
    return {choice: [each for each in attempts if each.choice == choice] for choice in choices}


def _of_resolution(refinement: Refinement) -> Iterator[_Row]:
    """The gain is that over the coarsest."""
    for axis, size in refinement.sizes.items():
        unit = "knots" if axis.startswith("knots") else "nodes"
        steps = refinement.steps_of(axis)
        field = axis.partition(" of ")[2]
        first = [k for k in refinement.steps if k.refined == "start" and k.field == field][-1]
        sizes = sorted({size, *(getattr(step, unit) for step in (first, *steps))})
        gain = sum(step.gain for step in steps if getattr(step, unit) <= size)
        tried = "; ".join(f"{each:,} {unit}" for each in sizes)
        yield _Row(axis, tried, f"{size:,} {unit}", gain, refinement.obstacles.get(axis, ""))


def choices_table(attempts: Sequence[Attempt], refinement: Refinement | None) -> pd.DataFrame:
    rows = [_row_of(each) for each in _of_terms(attempts).values()]
    rows += _of_resolution(refinement) if refinement else ()
    return pd.DataFrame(rows, columns=_Row._fields).astype(
        dict.fromkeys(_Row._fields, str) | {"gain": float}
    )


def choices_in_words(attempts: Sequence[Attempt], refinement: Refinement | None) -> list[str]:
    """A sentence each: what was chosen, what was not, and the resolution."""
    chosen = []
    refused: list[str] = []
    barred: list[str] = []
    for own in _of_terms(attempts).values():
        row = _row_of(own)
        if row.chosen == own[0].against and own[0].terms > 0:
            (barred if own[-1].barred else refused).append(own[0].option)
        else:
            chosen.append(row.chosen + f" ({row.gain:+,.1f})" * bool(np.isfinite(row.gain)))
    sentences = []
    if chosen:
        figures = ", each with its lead in log evidence" * any(k.endswith(")") for k in chosen)
        sentences.append(f"The fit chose these from the data{figures}: {joined(chosen)}.")
    clauses = [f"the data did not call for {joined(refused, 'or')}"] * bool(refused)
    clauses += [f"it could not fit {joined(barred, 'or')} (choices() says why)"] * bool(barred)
    if sentence := ", and ".join(clauses):
        sentences.append(f"{sentence[0].upper()}{sentence[1:]}.")
    if refinement:
        ending = ", where some answers were still moving" * bool(refinement.obstacles)
        sentences.append(f"The resolution that was chosen is {refinement.where}{ending}.")
    return sentences
