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
    """The step would pass the budget: that of unknowns, unless it gives another reason."""


class Expanded(NamedTuple):
    """The log likelihood, with the latent vector integrated out, and its derivatives in an effect's
    working parameters. The `information` is dearer, and must be asked for before the next one."""

    value: float
    gradient: Floats
    information: Callable[[], Floats]


class Standing(NamedTuple):
    """A quick fit of the present model, as one of its terms sees it.

    part, catalogue: the first part that has the term, and its data.
    alone: whether that is the model's only part.
    extent: what the term must cover, in all the parts.
    entries, sds: those of the estimated hyperparameters in z, at the maximum.
    mean: the term's own share of the latent vector there.
    fitted: the leading part's predictor, at any places and times.
    room: the unknowns that the budget has left.
    expand: for another effect in the leader, a function of that one's values. It holds every other
        parameter as it is, and gives None where the likelihood cannot be computed.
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
    expand: Callable[[Any], Callable[[Values], Expanded | None]]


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
    silent: whether it is no choice between models, and so stays out of their record.
    voids: the choices that mean nothing once it is taken.
    after_grid: whether it should wait until the effect's grid has been found.
    once: whether it is too dear to try again, whatever else changes.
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
    silent: bool = False
    voids: tuple[str, ...] = ()
    after_grid: bool = False
    once: bool = False
    last: bool = False
    objection: Callable[[Standing], str] = lambda standing: ""

    @property
    def key(self) -> tuple[str, str]:
        return self.choice, self.option
