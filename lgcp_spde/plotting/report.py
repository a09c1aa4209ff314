"""One self-contained HTML page about a fit. It has no scripts, and all its text is escaped."""

import base64
import io
from collections.abc import Iterator
from html import escape

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde.diagnostics.analysis import Analysis
from lgcp_spde.diagnostics.history_test import in_words
from lgcp_spde.history.names import BRANCHING, RECOVERY
from lgcp_spde.plotting.plots import plot
from lgcp_spde.posterior.measured import measured_by
from lgcp_spde.posterior.prediction import mean_name
from lgcp_spde.posterior.views import shown_names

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
    analysis = analysis.parts[0]
    spec = analysis.spec
    summary = analysis.posterior.summary
    if not analysis.converged:
        return "The fit did not converge, so it supports no finding. Do not use the figures below."
    if spec.effect:
        try:
            failed = analysis.checks.query("~passed")
            blurred = failed[failed["check"].str.startswith("time errors against decay")]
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
    scale, subject = "log-intensity", "rate"
    if mean_name(spec) == "response":
        text = f"The response was measured in {len(analysis.catalogue):,} rows."
        scale, subject = "the predictor", "response"
    for field in (each for each in spec.field.hidden if not each.variables):
        whose = (
            "The hidden field's" if field.name == "field" else f"For the field {field.name}, the"
        )
        for short, words in ("sigma", f"sd, in {scale},"), ("range", "range"):
            if (name := f"{field.name}.{short}") in summary.index:
                low, middle, high = summary.loc[name, ["q025", "q500", "q975"]]
                text += f" {whose} {words} is {middle:.3g} (95%: {low:.3g} to {high:.3g})."
    failed = analysis.whole.checks.query("~passed")["check"]
    if spec.field.hidden and failed.str.startswith(("resolution", "mesh against range")).any():
        text += " But the mesh or knots do not resolve the field, so read the failed checks first."
    # A smooth's straight line says little without its bends.
    smooths = [each.effect(None).coefficients for each in spec.field.components if each.in_mean]
    lines = np.any([each.any(axis=0) for each in smooths if each is not None], axis=0)
    plain = ~np.broadcast_to(lines, len(spec.mean.names))
    terms = summary.loc[spec.mean.names][plain].drop("Intercept", errors="ignore")
    for verb, clear in ("rises", terms["q025"] > 0), ("falls", terms["q975"] < 0):
        if clear.any():
            text += f" The {subject} {verb} with {', '.join(terms.index[clear])}."
    return text


def _refinement(analysis: Analysis) -> list[str]:
    if not (refinement := analysis.posterior.result.refinement):
        return []
    return [
        _element("h2", "How the resolution was chosen"),
        _element("p", f"{refinement.check().finding} A move is in sds."),
        _table(refinement.table().reset_index()),
    ]


def described(analysis: Analysis) -> str:
    """One model's data and terms, in a phrase."""
    spec = analysis.spec
    additive = getattr(spec.effect, "additive", False)
    fields = [each.name for each in spec.field.hidden]
    alone = len(fields) == 1 and analysis.whole is analysis
    terms = [f"the mean {spec.mean.written}"] + ["a latent field"] * alone
    terms += [f"the latent field(s) {', '.join(fields)}"] * (bool(fields) and not alone)
    terms += [f"the {'additive ' * additive}history of events"] * bool(spec.effect)
    terms += [f"{spec.marks.family} marks {spec.marks.column}"] if spec.marks else []
    data = "events"
    if observation := measured_by(spec):
        data = f"rows of {observation.response.column}, as {observation.response.family}"
    elif spec.observation.parameters:
        terms.append("imperfect detection")
    return f"{len(analysis.catalogue):,} {data}, with {'; '.join(terms)}"


def _pictures(analysis: Analysis, heading: str) -> Iterator[str]:
    """Those of one model. `heading` begins each title."""
    spec = analysis.spec

    def title(text: str) -> str:
        return _element("h2", f"{heading}: {text.lower()}" if heading else text)

    yield _picture(
        analysis,
        "posterior",
        f"Each parameter{f' of {heading}' * bool(heading)}, beside its prior if it has one.",
    )
    if spec.mean.written.strip() != "1" and (spec.field.variables or not spec.mean.sample.empty):
        caption = (
            "What each term adds to the predictor, with its 95% interval. A curve is about its "
            "average, and a category against its baseline."
        )
        yield title("The terms of the mean") + _picture(analysis, "effect", caption)
    if spec.effect:
        caption = "Above zero is triggering, and below it inhibition."
        yield title("The effect of one event") + _picture(analysis, "kernel", caption)
    if RECOVERY in analysis.posterior.summary.index:
        yield _picture(analysis, "profile", "The fit at each recovery time.", RECOVERY)
    if spec.observation.parameters and not measured_by(spec):
        yield title("Detection") + _picture(analysis, "detection", "The chance of seeing an event.")
    if spec.window.spatial:
        yield title("Maps") + _picture(analysis, "maps", "The fit, with any data as dots.")
        if len(spec.knots) > 1:
            yield _picture(analysis, "field", "The field through time, with the data near each.")
        yield _picture(analysis, "mesh", "The window, and any mesh.")
    else:
        yield title("Through time") + _picture(analysis, "maps", "The fit.")
    captions = (
        "If the model is right, the curve stays inside the band.",
        "If the model is right, about 1 tile in 20 is beyond ±2.",
    )
    if not spec.observation.covers_window:
        captions = (
            "If the model is right, the dots follow the line, and show no trend against the fit.",
            "If the model is right, about 1 in 20 is beyond ±2, and they form no patches.",
        )
    yield title("Residuals")
    yield _picture(analysis, "rescaled", captions[0]) + _picture(analysis, "residuals", captions[1])


def page(analysis: Analysis, title: str, notes: list[str], marks: Analysis | None = None) -> str:
    """`marks` is the fit of any marks that have a model of their own."""
    fits = {"": analysis} | ({"marks": marks} if marks else {})
    checks = pd.concat(
        each.checks.assign(check=each.checks["check"] + f", {name}" * bool(name))
        for name, each in fits.items()
    )
    failed = [(c.check, f"{c.finding} {c.remedy}") for c in checks.query("~passed").itertuples()]
    items = "".join(f"<li>{_element('b', k)}: {escape(text)}</li>" for k, text in failed)
    models = dict(zip((part.name for part in analysis.spec.parts), analysis.parts, strict=True))
    models |= {"marks": marks} if marks else {}
    evidence = sum(each.posterior.result.log_evidence for each in fits.values())
    names = shown_names(analysis.posterior)
    parts = [
        _HEAD + _element("title", title) + "</head><body>" + _element("h1", title),
        _element("p", finding(analysis), "finding"),
        _element("h2", "Failed checks"),
        f'<ul id="failed">{items}</ul>' if failed else _element("p", "None."),
        *(_element("p", text) for each in fits.values() for text in each.remarks),
        *([_element("h2", "The data"), _element("p", " ".join(notes))] if notes else []),
        _element("h2", "Estimates"),
        *(
            _element("p", f"{name}: " * bool(name) + f"{described(k)}.")
            for name, k in models.items()
        ),
        _element(
            "p",
            f"The method is {analysis.posterior.result.method!r}, and the log marginal likelihood "
            f"{evidence:.2f}. q025 and q975 bound the 95% interval.",
        ),
        _table(analysis.posterior.summary.rename(index=names).reset_index()),
        _table(analysis.posterior.derived.rename(index=names).reset_index()),
        *(
            [_table(marks.posterior.summary.add_prefix("marks.", axis=0).reset_index())]
            if marks
            else []
        ),
        *(piece for name, each in models.items() for piece in _pictures(each, name)),
        *_refinement(analysis),
        _element("h2", "All checks"),
        _table(checks[["check", "passed", "finding"]]),
    ]
    return "\n".join(parts) + "</body></html>\n"
