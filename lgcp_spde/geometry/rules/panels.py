"""Gauss points along each sequence's follow-up, in a model of time only."""

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.geometry.rules.quadrature import Quadrature

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def by_sequence(rule: Quadrature, places: Floats, times: Floats) -> tuple[Integers, Floats]:
    """The sequence and time of each event that lies in one of the rule's, in order."""
    owners = rule.cells.locate(places)
    order = np.argsort(owners, kind="stable")[(owners < 0).sum() :]
    return owners[order], times[order]


def gauss_panels(
    rule: Quadrature, owners: Integers, cuts: Floats, active: Integers
) -> tuple[Integers, Floats, Floats]:
    """The sequence, time and weight of Gauss points over the follow-up of the `active` sequences,
    in order. Panels end at the rule's steps, and at the `cuts` in the sequences `owners`."""
    assert rule.cells.spans is not None
    spans = rule.cells.spans.clip(*rule.steps[[0, -1]])
    owners = np.append(owners, np.repeat(active, len(rule.steps)))
    cuts = np.append(cuts, np.tile(rule.steps, len(active))).clip(*spans[owners].T)
    order = np.lexsort((cuts, owners))
    owners = owners[order]
    cuts = cuts[order]
    panels = np.flatnonzero((np.diff(owners) == 0) & (np.diff(cuts) > 0))
    half = np.diff(cuts)[panels, None] / 2
    times = (cuts[panels, None] + half * (1 + _NODES)).ravel()
    return np.repeat(owners[panels], len(_NODES)), times, (half * _WEIGHTS).ravel()
