"""Point patterns in a square of side 10, for the study of the window that is picked.

Each of `THINNING` was surveyed everywhere. Each of `SURVEYS` is an outline with unsurveyed parts.
"""

import numpy as np
import shapely

SQUARE = shapely.box(0, 0, 10, 10)
_CELLS = 256


def _inside(places, outline=SQUARE):
    return places[shapely.contains_xy(outline, *places.T)]


def poisson(rng, count):
    return rng.random((rng.poisson(count), 2)) * 10


def _from_log_rate(rng, count, log_rate):
    rate = np.exp(log_rate - log_rate.max()).ravel()
    cells = rng.choice(rate.size, rng.poisson(count), p=rate / rate.sum())
    corners = np.column_stack(np.divmod(cells, _CELLS))
    return (corners + rng.random(corners.shape)) * 10 / _CELLS


def cox(rng, count, sd, range_):
    """Log-Gaussian, with a Matérn field of ν = 1 that is drawn on a torus."""
    waves = 2 * np.pi * np.fft.fftfreq(_CELLS, 10 / _CELLS)
    spectrum = 1 / (8 / range_**2 + waves[:, None] ** 2 + waves**2)
    field = np.fft.ifft2(spectrum * np.fft.fft2(rng.normal(size=spectrum.shape))).real
    return _from_log_rate(rng, count, sd * field / np.sqrt(np.mean(spectrum**2)))


def trend(rng, count, slope):
    return _from_log_rate(rng, count, slope * np.indices((_CELLS, _CELLS))[0] * 10 / _CELLS)


def disc(rng, count, arms):
    """An exponential disc, with two spiral arms of that strength."""
    x, y = (np.indices((_CELLS, _CELLS)) + 0.5) * 10 / _CELLS - 5
    radius = np.hypot(x, y)
    spiral = np.cos(2 * np.arctan2(y, x) - 5 * np.log(radius))
    return _from_log_rate(rng, count, -radius / 0.9 + arms * spiral)


def ring(rng, count):
    radius, angle = rng.normal(3, 0.4, count), rng.uniform(0, 2 * np.pi, count)
    return 5 + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def thomas(rng, count, size, sd, background=0.0):
    parents = rng.random((max(count // size, 3), 2)) * 10
    places = np.repeat(parents, rng.poisson(size, len(parents)), axis=0)
    places += rng.normal(0, sd, places.shape)
    return _inside(np.vstack([places, poisson(rng, background * count)]))


def hawkes(rng, count, branching, sd):
    generations = [poisson(rng, count * (1 - branching))]
    while len(generations[-1]):
        parents = np.repeat(generations[-1], rng.poisson(branching, len(generations[-1])), axis=0)
        generations.append(parents + rng.normal(0, sd, parents.shape))
    return _inside(np.vstack(generations))


def faults(rng, count, sd):
    starts, ends = rng.random((2, 5, 2)) * 10
    fault = rng.integers(5, size=count)
    along = starts[fault] + rng.random((count, 1)) * (ends - starts)[fault]
    return _inside(along + rng.normal(0, sd, along.shape))


def rounded(places, cell):
    return (np.floor(places / cell) + 0.5) * cell


def at_addresses(rng, count):
    addresses = poisson(rng, count / 4)
    return addresses[rng.integers(len(addresses), size=count)]


THINNING = {
    "Poisson": poisson,
    "Cox, sd 1": lambda rng, n: cox(rng, n, 1, rng.uniform(1, 5)),
    "Cox, sd 2": lambda rng, n: cox(rng, n, 2, rng.uniform(1, 5)),
    "steep trend": lambda rng, n: trend(rng, n, 1.0),
    "disc with arms": lambda rng, n: disc(rng, n, rng.uniform(0, 3)),
    "ring": ring,
    "Thomas, 6 each": lambda rng, n: thomas(rng, n, 6, 0.05),
    "Thomas, 25 each": lambda rng, n: thomas(rng, n, 25, rng.uniform(0.03, 0.3)),
    "Thomas, 100 each": lambda rng, n: thomas(rng, n, 100, rng.uniform(0.05, 0.4)),
    "Thomas on a background": lambda rng, n: thomas(rng, n, 25, 0.1, 0.03),
    "Hawkes": lambda rng, n: hawkes(rng, n, 0.9, 0.05),
    "faults": lambda rng, n: faults(rng, n, rng.uniform(0.01, 0.2)),
    "Cox on a grid": lambda rng, n: rounded(cox(rng, n, 1.5, 3), 0.5),
    "Thomas on a grid": lambda rng, n: rounded(thomas(rng, n, 50, 0.15), 0.5),
    "repeated addresses": at_addresses,
}

_LAKE = shapely.Point(5, 5).buffer(3)
_PONDS = shapely.MultiPoint([(2.5, 2.5), (7, 3), (4.5, 7.5)]).buffer(1.6)
_SHORE = [(x, 6.5 + 2.5 * np.cos(x * np.pi / 2.5)) for x in np.linspace(10, 0, 60)]
SURVEYS = {
    "lake": SQUARE.difference(_LAKE),
    "three ponds": SQUARE.difference(_PONDS),
    "L": SQUARE.difference(shapely.box(4, 4, 10, 10)),
    "16 plots": shapely.union_all(
        [shapely.box(3 * i, 3 * j, 3 * i + 1, 3 * j + 1) for i, j in np.ndindex(4, 4)]
    ),
    "two plots": shapely.box(0, 0, 3, 4).union(shapely.box(6, 5, 10, 10)),
    "strips": shapely.union_all([shapely.box(3 * i, 0, 3 * i + 1, 10) for i in range(4)]),
    "coast": shapely.Polygon([(0, 0), (10, 0), *_SHORE]),
}

#: What lives in a survey's outline.
POPULATIONS = {
    "Poisson": poisson,
    "trend": lambda rng, n: trend(rng, n, 0.2),
    "Cox, sd 0.7": lambda rng, n: cox(rng, n, 0.7, 3),
    "Hawkes": lambda rng, n: hawkes(rng, n, 0.5, 0.05),
    "on a grid": lambda rng, n: rounded(poisson(rng, n), 0.25),
}


def surveyed(rng, count, outline, population):
    """About `count` events of the population that lie in the outline."""
    return _inside(population(rng, int(count * SQUARE.area / outline.area)), outline)
