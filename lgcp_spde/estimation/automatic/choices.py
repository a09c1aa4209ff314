"""All that a fit chooses: the form of the effect and its delay on a coarse field, and then the
field."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from lgcp_spde._util.errors import InputError
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogues
from lgcp_spde.estimation.automatic import delay
from lgcp_spde.estimation.automatic.blur import blur_matters
from lgcp_spde.estimation.automatic.budget import Budget
from lgcp_spde.estimation.automatic.levels import first_resolution
from lgcp_spde.estimation.automatic.record import Attempt
from lgcp_spde.estimation.automatic.refinement import Refinement
from lgcp_spde.estimation.automatic.rivals import Rival, close
from lgcp_spde.estimation.automatic.search import Search, posed
from lgcp_spde.estimation.automatic.trials import Trial, Trials
from lgcp_spde.inference.hyper.search import Guess
from lgcp_spde.inference.problem import Problem


@dataclass(frozen=True)
class Choices:
    """The `problem` that was chosen, and a `guess` at its maximum if trials were made.

    pooled: whether its times or places are so uncertain that several draws of them must be fitted.
    rivals: the models that lost narrowly.
    interrupted: whether the user stopped the fit.
    """

    problem: Problem
    guess: Guess | None = None
    refinement: Refinement | None = None
    found_delay: bool = False
    attempts: tuple[Attempt, ...] = ()
    pooled: bool = False
    rivals: tuple[Rival, ...] = ()
    interrupted: bool = False


def open_choices(spec: Specification) -> list[tuple[str, ...]]:
    """Those of the leader's effect, and then of each component."""
    return [each.open_choices for each in (spec.leader.effect, *spec.field.components)]


class Chooser:
    def __init__(self, spec: Specification, catalogues: Catalogues, trials: Trials) -> None:
        self._catalogues = catalogues
        self._trials = trials
        self._given_peak = delay.is_a_peak(spec)
        self._found_delay = delay.is_open(spec) or self._given_peak
        self._scans = delay.can_scan(spec, catalogues[0])
        self._budget = Budget.of(spec, catalogues)
        self._first = delay.from_pairs(first_resolution(spec, catalogues), catalogues[0])
        self._grid: Sequence[float] = self._first.grid
        self._search: Search | None = None
        self._delay: Attempt | None = None

    def choose(self) -> Choices:
        catalogue = self._catalogues[0]
        if not (
            self._scans or self._given_peak or any(open_choices(self._first)) or catalogue.uncertain
        ):
            problem = self._trials.pose(self._first, self._catalogues)
            return Choices(problem, found_delay=self._found_delay)
        first, passed_over = self._first_trial()
        search = self._search = Search(first, self._trials, self._budget)
        search.attempts += passed_over
        search.run(of_field=False)
        pooled = catalogue.uncertain and blur_matters(search.trial)
        # One draw of such times would place the delay far too sharply.
        if self._scans and not (pooled and catalogue.stated is not None):
            self._scan(search)
        scanned = search.trial
        search.run()
        if self._delay and self._delay_is_stale(scanned, search.trial):
            self._scan(search)
            search.run()
        return replace(self._as_chosen(search), pooled=pooled)

    def so_far(self) -> Choices | None:
        """The best model yet, if there is one, at its best delay."""
        if self._search is None:
            return None
        trial = self._search.trial
        effect = trial.problem.spec.leader.effect
        if effect and not effect.parameters:  # the data have yet to give it any
            return None
        choices = self._as_chosen(self._search, "The search was interrupted.")
        # Its factors may be half written.
        problem = self._trials.pose(
            trial.problem.spec.on_grid([trial.held]), trial.problem.catalogues
        )
        return replace(choices, problem=problem, interrupted=True)

    def _first_trial(self) -> tuple[Trial, list[Attempt]]:
        """Of the effect's first forms, the first that reaches a maximum, or else any at all.
        The record of those before it comes too."""
        forms = self._first.leader.effect.first_forms()
        *preferred, last = forms
        stranded = None
        for words, effect in forms.items():
            try:
                pose = self._trials.pose if words == last else partial(posed, trials=self._trials)
                problem = pose(self._first.with_effect(effect), self._catalogues)
                trial = self._trials.run(delay.at_middle(problem) if self._found_delay else problem)
            except InputError:
                if words == last and stranded is None:
                    raise
                continue
            if trial.at_top:
                return trial, [
                    Attempt(
                        effect.open_choices[0], other, words, 0, note=f"It could not fit {other}."
                    )
                    for other in preferred[: list(forms).index(words)]
                ]
            stranded = stranded or trial
        assert stranded
        return stranded, []

    def _scan(self, search: Search) -> None:
        rough = self._first.grid
        trial = search.trial
        if self._delay and len(self._grid) == 1:
            middle = delay.at_middle(delay.held_on(trial.problem, rough))
            trial = self._trials.run(middle, known=trial.values, about="a delay")
        search.trial, self._grid, self._delay = delay.from_likelihood(trial, rough, self._trials)

    def _delay_is_stale(self, scanned: Trial, trial: Trial) -> bool:
        """The coarsest field may have hidden the effect, or have left a false one."""
        before, now = (each.problem.spec for each in (scanned, trial))
        if not now.grid_name:
            return False
        if before.leader.effect is not now.leader.effect:
            return True
        return scanned is not trial and delay.is_clear(trial) != (len(self._grid) > 1)

    def _as_chosen(self, search: Search, unfinished: str = "") -> Choices:
        trial = search.trial
        has_delay = self._found_delay and bool(trial.problem.spec.grid_name)
        scan = self._delay if has_delay else None
        return Choices(
            problem=delay.held_on(trial.problem, self._grid) if has_delay else trial.problem,
            guess=replace(trial.plain().guess, leads=scan is not None or self._given_peak),
            refinement=search.ladder.record(trial, search.unsettled(unfinished)),
            found_delay=has_delay,
            attempts=(*search.attempts, *filter(None, [scan])),
            rivals=close(search.rivals.values()),
        )
