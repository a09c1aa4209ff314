"""The resolution at which a search begins, and the budget at which it ends."""

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogue, Catalogues
from lgcp_spde.latent.choices import placing
from lgcp_spde.latent.separable import Separable

#: Of the nodes that the data suggest. The last leaves the fewest that any mesh has.
_SHARES = 0.8 ** np.arange(22)


def open_components(spec: Specification) -> list[Separable]:
    """The components that leave their mesh or their knots to the data."""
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
    less where each unknown costs more. Fields that share a mesh bring one."""
    usual = 600 * np.sqrt(max(sum(map(len, catalogues)), 100))
    if catalogues[0].stated is not None:  # fitted many times
        usual /= 2
    if len(spec.leader.knots) > 1 and not spec.suits_iterative_solver:
        usual /= 2
    if len(spec.parts) > 1:  # the fields of a joint model fill each other's factors
        usual /= max(len(open_components(spec)), 1)
    fields = open_components(spec)
    sharers = [sharer for each in fields for sharer in placing.sharers_of(each, fields)]
    return sum(each.budget or int(float(f"{usual:.2g}")) * (each not in sharers) for each in fields)


def first_resolution(spec: Specification, catalogues: Catalogues) -> Specification:
    """Coarser than the data suggest, if the budget would leave no room to refine it."""
    if not (fields := open_components(spec)):
        return spec
    budget = budget_of(spec, catalogues)
    at_sites = len(spec.parts) == 1 and spec.leader.observation.at_sites
    common = at_sites, sum(map(len, catalogues)), budget
    for share in _SHARES:
        placed = {}
        for each in fields:
            catalogue = holder_of(spec, catalogues, each.name)[1]
            design = placing.Design(spec.extent_of(each.name), catalogue, *common)
            placed[each.name] = placing.at_first(each, design, share)
        for each in fields:
            for sharer in placing.sharers_of(each, fields):
                placed[sharer.name] = placed[sharer.name].on(
                    placed[each.name].mesh, placed[sharer.name].knots
                )
        size = sum(each.size for each in placed.values())
        if placing.ROOM * size <= budget:
            break
    if size > budget and any(each.budget for each in fields):
        raise InputError(
            f"The coarsest field has {size:,} unknowns, and the budget is {budget:,}. Raise it to "
            f"{placing.ROOM * size:,} or more."
        )
    return spec.with_components(placed.values())
