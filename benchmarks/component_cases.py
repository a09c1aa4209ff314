"""Small catalogues for each kind of latent component, drawn without the package's own bases.

Fields are sums of random waves, and smooths are integrated random walks or Fourier series. Only the
barrier needs a mesh, and it gets one five times as fine as the range requires.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

import lgcp_spde as ls

SIDE = 10.0
PERIOD = 20.0
PLANE = ls.Window(shapely.box(0, 0, SIDE, SIDE))
BLOCK = ls.Window(shapely.box(0, 0, SIDE, SIDE), (0, PERIOD))
LAND = shapely.union(shapely.box(4.8, -20, 5.2, 7), shapely.box(7, 4.8, 30, 5.2))
SEA = ls.Window(PLANE.outline.difference(LAND))
_WAVES = 800
_TICKS = 200
_GRID = np.linspace(0, SIDE, 2001)

LogRate = Callable[[np.ndarray], np.ndarray]


def waves(rng, sigma, range_, course=None, ratio=1.0, angle=0.0) -> LogRate:
    """A Matérn field with ν = 1. `course` turns white noise along even ticks into its dynamics."""
    lengths = np.sqrt(8 / ((np.arange(_WAVES) + rng.random(_WAVES)) / _WAVES) - 8) / range_
    turns = rng.uniform(0, 2 * np.pi, _WAVES)
    vectors = lengths * (np.cos(turns) / np.sqrt(ratio) + 1j * np.sin(turns) * np.sqrt(ratio))
    vectors = vectors * np.exp(1j * np.radians(angle))
    vectors = np.array([vectors.real, vectors.imag], np.float32)
    noise = rng.standard_normal((_TICKS if course else 1, 2, _WAVES))
    amplitudes = (course(noise) if course else noise).astype(np.float32)

    def field(points):
        found = []
        for piece in np.array_split(points, len(points) // 2000 + 1):
            phases = piece[:, :2].astype(np.float32) @ vectors
            own = amplitudes[(piece[:, 2] / PERIOD * len(amplitudes)).astype(int)]
            found.append((own[:, 0] * np.cos(phases) + own[:, 1] * np.sin(phases)).sum(axis=1))
        return sigma / np.sqrt(_WAVES) * np.concatenate(found)

    return field


def forgetting(theta):
    def course(noise):
        kept = np.exp(-theta * PERIOD / _TICKS)
        for k in range(1, _TICKS):
            noise[k] = kept * noise[k - 1] + np.sqrt(1 - kept**2) * noise[k]
        return noise

    return course


def walking(theta):
    def course(noise):
        noise[1:] *= np.sqrt(2 * theta * PERIOD / _TICKS)
        return noise.cumsum(axis=0)

    return course


def bends(rng, sigma) -> Callable:
    """Twice-summed white noise less its line, on average with that sd along the side."""
    curve = rng.standard_normal(len(_GRID)).cumsum().cumsum() / len(_GRID) ** 1.5
    curve -= np.polyval(np.polyfit(_GRID, curve, 1), _GRID)
    return lambda values: sigma * np.sqrt(420) * np.interp(values, _GRID, curve)


def cycle(rng, sigma, period) -> Callable:
    harmonics = np.arange(1, 60)
    sds = harmonics**-2.0
    amplitudes = rng.standard_normal((2, len(sds))) * sds * sigma / np.linalg.norm(sds)
    phases = np.outer(_GRID / SIDE, 2 * np.pi * harmonics)
    curve = np.cos(phases) @ amplitudes[0] + np.sin(phases) @ amplitudes[1]
    return lambda times: np.interp(times % period, _GRID / SIDE * period, curve)


def thinned(rng, window, log_rate: LogRate) -> pd.DataFrame:
    """The ceiling is above all that a first sample saw, and is raised if any point passes it."""

    def even(count):
        return rng.random((count, 3)) * [SIDE, SIDE, PERIOD]

    top = log_rate(even(5000)).max() + 0.3
    while True:
        points = even(rng.poisson(np.exp(top) * SIDE**2 * window.duration))
        values = log_rate(points)
        if values.max() <= top:
            kept = points[np.log(rng.random(len(points))) < values - top]
            return pd.DataFrame(kept, columns=["x", "y", "t"]).iloc[:, : 3 if window.time else 2]
        top = values.max() + 0.3


def ripple(x, y):
    return np.sqrt(2) * np.sin(4 * x + 3 * y)


def plot_of(points):
    return (points[:, 0] // 1 * 5 + points[:, 1] // 2).astype(int)


_CORNERS = np.indices((10, 5)).reshape(2, -1) * [[1], [2]]
COVARIATES = {
    "ripple": ripple,
    "half": ls.Regions([shapely.box(0, 0, 10, 5), shapely.box(0, 5, 10, 10)], ["a", "b"]),
    "plot": ls.Regions(shapely.box(*_CORNERS, *_CORNERS + [[1], [2]]), np.arange(50)),
}


class Case(NamedTuple):
    """`draw` gives the log rate, less the intercept, from a generator."""

    window: ls.Window
    mean: str
    field: object
    truth: dict[str, float]
    draw: Callable | None

    @property
    def model(self) -> ls.Model:
        return ls.Model(self.window, self.mean, covariates=COVARIATES, field=self.field)

    def catalogue(self, seed) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        if self.draw is None:
            mesh = ls.build_mesh(self.window, 0.2, margin=6, outer_edge=0.6, barrier=LAND)
            return ls.Model(self.window, field=ls.Matern(mesh, barrier=LAND)).simulate(
                self.truth, rng
            )
        rest = self.draw(rng)
        return thinned(rng, self.window, lambda points: self.truth["Intercept"] + rest(points))


def _smooth(rng):
    curve = bends(rng, 0.5)
    return lambda p: 0.05 * p[:, 0] + curve(p[:, 0])


def _cyclic(rng):
    curve = cycle(rng, 0.5, 6.0)
    return lambda p: curve(p[:, 2])


def _by_level(rng):
    south, north = bends(rng, 0.5), bends(rng, 0.5)
    return lambda p: np.where(p[:, 1] < 5, south(p[:, 0]), north(p[:, 0]))


def _intercepts(rng):
    effects = rng.normal(0, 0.5, 50)
    return lambda p: effects[plot_of(p)]


def _slopes(rng):
    effects = rng.normal(0.2, 0.3, 50)
    return lambda p: effects[plot_of(p)] * ripple(p[:, 0], p[:, 1])


def _two_fields(rng):
    gas, clumps = waves(rng, 0.7, 7.0, forgetting(0.05)), waves(rng, 0.6, 1.2)
    return lambda p: gas(p) + clumps(p)


def _varying(range_):
    def draw(rng):
        level, slope = waves(rng, 0.6, 4.0), waves(rng, 0.4, range_)
        return lambda p: level(p) + (0.2 + slope(p)) * ripple(p[:, 0], p[:, 1])

    return draw


def _of(name, **values):
    return {f"{name}.{key}": value for key, value in values.items()}


def cases() -> dict[str, Case]:
    coarse, medium, fine = (ls.build_mesh(BLOCK, edge) for edge in (1.2, 0.8, 0.3))
    flat = {"Intercept": 2.0}
    deep = {"Intercept": -0.7}
    field = _of("field", sigma=0.7, range=4.0)
    varying = flat | {"ripple": 0.2} | _of("field", sigma=0.6, range=4.0) | {"ripple.sigma": 0.4}
    lines = dict.fromkeys(["C(half)[T.b]", "C(half)[a]:x", "C(half)[b]:x"], 0.0)
    two = _of("gas", sigma=0.7, range=7.0, theta=0.05) | _of("clumps", sigma=0.6, range=1.2)
    return {
        "smooth": Case(PLANE, "1 + s(x)", None, flat | {"x": 0.05, "s(x).sigma": 0.5}, _smooth),
        "cyclic": Case(
            BLOCK, "1 + s(t, period=6)", None, deep | {"s(t, period=6).sigma": 0.5}, _cyclic
        ),
        "by level": Case(
            PLANE, "1 + s(x, by=half)", None, flat | lines | {"s(x, by=half).sigma": 0.5}, _by_level
        ),
        "intercepts": Case(
            PLANE, "1 + iid(plot)", None, flat | {"iid(plot).sigma": 0.5}, _intercepts
        ),
        "slopes": Case(
            PLANE,
            "1 + ripple + iid(plot, by=ripple)",
            None,
            flat | {"ripple": 0.2, "iid(plot, by=ripple).sigma": 0.3},
            _slopes,
        ),
        "barrier": Case(SEA, "1", ls.Matern(barrier=LAND), flat | field, None),
        "anisotropy": Case(
            PLANE,
            "1",
            ls.Matern(anisotropy=True),
            {"Intercept": 2.5} | _of("field", sigma=0.8, range=3.0, ratio=3.0, angle=80.0),
            lambda rng: waves(rng, 0.8, 3.0, ratio=3.0, angle=80.0),
        ),
        "varying": Case(
            PLANE,
            "1 + ripple",
            [ls.Matern(medium), ls.Matern(medium, by="ripple")],
            varying | {"ripple.range": 6.0},
            _varying(6.0),
        ),
        "shared range": Case(
            PLANE,
            "1 + ripple",
            [ls.Matern(medium), ls.Matern(medium, by="ripple", range="field")],
            varying,
            _varying(4.0),
        ),
        "independent": Case(
            BLOCK,
            "1",
            ls.Matern(medium, 5, dynamics="independent"),
            deep | field,
            lambda rng: waves(rng, 0.7, 4.0, lambda noise: noise[:4].repeat(_TICKS // 4, axis=0)),
        ),
        "random walk": Case(
            BLOCK,
            "1",
            ls.Matern(medium, 7, dynamics="random_walk"),
            {"Intercept": -1.0} | field | {"field.theta": 0.03},
            lambda rng: waves(rng, 0.7, 4.0, walking(0.03)),
        ),
        "two fields": Case(
            BLOCK,
            "1",
            [ls.Matern(coarse, 5, name="gas"), ls.Matern(fine, name="clumps")],
            deep | two,
            _two_fields,
        ),
    }
