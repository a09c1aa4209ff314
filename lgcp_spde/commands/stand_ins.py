"""Simulated data in the layouts of the tutorials' real ones. Each comes with its truth in words."""

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.data.marks import Marks
from lgcp_spde.geometry.meshing import build_mesh
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import Hawkes
from lgcp_spde.latent.terms import Matern
from lgcp_spde.model import Model
from lgcp_spde.observations.measured.response import Response

#: Tables or bytes by their files' names, and the truth.
Sample = tuple[dict[str, pd.DataFrame | bytes], str]


def pixels(x: Floats, y: Floats) -> pd.DataFrame:
    return pd.DataFrame({"x": np.tile(x, len(y)), "y": np.repeat(y, len(x))})


def _vertices(window: Window) -> pd.DataFrame:
    return pd.DataFrame(shapely.get_coordinates(window.outline), columns=["x", "y"])


def quakes(rng: np.random.Generator) -> Sample:
    window = Window(shapely.box(-117, 33, -116, 34), ("2008-01-01", "2018-01-01"), crs="EPSG:4326")
    history = Hawkes(link="additive", decay="tapered", spread="power", mark="excess", eta=0.0)
    model = Model(
        window,
        offset=lambda x, y: np.log(0.01 + np.exp(-((x + y) ** 2) / 200)),
        history=history,
        marks=Marks("excess", "exponential"),
    )
    shape = {
        "alpha": 9.0,
        "beta": 500.0,
        "sigma": 0.2,
        "p": 1.0,
        "tau": 300.0,
        "q": 1.6,
        "gamma": 1.3,
    }
    truth = {f"history.{name}": value for name, value in shape.items()}
    events = model.simulate(truth | {"Intercept": -8.7, "marks.Intercept": -0.85}, rng)
    table = events[["longitude", "latitude"]].round(5)
    table.insert(0, "time", window.to_dates(events["t"]).strftime("%Y-%m-%d %H:%M:%S.%f"))
    table["magnitude"] = (1.995 + events["excess"]).round(2)
    truth_in_words = "Earthquakes begin along one fault, and each triggers about 0.5 others."
    return {"quakes.csv": table}, truth_in_words


def nests(rng: np.random.Generator) -> Sample:
    window = Window(shapely.Point(583, 676.5).buffer(2.5, quad_segs=6))

    def elevation(x: Floats, y: Floats) -> Floats:
        return 1650 + 100 * (y - 676.5) + 150 * np.sin(3 * x) * np.cos(2 * y)

    habitat = pixels(np.linspace(580.4, 585.6, 53), np.linspace(673.9, 679.1, 53))
    habitat["elevation"] = elevation(habitat["x"].to_numpy(), habitat["y"].to_numpy()).round()
    kinds = np.array(["Disturbed", "Grassland", "Primary"])

    def kind(x: Floats, y: Floats) -> Integers:
        x, y = np.round(x, 1), np.round(y, 1)
        return np.digitize(np.sin(4 * x + 2 * y) + np.cos(5 * y - x), [-0.5, 0.2])

    habitat["vegetation"] = kinds[kind(habitat["x"].to_numpy(), habitat["y"].to_numpy())]
    model = Model(
        window,
        offset=lambda x, y: 1.0 * (kind(x, y) == 2) - ((elevation(x, y) - 1800) / 300) ** 2,
        field=Matern(),
    )
    events = model.simulate({"Intercept": 3.2, "field.sigma": 0.7, "field.range": 2.0}, rng)
    files: dict[str, pd.DataFrame | bytes] = {
        "nests.csv": events,
        "boundary.csv": _vertices(window),
    }
    files["habitat.csv"] = habitat.round(3)
    return files, "Nests are 2.7 times as dense in primary forest, and densest at 1,800 m."


def trawl(rng: np.random.Generator) -> Sample:
    years = np.array([2003, 2005, 2007, 2009, 2011])
    levels = np.log([40, 60, 20, 30, 50])
    grid = pixels(np.arange(401, 520, 4.0), np.arange(5651, 5770, 4.0))
    sites = pixels(np.zeros(1000), np.zeros(1)) + [400, 5650] + 120 * rng.random((1000, 2))
    for table in grid, sites:
        table["depth"] = (170 * np.exp(np.sin(table["x"] / 15) * np.cos(table["y"] / 20))).round()
    sites["year"] = rng.choice(years, len(sites))
    sites["known"] = levels[np.searchsorted(years, sites["year"])]
    sites["known"] -= 3 * np.log(sites["depth"] / 150) ** 2
    window = Window(shapely.box(400, 5650, 520, 5770))
    model = Model(window, offset="known", field=Matern(), response=Response("density", "tweedie"))
    truth = {"Intercept": 0.0, "field.sigma": 0.8, "field.range": 50.0}
    tows = model.simulate(truth | {"response.phi": 8.0, "response.power": 1.5}, rng, sites=sites)
    names = {"x": "X", "y": "Y"}
    tows = tows[["year", "x", "y", "depth", "density"]].rename(columns=names).round(2)
    truth_in_words = (
        "The stock goes as 4, 6, 2, 3 and 5 in the five years, and is densest at 150 m."
    )
    return {"tows.csv": tows, "grid.csv": grid.rename(columns=names)}, truth_in_words


def cases(rng: np.random.Generator) -> Sample:
    window = Window(shapely.Point(355, 421).buffer(11, quad_segs=6))
    towns = np.array([(354, 414), (358, 417), (354, 423), (350, 427), (361, 424)])
    places = towns[rng.integers(0, len(towns), 1100)] + rng.normal(0, 1.3, (1100, 2))
    people = pd.DataFrame(places[window.contains(*places.T)], columns=["x", "y"]).round(2)
    near = np.hypot(people["x"] - 354.5, people["y"] - 413.6) < 2
    ill = rng.random(len(people)) < np.where(near, 0.2, 0.05)
    people["type"] = np.where(ill, "larynx", "lung")
    truth = "Within 2 km of (354.5, 413.6) the odds of larynx are 4.75 times those elsewhere."
    return {"people.csv": people, "district.csv": _vertices(window)}, truth


def shells(rng: np.random.Generator) -> Sample:
    window = Window(shapely.Point(0, 0).buffer(10), (0, 100))
    model = Model(window, "1 + np.hypot(x, y)", field=Matern(build_mesh(window, 0.6), 21))
    truth = {"Intercept": -2.3, "np.hypot(x, y)": -0.12}
    truth |= {"field.sigma": 0.8, "field.range": 5.0, "field.theta": 0.025}
    generations = [model.simulate(truth, rng).to_numpy()]
    while len(parents := generations[-1]):
        born = np.repeat(parents, rng.poisson(0.35, len(parents)), axis=0)
        lags = rng.uniform(3, 9, len(born))
        moves = rng.normal(0.06 * lags, 0.03) * np.exp(2j * np.pi * rng.random(len(born)))
        born += np.column_stack([moves.real, moves.imag, lags])
        generations.append(born[window.contains(*born[:, :2].T) & (born[:, 2] < 100)])
    table = pd.DataFrame(np.vstack(generations), columns=["x", "y", "t"]).sort_values("t")
    return {"shells.csv": table}, "Each event has 0.35 offspring, on a shell of the speed 0.06."
