"""The record of how a fit's meshes and knots were chosen, as a table and as a check."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde.core.findings import Check

#: A refinement that moves no estimate by this many sds has settled the answers.
SETTLED = 0.5
TOO_SLOW = "The next step would be too slow for the default budget."


class Step(NamedTuple):
    """One resolution that was tried.

    field: the one that it describes, if several are refined.
    refined: "mesh" or "knots", or "start" for the first.
    edge: the mesh's typical edge where the events are.
    move: the most sds that any estimate, or the predictions, moved from the resolution that this
        one refines.
    estimates: each parameter at the maximum.
    gain: in log evidence.
    moving: what moved by `SETTLED` sds or more.
    """

    field: str
    refined: str
    nodes: int
    knots: int
    edge: float
    graded: bool
    move: float
    estimates: dict[str, float]
    gain: float = np.nan
    moving: Sequence[str] = ()


@dataclass(frozen=True)
class Refinement:
    """The `steps` in the order tried, of which number `chosen` is the fit's.

    sizes: the nodes or knots that were chosen for each axis, such as "mesh" or "knots of gas".
    obstacles: for each of them that did not settle, what stopped it, such as the `budget`.
    """

    steps: list[Step]
    chosen: int
    budget: int
    sizes: dict[str, int]
    obstacles: dict[str, str]

    def table(self) -> pd.DataFrame:
        table = pd.DataFrame(self.steps).drop(columns=["estimates", "gain", "moving"])
        table = table if self.steps[0].field else table.drop(columns="field")
        table["chosen"] = table.index == self.chosen
        estimates = pd.DataFrame([step.estimates for step in self.steps])
        return pd.concat([table, estimates], axis=1).rename_axis("step")

    @property
    def where(self) -> str:
        """Such as "400 nodes and 7 knots"."""
        counts = [
            f"{count:,} {re.sub('^mesh', 'nodes', axis).replace(' of ', ' for ')}"
            for axis, count in self.sizes.items()
        ]
        return joined(counts)

    def steps_of(self, axis: str) -> list[Step]:
        """Those that refined it, since its field last began anew."""
        found: list[Step] = []
        for step in self.steps:
            if label_of(step.field, step.refined) == axis:
                found.append(step)
            elif step.refined == "start" and step.field == axis.partition(" of ")[2]:
                found = []
        return found

    def check(self) -> Check:
        where = self.where
        lasts = {axis: steps[-1] for axis in self.sizes if (steps := self.steps_of(axis))}
        move = max((step.move for step in lasts.values()), default=0.0)
        finding = f"The field has {where}, and the data can show nothing finer."
        if lasts:
            finding = (
                f"The answers stopped moving, at {where}. The last refinement of the "
                f"{' and of the '.join(lasts)} moved them by at most {move:.2g} sd."
            )
        remedy = "Do not report as measured what still moves. refinement() has every step."
        if self.obstacles:
            sentences = [f"Refinement stopped at {where}, before the answers settled."]
            sentences += dict.fromkeys(self.obstacles.values())
            sentences += [_last_move(axis, lasts.get(axis)) for axis in self.obstacles]
            finding = " ".join(sentences)
        if {spent(self.budget), TOO_SLOW} & set(self.obstacles.values()):
            remedy += (
                f" To go on, give the field budget={3 * self.budget}, or the command --budget."
            )
        return Check("resolution", not self.obstacles, move, finding, remedy)


def label_of(field: str, kind: str) -> str:
    return f"{kind} of {field}" if field else kind


def spent(budget: int) -> str:
    return f"The budget of {budget:,} unknowns was spent."


def _last_move(axis: str, step: Step | None) -> str:
    if step is None:
        return f"The {axis} could not be refined at all."
    if step.move < SETTLED:
        return f"The field still varies too fast for the {axis}."
    moving = joined(step.moving) or "them"
    return f"The last refinement of the {axis} moved {moving} by up to {step.move:.2g} sd."


def joined(phrases: Sequence[str], word: str = "and") -> str:
    """
    >>> joined(["a"]), joined(["a", "b", "c"], "or")
    ('a', 'a, b or c')
    """
    return f" {word} ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))
