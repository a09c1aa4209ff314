"""From the terms that a user gives as `field` to their components on a window."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.errors import InputError
from lgcp_spde.core.fields.component import Component
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.neighbours import Neighbour, Standing
from lgcp_spde.geometry.columns import in_plane
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.projections.distortion import followed
from lgcp_spde.geometry.window import Window
from lgcp_spde.latent.choices.growing import other_second_field, other_stretch, other_trend
from lgcp_spde.latent.choices.placing import sharers_of
from lgcp_spde.latent.choices.refining import finer_knots, finer_mesh
from lgcp_spde.latent.matern import FINE_RANGE, MaternField
from lgcp_spde.latent.separable import Separable, with_setting
from lgcp_spde.latent.temporal import TemporalField
from lgcp_spde.latent.terms import AR1, LatentTerm, Matern
from lgcp_spde.mean.variables import FormulaScope
from lgcp_spde.parameters.priors import PCRange

_SHARED = "sigma", "range", "theta"
_OFFERS: dict[str, Callable[[Any, Standing], Iterable[Neighbour]]] = {
    "mesh": finer_mesh,
    "knots": finer_knots,
    "anisotropy": other_stretch,
    "second field": other_second_field,
    "trend": other_trend,
}


def fields_on(
    terms: Sequence[LatentTerm], scope: FormulaScope, scale: float = 1.0
) -> list[Component]:
    """`scale` is the size of a large change in the predictor."""
    ranks = _ranks(terms)
    components: list[Component] = []
    for term in terms:
        if isinstance(term, Component):
            for parameter in term.parameters:
                parameter.check()
        else:
            term = _component(term, _name(term, terms), ranks.get(id(term)), scope, scale)
        components.append(term)
    for term, component in zip(terms, components, strict=True):
        if isinstance(component, Separable) and term is not component:
            given = {short: getattr(term, short, None) for short in _SHARED}
            lenders = {short: name for short, name in given.items() if isinstance(name, str)}
            borrow(component, lenders, components, terms)
    return [_on_lenders_mesh(each, components) for each in components]


def _on_lenders_mesh(field: Component, components: Sequence[Component]) -> Component:
    """Fields that share a range share a mesh. So one with none takes any that the other was
    given."""
    lender = next((k for k in components if field in sharers_of(k, components)), None)
    if lender is None or "mesh" in lender.open_choices or not isinstance(field, Separable):
        return field
    return field.on(lender.mesh, field.knots).leaving(["knots"])


def borrow(
    field: Component,
    lenders: Mapping[str, str],
    components: Sequence[Component],
    terms: Sequence[Any] = (),
) -> None:
    """In place: take each of those parameters from the field that `lenders` names for it."""
    settings = {}
    for short, name in lenders.items():
        shared = {id(c) for c, t in zip(components, terms, strict=False) if _shares(t, short)}
        offered = {
            each.name: each.named[short]
            for each in components
            if isinstance(each, Separable) and each is not field and id(each) not in shared
            if short in each.named
        }
        if name not in offered:
            raise InputError(
                f"{short} must be a number, a prior, or the name of another field that has a "
                f"{short} of its own; not {name!r}. "
                + (f"Those are {list(offered)}." if offered else "There is no such field.")
            )
        settings[short] = offered[name]
    field.parameters = tuple(with_setting(each, settings) for each in field.parameters)


def with_finer(components: Sequence[Component], term: Matern | AR1, window: Window) -> Field:
    """The `components` as they are, and a field that starts on a finer scale than all of theirs."""
    components = [each.settled() for each in components]
    coarser = [k for k in components if isinstance(k, MaternField) and not k.by]
    for each in coarser:
        each.rank = each.rank or 0
    finer = _component(term, str(term.name), None, FormulaScope(window), 1.0)
    finer.rank = len(coarser) or None
    return Field((*components, finer))


def reopened(field: Component, choices: Sequence[str], budget: int | None) -> Component:
    """A fitted component, with those `choices` left to the data again."""
    if not isinstance(field, Separable):
        return field.settled()
    other = copy(field)
    if isinstance(field, MaternField) and "anisotropy" in choices:
        other = field.with_stretch(False)
    other.offers = {choice: _OFFERS[choice] for choice in choices}
    other.budget = budget
    return other


def _shares(term: Any, short: str) -> bool:
    return isinstance(getattr(term, short, None), str)


def _name(term: Matern | AR1, terms: Sequence[LatentTerm]) -> str:
    """A lone term is "field". In a sum that name is for the one in space and time, and a
    coefficient that varies is named after its covariate."""
    if term.name or len(terms) == 1:
        return term.name or "field"
    if term.by:
        return term.by
    if sum(not getattr(each, "by", None) for each in terms) == 1:
        return "field"
    if isinstance(term, AR1):
        return "temporal"
    return "spatial" if term.knots is None else "field"


def _ranks(terms: Sequence[LatentTerm]) -> dict[int, int]:
    """For fields that are meant for different scales, their order from the coarsest, by their id.

    It is that of their meshes, if all have one; and then changing before fixed, and as listed.
    """
    fields = [each for each in terms if isinstance(each, Matern) and not each.by]
    sizes = [len(each.mesh.nodes) if each.mesh else 0 for each in fields]
    alike = all(sizes) and len(set(sizes)) == 1 and not any(each.name for each in fields)
    if len(fields) < 2 or alike or any(_shares(each, "range") for each in fields):
        return {}
    keys = [
        (size * all(sizes), each.knots is None) for size, each in zip(sizes, fields, strict=True)
    ]
    order = sorted(range(len(fields)), key=keys.__getitem__)
    return {id(fields[k]): rank for rank, k in enumerate(order)}


def _component(
    term: Matern | AR1, name: str, rank: int | None, scope: FormulaScope, scale: float
) -> Separable:
    window = scope.window
    settings = {k: getattr(term, k, None) for k in _SHARED if not _shares(term, k)}
    options: dict[str, Any] = {"dynamics": term.dynamics, "unit": 1 / scale}
    if term.by:
        by = scope.variable(term.by)
        options |= {"by": by, "unit": by.typical_size() / scale}
    knots = term.knot_times(window, scope.rows)
    component: Separable
    if isinstance(term, AR1):
        component = TemporalField(name, knots, window, settings, **options)
    else:
        if rank and settings["range"] is None:
            settings["range"] = PCRange(FINE_RANGE * window.size, 0.05)
        if isinstance(term.anisotropy, tuple):
            settings |= dict(zip(("ratio", "angle"), term.anisotropy, strict=True))
        mesh = term.mesh or placeholder(window)
        options |= {"nu": term.nu, "subgrid": term.subgrid, "stretched": bool(term.anisotropy)}
        options["land"] = _land(term.barrier, window, mesh)
        component = MaternField(name, mesh, knots, window, settings, **options)
        component.rank = rank
    component.offers = {choice: _OFFERS[choice] for choice in term._open_choices}
    component.budget = term.budget
    return component


def _land(barrier: Any, window: Window, mesh: Mesh) -> Any:
    """The part of the barrier that is near the mesh."""
    if barrier is None or not window.spatial:
        return None
    land = in_plane(barrier, window, "the barrier")
    near = shapely.multipoints(followed(mesh.nodes, window.crs)).envelope.buffer(
        0.01 * window.size, 1
    )
    parts = shapely.get_parts(land.intersection(near))
    if not (shapely.area(parts) > 0).any():
        raise InputError(
            f"The barrier, which spans {land.bounds}, is nowhere near the window, "
            f"{window.outline.bounds}. Check its units and its coordinate system."
        )
    if land.intersection(window.outline).area > 0.95 * window.area:
        raise InputError("The barrier covers the window. Give the land, and not the water.")
    return shapely.multipolygons(parts[shapely.area(parts) > 0])


def placeholder(window: Window) -> Mesh:
    """Two triangles that cover the window. One that has no outline is refused later."""
    outline = window.outline if window.spatial else shapely.Point(0, 0)
    left, bottom, right, top = outline.envelope.buffer(window.size).bounds
    return Mesh(
        np.array([(left, bottom), (right, bottom), (right, top), (left, top)]),
        np.array([(0, 1, 2), (0, 2, 3)]),
    )
