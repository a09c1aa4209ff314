"""The three tests on pairs, as a table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde.evidence.arrows import Arrows, arrow_contrasts
from lgcp_spde.evidence.contrasts import Outcome, flip_test
from lgcp_spde.evidence.cox_bound import CoxContrasts, cox_contrasts
from lgcp_spde.evidence.neighbours import Neighbours

LEVEL = 0.05
_FEWEST_EVENTS = 20
#: What each test means if it fires, and if it does not.
_FINDINGS = {
    "cox_bound": (
        "Pairs are more common at some separation than at none, which no hidden cause can do. "
        "Events interact, or close ones are blended in the catalogue.",
        "A hidden cause could give these pairs. So could triggering that has no delay.",
    ),
    "time_arrow": (
        "Crowds of events would look different with time reversed. Triggering does that, and so "
        "does a hidden cause that flares and fades.",
        "Crowds of events would look about the same with time reversed.",
    ),
    "mark_arrow": (
        "More events follow a larger event than a smaller one, as they do if events trigger.",
        "About as many events follow a larger event as a smaller one.",
    ),
}


@dataclass(frozen=True)
class PairEvidence:
    """All the contrasts of one catalogue."""

    cox: CoxContrasts
    arrows: Arrows
    marked: bool
    events: Neighbours

    @classmethod
    def of(
        cls, events: Neighbours, marks: Floats | None, rng: np.random.Generator
    ) -> "PairEvidence":
        """`rng` puts tied times in random order."""
        if len(events.times) < _FEWEST_EVENTS:
            return cls(CoxContrasts([], []), Arrows([], []), marks is not None, events)
        order = np.lexsort((rng.random(len(events.times)), events.times))
        events = Neighbours(events.window, events.places[order], events.times[order], events.frames)
        arrows = arrow_contrasts(events, None if marks is None else marks[order])
        return cls(cox_contrasts(events), arrows, marks is not None, events)

    def table(self, rng: np.random.Generator) -> pd.DataFrame:
        outcomes = {
            "cox_bound": flip_test(self.cox.both, rng),
            "time_arrow": flip_test(self.arrows.of_time, rng, two_sided=True),
            "mark_arrow": flip_test(self.arrows.with_marks, rng),
        }
        table = pd.DataFrame(outcomes.values(), pd.Index(list(outcomes), name="test"))
        if not self.events.window.spatial:
            table["width"] = np.nan
        return table.assign(finding=[self._finding(*item) for item in outcomes.items()])

    def _finding(self, name: str, outcome: Outcome) -> str:
        if name == "mark_arrow" and not self.marked:
            return "Not tested: it needs a mark, such as a magnitude or a mass."
        if not outcome.contrasts:
            return "Not tested: there are too few close pairs."
        fired, quiet = _FINDINGS[name]
        return fired if outcome.p_value <= LEVEL else quiet
