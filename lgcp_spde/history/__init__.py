"""The effect of past events: its kernels, and what each link does to the likelihood.

Other folders import only the names here. They know a history as an `Effect`, a fitted one as an
`Influence`, and a kernel that the test tries as a `Candidate`.
"""

from lgcp_spde.history.branching.types import simulate_types
from lgcp_spde.history.building import effect_on, restored_history
from lgcp_spde.history.candidates import Candidate, candidates_for, lasting_twins
from lgcp_spde.history.checks import repeats, stability, tied_share
from lgcp_spde.history.decays import DECAYS
from lgcp_spde.history.effect import History
from lgcp_spde.history.free.rim import rim_in
from lgcp_spde.history.hawkes import Hawkes
from lgcp_spde.history.links import history_of
from lgcp_spde.history.names import ALPHA, BRANCHING, HOLE, JUMP, PEAK, RECOVERY, RIM, SPEED
from lgcp_spde.history.rotation import Frames, Rotation, angular_speed, frames_for, turn
from lgcp_spde.history.search.start import Patch, dummy_points
from lgcp_spde.history.types import history_on

__all__ = [
    "ALPHA",
    "BRANCHING",
    "Candidate",
    "DECAYS",
    "Frames",
    "HOLE",
    "Hawkes",
    "History",
    "JUMP",
    "PEAK",
    "Patch",
    "RECOVERY",
    "RIM",
    "Rotation",
    "SPEED",
    "angular_speed",
    "candidates_for",
    "dummy_points",
    "effect_on",
    "frames_for",
    "history_of",
    "history_on",
    "lasting_twins",
    "repeats",
    "restored_history",
    "rim_in",
    "simulate_types",
    "stability",
    "tied_share",
    "turn",
]
