"""Refine the meshes and the knots, in turn, until the answers stop moving or the budget is spent.

Each step doubles one field's nodes or its knots' steps, whichever of them all is the coarsest
beside its field's own scale, and starts from the last maximum.
"""

from dataclasses import replace

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogues
from lgcp_spde.data.ties import MANY_REPEATS, repeated_share, rounding_of_places
from lgcp_spde.estimation.automatic import finer
from lgcp_spde.estimation.automatic.levels import (
    Levels,
    budget_of,
    first_levels,
    holder_of,
    on_levels,
    open_components,
    open_size,
)
from lgcp_spde.estimation.automatic.record import SETTLED, Refinement, Step, label_of, spent
from lgcp_spde.estimation.automatic.trials import Trial, Trials
from lgcp_spde.geometry.cells import edge_at
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.inference.runtime.sizing import TooLarge
from lgcp_spde.latent.separable import Separable

_NEEDLESS = 0.25  # sds: after a smaller move, the coarser resolution is kept
_FAINT = 0.4  # the sd of log sigma
_WILD = 10.0  # a sigma
_MOST_KNOTS = 1200
_LEAST_GAIN = 1.4  # in nodes, for a last step that the budget cuts short
#: A field's name, and "mesh" or "knots".
Axis = tuple[str, str]


class _Obstacle(Exception):
    """Why an axis can be refined no further, in a sentence."""


class MeshRefinement:
    """It refines from `trial`, which is at the `first_resolution`."""

    def __init__(self, trial: Trial, trials: Trials) -> None:
        self.trial = trial
        self._trials = trials
        self._catalogues = trial.problem.catalogues
        spec = trial.problem.spec
        self._axes = [(c.name, kind) for c in open_components(spec) for kind in c.open_axes]
        self._budget = budget_of(spec, self._catalogues)
        self._first = self._levels = first_levels(spec, self._catalogues)
        self._steps = [self._step((k, "start"), trial, self._levels, np.nan) for k in self._levels]
        self._chosen = len(self._steps) - 1

    @property
    def has_refined(self) -> bool:
        return self._levels is not self._first

    def refine(self) -> Refinement:
        quiet: set[Axis] = set()  # those whose last refinement moved little
        obstacles: dict[Axis, str] = {}
        while True:
            margins = _margins(self.trial)
            unsettled = [axis for axis in self._axes if axis not in quiet or margins[axis] < 1]
            unsettled = [axis for axis in unsettled if not _within_cells(self.trial, axis)]
            if not (waiting := [axis for axis in unsettled if axis not in obstacles]):
                return self._record({axis: obstacles[axis] for axis in unsettled})
            axis = min(waiting, key=margins.__getitem__)
            try:
                move = self._refine(axis, resolved=margins[axis] >= 1)
            except _Obstacle as obstacle:
                obstacles[axis] = str(obstacle)
            else:
                quiet = quiet | {axis} if move < SETTLED else quiet - {axis}

    def _shown(self, name: str) -> str:
        """A field is named only if several are refined."""
        return name if len(self._levels) > 1 else ""

    def _label(self, axis: Axis) -> str:
        return label_of(self._shown(axis[0]), axis[1])

    def _record(self, obstacles: dict[Axis, str]) -> Refinement:
        sizes = {
            self._label((name, kind)): _field(self.trial.problem.spec, name).shape[kind == "knots"]
            for name, kind in self._axes
        }
        reasons = {self._label(axis): reason for axis, reason in obstacles.items()}
        return Refinement(self._steps, self._chosen, self._budget, sizes, reasons)

    def _refine(self, axis: Axis, resolved: bool) -> float:
        """Try the next level, and return how far the answers move."""
        spec = self.trial.problem.spec
        _refuse_rounding(spec, self._catalogues, axis)
        levels = self._next(axis)
        wild = _Obstacle(f"The field ran away when the {self._label(axis)} had another step.")
        try:
            problem = self._trials.pose(on_levels(spec, self._catalogues, levels))
            trial = self._trials.run(problem, self.trial.guess)
        except TooLarge:
            raise _Obstacle("The next step would not fit in memory.") from None
        except InputError:
            raise wild from None
        if _largest_sigma(trial) > max(_WILD, _largest_sigma(self.trial)):
            raise wild
        _refuse_heaps(self.trial, trial, axis)
        move = float(np.abs(trial.moves_from(self.trial)).max(initial=0))
        self._steps.append(self._step(axis, trial, levels, move))
        if move >= _NEEDLESS or not resolved:
            self.trial = trial
            self._levels = levels
            self._chosen = len(self._steps) - 1
        return move

    def _next(self, axis: Axis) -> Levels:
        """Twice as fine, or as much of that as the budget allows."""
        spec = self.trial.problem.spec
        name, kind = axis
        old = self._levels[name]
        field = _field(spec, name)
        room = 1 + (self._budget - open_size(spec)) / field.size
        factors = min(2.0, room) * np.array([1.0, 0.9, 0.8, 0.7])
        for factor in factors[factors >= _LEAST_GAIN]:
            if kind == "knots":
                level = replace(old, knots=int((old.knots - 1) * factor) + 1)
            else:
                counts = factor * old.nodes, self._first[name].nodes
                mesh, graded = self._mesh_for(field, *counts)
                level = replace(old, nodes=counts[0], mesh=mesh, graded=graded)
            if level.knots > _MOST_KNOTS:
                raise _Obstacle(f"The next step would have over {_MOST_KNOTS:,} knots.")
            levels = self._levels | {name: level}
            if (
                open_size(spec)
                < open_size(on_levels(spec, self._catalogues, levels))
                <= self._budget
            ):
                return levels
        raise _Obstacle(spent(self._budget))

    def _mesh_for(self, field: Separable, nodes: float, fewest: float) -> tuple[Mesh, bool]:
        """Only a lone model of events throughout its window is graded to its intensity."""
        spec = self.trial.problem.spec
        if len(spec.parts) > 1 or not spec.leader.observation.covers_window:
            return finer.even_mesh(spec.extent_of(field.name), nodes, field.land), False
        fitted = spec.leader, self._catalogues[0], self.trial.fitted
        return finer.mesh_for(*fitted, nodes, fewest, field.land)

    def _step(self, axis: Axis, trial: Trial, levels: Levels, move: float) -> Step:
        spec = trial.problem.spec
        name, kind = axis
        field = _field(spec, name)
        holder, data = holder_of(spec, self._catalogues, name)
        return Step(
            field=self._shown(name),
            refined=kind,
            nodes=field.shape[0],
            knots=field.shape[1],
            edge=edge_at(field.mesh, holder.cells, data.places) if field.mesh else np.nan,
            graded=levels[name].graded,
            move=move,
            estimates=trial.estimates,
        )


def _field(spec: Specification, name: str) -> Separable:
    return next(each for each in open_components(spec) if each.name == name)


def _largest_sigma(trial: Trial) -> float:
    fields = open_components(trial.problem.spec)
    return max(float(each.scales(trial.values)[0]) * each.unit for each in fields)


def _within_cells(trial: Trial, axis: Axis) -> bool:
    """Whether a mesh is already finer than the cells of the places, which show nothing smaller."""
    part, catalogue = holder_of(trial.problem.spec, trial.problem.catalogues, axis[0])
    mesh = _field(trial.problem.spec, axis[0]).mesh
    if not (axis[1] == "mesh" and mesh and catalogue.reading.cell):
        return False
    return edge_at(mesh, part.cells, catalogue.places) < catalogue.reading.cell


def _refuse_rounding(spec: Specification, catalogues: Catalogues, axis: Axis) -> None:
    """Below the spacing of places or times that many events share, a field would fit only that."""
    part, catalogue = holder_of(spec, catalogues, axis[0])
    if catalogue.counts is not None or catalogue.responses is not None:
        return
    field = _field(spec, axis[0])
    if axis[1] == "mesh" and field.mesh:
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
        raise _Obstacle(
            f"{share:.0%} of events {how} their {what} with another, and the next step would fit "
            f"only that. Such {what}s are about {spacing:.2g} apart."
        )


def _refuse_heaps(old: Trial, new: Trial, axis: Axis) -> None:
    """Rounding heaps the events on sites. A field that has begun to fit those heaps shortens its
    range faster than the edges, so no mesh would ever resolve it."""
    part, catalogue = holder_of(old.problem.spec, old.problem.catalogues, axis[0])
    if axis[1] != "mesh" or catalogue.counts is not None or catalogue.responses is not None:
        return
    rounding = rounding_of_places(catalogue, part.window)
    if rounding.share > MANY_REPEATS and _margins(new)[axis] < min(_margins(old)[axis], 1):
        raise _Obstacle(f"{rounding} A finer mesh began to fit only that.")


def _margins(trial: Trial) -> dict[Axis, float]:
    """For each open axis, the field's scale over the least that the axis can express. A field that
    is too faint to measure has no scale to speak of."""
    spec = trial.problem.spec
    sds = dict(zip(spec.estimated, trial.sds[len(spec.coefficient_names) :], strict=True))
    found: dict[Axis, float] = {}
    for each in open_components(spec):
        holder, data = holder_of(spec, trial.problem.catalogues, each.name)
        margins = each.margins(trial.values, data, holder.cells)
        least = 1.0 if sds.get(each.named["sigma"].name, 0) > _FAINT else 0.0
        found |= {(each.name, kind): max(margins[kind], least) for kind in each.open_axes}
    return found
