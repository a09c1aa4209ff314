"""A digest of all that decides a fit, by which a checkpoint is known to be its own."""

from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import pandas as pd

from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogue, Catalogues
from lgcp_spde.estimation.automatic import delay
from lgcp_spde.estimation.automatic.choices import open_choices
from lgcp_spde.estimation.automatic.levels import budget_of
from lgcp_spde.inference.runtime.work import digest


def fingerprint(spec: Specification, catalogues: Catalogues, *options: Any) -> str:
    """Covariates and offsets count by their values at the events and at the mean's probes."""
    parts: list[Any] = [spec.settings]
    for part, own in zip(spec.parts, catalogues, strict=True):
        parts += _of_model(part, own)
        for term in (*part.terms, part.loadings):
            parts += _leaves(term.saved())
    parts += [delay.is_open(spec), open_choices(spec), budget_of(spec, catalogues)]
    return digest(version("lgcp-spde"), spec.coefficient_names, *parts, *options)


def _of_model(part: Part, catalogue: Catalogue) -> Iterator[Any]:
    window = part.window
    yield from (*catalogue.past, catalogue.stated, catalogue.marks, catalogue.counts)
    yield from (catalogue.responses, catalogue.weights, catalogue.known, catalogue.cells)
    yield from (leaf for name, pair in catalogue.spare.items() for leaf in (name, *pair))
    yield from (window.outline.wkb if window.spatial else window.spans, window.time)
    yield from (window.gaps, window.first_event, part.marks.term)
    rows = part.mean.rows
    at_data = [] if rows else [(catalogue.places, catalogue.times)]
    for points in (part.mean.probes, *at_data):
        yield from (*points, part.mean.design(*points), part.mean.offset(*points))
        yield from (variable(*points) for variable in part.variables)
        yield part.marks.design(*points)
    if rows:
        yield pd.util.hash_pandas_object(rows.table, index=False).to_numpy()


def _leaves(tree: Any) -> Iterator[Any]:
    if not isinstance(tree, dict):
        yield tree
        return
    for name, branch in tree.items():
        yield name
        yield from _leaves(branch)
