"""One verdict on whether events act on each other, from the scan of kernels and from the pairs.

The scan says whether close pairs are in excess, or in deficit, beyond the mean and the field. A
finer hidden field would give any excess, and blending would give a deficit. So a claim also needs
something that neither could give, or a map of the hidden cause that rules it out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lgcp_spde.core.findings import Rim
from lgcp_spde.evidence.contrasts import UNTESTED, Contrast, Outcome, flip_test
from lgcp_spde.evidence.dispersion import evenness
from lgcp_spde.evidence.table import LEVEL, PairEvidence
from lgcp_spde.history import Candidate
from lgcp_spde.triggering.kernel_scan import Scan, chance_of_any
from lgcp_spde.triggering.tracer import Traced

_MARKS_SHARE = 0.2  # of the level
_LARGE_EXCESS = 0.25  # of the pairs expected
#: In sds, for the best of many rings. Simulated inhibition among hidden clumps reached 3.8.
_RIM = 4.0
_HOLE = 2.5  # sds
_RISE = 3.0  # sds
_FADING = -2.6  # sds
# The Cox bound counts on about the scale of the excess. Far below it, a catalogue's dead time
# would break the bound.
_WIDTH_RATIO = 2.0
_LAG_RATIO = 20.0
#: In a deficit's own widths: the side of a cell, and the cells across a block. A small block
#: keeps a field from adding much, and a large one has the most power without one.
_QUADRATS = (1.5, 2), (1.5, 4), (3.0, 4)
_SLABS = np.array([2.0, 5.0])  # of its span


class Verdict(NamedTuple):
    """`reason` is a sentence. `excess` is the scan's kernel, if a hidden cause could explain it.
    `rim` is any that the verdict rests on."""

    verdict: str
    reason: str
    excess: int | None = None
    rim: Rim | None = None


class Ties(NamedTuple):
    """Whether many times are tied and taken literally, whether ties were moved apart, and whether
    some events may be copies of others."""

    literal: bool
    broken: bool
    copies: bool = False


def judge(
    scan: Scan,
    pairs: PairEvidence,
    ties: Ties,
    rng: np.random.Generator,
    traced: Traced | None = None,
    least_branching: float = 0.0,
    find_rim: Callable[[], Rim] = Rim,
    fitted_free: bool = False,
) -> Verdict:
    """`least_branching` is the lower end of any estimated branching ratio's interval.

    The scan's kernels are strongest at no separation, so they can miss a rim or a shell. A free
    kernel is dearer. It is tried if the pairs break the Cox bound, or if one was `fitted_free`.
    """
    verdict = _by_scan(scan, pairs, ties, rng, traced, least_branching)
    if verdict.verdict == "triggering" or (verdict.verdict == "ambiguous" and any(ties)):
        return verdict
    broken = verdict.verdict == "inhibition" or (
        verdict.verdict == "ambiguous" and flip_test(pairs.cox.both, rng).p_value <= LEVEL / 5
    )
    rim = find_rim() if broken or fitted_free else Rim()
    score = min(rim.score, rim.outright) if rim.hole < _HOLE else rim.score
    if verdict.verdict == "inhibition" and score <= _RIM < rim.score:
        reason = (
            "The pairs break the Cox bound, but a free kernel shows no clear hole, and a band of "
            "excess may be what breaks it. More events would decide."
        )
        return Verdict("ambiguous", reason)
    if not score > _RIM:
        return verdict
    where = [f"a distance of about {rim.distance:.2g}"] * bool(rim.distance)
    where += [f"a lag of about {rim.lag:.2g}"] * bool(rim.lag)
    excess = f"events follow at {' and '.join(where)} than expected"
    band = f"{excess}, in a band that is too narrow for a hidden cause (by {score:.1f} sd)."
    broken = broken or (rim.rise > _RISE and not any(ties))
    # The band alone breaks the Cox bound, and a field that takes it up leaves a deficit in the
    # scan. So only the free kernel can say whether there is a hole.
    if broken and rim.hole < _HOLE:
        return Verdict("triggering", f"The pairs break the Cox bound. More {band}", rim=rim)
    deficit = verdict
    if broken and verdict.verdict != "inhibition" and scan.scores.min() < 0:
        deficit = _of_deficit(scan, pairs, ties, rng)
    if deficit.verdict == "inhibition":
        return Verdict("both", f"{deficit.reason} And more {band}", rim=rim)
    if verdict.verdict == "none":
        reason = f"More {excess}, but a hidden cause that moves or recurs could do the same."
        return Verdict("ambiguous", reason)
    return verdict


def _by_scan(
    scan: Scan,
    pairs: PairEvidence,
    ties: Ties,
    rng: np.random.Generator,
    traced: Traced | None,
    least_branching: float,
) -> Verdict:
    """Tight clusters pass for a rough field, whose correction then hides them. So an excess that is
    large gets no correction.
    """
    large = scan.excesses - 2 * scan.excess_sds > _LARGE_EXCESS
    upward = np.where(large, scan.naive, scan.scores)
    top = int(upward.argmax())
    excess = _is_clear(upward[top], scan, rng)
    deficit = _is_clear(-scan.scores.min(), scan, rng)
    if excess and not (deficit and -scan.scores.min() > upward[top]):
        return _of_excess(top, scan, deficit and _fades(scan), pairs, ties, rng, traced)
    if deficit:
        return _of_deficit(scan, pairs, ties, rng)
    bound = flip_test(pairs.cox.both, rng)
    if bound.p_value <= LEVEL / 5:
        reason = (
            f"The pairs break the Cox bound (p = {bound.p_value:.2g}), so events interact "
            "or are blended. But no kernel that was tried shows it."
        )
        return Verdict("ambiguous", reason)
    if least_branching > _LARGE_EXCESS:
        reason = (
            f"In the fit, each event triggers over {least_branching:.2g} others. But without a "
            "history the field explains the close pairs about as well, so a hidden cause would too."
        )
        return Verdict("ambiguous", reason)
    return Verdict("none", "Close pairs of events are about as common as the model expects.")


def _is_clear(score: float, scan: Scan, rng: np.random.Generator) -> bool:
    return score > 0 and chance_of_any(score, scan.correlation, rng) < LEVEL


def _fades(scan: Scan) -> bool:
    """Whether a kernel with much of the deficit sees more of it than a lasting hole would give."""
    deep = scan.scores < scan.scores.min() * 0.7
    return bool(scan.fading[deep].min() < _FADING)


def _of_deficit(scan: Scan, pairs: PairEvidence, ties: Ties, rng: np.random.Generator) -> Verdict:
    """A model that misdescribes a hidden cause can expect too many pairs. So the pairs themselves
    must break the Cox bound, which no hidden cause does, and the gap must fade, as one from
    blending does not."""
    text = "Fewer events follow close on each event than expected"
    if ties.literal or ties.broken:
        reason = f"{text}, but rounded times would do the same. Their step would decide: give it."
        return Verdict("ambiguous", reason)
    if scan.kernels[0].spatial and not _fades(scan):
        reason = (
            f"{text}, but the gap does not clearly fade with time. A survey that blends close "
            "neighbours into one would do the same. Sharper data, or a longer period, would decide."
        )
        return Verdict("ambiguous", reason)
    bound = _hole(scan.kernels[scan.scores.argmin()], pairs, rng)
    if not bound.p_value <= LEVEL:
        reason = (
            f"{text}, but the pairs themselves do not break the Cox bound. A "
            "hidden cause that the field misdescribes would do the same. More events would decide."
        )
        return Verdict("ambiguous", reason)
    reason = (
        f"{text}. The pairs break the Cox bound (p = {bound.p_value:.2g}), "
        "and the gap fades with time. No hidden cause does that."
    )
    return Verdict("inhibition", reason)


def _hole(kernel: Candidate, pairs: PairEvidence, rng: np.random.Generator) -> Outcome:
    """The Cox bound's contrasts on the scale of a deficit, so that a dead time or a blend far
    below it does not count."""
    span = kernel.delay + kernel.half_life
    contrasts = [each for each in pairs.cox.both if each.lag >= span / _WIDTH_RATIO]
    contrasts = _as_wide(kernel, contrasts)
    for side, cells in _QUADRATS if kernel.spatial else ():
        contrasts += evenness(pairs.events, side * kernel.width, cells, span * _SLABS)
    return flip_test(contrasts, rng)


def _as_wide(kernel: Candidate, contrasts: list[Contrast]) -> list[Contrast]:
    if not kernel.spatial:
        return contrasts
    low = kernel.width / _WIDTH_RATIO
    high = kernel.width * _WIDTH_RATIO
    return [each for each in contrasts if low <= each.width <= high]


def _of_excess(
    top: int,
    scan: Scan,
    also_deficit: bool,
    pairs: PairEvidence,
    ties: Ties,
    rng: np.random.Generator,
    traced: Traced | None,
) -> Verdict:
    text = "More events follow close on each event than expected"
    if ties.broken:
        reason = (
            f"{text}, but tied times that were moved apart would do the same. The times as they "
            "were recorded would decide."
        )
        return Verdict("ambiguous", reason)
    marks = flip_test(pairs.arrows.with_marks, rng)
    share = _MARKS_SHARE if marks.contrasts else 0.0
    if marks.p_value <= share * LEVEL:
        reason = f"{text}, and more follow a larger event than a smaller (p = {marks.p_value:.2g})."
        return Verdict("triggering", reason)
    # A deficit at the shortest lags would break the bound too.
    delay = UNTESTED if also_deficit else _delay(scan.kernels[top], pairs, rng)
    if delay.p_value <= (1 - share) * LEVEL and ties.copies:
        reason = (
            f"{text}, but they come singly, very near, and at much the same lag. Events that a "
            "second source listed again would do the same. Their identifiers would decide."
        )
        return Verdict("ambiguous", reason)
    if delay.p_value <= (1 - share) * LEVEL:
        reason = (
            f"{text}, and pairs about {delay.lag:.2g} apart in time outnumber simultaneous ones "
            f"(p = {delay.p_value:.2g}). No hidden cause does that."
        )
        return Verdict("triggering", reason)
    if traced and traced.triggering and not ties.literal:
        return Verdict("triggering", f"{text}, and {traced.reason}.")
    undecided = (
        f" The tracer cannot decide: {traced.reason}." if traced and not traced.triggering else ""
    )
    return Verdict("ambiguous", f"{text}, but a hidden cause would do the same.{undecided}", top)


def _delay(kernel: Candidate, pairs: PairEvidence, rng: np.random.Generator) -> Outcome:
    """The Cox bound's moves in time. Its widenings are left out, since blending breaks them."""
    shortest = (kernel.delay + kernel.half_life) / _LAG_RATIO
    contrasts = [each for each in pairs.cox.in_time if each.lag >= shortest]
    return flip_test(_as_wide(kernel, contrasts), rng)
