"""The resolution of each field that leaves it to the data: the first one, and the budget."""

from dataclasses import dataclass

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogue, Catalogues
from lgcp_spde.estimation.automatic import finer
from lgcp_spde.geometry.automatic import guess_knots, guess_nodes
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.latent.separable import Separable

_ROOM = 4  # the budget over the first step's unknowns
_FINER = 5  # times the nodes, with which the finer fields of a sum begin


@dataclass(frozen=True)
class Level:
    """A resolution: about `nodes` inside the window, on `mesh`, and so many `knots`."""

    nodes: float
    mesh: Mesh | None
    graded: bool
    knots: int


#: By each field's name.
Levels = dict[str, Level]


def open_components(spec: Specification) -> list[Separable]:
    """The components that leave something to the data."""
    return [
        each for each in spec.field.components if isinstance(each, Separable) and each.open_axes
    ]


def open_size(spec: Specification) -> int:
    return sum(each.size for each in open_components(spec))


def holder_of(spec: Specification, catalogues: Catalogues, name: str) -> tuple[Part, Catalogue]:
    """The first part that has that field, and its data."""
    number = spec.holder_of(name)
    return spec.parts[number], catalogues[number]


def budget_of(spec: Specification, catalogues: Catalogues) -> int:
    """The most unknowns of those together. Each brings its own budget, or else 600 √events, and
    less where each unknown costs more."""
    usual = 600 * np.sqrt(max(sum(map(len, catalogues)), 100))
    if catalogues[0].stated is not None:  # fitted many times
        usual /= 2
    if len(spec.leader.knots) > 1 and not spec.suits_iterative_solver:
        usual /= 2
    if len(spec.parts) > 1:  # the fields of a joint model fill each other's factors
        usual /= max(len(open_components(spec)), 1)
    return sum(each.budget or int(float(f"{usual:.2g}")) for each in open_components(spec))


def on_levels(spec: Specification, catalogues: Catalogues, levels: Levels) -> Specification:
    components = []
    for each in open_components(spec):
        level = levels[each.name]
        mesh = level.mesh if "mesh" in each.open_axes else each.mesh
        knots = each.knots
        if "knots" in each.open_axes:
            holder, data = holder_of(spec, catalogues, each.name)
            knots = finer.knots_for(holder.window, data, level.knots)
        components.append(each.on(mesh, knots))
    return spec.with_components(components)


def first_levels(spec: Specification, catalogues: Catalogues) -> Levels:
    """Sized by the number of events, and coarser if the budget would leave no room to refine."""
    fields = open_components(spec)
    budget = budget_of(spec, catalogues)
    count = sum(map(len, catalogues))
    nodes = {k.name: guess_nodes(count) * (_FINER if k.rank else 1) for k in fields}
    knots = {k.name: guess_knots(count, k.mesh is not None) for k in fields}
    for _ in range(40):
        levels = {}
        for each in fields:
            mesh = None
            if "mesh" in each.open_axes:
                mesh = finer.even_mesh(spec.extent_of(each.name), nodes[each.name], each.land)
            levels[each.name] = Level(nodes[each.name], mesh, False, knots[each.name])
        size = open_size(on_levels(spec, catalogues, levels))
        if _ROOM * size <= budget or (max(nodes.values()) <= 60 and max(knots.values()) <= 4):
            break
        nodes = {name: max(0.8 * own, 60) for name, own in nodes.items()}
        knots = {name: max(round(0.89 * own), 4) for name, own in knots.items()}
    if size > budget and any(each.budget for each in fields):
        raise InputError(
            f"The coarsest field has {size:,} unknowns, and the budget is {budget:,}. Raise it to "
            f"{_ROOM * size:,} or more."
        )
    return levels


def first_resolution(spec: Specification, catalogues: Catalogues) -> Specification:
    """The model where refinement begins."""
    if not open_components(spec):
        return spec
    return on_levels(spec, catalogues, first_levels(spec, catalogues))
