"""Voids with a sharp edge, which are far more likely to be unsurveyed than quiet.

A *void* is a set of Delaunay triangles that are joined by edges over some length. The rest is the
*ground*, and the edges between the two are the void's *rim*. Lengths are tried from long to short,
and a void is judged once, when the length falls to a few spacings 1/√λ of the events beside it.

The void's empty circumcircles are a stopping set: given them, the other events of a Poisson
process are uniform on what remains. So a sharp edge leaves the depths of events behind the rim
distributed as those of area, while a rate that tapers leaves too few at small depths.

The thresholds were set on simulated patterns, and `benchmarks/windows.py` measures their errors.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from lgcp_spde._util.arrays import Booleans, Floats, Integers
from lgcp_spde.geometry.outlines.delaunay import Triangulation

#: The events inside a void that may be slips of the pen.
MOST_STRAYS = 2
_PER_STRAY = 100  # events that must be missing for each of those
_RUNG = 1.2  # from one length to the next
_POISSON = 35 / (4 * np.pi**2)  # λ E[A²] / E[A], for the areas A of Poisson-Delaunay triangles
_RIM_COST = 2.0  # events' worth of emptiness that chance finds for each edge of a rim
_SHALLOW = 4.0  # the same, for a bay in a rim to be followed
_LEAST_MISSING = 18.0  # events beyond the rim's cost. Chance leaves up to about 10
_LEAST_SHOWN = 5.0  # likewise, for a void not to count as ground beside another
_EVEN = 0.82  # the evenness above which events are nearly a Poisson process of one rate
_SPOILT = 0.3  # under this the ground may hold a void that shows only at a shorter length
_LEAST_SHARE = 0.02  # of the hull, for a void among events that are not
# In spacings:
_SHORTEST = 3.0  # a shorter length carves voids out of a Poisson process
_LONGEST = 6.0  # a longer one bridges the bays of a rim
_DRAWN = 3.7, 15.0  # the lengths with which a rim may be drawn
_BAND = 8.0  # the depth of the ground that is beside a void
_TAPER = 1.5  # the fall in the log rate at the rim of a Gaussian cluster


@dataclass(frozen=True)
class Void:
    """Its `triangles` are joined by edges over `length`, and `rate` is that of the events beside
    it. One that is not `plain` could as well be a thinning of the events."""

    triangles: Booleans
    length: float
    rate: float
    plain: bool


@dataclass(frozen=True)
class _Texture:
    """Of some ground, from the areas A of its triangles.

    rate: that of a Poisson process with such gaps. A tight clump counts as one event.
    evenness: that rate over the mean rate: 1 for a Poisson process, and less for a patchy one.
    tail: E[A³] E[A] / E[A²]², which is 1.45 for a Poisson process. Tight clumps leave it so, and a
        rate that varies raises it.
    """

    rate: float
    evenness: float
    tail: float

    @classmethod
    def of(cls, areas: Floats, weights: Floats | float = 1.0) -> "_Texture":
        count, first, second, third = (np.sum(weights * areas**k) for k in range(4))
        if not second > 0:
            return cls(0.0, 0.0, np.inf)
        rate = _POISSON * first / second
        return cls(rate, 2 * rate * first / count, (third / second) * (first / second))


@dataclass(frozen=True)
class _Evidence:
    """About one void. Lengths are in spacings.

    missing: the events that the rate beside it would have put in it, less the cost of its rim.
    share: its area over the hull's.
    thickness: the median depth of the ground beside it, from any edge.
    sharpness: the log likelihood ratio of a sharp rim against a tapering one.
    sharpness_of_all: the same for every edge of the ground, the outer ones too.
    rate: that of the events beside it, with a tight clump as one.
    """

    length: float
    missing: float
    share: float
    thickness: float
    beside: _Texture
    everywhere: _Texture
    sharpness: float
    sharpness_of_all: float
    rate: float

    @property
    def in_even_ground(self) -> bool:
        """The events are nearly a Poisson process of one rate, so all the edges speak for this
        one. A void that shows only at short lengths in thin ground is a wedge between faults."""
        wide = self.length > 4 or self.thickness > 1
        return self.everywhere.evenness > _EVEN and wide and self.sharpness > -6

    @property
    def plain(self) -> bool:
        """Patchy events mimic an edge more often, and so need more evidence."""
        if self.in_even_ground and self.sharpness_of_all > 4:
            return True
        # Chance leaves small voids among patches, and most close as the length grows.
        if self.length < 4.5 or self.share < _LEAST_SHARE:
            return False
        everywhere = self.everywhere
        in_patches = everywhere.evenness > 0.55 and self.sharpness_of_all > 7
        in_clumps = everywhere.evenness > 0.44 and everywhere.tail < 1.8
        evenness = self.beside.evenness
        on_its_own = self.thickness > 2.5 and evenness > 0.42 and self.sharpness > 15
        on_its_own |= self.thickness > 3 and evenness > 0.6 and self.sharpness > 0
        return in_patches or (in_clumps and self.sharpness_of_all > 20) or on_its_own

    @property
    def doubtful(self) -> bool:
        """The ground is as even as a Poisson process, but has too few events to show an edge."""
        return self.in_even_ground and self.everywhere.evenness > 0.9 and self.sharpness_of_all > 1


def find_voids(mesh: Triangulation) -> list[Void]:
    """Those that are plain or doubtful, and any like them. There are none if the events leave
    half as much ground empty by thinning out, since the sharper voids are then of that kind too."""
    voids: list[Void] = []
    alike: list[Void] = []
    cut = np.zeros(len(mesh.areas), bool)
    quiet = cut.copy()
    judged = set()
    length = mesh.longest.max()
    while length > np.median(mesh.longest):
        length /= _RUNG
        labels = mesh.components(length)
        candidates = list(_candidates(mesh, labels, length, cut))
        fresh = [
            (triangles, rate)
            for triangles, rate in candidates
            if _widest(mesh, triangles) not in judged
        ]
        if not fresh:
            continue
        open_to_outside = ((mesh.lengths > length) & (mesh.neighbours < 0)).any(axis=1)
        empty = np.isin(labels, labels[open_to_outside]) | cut
        for triangles, _ in candidates:
            empty |= triangles
        ground = _Ground(mesh, ~empty, _BAND * length / (0.9 * _SHORTEST))
        for triangles, rate in fresh:
            evidence = ground.beside(triangles, length, rate)
            if not (evidence and evidence.length < _LONGEST and evidence.missing > _LEAST_MISSING):
                continue
            if evidence.beside.evenness > _SPOILT:
                judged.add(_widest(mesh, triangles))
            if evidence.length > _SHORTEST and (evidence.plain or evidence.doubtful):
                voids.append(_drawn(mesh, triangles, length, evidence))
                cut |= voids[-1].triangles
            elif evidence.length > _SHORTEST and evidence.in_even_ground:
                alike.append(_drawn(mesh, triangles, length, evidence))
                cut |= alike[-1].triangles
            else:
                quiet |= triangles
    if mesh.areas[quiet & ~cut].sum() > mesh.areas[cut].sum() / 2:
        return []
    return voids + alike if any(void.plain for void in voids) else voids


def _widest(mesh: Triangulation, triangles: Booleans) -> int:
    """The largest triangle, by which a void is known from one length to the next."""
    return int(np.argmax(mesh.areas * triangles))


def _candidates(
    mesh: Triangulation, labels: Integers, length: float, cut: Booleans
) -> Iterator[tuple[Booleans, float]]:
    """The voids that are too large for chance, with the rate in the two rows of triangles about
    them. This is a quick sieve, so its bounds on the length are loose."""
    long = mesh.longest > length
    holders = np.zeros(len(mesh.places), int)
    holders[mesh.vertices] = labels[:, None]
    areas = np.bincount(labels, mesh.areas * long)
    strays = np.bincount(holders[mesh.surrounded(long)], minlength=len(areas))
    possible = (areas > length**2 / 2) & (strays <= MOST_STRAYS) & (np.bincount(labels) > 3)
    possible[labels[cut]] = False
    # The triangles across a rim give a first rate, which is raised by half to be safe.
    inner, sides = mesh.rim(long)
    across = mesh.areas[mesh.neighbours[inner, sides]]
    edges, first, second = (np.bincount(labels[inner], across**k, len(areas)) for k in range(3))
    possible &= 1.5 * _POISSON * first * areas > (_RIM_COST * edges + _LEAST_SHOWN) * second
    possible &= 1.5 * _POISSON * first * length**2 > _SHORTEST**2 * second
    possible &= _POISSON * first * length**2 < (3 * _LONGEST) ** 2 * second
    if _Texture.of(mesh.areas[~long]).evenness < _EVEN:
        possible &= areas > _LEAST_SHARE / 4 * mesh.areas.sum()
    members = sparse.csr_matrix((long, (labels, np.arange(len(labels)))))
    for label in np.flatnonzero(possible):
        near = mesh.around(mesh.around(members[label].indices))
        rate = _Texture.of(mesh.areas[near[~long[near]]]).rate
        missing = rate * areas[label] - _RIM_COST * edges[label]
        suits = 0.9 * _SHORTEST < length * np.sqrt(rate) < 1.5 * _LONGEST
        if suits and missing > _LEAST_SHOWN + _PER_STRAY * strays[label]:
            yield labels == label, rate


def _drawn(mesh: Triangulation, triangles: Booleans, length: float, evidence: _Evidence) -> Void:
    """The void at the length that draws its rim best.

    A short length follows the true bays, but also those that chance leaves along a straight edge.
    So from the shortest that swallows no more events, it grows while it bridges only shallow bays.
    """
    spacing = length / evidence.length
    widest = _widest(mesh, triangles)
    strays = mesh.surrounded(triangles).sum()

    def at(other: float) -> Booleans:
        labels = mesh.components(other)
        return np.asarray(labels == labels[widest])

    while length / _RUNG > _DRAWN[0] * spacing:
        wider = at(length / _RUNG)
        if mesh.surrounded(wider).sum() > strays:
            break
        triangles, length = wider, length / _RUNG
    while length * _RUNG < min(_DRAWN[1] * spacing, mesh.longest[widest]):
        narrower = at(length * _RUNG)
        rim = mesh.rim(narrower)
        saved = len(mesh.rim(triangles)[0]) - len(rim[0])
        bridged = evidence.rate * mesh.areas[triangles & ~narrower].sum()
        bulge = evidence.rate * mesh.segments(*rim).sum()
        if bridged > _SHALLOW * saved or bulge > len(rim[0]) / 2:
            break
        triangles, length = narrower, length * _RUNG
    return Void(triangles, length, evidence.rate, evidence.plain)


class _Ground:
    """The events within the ground, and probes of its area, with their depths from any edge.
    A depth over `deepest` is taken as infinite."""

    def __init__(self, mesh: Triangulation, triangles: Booleans, deepest: float) -> None:
        self.mesh = mesh
        across, sides = mesh.rim(~triangles)
        edges = np.vstack([mesh.sides[across, sides], mesh.hull_edges(triangles)])
        within = mesh.touched(triangles)
        within[edges] = False
        self.events = mesh.places[within]
        self.texture = _Texture.of(mesh.areas[triangles])
        tree = _along(mesh.places[edges])
        self.event_depths = tree.query(self.events, distance_upper_bound=deepest)[0]
        probes = mesh.probes[triangles].reshape(-1, 2)
        depths, nearest = tree.query(probes, distance_upper_bound=deepest)
        nearest %= max(len(edges), 1)
        by_void = (nearest < len(across)) & np.isfinite(depths)
        free = ~by_void
        free[by_void] = ~mesh.encircles(across[nearest[by_void]], probes[by_void])
        self.probes = probes[free]
        self.depths = depths[free]
        self.areas = np.repeat(mesh.areas[triangles], 4)[free]

    def beside(self, void: Booleans, length: float, rate: float) -> _Evidence | None:
        """None if the ground has fewer events within it than on the rim, as a line has."""
        rim = self.mesh.places[self.mesh.sides[self.mesh.rim(void)]]
        tree = _along(rim)
        reach = _BAND / np.sqrt(rate)
        to_events = tree.query(self.events, distance_upper_bound=reach)[0]
        to_probes = tree.query(self.probes, distance_upper_bound=reach)[0]
        events, probes = to_events < reach, to_probes < reach
        if events.sum() <= len(rim) or not probes.any():
            return None
        areas = self.areas[probes]
        texture = _Texture.of(areas)
        order = np.argsort(self.depths[probes])
        depth = np.interp(areas.sum() / 2, areas[order].cumsum(), self.depths[probes][order])
        scale = min(1 / np.sqrt(rate), depth)
        # Ground that is close to another edge tells of that edge, and not of this rim.
        events_behind = events & _behind(to_events, self.event_depths, scale)
        probes_behind = probes & _behind(to_probes, self.depths, scale)
        return _Evidence(
            length=length * np.sqrt(texture.rate),
            missing=texture.rate * self.mesh.areas[void].sum() - _RIM_COST * len(rim),
            share=self.mesh.areas[void].sum() / self.mesh.areas.sum(),
            thickness=depth * np.sqrt(texture.rate),
            beside=texture,
            everywhere=self.texture,
            sharpness=self._sharpness(events_behind, probes_behind, scale),
            sharpness_of_all=self._sharpness(slice(None), slice(None), scale),
            rate=events.sum() / (areas.sum() / 4) * min(texture.evenness, 1),
        )

    def _sharpness(self, events: Booleans | slice, probes: Booleans | slice, scale: float) -> float:
        """The log likelihood ratio of a constant rate against exp(-_TAPER exp(-depth / scale))."""
        areas = self.areas[probes]
        if not areas.any():
            return 0.0
        falls = _TAPER * np.exp(-self.event_depths[events] / scale)
        tapered = np.exp(-_TAPER * np.exp(-self.depths[probes] / scale))
        return float(falls.sum() + len(falls) * np.log(np.average(tapered, weights=areas)))


def _behind(to_rim: Floats, depths: Floats, scale: float) -> Booleans:
    return np.asarray((to_rim <= 1.0001 * depths) | (depths > 2 * scale))


def _along(edges: Floats) -> KDTree:
    """Of 8 points on every edge. A point's number, modulo that of the edges, is its edge's."""
    return KDTree(np.linspace(edges[:, 0], edges[:, 1], 8).reshape(-1, 2))
