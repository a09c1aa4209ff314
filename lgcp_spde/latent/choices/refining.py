"""A field's neighbours in resolution: twice its nodes, or twice its steps between knots."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from lgcp_spde.core.neighbours import Change, Neighbour, Obstacle, OverBudget, Standing
from lgcp_spde.data.ties import MANY_REPEATS, repeated_share, rounding_of_places
from lgcp_spde.geometry.automatic import edge_for
from lgcp_spde.geometry.cells import edge_at
from lgcp_spde.geometry.meshing import mesh_at_sites
from lgcp_spde.latent.choices import placing
from lgcp_spde.latent.separable import Separable

_FAINT = 0.4  # the sd of log sigma, past which a field has no scale to speak of
_SPARE = 1.1  # on the checks' own limits, since a trial places the scales only roughly
_WILD = 10.0  # a sigma
_LEAST_GAIN = 1.4  # in nodes, for a last step that the budget cuts short


def margin_of(field: Separable, standing: Standing, axis: str) -> float:
    """The field's scale over the least that its "mesh" or its "knots" should express."""
    margins = field.margins(standing.values, standing.catalogue, standing.part.cells)
    faint = standing.sds.get(field.named["sigma"].name, 0) > _FAINT
    return max(margins[axis] / _SPARE, 1.0 if faint else 0.0)


def _of_measurements(standing: Standing) -> bool:
    return standing.alone and standing.part.observation.at_sites


def finer_mesh(field: Separable, standing: Standing) -> Iterator[Neighbour]:
    """None, if the mesh is another field's, or is already finer than the data can show."""
    assert field.mesh
    components = standing.part.field.components
    if any(field in placing.sharers_of(each, components) for each in components):
        return
    catalogue = standing.catalogue
    finest = catalogue.reading.cell
    if _of_measurements(standing) and not field.level.at_sites:
        finest = float(np.median(catalogue.spacings))
    coarse = margin_of(field, standing, "mesh") < 1
    if edge_at(field.mesh, standing.part.cells, catalogue.places) < finest:
        return
    if coarse or not field.level.at_sites:
        fields = [field, *placing.sharers_of(field, components)]
        # Beside a finer field that is not yet resolved, a finer mesh would take over its scale.
        others = [k for k in components if isinstance(k, Separable) and "mesh" in k.open_axes]
        waits = any(
            each.added_to == field.name or (not coarse and margin_of(each, standing, "mesh") < 1)
            for each in others
        )
        yield replace(_finer(fields, standing, "mesh", coarse), last=waits)


def finer_knots(field: Separable, standing: Standing) -> Iterator[Neighbour]:
    if not field.is_exact_in_time(standing.catalogue):
        yield _finer([field], standing, "knots", margin_of(field, standing, "knots") < 1)


def _finer(fields: list[Separable], standing: Standing, axis: str, coarse: bool) -> Neighbour:
    field = fields[0]
    return Neighbour(
        choice=f"{axis} of {field.name}",
        option="finer",
        present="as it is",
        change=partial(_doubled, fields, standing, axis),
        growth=sum(each.size for each in fields),
        refines=(field.name, axis),
        needed=coarse,
        objection=partial(_objection, field, standing, axis),
    )


def _doubled(fields: list[Separable], standing: Standing, axis: str) -> Change:
    """Twice as fine, or as much of that as the budget allows."""
    _refuse_rounding(fields[0], standing, axis)
    size = sum(each.size for each in fields)
    factors = min(2.0, 1 + standing.room / size) * np.array([1.0, 0.9, 0.8, 0.7])
    for factor in factors[factors >= _LEAST_GAIN]:
        first = (_with_more_knots if axis == "knots" else _with_more_nodes)(
            fields[0], standing, factor
        )
        finer = [first, *(each.on(first.mesh, each.knots) for each in fields[1:])]
        if size < sum(each.size for each in finer) <= size + standing.room:
            return Change(finer)
    raise OverBudget


def _with_more_knots(field: Separable, standing: Standing, factor: float) -> Separable:
    steps = int((len(field.knots) - 1) * factor)
    if steps >= placing.MOST_STEPS:
        raise Obstacle(f"The next step would have over {placing.MOST_STEPS:,} knots.")
    data = standing.part.window, standing.catalogue
    return field.on(field.mesh, placing.knots_for(*data, steps + 1, _of_measurements(standing)))


def _with_more_nodes(field: Separable, standing: Standing, factor: float) -> Separable:
    """Only a lone model of events throughout its window is graded to its intensity."""
    level = field.level._replace(nodes=factor * field.level.nodes, graded=False)
    window, catalogue = standing.extent, standing.catalogue
    if level.at_sites:
        sites = np.unique(catalogue.places, axis=0)
        mesh = mesh_at_sites(window, edge_for(window.area, level.nodes), sites, field.land)
    elif standing.alone and standing.part.observation.covers_window:
        fitted = standing.part, catalogue, standing.fitted
        mesh, graded = placing.mesh_for(*fitted, level.nodes, level.fewest, field.land)
        level = level._replace(graded=graded)
    else:
        mesh = placing.even_mesh(window, level.nodes, field.land)
    finer = field.on(mesh, field.knots)
    finer.level = level
    return finer


def _are_events(standing: Standing) -> bool:
    return standing.catalogue.counts is None and standing.catalogue.responses is None


def _refuse_rounding(field: Separable, standing: Standing, axis: str) -> None:
    """Below the spacing of places or times that many events share, a field would fit only that."""
    part, catalogue = standing.part, standing.catalogue
    if not _are_events(standing):
        return
    if axis == "mesh" and field.mesh:
        what = "place"
        share, spacing, scatter, _ = rounding_of_places(catalogue, part.window)
        how = "nearly share" if scatter else "share"
        finest = edge_at(field.mesh, part.cells, catalogue.places)
    else:
        what = "time"
        how = "share"
        share = repeated_share(catalogue.times)
        spacing = float(np.median(np.diff(np.unique([*catalogue.times, *part.window.period]))))
        finest = float(np.median(np.diff(field.knots))) / 2
    if share > MANY_REPEATS and finest < spacing:
        raise Obstacle(
            f"{share:.0%} of events {how} their {what} with another, and the next step would fit "
            f"only that. Such {what}s are about {spacing:.2g} apart."
        )


def objection_to_new(field: Separable, standing: Standing) -> str:
    """For a new field that has run away, or that may fit only the heaps that rounding leaves.

    A range under one edge leaves a value of its own at each node. Most nodes have no event, so the
    Laplace approximation is poor, and sigma and the range mean nothing until the mesh catches up.
    """
    assert field.mesh
    if field.scales(standing.values)[0] * field.unit > _WILD:
        return "The second field ran away."
    margins = field.margins(standing.values, standing.catalogue, standing.part.cells)
    if not _are_events(standing) or margins["mesh"] >= 1:
        return ""
    rounding = rounding_of_places(standing.catalogue, standing.part.window)
    if rounding.share > MANY_REPEATS:
        return f"{rounding} A finer field would fit only that."
    edge = edge_at(field.mesh, standing.part.cells, standing.catalogue.places)
    finest = edge / np.sqrt(1 + max(standing.room, 0) / field.size)
    if field.scales(standing.values)[1] < finest:
        return (
            f"The events also cluster within {finest:.2g}, the finest edge that the budget allows."
        )
    return ""


def _objection(field: Separable, before: Standing, axis: str, after: Standing) -> str:
    """Rounding heaps the events on sites. A field that has begun to fit those heaps shortens its
    range faster than the edges, so no mesh would ever resolve it."""
    old, new = (field.scales(each.values)[0] * field.unit for each in (before, after))
    if new > max(_WILD, old):
        return f"The field ran away when the {axis} had another step."
    if axis != "mesh" or not _are_events(before):
        return ""
    finer = next(each for each in after.part.field.components if each.name == field.name)
    if margin_of(finer, after, axis) >= min(margin_of(field, before, axis), 1):
        return ""
    rounding = rounding_of_places(before.catalogue, before.part.window)
    return f"{rounding} A finer mesh began to fit only that." * (rounding.share > MANY_REPEATS)
