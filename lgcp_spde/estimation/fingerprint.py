"""A digest of all that decides a fit, by which a checkpoint is known to be its own."""

from importlib.metadata import version
from typing import Any

from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.inference.runtime.work import digest


def fingerprint(spec: Specification, catalogue: Catalogue, *options: Any) -> str:
    """Covariates and offsets count by their values at the events and at the mean's probes."""
    window, history, places, times = spec.window, spec.history, catalogue.places, catalogue.times
    parts = [*catalogue.past, catalogue.stated, catalogue.marks, catalogue.counts]
    parts += [window.outline.wkb if window.spatial else window.spans, window.time]
    parts += [window.gaps, window.first_event, spec.settings, spec.marks, spec.subgrid_nu]
    for points in (spec.mean.probes, (places, times)):
        parts += [spec.mean.design(*points), spec.mean.offset(*points)]
        parts += [spec.mark_mean.design(*points)] if spec.mark_mean else []
    for part in spec.parts:
        parts += [part.knots, getattr(part.term, "nu", None)]
        parts += [part.mesh.nodes, part.mesh.triangles] if part.mesh else []
    if history:
        parts += [history.recoveries, history.link]
        parts += vars(history.rotation).values() if history.rotation else []
    if spec.counts:
        parts += [spec.counts.pixel, spec.counts.missing, spec.counts.edges(window)]
    return digest(version("lgcp-spde"), spec.mean.names, *parts, *options)
