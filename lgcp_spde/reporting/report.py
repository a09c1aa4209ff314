"""One self-contained HTML page about a fit. It has no scripts, and all its text is escaped."""

import base64
import re
from collections.abc import Callable, Iterator
from html import escape
from typing import Any

import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.rounding import to_place
from lgcp_spde._util.versions import versions
from lgcp_spde.diagnostics.analysis import Analysis, PartAnalysis
from lgcp_spde.diagnostics.parts import Parts, Submodel
from lgcp_spde.estimation.automatic.record import choices_table
from lgcp_spde.parameters.priors import COEFFICIENT_SD
from lgcp_spde.plotting.plots import panels_for
from lgcp_spde.reporting import display, figures, methods, statement
from lgcp_spde.reporting.finding import finding
from lgcp_spde.reporting.html import bullets, element, table
from lgcp_spde.reporting.parameters import estimates_table, settings_table

#: It is given each panel's name and figure.
Keeper = Callable[[str, Any], None]
_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body {font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem;
 margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word}
h2 {margin-top: 2rem; border-bottom: 1px solid #ccc} h2, h3, figcaption {break-after: avoid}
.scroll {overflow-x: auto; margin: 1rem 0} .numbers td {white-space: nowrap}
table {border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums}
th, td {padding: .25rem .7rem; border-bottom: 1px solid #ddd; text-align: left; vertical-align: top}
figure {margin: 1.5rem 0} figcaption {margin-bottom: .4rem} tr, img {break-inside: avoid}
figure img {width: 49%; vertical-align: top} .small img {width: 32.5%}
#finding {font-size: 1.2rem; border-left: 5px solid #1f77b4; background: #eef5fb; padding: 1rem}
#failed {color: #8c1d18} li {margin-bottom: .3rem}
@media screen and (max-width: 36rem) {
 figure img {width: 100%} .small img {width: 49%} .words table {min-width: 34rem}}
@media print {
 body {font-size: 10.5pt; margin: 0} table {font-size: 8.5pt} th, td {padding: .15rem .4rem}
 .scroll {overflow: visible} .numbers td {white-space: normal} figure {break-inside: avoid}}
</style>
"""


def _figures(models: dict[str, PartAnalysis], keep: Keeper | None) -> Iterator[str]:
    plates = [(k, each, plate) for k, each in models.items() for plate in figures.plates_of(each)]
    for number, (name, analysis, plate) in enumerate(plates, 1):
        title = f"{name}: {plate.title.lower()}" if name else plate.title
        images: list[str] = []
        for kind in plate.kinds:
            try:
                panels, size = panels_for(analysis, kind, None, list(plate.names))
                for panel in panels:
                    figure = figures.drawn(panel, size)
                    source = base64.b64encode(figures.as_png(figure)).decode()
                    words = figure.axes[0].get_title() or figure.axes[0].get_xlabel()
                    images.append(
                        f'<img alt="{escape(words)}" src="data:image/png;base64,{source}">'
                    )
                    if keep:
                        slug = re.sub(r"[^a-z0-9]+", "-", words.lower()).strip("-")[:40]
                        keep(f"figure-{number}-{len(images)}-{slug}", figure)
            except InputError as error:
                images.append(element("p", f"The picture of the {kind} is missing. {error}"))
        caption = f"{element('b', f'Figure {number}. {title}.')} {escape(plate.caption)}"
        small = ' class="small"' * (plate.kinds == ("posterior",))
        yield f"<figure{small}><figcaption>{caption}</figcaption>{' '.join(images)}</figure>"


def _model(submodel: Submodel) -> Iterator[str]:
    name, analysis, _, shown = submodel
    result = analysis.posterior.result
    spec = analysis.spec
    for part, catalogue, *_ in result.problem.parts:
        if heading := name or part.name:
            yield element("h3", heading)
        data = f"{len(catalogue):,} {part.observation.describe()}"
        yield element("p", f"The data are {data}, {statement.window_in_words(part)}.")
        yield display.stated(part, part.mean.written, result.found_delay and part is spec.leader)
    yield table(settings_table(spec, shown, result.method != "ml"), "words")
    if result.method != "ml" and spec.coefficient_names:
        where = (
            "the events, and centred on a Poisson regression"
            if result.widened_prior
            else "the window"
        )
        yield element(
            "p",
            f"The mean's coefficients have normal priors with sd {COEFFICIENT_SD:g}, on terms "
            f"that are scaled to be orthonormal over {where}.",
        )


def _estimates(parts: Parts) -> Iterator[str]:
    spec = parts.whole.spec
    evidence = to_place(parts.log_evidence, -1)
    method = parts.whole.posterior.result.method
    yield element("p", f"The method is {method!r}, and the log marginal likelihood is {evidence}.")
    yield table(estimates_table(parts.summary, spec, meanings=False))
    if len(derived := parts.derived):
        yield element("p", "These follow from the parameters.")
        yield table(estimates_table(derived, spec, meanings=True))


def _choices(name: str, analysis: Analysis) -> Iterator[str]:
    whose = f"For the {name}: " * bool(name)
    result = analysis.posterior.result
    if result.attempts:
        yield element("p", f"{whose}Each gain is in log evidence, over the best other option.")
        yield table(choices_table(result.attempts, None), "words")
    if refinement := result.refinement:
        yield element(
            "p",
            f"{whose}Each step made the field finer. Its move is the most that an estimate then "
            f"changed, in sds. {refinement.check().finding}",
        )
        yield table(refinement.table().loc[:, :"chosen"].reset_index())
    elif analysis.spec.field.hidden:
        yield element("p", f"{whose}The resolution was given, and not chosen from the data.")


def _origin(analysis: Analysis) -> str:
    result = analysis.posterior.result
    made = ", ".join(f"{name} {number}" for name, number in result.versions.items())
    texts = [f"The fit was made with {made}." if made else "The saved fit lacks its versions."]
    texts += ["Its seed is not known." if result.seed is None else f"Its seed was {result.seed}."]
    if (release := versions()["lgcp-spde"]) != result.versions.get("lgcp-spde"):
        texts.append(f"This report was written by lgcp-spde {release}.")
    return element("p", " ".join(texts))


def page(parts: Parts, title: str, notes: list[str], keep: Keeper | None = None) -> str:
    analysis = parts.whole
    fits = {each.name: each.analysis for each in parts.submodels}
    of_marks = {name: each.parts[0] for name, each in fits.items() if name}
    models = parts.models | of_marks
    checks = parts.checks
    outcomes = checks["passed"].map({True: "passed", False: "FAILED"})
    listed = {"Check": checks["check"], "Outcome": outcomes, "Finding": checks["finding"]}
    paragraph = methods.paragraph(analysis, models, checks.query("~passed")["check"].tolist())
    chosen = [piece for name, each in fits.items() for piece in _choices(name, each)]
    said = finding(parts.leader)
    said += "".join(f" Of the {name}: {finding(each)}" for name, each in of_marks.items())
    pieces = [
        _HEAD + element("title", title) + "</head><body>" + element("h1", title),
        element("p", said, "finding"),
        element("h2", "Failed checks"),
        bullets(display.failures(checks), "failed") or element("p", "None."),
        *(element("p", text) for each in fits.values() for text in each.remarks),
        element("h2", "The model"),
        *([element("p", " ".join(notes))] if notes else []),
        *(piece for submodel in parts.submodels for piece in _model(submodel)),
        element("h2", "Estimates"),
        *_estimates(parts),
        element("h2", "Figures"),
        *_figures(models, keep),
        *([element("h2", "How the model was chosen"), *chosen] if chosen else []),
        element("h2", "All checks"),
        table(pd.DataFrame({name: list(cells) for name, cells in listed.items()}), "words"),
        element("h2", "Methods, for a paper"),
        element("p", paragraph, "methods"),
        bullets(methods.cited_in(paragraph), "references"),
        element("h2", "Versions and seed"),
        _origin(analysis),
    ]
    return "\n".join(pieces) + "</body></html>\n"
