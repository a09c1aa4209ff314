"""One small model of each kind, with its data. Only the public interface is used.

The files and figures in saved/ were made from these by release 7337253, so never change one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

import lgcp_spde as ls


class Kind(NamedTuple):
    model: ls.Model
    table: pd.DataFrame
    options: dict


def _mesh():
    axis = np.linspace(-1, 7, 7)
    nodes = np.stack(np.meshgrid(axis, axis * 0.75, indexing="ij"), axis=-1).reshape(-1, 2)
    index = np.arange(49).reshape(7, 7)
    a, b, c, d = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    return ls.Mesh(nodes, np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3))


def _events():
    """Broad clouds, in which half of the events are followed by a close neighbour."""
    rng = np.random.default_rng(11)
    clouds = np.repeat(rng.random((14, 3)) * [6, 4, 30], 16, axis=0)
    first = clouds + rng.standard_normal(clouds.shape) * [0.9, 0.9, 7]
    moves = np.column_stack([rng.normal(0, 0.15, (112, 2)), rng.exponential(1.0, 112)])
    points = np.vstack([first, first[::2] + moves])
    points = points[((points > 0) & (points < [6, 4, 30])).all(axis=1)]
    table = pd.DataFrame(points, columns=["x", "y", "t"])
    return table.assign(m=rng.exponential(0.5, len(table)), k=rng.choice(list("uvw"), len(table)))


BOX = shapely.box(0, 0, 6, 4)
MESH = _mesh()
EVENTS = _events()
WINDOW = ls.Window(BOX, (0, 30))
PLANE = ls.Window(BOX)
LINE = ls.Window(None, (0, 30))


def _kinds():
    events = EVENTS[["x", "y", "t"]]
    field = ls.Matern(MESH, 4)
    shape = {"recovery": 0.0, "beta": 1.0, "sigma": 0.2, "eta": 0.0}
    additive = {"recovery": 0.0, "link": "additive", "eta": 0.0}
    tails = {"decay": "power", "spread": "power", "mark": "m"}
    layers = {
        "height": ls.Grid([[0, 1, 3], [2, 3, 1]], [0, 3, 6], [0, 4]),
        "zone": ls.Regions([shapely.box(0, 0, 3, 4), shapely.box(3, 0, 6, 4)], ["west", "east"]),
    }
    effort = ls.TimeSeries([0, 30], [0.0, 0.3])
    bins = (np.floor(events / [1, 1, 10]) + 0.5) * [1, 1, 10]
    bins = bins.value_counts().rename("count").reset_index()
    people = pd.DataFrame({"end": np.linspace(20, 30, 40), "dose": np.cos(np.arange(40))})
    followed = events[["t"]].assign(sequence=np.arange(len(events)) % 40).query("t < 20")
    cohort = ls.Window(None, (0, 30), sequences=people)
    trial = ls.Window(None, (0, 30), sequences=people, first_event=True)
    late = ls.Window(BOX, (5, 30), gaps=[(12, 13)])
    curve = ls.Rotation([1.0], [0.1], now=30, centre=(3, 2))

    def kind(name, window, table, method, options=None, **terms):
        return name, Kind(ls.Model(window, **terms), table, {"method": method, **(options or {})})

    yield kind(
        "poisson",
        WINDOW,
        events,
        "bayes",
        mean="1 + height + zone",
        covariates=layers,
        offset=effort,
    )
    yield kind("static", PLANE, events[["x", "y"]], "bayes", field=ls.Matern(MESH, nu=0.5))
    yield kind("cox", WINDOW, events, "ml", mean="1 + x", field=field)
    yield kind("nodes", WINDOW, events, "ml", {"integration": "nodes"}, field=field)
    yield kind("iterative", WINDOW, events, "eb", {"solver": "iterative"}, field=field)
    yield kind("sum", WINDOW, events, "eb", field=[ls.Matern(MESH), ls.AR1(6)])
    yield kind("full", WINDOW, events, "eb", field=field, history=ls.Hawkes(recovery=0.0))
    yield kind(
        "recovery",
        late,
        events,
        "bayes",
        {"outside": "history"},
        history=ls.Hawkes(**shape | {"recovery": [0, 0.05]}),
    )
    yield kind("rotation", WINDOW, events, "eb", history=ls.Hawkes(rotation=curve, **shape))
    yield kind(
        "saturating",
        WINDOW,
        events,
        "eb",
        history=ls.Hawkes(saturation=ls.LogNormal(2, 1), **shape),
    )
    yield kind("tails", WINDOW, EVENTS, "eb", history=ls.Hawkes(**tails, **shape))
    yield kind("additive", WINDOW, events, "ml", field=field, history=ls.Hawkes(**additive))
    yield kind(
        "additive_sum",
        WINDOW,
        events,
        "eb",
        field=[ls.Matern(MESH, 3, theta=0.05), ls.AR1(6, theta=0.1)],
        history=ls.Hawkes(link="additive", **shape),
    )
    yield kind(
        "etas",
        WINDOW,
        EVENTS,
        "eb",
        history=ls.Hawkes(**additive | tails | {"recovery": 0.01}),
        marks=ls.Marks("m", "exponential"),
    )
    yield kind("marks", PLANE, EVENTS, "bayes", marks=ls.Marks("k", "categorical"))
    yield kind(
        "counts",
        WINDOW,
        bins,
        "eb",
        field=field,
        counts=ls.Counts(pixel=1, time=10, missing="zero"),
    )
    yield kind(
        "time",
        LINE,
        events[["t"]],
        "eb",
        field=ls.AR1(7),
        history=ls.Hawkes(beta=1.0, recovery=0.0),
    )
    yield kind(
        "sequences",
        cohort,
        followed,
        "ml",
        history=ls.Hawkes(link="additive", beta=0.3, recovery=0.0),
    )
    yield kind("survival", trial, followed.drop_duplicates("sequence"), "ml", mean="1 + dose")
    yield kind(
        "uncertain",
        WINDOW,
        events.assign(t_error=0.05),
        "eb",
        {"imputations": 2},
        history=ls.Hawkes(**shape),
    )


KINDS = dict(_kinds())
