"""The models that lie one step from a fitted one. A term offers them, and the search tries them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.window import Window


class Obstacle(Exception):
    """Why a step cannot be taken, in a sentence."""


class OverBudget(Obstacle):
    """The step would pass the budget of unknowns."""


class Standing(NamedTuple):
    """A quick fit of the present model, as one of its terms sees it.

    part, catalogue: the first part that has the term, and its data.
    alone: whether that is the model's only part.
    extent: what the term must cover, in all the parts.
    entries, sds: those of the estimated hyperparameters in z, at the maximum.
    mean: the term's own share of the latent vector there.
    fitted: the leading part's predictor, at any places and times.
    room: the unknowns that the budget has left.
    """

    part: Any
    catalogue: Catalogue
    alone: bool
    extent: Window
    values: Values
    entries: Mapping[str, float]
    sds: Mapping[str, float]
    mean: Floats
    fitted: Callable[[Floats, Floats], Floats]
    room: float


class Change(NamedTuple):
    """How a neighbour differs from the present model.

    components: each takes the place of the one of its name, or else is added.
    dropped: the names of those that go.
    effect, catalogue: take the place of the leading part's.
    start: values for the parameters that are new, or that take another meaning. The others start
        where they were. With None, the effect finds its own start.
    """

    components: Sequence[Any] = ()
    dropped: Sequence[str] = ()
    effect: Any = None
    catalogue: Catalogue | None = None
    start: Mapping[str, float] | None = {}


@dataclass(frozen=True)
class Neighbour:
    """For some `choice`, an `option` in place of the `present` one. Both are phrases, such as "a
    trend in time" and "no trend".

    change: makes the step. It may raise an `Obstacle`.
    terms: 1 if the step adds a term to the model, and -1 if it takes one away.
    growth: about how many unknowns it adds.
    refines: for a step that only computes the same field more finely, that field's name, and
        "mesh" or "knots". It is judged by how far it moves the answers, and not by the evidence.
    needed: whether the present model cannot stand, so that the step is taken whatever it gains.
    why: the reason for that, in a sentence.
    last: whether it should wait until no other step is left.
    objection: from a fit of the neighbour, any reason to refuse it.
    """

    choice: str
    option: str
    present: str
    change: Callable[[], Change]
    terms: int = 0
    growth: float = 0.0
    refines: tuple[str, str] | None = None
    needed: bool = False
    why: str = ""
    last: bool = False
    objection: Callable[[Standing], str] = lambda standing: ""

    @property
    def key(self) -> tuple[str, str]:
        return self.choice, self.option
