"""Nested dissection (George, 1973) in whole numbers, so that it is the same on every machine.

A graph is cut in two by a few vertices, the *separator*, which are eliminated last. Each side is
then cut in turn. Differences of distances from far vertices serve as coordinates, and the
separator is the least vertex cut between the two ends of a coordinate, found by maximum flow.

A graph is the compressed rows `starts` and `links`. The vertices of the part that is being cut
are the `members`, and they alone have its `label` in `labels`.
"""

import numpy as np

from lgcp_spde._util.arrays import Integers
from lgcp_spde._util.compiled import compiled

_LEAF = 12  # vertices, which are nearly a clique, so that no cut gains anything
_END = 0.37  # the share at each end of a coordinate: less allows shorter cuts, but lopsided ones
_LEFT, _RIGHT, _BETWEEN = 0, 1, 2
_NOWHERE = -1


@compiled()
def dissect(starts: Integers, links: Integers) -> Integers:
    """The vertices in their order of elimination."""
    size = len(starts) - 1
    order = np.arange(size)
    labels = np.zeros(size, np.int64)  # where each vertex's part begins in `order`
    work = np.empty((6, 2 * size), np.int64)
    parts = [(0, size)]
    while parts:
        first, last = parts.pop()
        if last - first <= _LEAF:
            continue
        members = order[first:last].copy()
        sides = _bisect(starts, links, labels, members, work)
        place = first
        for side in range(3):
            begin = place
            for k in range(len(members)):
                if sides[k] == side:
                    order[place] = members[k]
                    labels[members[k]] = _NOWHERE if side == _BETWEEN else begin
                    place += 1
            if side != _BETWEEN and place - begin < last - first:
                parts.append((begin, place))
    return order


@compiled(inner=True)
def _bisect(
    starts: Integers, links: Integers, labels: Integers, members: Integers, work: Integers
) -> Integers:
    """Each member's side, by the best of four directions. A part in pieces needs no separator."""
    count = len(members)
    steps, queue = work[0], work[1]
    best = np.full(count, _BETWEEN)
    boundary = _search(starts, links, labels, members, members[0], steps, queue)
    if boundary < count:
        for k in range(count):
            steps[queue[k]] = _LEFT if k < boundary else _RIGHT
        for k in range(count):
            best[k] = steps[members[k]]
        return best
    # Distances from the ends of a longest axis, and then from those of an axis across it.
    distances = np.zeros((4, count), np.int64)
    root = queue[count - 1]
    for row in range(4):
        _search(starts, links, labels, members, root, steps, queue)
        furthest = -1
        for k in range(count):
            distances[row, k] = steps[members[k]]
            remoteness = distances[0, k]
            if row:
                remoteness = min(distances[0, k], distances[1, k]) + distances[2, k]
            if remoteness > furthest:
                furthest = remoteness
                root = members[k]
    least = np.inf
    keys = np.empty(count, np.int64)
    for along, across in (1, 0), (0, 1), (1, 1), (1, -1):
        for k in range(count):
            keys[k] = along * (distances[0, k] - distances[1, k])
            keys[k] += across * (distances[2, k] - distances[3, k])
        sides = _least_cut(starts, links, labels, members, _ranks(keys), work)
        sizes = np.zeros(3, np.int64)
        for side in sides:
            sizes[side] += 1
        if sizes[_LEFT] and sizes[_RIGHT]:
            ratio = sizes[_BETWEEN] / (sizes[_LEFT] * sizes[_RIGHT])
            if ratio < least:
                least = ratio
                best = sides
    return best


@compiled(inner=True)
def _ranks(keys: Integers) -> Integers:
    """Each key's place in a stable sort, by counting."""
    low = keys.min()
    places = np.zeros(keys.max() - low + 2, np.int64)
    for key in keys:
        places[key - low + 1] += 1
    for k in range(1, len(places)):
        places[k] += places[k - 1]
    ranks = np.empty(len(keys), np.int64)
    for k in range(len(keys)):
        ranks[k] = places[keys[k] - low]
        places[keys[k] - low] += 1
    return ranks


@compiled(inner=True)
def _search(
    starts: Integers,
    links: Integers,
    labels: Integers,
    members: Integers,
    root: int,
    steps: Integers,
    queue: Integers,
) -> int:
    """List the members in `queue`, breadth first and piece by piece, with their `steps` from
    `root`. Return the end of a piece that is nearest to the middle of that list."""
    count = len(members)
    for vertex in members:
        steps[vertex] = _NOWHERE
    boundary = count
    tail = unseen = 0
    for head in range(count):
        if head == tail:
            if abs(2 * head - count) < abs(2 * boundary - count):
                boundary = head
            while steps[root] != _NOWHERE:
                root = members[unseen]
                unseen += 1
            steps[root] = 0
            queue[tail] = root
            tail += 1
        vertex = queue[head]
        for other in links[starts[vertex] : starts[vertex + 1]]:
            if labels[other] == labels[root] and steps[other] == _NOWHERE:
                steps[other] = steps[vertex] + 1
                queue[tail] = other
                tail += 1
    return boundary


@compiled(inner=True)
def _least_cut(
    starts: Integers,
    links: Integers,
    labels: Integers,
    members: Integers,
    ranks: Integers,
    work: Integers,
) -> Integers:
    """Each member's side, for the fewest vertices that part the lowest ranks from the highest.

    By Menger's theorem they are as many as the most paths between those ends that share no vertex.
    Each sweep searches breadth first from all unused sources, and adds a path for each source that
    reaches an unused sink. A vertex v has two states: 2v on entering it, and 2v + 1 on leaving it.
    `before` has its predecessor on a path, which for a source is itself.
    """
    came_from, queue, roots = work[0], work[1], work[2]  # by state
    before, ends, served = work[3], work[4], work[5]  # by vertex
    count = len(members)
    label = labels[members[0]]
    for k in range(count):
        before[members[k]] = _NOWHERE
        ends[members[k]] = _BETWEEN
        if ranks[k] < _END * count:
            ends[members[k]] = _LEFT
        elif ranks[k] >= (1 - _END) * count:
            ends[members[k]] = _RIGHT
    added = True
    while added:
        added = False
        head = tail = 0
        for vertex in members:
            came_from[2 * vertex] = came_from[2 * vertex + 1] = _NOWHERE
            served[vertex] = 0
            if ends[vertex] == _LEFT:
                came_from[2 * vertex] = queue[tail] = 2 * vertex
                roots[2 * vertex] = vertex
                tail += 1
        while head < tail:
            state = queue[head]
            head += 1
            vertex = state // 2
            if served[roots[state]]:
                continue
            if state % 2 and ends[vertex] == _RIGHT:
                served[roots[state]] = added = True
                _reroute(came_from, before, state)
                continue
            # One way on is through the vertex, or back along any path that has taken it.
            target = state ^ 1
            if state % 2 == 0 and before[vertex] != _NOWHERE:
                target = 2 * before[vertex] + 1
            if came_from[target] == _NOWHERE and before[vertex] != vertex:
                came_from[target] = state
                roots[target] = roots[state]
                queue[tail] = target
                tail += 1
            if state % 2 == 0:
                continue
            for other in links[starts[vertex] : starts[vertex + 1]]:
                if labels[other] == label and came_from[2 * other] == _NOWHERE:
                    came_from[2 * other] = state
                    roots[2 * other] = roots[state]
                    queue[tail] = 2 * other
                    tail += 1
    sides = np.full(count, _RIGHT)
    for k in range(count):
        if came_from[2 * members[k] + 1] != _NOWHERE:
            sides[k] = _LEFT
        elif came_from[2 * members[k]] != _NOWHERE:
            sides[k] = _BETWEEN
    return sides


@compiled(inner=True)
def _reroute(came_from: Integers, before: Integers, state: int) -> None:
    """Add the path that the search took to `state`, which undoes any steps that it retraced."""
    while came_from[state] != state:
        earlier = came_from[state]
        if state % 2 == 0:
            before[state // 2] = _NOWHERE if earlier == state + 1 else earlier // 2
        state = earlier
    before[state // 2] = state // 2
