"""The report's figures: which there are, and each panel as a file of its own."""

import io
from collections.abc import Iterator
from typing import Any, NamedTuple

from lgcp_spde.diagnostics.analysis import PartAnalysis
from lgcp_spde.history import RECOVERY
from lgcp_spde.plotting.maps import Panel
from lgcp_spde.plotting.plots import lay_out


class Plate(NamedTuple):
    """One numbered figure, with the panels of these `kinds` of plot, each of any `names`."""

    title: str
    caption: str
    kinds: tuple[str, ...]
    names: tuple[str, ...] = ()


def plates_of(analysis: PartAnalysis) -> Iterator[Plate]:
    part = analysis.part
    meshed = part.field.mapped
    if not part.window.spatial:
        yield Plate("Through time", "The fit, with its 95% band.", ("maps",))
    else:
        caption = "The fit, with any data as dots."
        if meshed:
            caption += " The field is what the mean leaves unexplained, and its sd is its error."
        yield Plate("Maps", caption, ("maps", "sd") if meshed else ("maps",))
        if len(part.knots) > 1:
            caption = "The field's mean at four times, on one scale, with the data near each time."
            yield Plate("The field through time", caption, ("field",))
    if part.mean.written.strip() != "1" and (part.field.variables or not part.mean.sample.empty):
        caption = (
            "What each term adds to the predictor, with its 95% interval. A curve is about its "
            "average, and a category against its baseline."
        )
        yield Plate("The terms of the mean", caption, ("effect",))
    for picture in (each for term in part.terms for each in term.pictures):
        yield Plate(picture.title, picture.caption, (picture.kind,))
    if RECOVERY in analysis.posterior.summary.index:
        caption = "The fit at each delay. Those above the dashed line are all plausible."
        yield Plate("The delay", caption, ("profile",), (RECOVERY,))
    if analysis.whole.sensitivity is not None and not analysis.posterior.number:
        caption = "Each 95% interval with one thing changed. The grey band is the fit's own."
        yield Plate("Under other choices", caption, ("sensitivity",))
    if len(analysis.posterior.summary):
        yield Plate("The parameters", "Each one, beside its prior if it has one.", ("posterior",))
    caption = part.observation.residuals_caption
    yield Plate("Residuals", f"If the model is right, {caption}", ("rescaled", "residuals"))
    if part.window.spatial:
        yield Plate("The window", "Its outline, with any mesh and data.", ("mesh",))


def drawn(panel: Panel, size: tuple[float, float]) -> Any:
    """On a figure that pyplot does not keep."""
    from matplotlib.figure import Figure

    return lay_out([panel], size, None, Figure())


def as_png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def as_pdf(figure: Any) -> bytes:
    """With fonts that journals accept, and no date, so that the same fit gives the same file."""
    from matplotlib import rc_context

    buffer = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(buffer, format="pdf", dpi=200, metadata={"CreationDate": None})
    return buffer.getvalue()
