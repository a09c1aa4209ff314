"""A digest of all that decides a fit, by which a checkpoint is known to be its own."""

from importlib.metadata import version
from typing import Any

import numpy as np

from lgcp_spde.arrays import Floats
from lgcp_spde.inference.work import digest
from lgcp_spde.terms.specification import Specification


def fingerprint(spec: Specification, places: Floats, times: Floats, *options: Any) -> str:
    """Covariates and offsets count by their values at the events and at the mean's probes."""
    inside = spec.window.contains(*places.T) & (np.clip(times, *spec.window.period) == times)
    parts = [places, times, spec.knots, spec.window.outline.wkb, spec.window.time, spec.settings]
    parts.append(spec.window.gaps)
    for points in (spec.mean.probes, (places[inside], times[inside])):
        parts += [spec.mean.design(*points), spec.mean.offset(*points)]
    if spec.field:
        parts += [
            spec.field.mesh.nodes,
            spec.field.mesh.triangles,
            spec.field.nu,
            spec.field.subgrid,
        ]
    if spec.history:
        parts.append(spec.history.recoveries)
        parts += vars(spec.history.rotation).values() if spec.history.rotation else []
    return digest(version("lgcp-spde"), spec.mean.names, *parts, *options)
