"""For `link="auto"`: whether past events multiply the rate, or add to it."""

from dataclasses import replace

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde.assembly.compatibility import refuse_hidden_parts, refuse_incompatible
from lgcp_spde.core.specification import Specification
from lgcp_spde.estimation.automatic.delay import is_clear
from lgcp_spde.estimation.automatic.trials import Trial, Trials
from lgcp_spde.history.links import history_of, history_on
from lgcp_spde.history.sums.total import history_at
from lgcp_spde.inference.hyper.allowance import discount
from lgcp_spde.inference.hyper.integration import log_evidence
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.problem import Problem

#: In log evidence. The log link can show either sign, so it stands unless it is clearly beaten.
MARGIN = 3.0
#: The history over one event's own jump: so many events at least are acting together.
_CROWD = 10.0
#: The history over the background. `_CROWD` such effects multiply to far more than any burst.
_BURST = 1000.0
_IN_BURSTS = 0.05  # of the events


def is_open(spec: Specification) -> bool:
    history = history_of(spec)
    return bool(history and history.term.finds_link)


def better(problem: Problem, trials: Trials) -> tuple[Trial, Objective, float | None]:
    """A trial under the better link, its objective, and how much more log evidence the additive
    link has. That is infinite if the other cannot be fitted, and None if there is no choice."""
    log_linear = replace(problem, spec=_with_link(problem.spec, "log"))
    try:
        spec = _with_link(problem.spec, "additive")
        refuse_incompatible(spec)
        refuse_hidden_parts(spec)
        additive = trials.search(trials.pose(spec))
    except InputError:
        return *trials.search(log_linear), None
    if _has_bursts(additive[0]):
        return *additive, np.inf
    try:
        multiplied = trials.search(log_linear)
    except InputError:
        return *additive, np.inf
    gain = _evidence(*additive) - _evidence(*multiplied)
    wins = gain > MARGIN and is_clear(additive[0])
    return *(additive if wins else multiplied), gain


def in_words(spec: Specification, gain: float) -> str:
    """Why the fitted model has its link."""
    history = history_of(spec)
    assert history is not None
    if not history.additive:
        return (
            "The log link was kept, since the additive one was not clearly better: its log "
            f"evidence differs by {gain:+.1f}."
        )
    if np.isinf(gain):
        return "The additive link was chosen, since under the log link these bursts would explode."
    return f"The additive link was chosen: its log evidence is {gain:.1f} above the log link's."


def _with_link(spec: Specification, link: str) -> Specification:
    history = history_of(spec)
    assert history is not None
    return replace(spec, effect=history_on(replace(history.term, link=link), spec.window))


def _evidence(trial: Trial, objective: Objective) -> float:
    """Without the allowance for the field below the mesh, which only the log link makes."""
    top = trial.optimum.point
    value = log_evidence(trial.optimum) if trial.coordinates.bayesian else top.value
    return float(value + discount(objective.subgrid, trial.coordinates, top)[0])


def _has_bursts(trial: Trial) -> bool:
    """Whether many events come in crowds at a rate far above the background. Under the log link,
    a kernel that gives a lone event its offspring would make such a crowd explode."""
    catalogue = trial.problem.catalogue
    kernel = trial.problem.spec.effect.at(trial.values)
    events = catalogue.places, catalogue.times
    triggered = history_at(kernel, catalogue.past, *events)[0]
    crowded = triggered > _CROWD * kernel.jump
    high = triggered > _BURST * np.exp(trial.fitted(*events))
    return bool(np.mean(crowded & high) > _IN_BURSTS)
