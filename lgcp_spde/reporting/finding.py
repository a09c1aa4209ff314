"""What a fit says, for someone who reads nothing else."""

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde.diagnostics.analysis import Analysis
from lgcp_spde.diagnostics.history_test import in_words
from lgcp_spde.geometry.units import length_name
from lgcp_spde.history.names import BRANCHING
from lgcp_spde.posterior.prediction import mean_name


def finding(analysis: Analysis) -> str:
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
                unit = f" {length_name(spec.window)}".rstrip() * (short == "range")
                text += f" {whose} {words} is {middle:.3g}{unit} (95%: {low:.3g} to {high:.3g})."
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
