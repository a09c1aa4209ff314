"""For `link="auto"`: whether past events multiply the rate or add to it, and with what tails."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde.assembly.compatibility import refuse_hidden_parts, refuse_incompatible
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.estimation.automatic.delay import is_clear
from lgcp_spde.estimation.automatic.trials import Trial, Trials
from lgcp_spde.history import history_of, history_on
from lgcp_spde.inference.hyper.integration import log_evidence
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.hyper.subgrid import subgrid_correction
from lgcp_spde.inference.problem import Problem

#: In log evidence. The log link can show either sign, so it stands unless it is clearly beaten.
MARGIN = 3.0
#: The history over the background, at an event. Under the log link that is a D of 4.6, which two
#: or three such events would raise to an explosion.
_BURST = 100.0
_IN_BURSTS = 0.25  # of the events


def is_open(spec: Specification) -> bool:
    history = history_of(spec.leader)
    return bool(history and history.term.finds_link)


def better(problem: Problem, trials: Trials) -> tuple[Trial, Objective, float | None]:
    """A trial under the better link, its objective, and how much more log evidence the additive
    link has. That is infinite if the other cannot be fitted, and None if there is no choice."""
    log_linear = replace(problem, spec=_with_link(problem.spec, "log"))
    try:
        spec = _with_link(problem.spec, "additive")
        refuse_incompatible(spec.leader)
        refuse_hidden_parts(spec.leader)
        additive = trials.search(trials.pose(spec))
    except InputError:
        return *trials.search(log_linear), None
    gain = np.inf
    if not has_bursts(additive[0]):
        with suppress(InputError):
            multiplied = trials.search(log_linear)
            measured = _evidence(*additive) - _evidence(*multiplied)
            if not is_clear(additive[0]):
                return *multiplied, measured
            # A search that ran away can end at any height, on the errors of its coarse integral.
            if multiplied[0].optimum.converged or not additive[0].optimum.converged:
                gain = measured
            if gain <= MARGIN:
                return *multiplied, gain
    return *_with_tails(problem.spec, additive, trials), gain


def _with_tails(
    spec: Specification, additive: tuple[Trial, Objective], trials: Trials
) -> tuple[Trial, Objective]:
    """Power laws, for the decay and spread that `spec` leaves open, if they are clearly better.
    Without them a field would take the distant and late offspring, and never settle."""
    history = history_of(spec.leader)
    assert history is not None
    tails = dict.fromkeys(history.term.open_shapes(history.window), "power")
    if not tails:
        return additive
    try:
        rival = trials.search(trials.pose(_with_link(spec, "additive", **tails)))
    except InputError:
        return additive
    return rival if _evidence(*rival) > _evidence(*additive) + MARGIN else additive


def in_words(spec: Specification, gain: float) -> str:
    """Why the fitted model has its link."""
    history = history_of(spec.leader)
    assert history is not None
    if not history.additive:
        return (
            "The log link was kept, since the additive one was not clearly better: its log "
            f"evidence differs by {gain:+.1f}."
        )
    if np.isinf(gain):
        return "The additive link was chosen, since the log link cannot fit such strong clustering."
    return f"The additive link was chosen: its log evidence is {gain:.1f} above the log link's."


def _with_link(spec: Specification, link: str, **shapes: Any) -> Specification:
    history = history_of(spec.leader)
    assert history is not None
    return spec.with_effect(history_on(replace(history.term, link=link, **shapes), history.window))


def _evidence(trial: Trial, objective: Objective) -> float:
    """Without the subgrid correction, which only the log link makes."""
    top = trial.optimum.point
    value = log_evidence(trial.optimum) if trial.coordinates.bayesian else top.value
    return float(value + subgrid_correction(objective.subgrid, trial.coordinates, top)[0])


def has_bursts(trial: Trial) -> bool:
    """Whether, under an additive history, many events come at a rate far above the
    background, as aftershocks do. Neither a field nor the log link can describe that."""
    part, catalogue, *_ = trial.problem.parts[0]
    events = catalogue.places, catalogue.times
    triggered = part.effect.influence(trial.local, catalogue.past).added(*events)
    return bool(np.mean(triggered > _BURST * np.exp(trial.fitted(*events))) > _IN_BURSTS)
