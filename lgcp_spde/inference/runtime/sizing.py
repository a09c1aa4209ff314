"""Predict a fit's time and memory from its sizes, choose a solver, and refuse what cannot fit.

The constants are fitted to METIS orderings of square meshes and to two cores, and are good to
about a factor of two. They are not timed on the machine, so that a fit is repeatable.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.threads import memory_limit
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogues
from lgcp_spde.inference.sparsity import FEW

SOLVERS = ("auto", "direct", "iterative")
#: The most points in a rule that is doubled along every axis at once.
LARGEST_DOUBLED = 16_000_000
_POINTWISE = 20  # floats at each point for each two components, if the grid does not separate
_WORTH_WAITING = 10.0  # seconds, for an answer without Monte Carlo error
_WORTH_ERROR = 1.7  # the least gain in speed for which that error is accepted


class TooLarge(InputError):
    """The problem would not fit in this machine's memory."""


@dataclass(frozen=True)
class Sizes:
    """`points` counts those of the integral, and `arrays` the floats held at each.

    `nodes` and `knots` are those of the largest component, and `others` has the sizes of the rest.
    Only a `separable` one, a product of a mesh and knots, suits the iterative solver.
    """

    nodes: float
    knots: float
    points: float
    arrays: float
    events: float
    separable: bool = True
    others: tuple[int, ...] = ()

    @property
    def unknowns(self) -> float:
        return self.nodes * self.knots + sum(self.others)

    @property
    def flops(self) -> float:
        """Of one direct factorisation: the least of a slab's, a cube's and a rod's, smoothed.

        Another component widens each separator by about the root of its size.
        """
        knots = self.knots + sum(np.sqrt(size / self.nodes) for size in self.others)
        slab = 150 * self.nodes**1.5 * knots**3
        rod = 3.2 * knots * (self.nodes + sum(self.others)) ** 3
        return 1 / (1 / slab + 1 / (40 * self.unknowns**2) + 1 / rod)

    def seconds(self, iterative: bool) -> float:
        """The solver's part of one evaluation."""
        if iterative:
            alone = self.unknowns * (1e-5 + 2e-8 * self.knots) + 2e-9 * self.knots**3
            # Each of a few other unknowns takes a solve of its own. Another large field can stand
            # in for the lead, and the iterations then converge about eight times as slowly.
            few = min(sum(size for size in self.others if size <= FEW), FEW)
            return alone * (1 + few / 8) * (8 if sum(self.others) > FEW else 1)
        return 1e-5 * self.unknowns + self.flops / 9e9

    def memory(self, iterative: bool) -> float:
        """In bytes, at the peak."""
        checked = max(4 * self.points, min(8 * self.points, LARGEST_DOUBLED))
        shared = 3e8 + 400 * self.events + 8 * self.arrays * checked
        if not self.nodes:
            return shared
        if iterative:
            flat = replace(self, knots=1, others=())
            factors = 8 * flat._fill * (self.knots + 24)
            factors += 40 * self.unknowns * min(sum(self.others), FEW)
            return shared + factors + 2000 * self.unknowns + 100 * self.knots**2
        return shared + 3000 * self.unknowns + 32 * self._fill

    @property
    def _fill(self) -> float:
        return 0.8 * np.sqrt(self.unknowns * self.flops)


def _instants(part: Part, resolution: int) -> int:
    return 2 * resolution * (len(part.steps) - 1) if part.window.time else 1


def _points(part: Part, resolution: int) -> float:
    if (own := part.observation.point_count(part)) is not None:
        return own
    places = part.cells.each * len(part.cells) * resolution ** min(part.cells.each - 1, 2)
    return float(places * _instants(part, resolution))


def sizes_of(spec: Specification, catalogues: Catalogues, at_nodes: bool, resolution: int) -> Sizes:
    events = sum(len(each.times) for each in catalogues)
    points = sum(_points(part, resolution) for part in spec.parts)
    components = list(spec.field.components)
    nodes, knots = 0, 1
    if components:
        largest = spec.lead if spec.suits_iterative_solver else None
        if largest is None:
            largest = int(np.argmax([each.size for each in components]))
        nodes, knots = components.pop(largest).shape
    in_time = max(len(part.knots) * _instants(part, resolution) for part in spec.parts)
    arrays = 7 + max(part.effect.arrays for part in spec.parts) + 3 * in_time / points
    if not all(each.separates for each in spec.field.components):
        arrays += _POINTWISE * len(spec.field) ** 2
    if at_nodes:
        arrays /= 4
    others = tuple(each.size for each in components)
    return Sizes(nodes, knots, points, arrays, events, spec.suits_iterative_solver, others)


def is_iterative(sizes: Sizes, solver: str, evaluations: int) -> bool:
    """Whether to use the iterative solver. With one knot there is only the 2-D factor."""
    options = [False, True] if solver == "auto" else [solver == "iterative"]
    if sizes.knots == 1 or not sizes.separable:
        options = [False]
    fitting = [option for option in options if sizes.memory(option) <= memory_limit()]
    if not fitting:
        raise TooLarge(_too_large(sizes, min(options, key=sizes.memory)))
    if len(fitting) == 1:
        return fitting[0]
    direct = sizes.seconds(False)
    return direct * evaluations > _WORTH_WAITING and direct > _WORTH_ERROR * sizes.seconds(True)


def refuse_far_too_large(spec: Specification, catalogues: Catalogues, iterative: bool) -> None:
    """For a saved fit, which may come from a larger machine. Using a fit takes less than making
    it did, so only one that is far beyond this machine is refused."""
    sizes = sizes_of(spec, catalogues, False, 1)
    if sizes.memory(iterative) > 4 * memory_limit():
        raise InputError(_too_large(sizes, iterative))


def worth_a_warm_start(sizes: Sizes) -> bool:
    """Whether a direct fit gains by starting from an iterative one."""
    return sizes.separable and sizes.seconds(False) > max(0.1, 2 * sizes.seconds(True))


def _too_large(sizes: Sizes, iterative: bool) -> str:
    limit = memory_limit()
    remedies = []
    if not iterative and sizes.separable and sizes.memory(True) <= limit:
        remedies.append("solver='iterative'")
    for axis, least in (("nodes", 10), ("knots", 2)):
        count = getattr(sizes, axis)
        while (count := int(count * 0.95)) >= least:
            points = sizes.points * count / getattr(sizes, axis)
            fewer: Any = {axis: count}
            smaller = replace(sizes, points=points, **fewer)
            if smaller.memory(iterative) <= limit:
                remedies.append(f"at most {smaller.nodes:,} nodes by {smaller.knots:,} knots")
                break
    field = f" and {sizes.nodes:,} nodes by {sizes.knots:,} knots" if sizes.nodes else ""
    return (
        f"With {sizes.events:,} events{field}, this needs about "
        f"{sizes.memory(iterative) / 1e9:.3g} GB of memory, and the machine has {limit / 1e9:.3g}. "
        f"Use {', or '.join(remedies) or 'a coarser mesh or a lower resolution'}. "
        "If the machine has more, say so in LGCP_SPDE_MEMORY_GB."
    )
