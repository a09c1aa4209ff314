"""One self-contained HTML page about a fit. It has no scripts, and all its text is escaped."""

import base64
import io
from html import escape

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde.diagnostics.analysis import Analysis
from lgcp_spde.diagnostics.history_test import in_words
from lgcp_spde.history.names import BRANCHING, RECOVERY
from lgcp_spde.plotting.plots import plot

_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body {font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem;
 margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word}
img {max-width: 100%} .scroll {overflow-x: auto; margin: 1rem 0}
table {border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums}
th, td {padding: .25rem .7rem; border-bottom: 1px solid #ddd; text-align: left}
#finding {font-size: 1.2rem; border-left: 5px solid #1f77b4; background: #eef5fb; padding: 1rem}
#failed li {margin-bottom: .5rem} #failed b {color: #b3261e}
</style>
"""


def _element(tag: str, text: str, identifier: str = "") -> str:
    return f"<{tag}{f' id={identifier!r}' * bool(identifier)}>{escape(text)}</{tag}>"


def _table(table: pd.DataFrame) -> str:
    with pd.option_context("display.max_colwidth", None):
        body = table.to_html(
            index=False, border=0, escape=True, float_format="{:.4g}".format, na_rep=""
        )
    return f'<div class="scroll">{body}</div>' if len(table) else ""


def _picture(analysis: Analysis, kind: str, caption: str, name: str | None = None) -> str:
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    try:
        plot(analysis, kind, None, name, None, Figure()).savefig(buffer, format="png", dpi=90)
    except InputError as error:
        return _element("p", f"The picture of the {kind} is missing. {error}")
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return _element("p", caption) + f'<img alt="{escape(caption)}" src="{source}">'


def finding(analysis: Analysis) -> str:
    """What the fit says, for someone who reads nothing else."""
    spec = analysis.spec
    summary = analysis.posterior.summary
    if not analysis.converged:
        return "The fit did not converge, so it supports no finding. Do not use the figures below."
    if spec.effect:
        try:
            blurred = analysis.checks.query("check == 'time errors against decay' and ~passed")
            texts = [
                in_words(test := analysis.history_test, bool(spec.field.hidden)),
                *blurred["finding"],
            ]
            if (
                BRANCHING in analysis.posterior.derived.index
                and test["verdict"].iloc[0] == "triggering"
            ):
                low, middle, high = analysis.posterior.derived.loc[
                    BRANCHING, ["q025", "q500", "q975"]
                ]
                texts += [
                    f"Each event triggers {middle:.2g} others (95%: {low:.2g} to {high:.2g})."
                ]
            return " ".join(texts)
        except InputError as error:
            return f"The test for triggering and inhibition could not be made. {error}"
    text = "The model has no history term, so it says nothing of triggering or inhibition."
    for field in (each for each in spec.field.hidden if not each.variables):
        whose = (
            "The hidden field's" if field.name == "field" else f"For the field {field.name}, the"
        )
        for short, words in ("sigma", "sd, in log-intensity,"), ("range", "range"):
            if (name := f"{field.name}.{short}") in summary.index:
                low, middle, high = summary.loc[name, ["q025", "q500", "q975"]]
                text += f" {whose} {words} is {middle:.3g} (95%: {low:.3g} to {high:.3g})."
    # A smooth's straight line says little without its bends.
    smooths = [each.effect(None).coefficients for each in spec.field.components if each.in_mean]
    lines = np.any([each.any(axis=0) for each in smooths if each is not None], axis=0)
    plain = ~np.broadcast_to(lines, len(spec.mean.names))
    terms = summary.loc[spec.mean.names][plain].drop("Intercept", errors="ignore")
    for verb, clear in ("rises", terms["q025"] > 0), ("falls", terms["q975"] < 0):
        if clear.any():
            text += f" The rate {verb} with {', '.join(terms.index[clear])}."
    return text


def _refinement(analysis: Analysis) -> list[str]:
    if not (refinement := analysis.posterior.result.refinement):
        return []
    return [
        _element("h2", "How the resolution was chosen"),
        _element("p", f"{refinement.check().finding} A move is in sds."),
        _table(refinement.table().reset_index()),
    ]


def page(analysis: Analysis, title: str, notes: list[str]) -> str:
    problem = analysis.posterior.problem
    failed = [
        (c.check, f"{c.finding} {c.remedy}") for c in analysis.checks.query("~passed").itertuples()
    ]
    spec = problem.spec
    summary = analysis.posterior.summary
    result = analysis.posterior.result
    additive = BRANCHING in analysis.posterior.derived.index
    items = "".join(f"<li>{_element('b', k)}: {escape(text)}</li>" for k, text in failed)
    fields = [each.name for each in spec.field.hidden]
    terms = [f"the mean {spec.mean.written}"] + ["a latent field"] * (len(fields) == 1)
    terms += [f"the latent fields {', '.join(fields)}"] * (len(fields) > 1)
    terms += [f"the {'additive ' * additive}history of events"] * bool(spec.effect)
    terms += [f"{spec.marks.family} marks {spec.marks.column}"] if spec.marks else []
    parts = [
        _HEAD + _element("title", title) + "</head><body>" + _element("h1", title),
        _element("p", finding(analysis), "finding"),
        _element("h2", "Failed checks"),
        f'<ul id="failed">{items}</ul>' if failed else _element("p", "None."),
        *(_element("p", text) for text in analysis.remarks),
        *([_element("h2", "The data"), _element("p", " ".join(notes))] if notes else []),
        _element("h2", "Estimates"),
        _element(
            "p",
            f"{len(problem.catalogue):,} events, fitted by method {result.method!r} with "
            f"{'; '.join(terms)}. The log marginal likelihood is "
            f"{result.log_evidence:.2f}. q025 and q975 bound the 95% interval.",
        ),
        _table(summary.reset_index()),
        _table(analysis.posterior.derived.reset_index()),
        _picture(analysis, "posterior", "Each parameter, beside its prior if it has one."),
    ]
    if spec.mean.written.strip() != "1" and (spec.field.variables or not spec.mean.sample.empty):
        caption = (
            "What each term adds to the log-intensity, with its 95% interval. A curve is about its "
            "average, and a category against its baseline."
        )
        parts += [_element("h2", "The terms of the mean"), _picture(analysis, "effect", caption)]
    if spec.effect:
        parts += [_element("h2", "The effect of one event")]
        parts += [
            _picture(analysis, "kernel", "Above zero is triggering, and below it inhibition.")
        ]
    if RECOVERY in summary.index:
        parts += [_picture(analysis, "profile", "The fit at each recovery time.", RECOVERY)]
    if spec.window.spatial:
        parts += [
            _element("h2", "Maps"),
            _picture(analysis, "maps", "The fit, with any events as dots."),
        ]
        if len(spec.knots) > 1:
            parts += [
                _picture(analysis, "field", "The field through time, with the events near each.")
            ]
        parts += [_picture(analysis, "mesh", "Where events could be seen, and any mesh.")]
    else:
        parts += [_element("h2", "Through time"), _picture(analysis, "maps", "The fit.")]
    parts += [
        _element("h2", "Residuals"),
        _picture(analysis, "rescaled", "If the model is right, the curve stays inside the band."),
        _picture(analysis, "residuals", "If the model is right, about 1 tile in 20 is beyond ±2."),
        *_refinement(analysis),
        _element("h2", "All checks"),
        _table(analysis.checks[["check", "passed", "finding"]]),
    ]
    return "\n".join(parts) + "</body></html>\n"
