"""A model and a fit as HTML, for the report and for a notebook."""

from collections.abc import Callable, Iterator

import pandas as pd

from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.diagnostics.analysis import PartAnalysis
from lgcp_spde.diagnostics.parts import Parts
from lgcp_spde.posterior.views import AnyPosterior
from lgcp_spde.reporting import statement
from lgcp_spde.reporting.html import bullets, element, table
from lgcp_spde.reporting.parameters import estimates_table, settings_table, units_in_words


def stated(part: Part, formula: str, found_delay: bool | None) -> str:
    """The equations, and what their symbols mean. `found_delay` is None before a fit."""
    lines = "".join(element("div", line) for line in statement.equations(part))
    style = "font: 1.15em/1.7 Georgia, serif; margin: .8em 0 .8em 1em"
    texts = [*statement.sentences(part, formula, found_delay), units_in_words(part.window)]
    return f'<div class="equation" style="{style}">{lines}</div>{bullets(texts)}'


def of_model(part: Part, formula: str) -> str:
    data = f"Model of {part.observation.describe()}, {statement.window_in_words(part)}"
    settings = table(settings_table(Specification((part,)), str, with_priors=True), "words")
    return f"<div>{element('b', data)}{stated(part, formula, None)}{settings}</div>"


def failures(checks: pd.DataFrame) -> Iterator[str]:
    for row in checks.query("~passed").itertuples():
        yield f"{row.check}: {row.finding} {row.remedy}"


def _size(analysis: PartAnalysis) -> str:
    return f"{len(analysis.catalogue):,} {analysis.part.observation.counted}"


def _field_names(posterior: AnyPosterior, shown: Callable[[str], str] = str) -> str:
    return ", ".join(shown(each.name) for each in posterior.latent.hidden) or "none"


def heading(parts: Parts) -> str:
    """What was fitted, and if it has several parts, which has which field."""
    method = f"by method {parts.whole.posterior.result.method!r}"
    if len(parts.models) == 1:
        lines = [f"Fit of {_size(parts.leader)} {method}"]
        for name, _, posterior, shown in parts.submodels[1:]:
            lines.append(
                f"Fields of the intensity: {_field_names(parts.posterior)}. "
                f"Fields of the {name}: {_field_names(posterior, shown)}."
            )
        return "\n".join(lines)
    sizes = ", ".join(f"{name} ({_size(own)})" for name, own in parts.models.items())
    lines = [f"Joint fit of {sizes} {method}"]
    lines += [
        f"Fields of {name}: {_field_names(own.posterior)}" for name, own in parts.models.items()
    ]
    if len(parts.subjects) == 1:
        lines.append(
            f"Predictions, residuals and pictures are of {parts.subjects[0]}. For another "
            "model's, use fit[name]."
        )
    return "\n".join(lines)


def of_fit(parts: Parts) -> str:
    checks = parts.checks
    notes = [*parts.whole.remarks, *parts.leader.part.effect.remarks]
    failed = list(failures(checks))
    outcome = (
        f"{len(failed)} of {len(checks)} checks failed:"
        if failed
        else f"All {len(checks)} checks passed."
    )
    pieces = [
        *(f"<p>{element('b', line)}</p>" for line in heading(parts).splitlines()),
        table(estimates_table(parts.summary, parts.whole.spec, meanings=False)),
        element("p", outcome) + bullets(failed),
        *(element("p", text) for text in notes),
    ]
    return f"<div>{''.join(pieces)}</div>"
