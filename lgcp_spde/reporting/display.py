"""A model and a fit as HTML, for the report and for a notebook."""

from collections.abc import Iterator

import pandas as pd

from lgcp_spde.core.specification import Part, Specification
from lgcp_spde.reporting import statement
from lgcp_spde.reporting.html import bullets, element, table
from lgcp_spde.reporting.parameters import estimates_table, settings_table, units_in_words


def stated(part: Part, formula: str, found_delay: bool | None) -> str:
    """The equations, and what their symbols mean. `found_delay` is None before a fit."""
    lines = "".join(element("div", line) for line in statement.equations(part))
    style = "font: 1.15em/1.7 Georgia, serif; margin: .8em 0 .8em 1em"
    texts = [*statement.sentences(part, formula, found_delay), units_in_words(part.spec.window)]
    return f'<div class="equation" style="{style}">{lines}</div>{bullets(texts)}'


def of_model(spec: Specification, formula: str) -> str:
    data = f"Model of {spec.observation.describe()}, {statement.window_in_words(spec)}"
    settings = table(settings_table(spec, {}, with_priors=True), "words")
    return f"<div>{element('b', data)}{stated(spec.parts[0], formula, None)}{settings}</div>"


def failures(checks: pd.DataFrame) -> Iterator[str]:
    for row in checks.query("~passed").itertuples():
        yield f"{row.check}: {row.finding} {row.remedy}"


def of_fit(
    heading: str, summary: pd.DataFrame, spec: Specification, checks: pd.DataFrame, notes: list[str]
) -> str:
    failed = list(failures(checks))
    outcome = (
        f"{len(failed)} of {len(checks)} checks failed:"
        if failed
        else f"All {len(checks)} checks passed."
    )
    parts = [
        *(f"<p>{element('b', line)}</p>" for line in heading.splitlines()),
        table(estimates_table(summary, spec, meanings=False)),
        element("p", outcome) + bullets(failed),
        *(element("p", text) for text in notes),
    ]
    return f"<div>{''.join(parts)}</div>"
