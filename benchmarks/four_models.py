"""Compare the Poisson, Cox, Hawkes and full models on M33 and San Jacinto.

Usage: python benchmarks/four_models.py DATA_FOLDER OUTPUT_FOLDER [m33] [san_jacinto]

The mesh and knots are those at which refinement starts. The full model's report goes to the folder.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import shapely

import lgcp_spde as ls
from lgcp_spde.geometry.automatic import guess_edge, guess_knots


def m33(data: Path) -> tuple[ls.Window, pd.DataFrame, float]:
    """Clusters over 50 Myr old are fitted, and the younger ones held out."""
    window = ls.Window(pd.read_csv(data / "galaxies/m33_window.csv"), (-298.54, -50))
    return window, ls.read_events(data / "galaxies/m33_events.csv"), -3.75


def san_jacinto(data: Path) -> tuple[ls.Window, pd.DataFrame, float]:
    """2008 is history only, 2009 to 2015 are fitted, and 2016 and 2017 held out."""
    events = ls.read_events(data / "quakes/SanJac_catalog.csv")
    # The catalogue's x is northing and y easting, about the events' mean position.
    latitude, longitude = events[["latitude", "longitude"]].mean()
    plane = pyproj.Proj(proj="aeqd", lat_0=latitude, lon_0=longitude, R=6371)
    region = shapely.segmentize(shapely.box(-117, 33, -116, 34), 0.01)
    east, north = plane(*shapely.get_coordinates(region).T)
    outline = shapely.Polygon(np.column_stack([north, east])).simplify(0.0005)
    origin = pd.Timestamp(events.attrs["time_origin"]).tz_localize(None)
    start, split, end = ((pd.Timestamp(year, 1, 1) - origin).days for year in (2009, 2016, 2018))
    return ls.Window(outline, (start, split)), events, end


def main() -> None:
    data, output = Path(sys.argv[1]), Path(sys.argv[2])
    output.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[3:] or ["m33", "san_jacinto"]:
        window, events, end = globals()[name](data)
        count, start = int(events["t"].between(*window.time).sum()), time.perf_counter()
        field = ls.Matern(ls.build_mesh(window, guess_edge(window.area, count)), guess_knots(count))
        terms = {
            "Poisson": {},
            "Cox": {"field": field},
            "Hawkes": {"history": ls.Hawkes(recovery=0.0)},
        }
        terms["full"] = terms["Cox"] | terms["Hawkes"]
        fits = {}
        for label, given in terms.items():
            fits[label] = ls.Model(window, **given).fit(events, outside="history")
            print(
                f"{name}, {label}, at {time.perf_counter() - start:.0f} s: {fits[label]}",
                flush=True,
            )
        held_out = window.time[1], end
        print(f"{events['t'].between(*held_out).sum()} events are held out")
        print(ls.compare(fits, events, time=held_out, outside="history").round(3).to_string())
        print(
            fits["full"].derived().to_string(), fits["full"].test_history().T, sep="\n", flush=True
        )
        fits["full"].report(output / f"{name}.html", title=name)
        print(f"{name}: {time.perf_counter() - start:.0f} s in all", flush=True)


if __name__ == "__main__":
    main()
