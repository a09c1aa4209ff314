"""Refine the mesh and the knots, in turn, until the answers stop moving or the budget is spent.

Each step doubles the nodes or the knots' steps, whichever is the coarser beside the field's own
scale, and starts from the last maximum.
"""

from dataclasses import dataclass, replace

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde.core.field import Field
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.estimation.automatic import finer
from lgcp_spde.estimation.automatic.record import SETTLED, Refinement, Step, spent
from lgcp_spde.estimation.automatic.trials import Trial, Trials
from lgcp_spde.geometry.automatic import guess_knots, guess_nodes
from lgcp_spde.geometry.cells import edge_at
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.history.checks import repeated_share
from lgcp_spde.inference.runtime.sizing import TooLarge
from lgcp_spde.latent.separable import Separable

_NEEDLESS = 0.25  # sds: after a smaller move, the coarser resolution is kept
_FAINT = 0.4  # the sd of log sigma
_WILD = 10.0  # a sigma
_MANY_REPEATS = 0.2
_MOST_KNOTS = 1200
_LEAST_GAIN = 1.4  # in nodes, for a last step that the budget cuts short
_ROOM = 4  # the budget over the first step's unknowns


@dataclass(frozen=True)
class Rung:
    """A resolution: about `nodes` inside the window, on `mesh`, and so many `knots`."""

    nodes: float
    mesh: Mesh | None
    graded: bool
    knots: int


def open_components(spec: Specification) -> list[Separable]:
    """The components that leave something to the data."""
    return [
        each for each in spec.field.components if isinstance(each, Separable) and each.open_axes
    ]


def open_axes(spec: Specification) -> list[str]:
    return [
        axis
        for axis in ("mesh", "knots")
        if any(axis in c.open_axes for c in open_components(spec))
    ]


def budget_of(spec: Specification, catalogue: Catalogue) -> int:
    """The most unknowns: 600 √events, and less where each of them costs more."""
    if given := [each.budget for each in open_components(spec) if each.budget]:
        return min(given)
    budget = 600 * np.sqrt(max(len(catalogue), 100))
    if catalogue.stated is not None:  # fitted many times
        budget /= 2
    if len(spec.knots) > 1 and not spec.suits_iterative_solver:
        budget /= 2
    return int(float(f"{budget:.2g}"))


def on_rung(spec: Specification, catalogue: Catalogue, rung: Rung) -> Specification:
    components = list(spec.field.components)
    for each in open_components(spec):
        mesh = rung.mesh if "mesh" in each.open_axes else each.mesh
        knots = each.knots
        if "knots" in each.open_axes:
            knots = finer.knots_for(spec.window, catalogue, rung.knots)
        components[components.index(each)] = each.on(mesh, knots)
    return replace(spec, field=Field(tuple(components)))


def first_rung(spec: Specification, catalogue: Catalogue) -> Rung:
    """Sized by the number of events, and coarser if the budget would leave no room to refine."""
    axes = open_axes(spec)
    budget = budget_of(spec, catalogue)
    nodes = guess_nodes(len(catalogue))
    knots = guess_knots(len(catalogue), spec.field.mesh is not None)
    for _ in range(30):
        rung = Rung(
            nodes, finer.even_mesh(spec.window, nodes) if "mesh" in axes else None, False, knots
        )
        size = on_rung(spec, catalogue, rung).field.size
        if _ROOM * size <= budget or (nodes <= 60 and knots <= 4):
            break
        nodes = max(0.8 * nodes, 60)
        knots = max(round(0.89 * knots), 4)
    if size > budget and any(each.budget for each in open_components(spec)):
        raise InputError(
            f"The coarsest field has {size:,} unknowns, and the budget is {budget:,}. Raise it to "
            f"{_ROOM * size:,} or more."
        )
    return rung


def first_resolution(spec: Specification, catalogue: Catalogue) -> Specification:
    """The model where refinement begins."""
    return on_rung(spec, catalogue, first_rung(spec, catalogue)) if open_axes(spec) else spec


class _Obstacle(Exception):
    """Why an axis can be refined no further, in a sentence."""


class Ladder:
    """It climbs from `trial`, which is at the `first_resolution`."""

    def __init__(self, trial: Trial, trials: Trials) -> None:
        self.trial = trial
        self._trials = trials
        self._catalogue = trial.problem.catalogue
        spec = trial.problem.spec
        self._axes = open_axes(spec)
        self._budget = budget_of(spec, self._catalogue)
        self._first = self._rung = first_rung(spec, self._catalogue)
        self._steps = [self._step("start", trial, self._rung, np.nan)]
        self._chosen = 0

    def climb(self) -> Refinement:
        quiet: set[str] = set()  # the axes whose last refinement moved little
        obstacles: dict[str, str] = {}
        while True:
            margins = _margins(self.trial)
            unsettled = [axis for axis in self._axes if axis not in quiet or margins[axis] < 1]
            if not (waiting := [axis for axis in unsettled if axis not in obstacles]):
                reasons = {axis: obstacles[axis] for axis in unsettled}
                return Refinement(self._steps, self._chosen, self._budget, self._axes, reasons)
            axis = min(waiting, key=margins.__getitem__)
            try:
                move = self._refine(axis, resolved=margins[axis] >= 1)
            except _Obstacle as obstacle:
                obstacles[axis] = str(obstacle)
            else:
                quiet = quiet | {axis} if move < SETTLED else quiet - {axis}

    def _refine(self, axis: str, resolved: bool) -> float:
        """Try the next rung, and return how far the answers move."""
        _refuse_rounding(self.trial.problem.spec, self._catalogue, axis)
        rung = self._next(axis)
        wild = _Obstacle(f"The field ran away when the {axis} had another step.")
        try:
            problem = self._trials.pose(on_rung(self.trial.problem.spec, self._catalogue, rung))
            trial = self._trials.run(problem, self.trial.guess)
        except TooLarge:
            raise _Obstacle("The next step would not fit in memory.") from None
        except InputError:
            raise wild from None
        if _largest_sigma(trial) > max(_WILD, _largest_sigma(self.trial)):
            raise wild
        move = float(np.abs(trial.moves_from(self.trial)).max(initial=0))
        self._steps.append(self._step(axis, trial, rung, move))
        if move >= _NEEDLESS or not resolved:
            self.trial = trial
            self._rung = rung
            self._chosen = len(self._steps) - 1
        return move

    def _next(self, axis: str) -> Rung:
        """Twice as fine, or as much of that as the budget allows."""
        spec = self.trial.problem.spec
        old = self._rung
        factors = min(2.0, self._budget / spec.field.size) * np.array([1.0, 0.9, 0.8, 0.7])
        for factor in factors[factors >= _LEAST_GAIN]:
            if axis == "knots":
                rung = replace(old, knots=int((old.knots - 1) * factor) + 1)
            else:
                nodes = factor * old.nodes
                fewest = self._first.nodes
                found = finer.mesh_for(spec, self._catalogue, self.trial.fitted, nodes, fewest)
                rung = Rung(nodes, *found, old.knots)
            if rung.knots > _MOST_KNOTS:
                raise _Obstacle(f"The next step would have over {_MOST_KNOTS:,} knots.")
            if spec.field.size < on_rung(spec, self._catalogue, rung).field.size <= self._budget:
                return rung
        raise _Obstacle(spent(self._budget))

    def _step(self, refined: str, trial: Trial, rung: Rung, move: float) -> Step:
        spec = trial.problem.spec
        mesh = spec.field.mesh
        return Step(
            refined=refined,
            nodes=len(mesh.nodes) if mesh else 1,
            knots=len(spec.knots),
            edge=edge_at(mesh, spec.cells, self._catalogue.places) if mesh else np.nan,
            graded=rung.graded,
            move=move,
            estimates=trial.estimates,
        )


def _largest_sigma(trial: Trial) -> float:
    return max(float(each.scales(trial.values)[0]) for each in open_components(trial.problem.spec))


def _refuse_rounding(spec: Specification, catalogue: Catalogue, axis: str) -> None:
    """Below the spacing of places or times that many events share, a field would fit only that."""
    if catalogue.counts is not None:
        return
    if axis == "mesh" and spec.field.mesh:
        what = "place"
        share = repeated_share(catalogue.places)
        spacing = float(np.median(catalogue.spacings))
        finest = edge_at(spec.field.mesh, spec.cells, catalogue.places)
    else:
        what = "time"
        share = repeated_share(catalogue.times)
        spacing = float(np.median(np.diff(np.unique([*catalogue.times, *spec.window.period]))))
        finest = float(np.median(np.diff(spec.knots))) / 2
    if share > _MANY_REPEATS and finest < spacing:
        raise _Obstacle(
            f"{share:.0%} of events share their {what} with another, and the next step would fit "
            f"only that. Such {what}s are about {spacing:.2g} apart."
        )


def _margins(trial: Trial) -> dict[str, float]:
    """For each open axis, the field's scale over the least that the axis can express. A field that
    is too faint to measure has no scale to speak of."""
    spec = trial.problem.spec
    sds = dict(zip(spec.estimated, trial.sds[len(spec.mean.names) :], strict=True))
    found = {"mesh": np.inf, "knots": np.inf}
    for each in open_components(spec):
        margins = each.margins(trial.values, trial.problem.catalogue, spec.cells)
        least = 1.0 if sds.get(f"{each.name}.sigma", 0) > _FAINT else 0.0
        for axis in each.open_axes:
            found[axis] = min(found[axis], max(margins[axis], least))
    return found
