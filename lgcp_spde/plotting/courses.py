"""Panels for a model in time only."""

from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde.diagnostics.analysis import PartAnalysis
from lgcp_spde.posterior.prediction import predict

_MOST_LINES = 5
_MOST_TICKS = 2000


def intensity_course(analysis: PartAnalysis, ax: Any) -> None:
    """The first few sequences, or the only one with its events."""
    window = analysis.part.window
    catalogue = analysis.catalogue
    shares = (np.arange(count := 1500 if len(window.spans) == 1 else 400) + 0.5) / count
    points = pd.DataFrame({"t": window.period[0] + window.duration * shares})
    if window.sequences is None:
        lines = {"mean and 95% band": points}
    else:
        labels = window.sequences.index[:_MOST_LINES]
        lines = {f"sequence {label}": points.assign(sequence=label) for label in labels}
    name = analysis.part.observation.quantity
    for label, at in lines.items():
        table = predict(analysis.posterior, analysis.draws, at, 1, None)
        ax.plot(table["t"], table[name], linewidth=1, label=label.replace("$", r"\$"))
        band = table[f"{name}_q025"], table[f"{name}_q975"]
        ax.fill_between(table["t"], *band, alpha=0.25 / len(lines) ** 0.5, linewidth=0)
    if catalogue.responses is not None:
        ax.plot(catalogue.times, catalogue.responses, "k.", markersize=3, alpha=0.4)
        ax.set(title="Expected response", xlabel="t")
        return
    if window.sequences is None and catalogue.counts is not None and catalogue.volumes is not None:
        ax.plot(catalogue.times, catalogue.counts / catalogue.volumes, "k.", markersize=3)
    elif window.sequences is None:
        ticks = catalogue.times[:: len(catalogue) // _MOST_TICKS + 1]
        ax.plot(ticks, np.zeros(len(ticks)), "k|", alpha=0.3, markersize=8)
    title = "Hazard" if window.first_event else "Intensity"
    ax.set(title=title, xlabel="t", ylabel="events per unit time", ylim=(0, None))
    ax.legend(frameon=False, fontsize="small")


def residual_dots(table: pd.DataFrame, ax: Any) -> None:
    ax.axhspan(-2, 2, color="0.88")
    ax.plot(table["t" if "t" in table else "expected"], table["residual"], ".", alpha=0.6)
    if "t" in table:
        ax.set(title="Residuals through time", xlabel="t")
    else:
        ax.set(title="Residuals by sequence", xlabel="events expected")
    ax.set_ylabel("observed less expected, in sds")
