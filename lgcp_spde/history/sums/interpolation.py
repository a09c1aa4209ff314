"""The sums, within a box, of the events that are far from it.

Across the box their spread is smooth, so it is found at 4 by 4 nodes, and interpolated. In time
the decay is Σ_k w_k exp(-λ_k a), so one sweep through the events and the targets keeps

    M[k, node] = Σ_j weight_j g(node - s_j) exp(-λ_k (t - t_j))

and the same for each of g's derivatives. The arrays are those of `direct`, but each event is a row.
"""

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.lanes import LANES, decayed, filled, load, store, total
from lgcp_spde.history.sums.elementary import exp, log, vectorised

#: Gauss nodes, since the errors of interpolating at them average to nothing over a box.
_NODES = np.polynomial.legendre.leggauss(4)[0]
_LAGRANGE = np.linalg.inv(np.vander(_NODES)).T.copy()
_INTERPOLATION_NODES = 16
_GROUP = 4  # events that are added at once
_BATCH = 16  # events whose spreads are found at once
_WIDTH = (_BATCH + _GROUP) * _INTERPOLATION_NODES
_SPENT = 16.0  # the λ a beyond which an exponential is left out


@vectorised
def box_sums(
    start: int,
    stop: int,
    spans: Integers,
    boxes: Floats,
    members: Integers,
    sources: Integers,
    events: Floats,
    targets: Floats,
    q: float,
    terms: int,
    rates: Floats,
    weights: Floats,
    out: Floats,
) -> None:
    """A row of `boxes` has a centre and half sides. `terms` counts those of g that are wanted.

    `rates` rise, and are padded to whole lanes. `weights` has four rows, as from `weights_for`.
    """
    count = weights.shape[1]
    in_lanes = rates.reshape(-1, LANES)
    excess = rates - rates[0]
    state = _zeros(count * 6 * _INTERPOLATION_NODES).reshape(count, 6, 2, LANES)
    spreads = _zeros(8 * _WIDTH)
    by_event = spreads.reshape(8, -1, 2, LANES)
    times = np.zeros(_BATCH + _GROUP)
    fades = _zeros((_GROUP + 1) * len(rates)).reshape(_GROUP + 1, -1, LANES)
    fade = fades.reshape(_GROUP + 1, -1)
    nodes = np.empty((2, _INTERPOLATION_NODES))
    shares = np.empty((3, LANES))
    for box in range(start, stop):
        for node in range(_INTERPOLATION_NODES):
            nodes[0, node] = boxes[box, 0] + boxes[box, 2] * _NODES[node // 4]
            nodes[1, node] = boxes[box, 1] + boxes[box, 3] * _NODES[node % 4]
        waiting = spans[box, 2]
        held = taken = 0  # of the batch in hand
        live = 0  # the rates from here up hold nothing
        now = 0.0
        for member in range(spans[box, 0], spans[box, 1]):
            k = members[member]
            elapsed = targets[k, 2] - now
            now = targets[k, 2]
            while live and excess[live - 1] * elapsed > _SPENT:
                live -= 1
            more = True
            while more:
                if taken == held and waiting < spans[box, 3]:
                    held = min(_BATCH, spans[box, 3] - waiting)
                    _spread(events, sources, waiting, held, nodes, q, spreads, times)
                    waiting += held
                    taken = 0
                size = 0
                for each in range(taken, taken + _GROUP):
                    size += (each < held) & (times[each] < now)
                kept = live
                if size:
                    youngest = now - times[taken + size - 1]
                    while live < count and excess[live] * youngest < _SPENT:
                        live += 1
                for vector in range((live + LANES - 1) // LANES):
                    own = load(in_lanes, vector)
                    store(fades, (_GROUP, vector), decayed(own * elapsed))
                    for each in range(_GROUP):
                        faded = decayed(own * max(now - times[taken + each], 0.0))
                        store(fades, (each, vector), faded * (1.0 if each < size else 0.0))
                for rate in range(kept, live):
                    fade[_GROUP, rate] = 0.0
                _advance(state, terms, live, by_event, taken, fade)
                taken += size
                elapsed = 0.0
                if taken < held:
                    more = times[taken] < now
                else:
                    more = waiting < spans[box, 3] and events[sources[waiting], 2] < now
            _interpolate(boxes, box, targets[k, 0], targets[k, 1], shares)
            _read(state, live, weights, shares, out, k)


@vectorised
def _zeros(size: int) -> Floats:
    """They begin on a cache line."""
    buffer = np.zeros(size + LANES)
    skip = (LANES - np.int64(buffer.ctypes.data) // 8 % LANES) % LANES
    return buffer[skip : skip + size]


@vectorised
def _spread(
    events: Floats,
    sources: Integers,
    first: int,
    size: int,
    nodes: Floats,
    q: float,
    out: Floats,
    times: Floats,
) -> None:
    """Weighted g, and its derivatives in u, v, q, gamma and the widening, as (term, event, node).

    Two more terms are scratch.
    """
    for member in range(size):
        j = sources[first + member]
        u = events[j, 0]
        v = events[j, 1]
        times[member] = events[j, 2]
        mark = events[j, 3]
        log_weight = events[j, 4]
        shrink = events[j, 5]
        for node in range(_INTERPOLATION_NODES):
            slot = member * _INTERPOLATION_NODES + node
            out[_WIDTH + slot] = shrink * (nodes[0, node] - u) ** 2
            out[2 * _WIDTH + slot] = shrink * (nodes[1, node] - v) ** 2
            out[6 * _WIDTH + slot] = mark
            out[7 * _WIDTH + slot] = log_weight
    if q:
        for slot in range(size * _INTERPOLATION_NODES):
            square = 1 + out[_WIDTH + slot] + out[2 * _WIDTH + slot]
            out[3 * _WIDTH + slot] = -log(square)
            out[4 * _WIDTH + slot] = 2 * q / square
    else:
        q = 1.0
        for slot in range(size * _INTERPOLATION_NODES):
            out[3 * _WIDTH + slot] = -(out[_WIDTH + slot] + out[2 * _WIDTH + slot]) / 2
            out[4 * _WIDTH + slot] = 1.0
    for slot in range(size * _INTERPOLATION_NODES):
        g = exp(out[7 * _WIDTH + slot] + q * out[3 * _WIDTH + slot])
        along_u = g * out[4 * _WIDTH + slot] * out[_WIDTH + slot]
        along_v = g * out[4 * _WIDTH + slot] * out[2 * _WIDTH + slot]
        out[slot] = g
        out[_WIDTH + slot] = along_u
        out[2 * _WIDTH + slot] = along_v
        out[3 * _WIDTH + slot] *= g
        out[4 * _WIDTH + slot] = g * out[6 * _WIDTH + slot]
        out[5 * _WIDTH + slot] = (along_u + along_v - 2 * g) * out[6 * _WIDTH + slot]


@vectorised
def _advance(state: Floats, terms: int, live: int, spreads: Floats, j: int, fade: Floats) -> None:
    """M ← fade M + Σ fade g, over the group of events that begins at j."""
    for term in range(terms):
        low_0 = load(spreads, (term, j, 0))
        low_1 = load(spreads, (term, j + 1, 0))
        low_2 = load(spreads, (term, j + 2, 0))
        low_3 = load(spreads, (term, j + 3, 0))
        high_0 = load(spreads, (term, j, 1))
        high_1 = load(spreads, (term, j + 1, 1))
        high_2 = load(spreads, (term, j + 2, 1))
        high_3 = load(spreads, (term, j + 3, 1))
        for rate in range(live):
            a = fade[0, rate]
            b = fade[1, rate]
            c = fade[2, rate]
            d = fade[3, rate]
            low = load(state, (rate, term, 0)) * fade[_GROUP, rate]
            high = load(state, (rate, term, 1)) * fade[_GROUP, rate]
            store(state, (rate, term, 0), low + low_0 * a + low_1 * b + low_2 * c + low_3 * d)
            store(state, (rate, term, 1), high + high_0 * a + high_1 * b + high_2 * c + high_3 * d)


@vectorised
def _interpolate(boxes: Floats, box: int, u: float, v: float, shares: Floats) -> None:
    """Each node's share of a place, in the first two rows. The third is scratch."""
    for axis in range(2):
        x = ((v if axis else u) - boxes[box, axis]) / max(boxes[box, 2 + axis], 1e-300)
        x = min(max(x, -1.0), 1.0)
        for node in range(4):
            basis = 0.0
            for power in range(4):
                basis = basis * x + _LAGRANGE[node, power]
            shares[2, 4 * axis + node] = basis
    for node in range(_INTERPOLATION_NODES):
        shares[node // LANES, node % LANES] = shares[2, node // 4] * shares[2, 4 + node % 4]


@vectorised
def _read(state: Floats, live: int, weights: Floats, shares: Floats, out: Floats, k: int) -> None:
    """Add Σ w M, interpolated, to row k of `out`."""
    low = load(shares, 0)
    high = load(shares, 1)
    value = by_rate = by_u = by_v = by_p = by_tau = by_q = by_gamma = by_widening = filled(0.0)
    for rate in range(live):
        own = load(state, (rate, 0, 0)) * low + load(state, (rate, 0, 1)) * high
        weight = weights[0, rate]
        value = value + own * weight
        by_rate = by_rate + own * weights[1, rate]
        by_p = by_p + own * weights[2, rate]
        by_tau = by_tau + own * weights[3, rate]
        a = low * weight
        b = high * weight
        by_u = by_u + (load(state, (rate, 1, 0)) * a + load(state, (rate, 1, 1)) * b)
        by_v = by_v + (load(state, (rate, 2, 0)) * a + load(state, (rate, 2, 1)) * b)
        by_q = by_q + (load(state, (rate, 3, 0)) * a + load(state, (rate, 3, 1)) * b)
        by_gamma = by_gamma + (load(state, (rate, 4, 0)) * a + load(state, (rate, 4, 1)) * b)
        by_widening = by_widening + (load(state, (rate, 5, 0)) * a + load(state, (rate, 5, 1)) * b)
    out[k, 0] += total(value)
    out[k, 1] += total(by_rate)
    out[k, 2] += total(by_u)
    out[k, 3] += total(by_v)
    out[k, 4] += total(by_p)
    out[k, 5] += total(by_tau)
    out[k, 6] += total(by_q)
    out[k, 7] += total(by_gamma)
    out[k, 8] += total(by_widening)
