"""How large a search may make a model.

Every limit is on predicted sizes, and none on the clock, so that a fit is repeatable.
"""

from typing import NamedTuple

from lgcp_spde.core.neighbours import Neighbour, OverBudget
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogues
from lgcp_spde.estimation.automatic.levels import budget_of, open_components, open_size
from lgcp_spde.estimation.automatic.refinement import TOO_SLOW
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.sizing import sizes_of

#: The work for each unknown of the default budget. It is twice that of one field in space and time
#: with a history, for which that budget was set. A sum of fields takes ten times as much.
_WORK_PER_UNKNOWN = 2.8e-4
_LEAST_WORK = 5.0  # a fit of about a minute
#: For a field among measurements that is too coarse for its own range. What it misses is taken for
#: noise, whereas among events it is allowed for. That is worth a few minutes.
_NEEDED_WORK = 5 * _LEAST_WORK
_SECONDS_PER_POINT = 1e-7  # of the integral, in one evaluation
#: A node costs about fifty times what a row of data does, in every later prediction too. So a
#: mesh that is no longer cheap must have a few rows for each.
_ROWS_PER_NODE = 2
_CHEAP_NODES = 25_000


def _nodes(spec: Specification) -> int:
    return max((each.shape[0] for each in open_components(spec)), default=0)


def _work(spec: Specification, catalogues: Catalogues) -> float:
    """The seconds of one evaluation by the quicker solver, times about a tenth of their number."""
    sizes = sizes_of(spec, catalogues, False, 1)
    solver = min(sizes.seconds(False), sizes.seconds(sizes.separable))
    return (solver + _SECONDS_PER_POINT * sizes.points) * (len(spec.estimated) + 4)


class Budget(NamedTuple):
    """The most `unknowns`. Unless the user has `given` that number, it bounds the work too."""

    unknowns: int
    given: bool

    @classmethod
    def of(cls, spec: Specification, catalogues: Catalogues) -> "Budget":
        return cls(budget_of(spec, catalogues), any(k.budget for k in open_components(spec)))

    def room(self, spec: Specification) -> int:
        """The unknowns that this model leaves."""
        return self.unknowns - open_size(spec)

    def refuse(self, old: Problem, spec: Specification, step: Neighbour) -> None:
        """A step from the `old` model that passes it, unless that step makes the model smaller."""
        if open_size(spec) > max(self.unknowns, open_size(old.spec)):
            raise OverBudget
        if self.given or not step.growth:
            return
        rows = sum(map(len, old.catalogues))
        least = _NEEDED_WORK if step.needed and spec.leader.observation.at_sites else _LEAST_WORK
        most = max(_WORK_PER_UNKNOWN * self.unknowns, least, _work(old.spec, old.catalogues))
        too_fine = _nodes(spec) > max(rows / _ROWS_PER_NODE, _CHEAP_NODES, _nodes(old.spec))
        if too_fine or _work(spec, old.catalogues) > most:
            raise OverBudget(TOO_SLOW)
