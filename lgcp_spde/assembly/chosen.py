"""From a fitted part back to the terms that a user would write, with nothing left to choose."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from lgcp_spde._util.errors import InputError
from lgcp_spde.assembly.description import Description
from lgcp_spde.core.parts.part import Part
from lgcp_spde.data.marks import Marks
from lgcp_spde.mean.design import Mean

#: Sums and products of names, in which nothing can be called.
_PLAIN = re.compile(r"[\w +:*-]*")


def _refuse_untrusted(texts: Iterable[tuple[str, Mean]]) -> None:
    """A model runs its formulas as code. One from a file is first repeated by whoever loads it."""
    for text, mean in texts:
        if not (mean._trusted or _PLAIN.fullmatch(text)):
            raise InputError(
                f"A model would run the saved formula {text[:500]!r}. If you trust it, repeat it: "
                "load(path, mean=...), or mark_formula=."
            )


def description_of(
    part: Part, found_delay: bool = False, shared: dict[str, Any] | None = None
) -> Description:
    """`shared` holds the term of each field of a joint model, by its name, and gains this
    part's."""
    marks = part.marks.term
    texts = [(part.mean.written, part.mean)]
    texts += [(k.expression, k) for each in part.field.hidden for k in each.variables]
    texts += [(marks.formula, part.marks.means[0])] if marks else []
    _refuse_untrusted(texts)
    formula = part.mean.written
    for each in part.field.of_formula:
        formula = each.stated_in(formula)
    shared = {} if shared is None else shared
    means = *part.means, *part.observation.variables
    return Description(
        window=part.window,
        formula=formula,
        covariates={name: own for mean in means for name, own in mean.covariates.items()},
        offset=part.mean.given_offset,
        field=tuple(shared.setdefault(each.name, each.as_term()) for each in part.field.hidden),
        history=part.effect.as_term(found_delay),
        marks=marks,
        observation=part.observation,
    )


def marks_of(term: Marks, description: Description) -> Marks:
    """For marks that have a model of their own, which has that `description`."""
    return replace(term, formula=description.formula, field=list(description.field) or None)
