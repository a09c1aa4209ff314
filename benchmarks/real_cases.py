"""The published analyses of `real_data.py`: each one's data, its two models, and its figures."""

import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from four_models import san_jacinto as san_jacinto_split
from scipy.stats import norm

import lgcp_spde as ls


class Aim(NamedTuple):
    published: float
    low: float = -np.inf
    high: float = np.inf


class Case(NamedTuple):
    """`model` leaves everything to the data. `figures` measures a fit against what was held out."""

    table: pd.DataFrame
    model: ls.Model
    by_hand: ls.Model
    figures: Callable[[ls.Fit], dict]
    aims: dict[str, Aim]
    outside: str = "error"


def _as_the_command(window: ls.Window) -> ls.Model:
    return ls.Model(window, field=ls.Matern(knots="auto"), history=ls.Hawkes(link="auto"))


def _later_score(fit: ls.Fit, events: pd.DataFrame, end: Any, outside: str) -> dict:
    table = fit.score(events, time=(fit.window.time[1], end), outside=outside)
    return {"score": table["score"].item(), "events": int(table["events"].item())}


def _earthquakes(window: ls.Window, events: pd.DataFrame, end: Any, aim: Aim) -> Case:
    shapes = {"decay": "tapered", "spread": "power", "mark": "magnitude", "widening": True}
    etas = ls.Hawkes(link="additive", recovery=0.0, **shapes)
    field = ls.Matern(ls.build_mesh(window, window.size / 100))
    return Case(
        events[events["t"] <= window.time[1]],
        _as_the_command(window),
        ls.Model(window, field=field, history=etas),
        lambda fit: _later_score(fit, events, end, "history"),
        {"score": aim},
        "history",
    )


def california(data: Path) -> Case:
    """Before 1985 is history only, 1985 to 2013 is fitted, and the rest is held out."""
    events = ls.read_events(data / "field/scedc30.csv")
    origin = pd.Timestamp(events.attrs["time_origin"]).tz_localize(None)
    dates = "1985-01-01", "2014-01-01", "2019-10-11"
    start, split, end = ((pd.Timestamp(date) - origin) / pd.Timedelta(days=1) for date in dates)
    window = ls.Window(shapely.box(-122, 32, -114, 37), (start, split), crs="EPSG:4326")
    return _earthquakes(window, events, end, Aim(-6.216, low=-6.06))


def san_jacinto(data: Path) -> Case:
    return _earthquakes(*san_jacinto_split(data), Aim(-4.258, low=-4.07))


def chicago(data: Path) -> Case:
    """2022 is fitted and 2023 held out. The scores are per km² and day."""
    years = [pd.read_csv(data / f"field/Chicago_{year}_xyt.csv") for year in (2022, 2023)]
    years[1]["T"] += 365
    events = pd.concat(years, ignore_index=True).set_axis(["longitude", "latitude", "t"], axis=1)
    window = ls.read_window(data / "field/chicago_boundary.zip", (1, 366))

    def figures(fit: ls.Fit) -> dict:
        found = _later_score(fit, events, 731, "drop")
        if "history.sigma" in fit.summary().index:
            found["kernel width"] = fit.summary().loc["history.sigma", "q500"]
            found["verdict"] = fit.test_history()["verdict"].item()
        return found

    by_hand = ls.Model(window, field=ls.Matern(ls.build_mesh(window, 0.4)))
    aims = {"score": Aim(-5.136, low=-5.01)}
    return Case(events[events["t"] <= 366], _as_the_command(window), by_hand, figures, aims, "drop")


def _rmse(fit: ls.Fit, rows: pd.DataFrame, column: str) -> float:
    return float(np.sqrt(np.mean((fit.predict(rows)["response"].to_numpy() - rows[column]) ** 2)))


def piemonte(data: Path) -> Case:
    """24 stations are fitted, and 10 others held out."""
    published = {
        "A": (-0.20, 0.05),
        "UTMX": (-0.16, 0.16),
        "UTMY": (-0.18, 0.15),
        "WS": (-0.06, 0.01),
        "TEMP": (-0.12, 0.04),
        "HMIX": (-0.02, 0.01),
        "PREC": (-0.05, 0.01),
        "EMI": (0.04, 0.01),
    }
    names = list(published)
    raw = [pd.read_csv(data / f"field/piemonte{end}.csv") for end in ("", "_validation")]

    def prepared(table: pd.DataFrame) -> pd.DataFrame:
        days = pd.to_datetime(table["Date"], format="%d/%m/%y") - pd.Timestamp("2005-10-01")
        scaled = (table[names] - raw[0][names].mean()) / raw[0][names].std()
        places = {"x": table["UTMX"], "y": table["UTMY"], "t": days.dt.days}
        return scaled.assign(**places, log_pm10=np.log(table["PM10"])).dropna()

    fitted, held = map(prepared, raw)
    border = shapely.Polygon(pd.read_csv(data / "field/piemonte_window.csv")).buffer(0)
    window = ls.Window(border.convex_hull.buffer(5), (0, 181))

    def model(field: ls.Matern) -> ls.Model:
        response = ls.Response("log_pm10", "normal")
        return ls.Model(window, " + ".join(["1", *names]), field=field, response=response)

    def figures(fit: ls.Fit) -> dict:
        return fit.summary().loc[names, "mean"].to_dict() | {"rmse": _rmse(fit, held, "log_pm10")}

    aims = {name: Aim(mean, mean - 2 * sd, mean + 2 * sd) for name, (mean, sd) in published.items()}
    by_hand = model(ls.Matern(ls.build_mesh(window, 25), 182))
    aims["rmse"] = Aim(0.53, high=0.37)
    return Case(fitted, model(ls.Matern(knots="auto")), by_hand, figures, aims)


def heaton(data: Path) -> Case:
    """The scores take each prediction as normal, with the nugget added to its variance."""
    table = pd.read_csv(data / "field/heaton_satellite.csv.gz")
    window = ls.Window(shapely.multipoints(table[["x", "y"]]).envelope.buffer(0.005), crs="plane")
    fitted, held = (table[table["train"] == side].drop(columns="train") for side in (1, 0))

    def model(field: Any) -> ls.Model:
        return ls.Model(window, "1 + x + y", field=field, response=ls.Response("temp", "normal"))

    def figures(fit: ls.Fit) -> dict:
        predicted = fit.predict(held)
        sds = np.hypot(predicted["response_sd"], fit.summary().loc["response.sd", "mean"])
        z = (held["temp"].to_numpy() - predicted["response"]) / sds
        crps = sds * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))
        interval = sds * (2 * 1.96 + 2 / 0.05 * (z.abs() - 1.96).clip(lower=0))
        rmse = np.sqrt(np.mean((z * sds) ** 2))
        return {"rmse": rmse, "crps": crps.mean(), "interval score": interval.mean()}

    fields = [
        ls.Matern(ls.build_mesh(window, edge), name=name, anisotropy=True)
        for name, edge in (("field", 0.15), ("fine", 0.03))
    ]
    published = {"rmse": 1.53, "crps": 0.83, "interval score": 7.44}
    aims = {name: Aim(best, high=best) for name, best in published.items()}
    return Case(fitted, model(ls.Matern()), model(fields), figures, aims)


def dogfish(data: Path) -> Case:
    """A lasting field and one for each survey, of one range, and a level that wanders."""
    places = {"X": "x", "Y": "y", "year": "t"}
    tows = pd.read_csv(data / "field/dogfish.csv").drop(columns=["longitude", "latitude"])
    tows = tows.rename(columns=places).assign(log_area=np.log(tows["area_swept"]))
    grid = pd.read_csv(data / "field/dogfish_grid.csv").rename(columns=places)
    years = sorted(set(tows["t"]))
    outline = shapely.multipoints(pd.concat([tows, grid])[["x", "y"]]).convex_hull.buffer(2)
    window = ls.Window(outline, (years[0], years[-1]))

    def model(mesh: ls.Mesh | None) -> ls.Model:
        fields = [
            ls.Matern(mesh, name="spatial", anisotropy=True),
            ls.Matern(mesh, years, dynamics="independent", range="spatial", anisotropy=True),
            ls.AR1(years),
        ]
        response = ls.Response("catch_weight", "tweedie")
        formula = "1 + s(log(depth))"
        return ls.Model(window, formula, offset="log_area", field=fields, response=response)

    def figures(fit: ls.Fit) -> dict:
        index = fit.index(grid, area=4.0, time=years)
        return {"index": index["mean"].round().tolist(), "index_sd": index["sd"].round().tolist()}

    return Case(tows, model(None), model(ls.build_mesh(window, 4.5)), figures, {})


def swiss_rain(data: Path) -> Case:
    table = pd.read_csv(data / "field/swiss_rain.csv")
    table = table.assign(root=np.sqrt(table["rain"]), altitude=table["altitude"] / 1000)
    border = shapely.Polygon(pd.read_csv(data / "field/swiss_border.csv")).buffer(0)
    window = ls.Window(shapely.union(border, shapely.multipoints(table[["x", "y"]]).buffer(3)))
    fitted, held = table[table["set"] == "fit"], table[table["set"] != "fit"]

    def model(field: ls.Matern) -> ls.Model:
        return ls.Model(window, "1 + altitude", field=field, response=ls.Response("root", "normal"))

    def figures(fit: ls.Fit) -> dict:
        means = fit.summary().loc[["Intercept", "field.range"], "mean"]
        return means.to_dict() | {"rmse": _rmse(fit, held, "root")}

    aims = {"Intercept": Aim(12.08, 10.5, 13.66), "field.range": Aim(61.5, 51, 72)}  # one sd
    aims["rmse"] = Aim(2.30, high=2.35)
    return Case(
        fitted, model(ls.Matern()), model(ls.Matern(ls.build_mesh(window, 6))), figures, aims
    )


def trees(data: Path) -> Case:
    """spatstat's bei. A random half is fitted, and the other scored. The figure is GPBoost's."""
    export = """data(bei, package = "spatstat.data"); set.seed(1)
    write(rbind(bei$x, bei$y, runif(bei$n) < 0.5), "trees", 3)
    for (name in names(bei.extra)) write(t(bei.extra[[name]]$v), name, 201)"""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["Rscript", "-e", export], cwd=folder, check=True, capture_output=True)
        rows, *maps = (np.loadtxt(Path(folder, name)) for name in ("trees", "elev", "grad"))
    table = pd.DataFrame(rows[:, :2], columns=["x", "y"])
    fitted, held = table[rows[:, 2] > 0], table[rows[:, 2] == 0]
    window = ls.Window(shapely.box(0, 0, 1000, 500))

    def pixels(values: np.ndarray) -> Callable:
        return lambda x, y: values[np.rint(y / 5).astype(int), np.rint(x / 5).astype(int)]

    def model(field: ls.Matern) -> ls.Model:
        covariates = {"elev": pixels(maps[0]), "grad": pixels(maps[1])}
        return ls.Model(window, "1 + elev + grad", covariates=covariates, field=field)

    def figures(fit: ls.Fit) -> dict:
        logs = np.log(fit.predict(held)["intensity"])
        return {"score": (logs.sum() - fit.expected_count()["mean"].item()) / len(held)}

    by_hand = model(ls.Matern(ls.build_mesh(window, 8)))
    return Case(fitted, model(ls.Matern()), by_hand, figures, {"score": Aim(-5.976, low=-5.976)})


CASES = {
    each.__name__: each
    for each in (california, san_jacinto, chicago, piemonte, heaton, dogfish, swiss_rain, trees)
}
