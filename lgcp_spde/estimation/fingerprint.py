"""A digest of all that decides a fit, by which a checkpoint is known to be its own."""

from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.estimation.automatic import delay
from lgcp_spde.estimation.automatic.rungs import budget_of, open_components
from lgcp_spde.inference.runtime.work import digest


def fingerprint(spec: Specification, catalogue: Catalogue, *options: Any) -> str:
    """Covariates and offsets count by their values at the events and at the mean's probes."""
    window = spec.window
    parts: list[Any] = [*catalogue.past, catalogue.stated, catalogue.marks]
    parts += [catalogue.counts, catalogue.responses]
    parts += [window.outline.wkb if window.spatial else window.spans, window.time]
    parts += [window.gaps, window.first_event, spec.settings, spec.marks]
    for points in (spec.mean.probes, (catalogue.places, catalogue.times)):
        parts += [spec.mean.design(*points), spec.mean.offset(*points)]
        parts += [variable(*points) for variable in spec.field.variables]
        if spec.mark_mean:
            parts.append(spec.mark_mean.design(*points))
    for term in spec.terms:
        parts += _leaves(term.saved())
    open_axes = [each.open_axes for each in open_components(spec)]
    if delay.is_open(spec) or open_axes:
        parts += [delay.is_open(spec), open_axes, budget_of(spec, catalogue)]
    return digest(version("lgcp-spde"), spec.mean.names, *parts, *options)


def _leaves(tree: Any) -> Iterator[Any]:
    if not isinstance(tree, dict):
        yield tree
        return
    for name, branch in tree.items():
        yield name
        yield from _leaves(branch)
