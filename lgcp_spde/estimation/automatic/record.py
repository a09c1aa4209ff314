"""The record of a fit's automatic choices, as a table and as a check."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde.core.findings import Check

#: A refinement that moves no estimate by this many sds has settled the answers.
SETTLED = 0.5


class Step(NamedTuple):
    """One resolution that was tried.

    field: the one that it describes, if several are refined.
    refined: "mesh" or "knots", or "start" for the first.
    edge: the mesh's typical edge where the events are.
    move: the most sds that any estimate moved from the resolution that this one refines.
    estimates: each parameter at the maximum.
    """

    field: str
    refined: str
    nodes: int
    knots: int
    edge: float
    graded: bool
    move: float
    estimates: dict[str, float]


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
        table = pd.DataFrame(self.steps).drop(columns="estimates")
        table = table if self.steps[0].field else table.drop(columns="field")
        table["chosen"] = table.index == self.chosen
        estimates = pd.DataFrame([step.estimates for step in self.steps])
        return pd.concat([table, estimates], axis=1).rename_axis("step")

    def in_words(self) -> str:
        """For a terminal, which has no room for the estimates."""
        table = self.table().loc[:, :"chosen"].to_string(float_format="{:.2g}".format, na_rep="")
        return f"The field's resolution was chosen from the data:\n{table}\n{self.check().finding}"

    def check(self) -> Check:
        where = " and ".join(
            f"{count:,} {re.sub('^mesh', 'nodes', axis).replace(' of ', ' for ')}"
            for axis, count in self.sizes.items()
        )
        later = [step for step in self.steps if step.refined != "start"]
        moves = {label_of(step.field, step.refined): step.move for step in later}
        move = max(moves.values(), default=np.nan)
        finding = (
            f"The answers stopped moving, at {where}. The last refinement of the "
            f"{' and of the '.join(self.sizes)} moved them by at most {move:.2g} sd."
        )
        remedy = "See in refinement() which estimates still move, and do not report those."
        if self.obstacles:
            sentences = [f"Refinement stopped at {where}, before the answers settled."]
            sentences += dict.fromkeys(self.obstacles.values())
            sentences += [_last_move(axis, moves.get(axis)) for axis in self.obstacles]
            finding = " ".join(sentences)
        if spent(self.budget) in self.obstacles.values():
            remedy += (
                f" To go on, give the field budget={3 * self.budget}, or the command --budget."
            )
        return Check("resolution", not self.obstacles, move, finding, remedy)


def label_of(field: str, kind: str) -> str:
    return f"{kind} of {field}" if field else kind


def spent(budget: int) -> str:
    return f"The budget of {budget:,} unknowns was spent."


def _last_move(axis: str, move: float | None) -> str:
    if move is None:
        return f"The {axis} could not be refined at all."
    if move < SETTLED:
        return f"The field still varies too fast for the {axis}."
    return f"The last refinement of the {axis} moved them by {move:.2g} sd."
