"""The steps by which a search has refined its fields, and how far each moved the answers."""

import numpy as np

from lgcp_spde.core.fields.component import Grain
from lgcp_spde.estimation.automatic.refinement import SETTLED, Refinement, Step, label_of
from lgcp_spde.estimation.automatic.trials import Trial

#: A field's name, and "mesh" or "knots".
Axis = tuple[str, str]


def _grains(trial: Trial) -> dict[str, Grain]:
    """Of the fields whose resolution is left to the data."""
    problem = trial.problem
    found = {}
    for each in problem.spec.field.components:
        part, catalogue, *_ = problem.parts[problem.spec.holder_of(each.name)]
        if grain := each.grain(catalogue, part.cells):
            found[each.name] = grain
    return found


class Ladder:
    """quiet: the axes whose last refinement moved little.
    obstacles: for each that can be refined no further, why.
    """

    def __init__(self, trial: Trial, budget: int) -> None:
        self.quiet: set[Axis] = set()
        self.obstacles: dict[Axis, str] = {}
        self._budget = budget
        self._steps: list[Step] = []
        self._chosen = 0
        self._begin(trial, _grains(trial))

    def _begin(self, trial: Trial, grains: dict[str, Grain]) -> None:
        for name, grain in grains.items():
            self._steps.append(Step(name, "start", *grain[:4], np.nan, trial.estimates))
            self.choose_last()

    def choose_last(self) -> None:
        self._chosen = len(self._steps) - 1

    def climb(self, axis: Axis, old: Trial, new: Trial) -> float:
        """Note a refinement, and return the most sds by which it moves an estimate, or the
        predictions. The shape of an effect that is not clear does not count."""
        spec = new.problem.spec
        sds = np.abs(new.predicted().moves_from(old.predicted()))
        names = [*spec.coefficient_names, *spec.estimated]
        moves = dict(zip(names, sds[: len(names)].tolist(), strict=True))
        effect = spec.leader.effect
        if not any(effect.is_clear(each.standing()) for each in (old, new)):
            shapeless = {spec.leader.prefix + each.name for each in effect.parameters}
            moves = {
                name: move
                for name, move in moves.items()
                if name not in shapeless - {spec.strength}
            }
        if spec.latent:
            moves["the kernel"] = float(np.sqrt(np.mean(sds[len(names) :] ** 2)))
        moves["the predictions"] = new.predictions_from(old)
        moving = [name for name, move in moves.items() if move >= SETTLED]
        name, kind = axis
        outcome = max(moves.values()), new.estimates, new.evidence - old.evidence, moving
        self._steps.append(Step(name, kind, *_grains(new)[name][:4], *outcome))
        return outcome[0]

    def follow(self, old: Trial, new: Trial) -> None:
        """After another kind of step, a field that is new or on another mesh begins again. A
        model that has lost a field may have room for steps that it had not."""
        before = {name: grain[:2] for name, grain in _grains(old).items()}
        after = _grains(new)
        anew = {name: grain for name, grain in after.items() if before.get(name) != grain[:2]}
        self.quiet = {axis for axis in self.quiet if axis[0] not in anew}
        if anew or len(after) < len(before):
            self.obstacles = {}
        self._begin(new, anew)

    def record(self, trial: Trial, unsettled: dict[Axis, str]) -> Refinement | None:
        """A field is named only if there are several."""
        if not self._steps:
            return None
        several = len({step.field for step in self._steps}) > 1
        steps = [step._replace(field=step.field * several) for step in self._steps]
        sizes = {
            label_of(name * several, axis): grain.knots if axis == "knots" else grain.nodes
            for name, grain in _grains(trial).items()
            for axis in grain.axes
        }
        reasons = {label_of(name * several, axis): why for (name, axis), why in unsettled.items()}
        return Refinement(steps, self._chosen, self._budget, sizes, reasons)
