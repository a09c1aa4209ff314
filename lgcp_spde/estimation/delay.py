"""The delays that the data suggest: for `recovery="auto"`, and to check a delay that was given."""

from dataclasses import replace

import numpy as np

from lgcp_spde.core.findings import Check
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.evidence.delay import CLEAR_DELAY, DelayProfile, delay_profile
from lgcp_spde.evidence.neighbours import Neighbours
from lgcp_spde.history.checks import MOST_REPEATS, tied_share
from lgcp_spde.history.effect import History
from lgcp_spde.history.links import history_of, history_on
from lgcp_spde.history.start import Patch


def _profile(history: History, catalogue: Catalogue) -> DelayProfile | None:
    """None if the times are on a grid, whose step would pass for a delay."""
    if tied_share(catalogue, history.window) > MOST_REPEATS:
        return None
    patch = Patch(catalogue)
    rows = np.hypot(*(catalogue.places - patch.centre).T) <= patch.radius
    events = catalogue.places[rows], catalogue.times[rows]
    return delay_profile(Neighbours(history.window, *events, history.frames))


def with_delays(spec: Specification, catalogue: Catalogue) -> Specification:
    """The model, with a grid of recovery times in place of "auto"."""
    history = history_of(spec)
    if not (history and history.term.finds_recovery):
        return spec
    profile = _profile(history, catalogue)
    term = replace(history.term, recovery=profile.grid() if profile else 0.0)
    return replace(spec, effect=history_on(term, spec.window, history.frames))


def delay_check(spec: Specification, catalogue: Catalogue) -> Check | None:
    """For a history whose delay is held at one value."""
    history = history_of(spec)
    if not (history and len(history.grid) == 1 and (profile := _profile(history, catalogue))):
        return None
    (held,) = history.grid
    # The profile cannot place a delay more closely than its own bins.
    gain = min(profile.gain_over(held * factor) for factor in (0.9, 1.0, 1.1))
    finding = f"The lags of close pairs show no delay that is clearly better than {held:g}."
    if gain >= CLEAR_DELAY:
        finding = (
            f"The lags of close pairs favour a delay of about {profile.best:.2g} over {held:g}, by "
            f"{gain:.0f} in log likelihood. With the wrong delay, alpha and beta are wrong too."
        )
    remedy = "Refit with Hawkes(recovery='auto'), or on the command line leave out --recovery."
    return Check("delay", gain < CLEAR_DELAY, gain, finding, remedy)
