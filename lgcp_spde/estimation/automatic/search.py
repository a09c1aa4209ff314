"""One search over neighbouring models. The terms offer them, and it knows none by name.

It tries the step from which it expects the most evidence for each unknown that is added. A step
that changes the model is taken if the evidence pays its price. One that only refines a field is
taken if it moves the answers. The search ends when no step is left that could do either.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lgcp_spde._util.errors import InputError
from lgcp_spde.assembly.compatibility import refuse_hidden_parts, refuse_incompatible
from lgcp_spde.core.neighbours import Neighbour, Obstacle, OverBudget
from lgcp_spde.core.parts.sharing import with_prefix
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.core.term import Term
from lgcp_spde.data.catalogue import Catalogues
from lgcp_spde.estimation.automatic.budget import Budget
from lgcp_spde.estimation.automatic.ladder import Ladder
from lgcp_spde.estimation.automatic.record import PRICE, Attempt
from lgcp_spde.estimation.automatic.refinement import SETTLED, spent
from lgcp_spde.estimation.automatic.rivals import Rival
from lgcp_spde.estimation.automatic.trials import Trial, Trials
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.sizing import TooLarge

#: A step that fell this far short is not tried again. On the published analyses, refining
#: the field reversed comparisons of up to about 40.
_DECISIVE = 50.0
#: In log evidence. After less, a step that failed could at best win narrowly, and the intervals
#: already allow for it as a rival.
_CHANGED = 3 * PRICE
_NEEDLESS = 0.25  # sds: after a smaller move, the coarser resolution is kept
_MOST_TIMES = 2  # that one option is taken, so that the search cannot go round in a circle


class _Offer(NamedTuple):
    """`holder` names the component that offers the `neighbour`, and is None for the effect."""

    neighbour: Neighbour
    term: Term
    holder: str | None


class _Memory(NamedTuple):
    """What a step gained above its price, from a model of that `evidence` and `size`."""

    surplus: float
    evidence: float
    size: int


def posed(spec: Specification, catalogues: Catalogues, trials: Trials) -> Problem:
    """A model that the user did not build, so it is not yet known to be one that can work."""
    refuse_incompatible(spec.leader)
    refuse_hidden_parts(spec.leader)
    return trials.pose(spec, catalogues)


class Search:
    """`trial` is always the best model so far.

    attempts: the record of the steps that changed the model, or would have.
    ladder: that of the steps that refined a field.
    rivals: for each choice, the other options as they last stood.
    """

    def __init__(self, trial: Trial, trials: Trials, budget: Budget) -> None:
        self.trial = trial
        self.attempts: list[Attempt] = []
        self.ladder = Ladder(trial, budget.unknowns)
        self.rivals: dict[tuple[str, str], Rival] = {}
        self._trials = trials
        self._budget = budget
        self._memory: dict[tuple[str, str], _Memory] = {}
        self._taken: Counter[tuple[str, str]] = Counter()
        self._barred: set[tuple[str, str]] = set()
        self._last_gain = 0.0

    def run(self, of_field: bool = True) -> None:
        """Among the effect's neighbours, and unless told otherwise, those of the field."""
        while offers := [each for each in self._offers(of_field) if self._is_due(each.neighbour)]:
            offer = max(offers, key=lambda each: self._promise(each.neighbour))
            (self._refine if offer.neighbour.refines else self._weigh)(offer)

    def unsettled(self, reason: str = "") -> dict[tuple[str, str], str]:
        """Each axis that is still offered and has not settled, with what stopped it."""
        axes = [each.neighbour for each in self._offers(True) if each.neighbour.refines]
        ladder = self.ladder
        return {
            each.refines: ladder.obstacles.get(each.refines, reason)
            for each in axes
            if each.refines and (each.needed or each.refines not in ladder.quiet)
        }

    def _offers(self, of_field: bool) -> Iterator[_Offer]:
        spec = self.trial.problem.spec
        terms: list[tuple[Term, str | None]] = [(spec.leader.effect, None)]
        terms += [(each, each.name) for each in spec.field.components if of_field]
        room = self._budget.room(spec)
        for term, holder in terms:
            if term.open_choices:
                for neighbour in term.neighbours(self.trial.standing(holder, room)):
                    if of_field or not neighbour.after_grid:
                        yield _Offer(neighbour, term, holder)

    def _is_due(self, neighbour: Neighbour) -> bool:
        if axis := neighbour.refines:
            unsettled = neighbour.needed or axis not in self.ladder.quiet
            return unsettled and axis not in self.ladder.obstacles
        if neighbour.key in self._barred or self._taken[neighbour.key] >= _MOST_TIMES:
            return False
        memory = self._memory.get(neighbour.key)
        if memory is None or neighbour.needed:
            return True
        # Only a model that has changed about as much as the step fell short could reverse that. But
        # to drop a term is cheap, and keeps its gain up to date.
        change = abs(self.trial.evidence - memory.evidence)
        least = PRICE if neighbour.terms < 0 else max(_CHANGED, -memory.surplus / 2)
        return memory.surplus > -_DECISIVE and change > least

    def _promise(self, neighbour: Neighbour) -> tuple[bool, float]:
        """Whether it need not wait for all the others, and its likely gain for each unknown.

        An untried step is expected to gain as much as the last that was taken. One that has failed
        waits, unless the field has since grown fourfold and the model is still improving fast. A
        term that won narrowly is questioned first, since without it every later trial is cheaper.
        """
        memory = self._memory.get(neighbour.key)
        waits = neighbour.last
        gain = max(self._last_gain, PRICE)
        if memory and neighbour.refines:
            gain = memory.surplus
        elif memory and not neighbour.needed:
            grown = self.trial.problem.spec.field.size >= 4 * memory.size
            waits = not (grown and self._last_gain > _DECISIVE)
        narrow_win = memory and neighbour.terms < 0 and memory.surplus > -2 * PRICE
        if narrow_win or neighbour.silent:
            return True, np.inf
        return not waits, gain / max(neighbour.growth, 1)

    def _fit(self, offer: _Offer, needed: float = -np.inf) -> Trial:
        """The neighbour's trial, or else an `Obstacle`."""
        neighbour = offer.neighbour
        old = self.trial
        about = neighbour.choice if neighbour.refines else neighbour.option
        try:
            change = neighbour.change()
            spec = old.problem.spec.after(change)
            catalogues = old.problem.catalogues
            if change.catalogue is not None:
                catalogues = (change.catalogue, *catalogues[1:])
            self._budget.refuse(old.problem, spec, neighbour)
            problem = posed(spec, catalogues, self._trials)
            guess = None
            if change.start is not None:
                prefix = "" if offer.holder else spec.leader.prefix
                guess = old.plain().guess_for(problem, with_prefix(prefix, change.start))
            trial = self._trials.run(problem, guess, old.values, needed, about)
        except TooLarge:
            raise Obstacle("The next step would not fit in memory.") from None
        except InputError as error:
            raise Obstacle(f"The next step could not be fitted. {error}") from None
        if objection := neighbour.objection(trial.standing(offer.holder, self._budget.room(spec))):
            raise Obstacle(objection)
        return trial

    def _reason(self, obstacle: Obstacle) -> str:
        return str(obstacle) or spent(self._budget.unknowns)

    def _remember(self, key: tuple[str, str], surplus: float) -> None:
        self._memory[key] = _Memory(
            surplus, self.trial.evidence, self.trial.problem.spec.field.size
        )

    def _take(self, trial: Trial) -> None:
        self._last_gain = trial.evidence - self.trial.evidence
        self.trial = trial

    def _refine(self, offer: _Offer) -> None:
        """A finer field that the evidence is against has settled too. But one that is too coarse
        for its own scale is refined regardless, since a history may be standing in for it."""
        neighbour = offer.neighbour
        axis = neighbour.refines
        assert axis
        try:
            trial = self._fit(offer)
        except Obstacle as obstacle:
            self.ladder.obstacles[axis] = self._reason(obstacle)
            return
        if self.trial.at_top and not trial.at_top:
            self.ladder.obstacles[axis] = f"The next step of the {axis[1]} found no maximum."
            return
        gain = trial.evidence - self.trial.evidence
        move = self.ladder.climb(axis, self.trial, trial)
        harmful = gain < -PRICE
        self.ladder.quiet -= {axis}
        if move < SETTLED or harmful:
            self.ladder.quiet.add(axis)
        worth = move >= (_NEEDLESS if gain > 0 else SETTLED)
        if neighbour.needed or (worth and not harmful):
            self.ladder.choose_last()
            self._take(trial)
        self._remember(neighbour.key, gain)

    def _weigh(self, offer: _Offer) -> None:
        neighbour = offer.neighbour
        old = self.trial
        words = neighbour.choice, neighbour.option, neighbour.present, neighbour.terms
        price = PRICE * neighbour.terms
        if neighbour.once:
            self._barred.add(neighbour.key)
        try:
            trial = self._fit(offer, -np.inf if neighbour.needed else old.evidence + price)
        except Obstacle as obstacle:
            if neighbour.silent and not old.problem.spec.latent:
                raise InputError(f"The fit could not find {neighbour.option}. {obstacle}") from None
            barred = not (isinstance(obstacle, OverBudget) and neighbour.key in self.rivals)
            note = f"It could not try {neighbour.option}. {self._reason(obstacle)}"
            self.attempts.append(Attempt(*words, note=note, barred=barred))
            self._remember(neighbour.key, 0.0)
            if neighbour.needed or not neighbour.terms > 0:
                self._barred.add(neighbour.key)
            return
        if neighbour.silent:
            self._take(trial)
            return
        gain = trial.evidence - old.evidence
        # A search that ran away can end at any height, on the errors of its coarse integral.
        trusted = trial.at_top or not old.at_top
        taken = neighbour.needed or (gain > price and trusted)
        note = "Its search found no maximum." * (gain > price and not taken)
        shown = np.nan if neighbour.needed or note else gain
        self.attempts.append(Attempt(*words, shown, taken, neighbour.why or note))
        own = {*(each.name for each in offer.term.parameters), *trial.problem.spec.latent}
        surplus = -np.inf if neighbour.needed or not trusted else -abs(gain - price)
        self.rivals.pop(neighbour.key, None)
        other = neighbour.choice, neighbour.present if taken else neighbour.option
        pair = (trial, old) if taken else (old, trial)
        self.rivals[other] = Rival.of(*pair, float(expit(surplus)), own)
        if taken:
            self._taken[neighbour.key] += 1
            self.attempts = [k for k in self.attempts if k.choice not in neighbour.voids]
            self.rivals = {k: v for k, v in self.rivals.items() if k[0] not in neighbour.voids}
            self.ladder.follow(old, trial)
            self._take(trial)
        self._remember(other, -abs(gain - price))
