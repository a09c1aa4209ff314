"""What a measured tracer of the hidden field says of an excess of close pairs.

Events alone cannot tell triggering with no delay from a hidden cause. But a cause that is wider
than a map's beam is in the map, and so in the fitted field. An excess on such scales is then no
hidden cause, provided that the map traces the events, and traces them at all times.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from lgcp_spde._util.arrays import Floats
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.posterior.summary import Posterior
from lgcp_spde.triggering.kernel_scan import Scan

_CLEAR = 3.0  # sds
_FOLLOWS = 2.33  # sds, which is 1% on one side
_LEVEL = 0.005  # for a wide excess. Clumps below the beam make its scores vary more than Poisson.
_WIDE = 0.7  # a kernel's sd over the resolution, from which it counts as wider
_LEAST_COVERED = 0.9  # of the events
_TILES = 8  # across


class Traced(NamedTuple):
    """Whether the tracer shows that the excess is triggering, and why or why not, as a clause."""

    triggering: bool
    reason: str


class Tracer(NamedTuple):
    """A model of measurements that shares a field with the events.

    resolution: its beam, or the spacing of its sites if that is more.
    loading: the sds by which it clearly follows that field, with their sign.
    """

    name: str
    data: Catalogue
    resolution: float
    loading: float


def tracers_of(posterior: Posterior) -> list[Tracer]:
    found = []
    leader = posterior.problem.spec.leader
    for part, catalogue, *_ in posterior.problem.parts:
        pairs = zip(part.loadings.fields, part.loadings.parameters, strict=True)
        shared = [each for name, each in pairs if leader.holds(name)]
        if not (shared and (resolution := part.observation.resolution(part, catalogue))):
            continue
        table = posterior.summary
        scores = [
            table.loc[k.name, "mean"] / table.loc[k.name, "sd"]
            if k.prior
            else 100 * np.sign(k.centre)
            for k in shared
        ]
        found.append(Tracer(part.name, catalogue, resolution, max(scores, key=abs)))
    return sorted(found, key=lambda each: each.resolution)


def judge_by_tracers(
    tracers: list[Tracer], scan: Scan, events: Catalogue, duration: float
) -> Traced | None:
    """The first that decides, or else what the sharpest lacks."""
    found = [_judge(each, scan, events, duration) for each in tracers]
    return next((each for each in found if each.triggering), found[0] if found else None)


def _judge(tracer: Tracer, scan: Scan, events: Catalogue, duration: float) -> Traced:
    name = f"the map of {tracer.name}"
    distances, nearest = KDTree(tracer.data.places).query(events.places)
    if abs(tracer.loading) < _CLEAR:
        return Traced(False, f"{name} does not clearly follow the events' field")
    if (covered := np.mean(distances <= tracer.resolution)) < _LEAST_COVERED:
        return Traced(False, f"{name} covers only {covered:.0%} of the events")
    score, width, tried = _wide_excess(scan, tracer.resolution)
    if score < -ndtri(_LEVEL / max(tried, 1)):
        return Traced(
            False,
            f"the excess is not clearly both brief and wider than the {tracer.resolution:.2g} that "
            f"{name} resolves, so finer clumps would give it",
        )
    lags = np.abs(events.times - tracer.data.times[nearest]) / duration
    recency, distant = _following(tracer, events, nearest, lags, width)
    if recency > _CLEAR:
        return Traced(
            False,
            f"events near the time of {name} follow it more than the others do, so what it shows "
            "changes, and it cannot speak for other times",
        )
    if distant < _FOLLOWS:
        return Traced(
            False,
            f"the events furthest in time from {name} do not clearly follow its fine structure, so "
            "it cannot speak for their times",
        )
    return Traced(
        True,
        f"the excess fades with time, and is wider than the {tracer.resolution:.2g} that {name} "
        f"resolves ({score:.1f} sd). A hidden cause of that size would be in the map. This takes "
        "the map to trace every such cause",
    )


def _wide_excess(scan: Scan, resolution: float) -> tuple[float, float, int]:
    """The largest score of a wide kernel, given those of the narrow and the lasting kernels; that
    kernel's width; and how many were tried. Any excess that those can express is taken out."""
    widths = np.array([each.width for each in scan.kernels])
    wide = np.flatnonzero(widths >= _WIDE * resolution)
    given = np.setdiff1d(np.arange(len(scan.linear)), wide)
    if not len(wide):
        return 0.0, np.nan, 0
    known = scan.with_lasting[np.ix_(given, given)] + 1e-6 * np.eye(len(given))
    cross = scan.with_lasting[np.ix_(wide, given)]
    weights = np.linalg.solve(known, cross.T).T
    left = np.sqrt((1 - (weights * cross).sum(axis=1)).clip(1e-3))
    scores = np.minimum(
        (scan.linear[wide] - weights @ scan.linear[given]) / left, scan.scores[wide]
    )
    return float(scores.max()), float(widths[wide[scores.argmax()]]), len(wide)


def _following(
    tracer: Tracer, events: Catalogue, nearest: Floats, lags: Floats, width: float
) -> tuple[float, float]:
    """The most sds by which events close in time to the map follow its fine structure more than
    the others, and the sds by which the further half follows it at all. Contributions are summed
    in tiles, which allows for their clustering."""
    assert tracer.data.responses is not None
    places = tracer.data.places
    ranks = tracer.data.responses.argsort().argsort() * np.sign(tracer.loading)
    around = KDTree(places).query_ball_point(places, 3 * width)
    fine = (ranks - np.array([ranks[each].mean() for each in around]))[nearest.astype(int)]
    steps = (events.places - events.places.min(axis=0)) / np.ptp(events.places, axis=0)
    tiles = (steps * _TILES).astype(int).clip(0, _TILES - 1) @ [_TILES, 1]

    def score(contributions: Floats) -> float:
        sums = np.bincount(tiles, contributions)
        return float(sums.sum() / np.sqrt(sums @ sums + 1e-300))

    recent = [np.exp(-lags / lifetime) for lifetime in (1 / 2, 1 / 8, 1 / 32)]
    recency = max(score((fine - fine.mean()) * (each - each.mean())) for each in recent)
    return recency, score(fine * (lags >= np.median(lags)))
