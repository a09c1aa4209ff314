"""Fit rounded times in their bins, and a shearing disc with and without its curve.

Usage: python benchmarks/times_and_shear.py DATA_FOLDER [null] [inhibit] [shear]
"""

import sys
import time
from pathlib import Path

import shapely
from simulated_disc import load

import lgcp_spde as ls

ROWS = ["history.alpha", "history.beta", "history.sigma"]


def show(label: str, model: ls.Model, events) -> None:
    start, fit = time.perf_counter(), model.fit(events)
    print(f"\n{label}: {len(events)} events, {time.perf_counter() - start:.0f} s")
    print(fit.summary().loc[ROWS, ["q025", "q500", "q975"]].round(3))
    print(fit.derived().loc[["history.peak_jump"], ["q025", "q500", "q975"]].round(3))
    print(f"log marginal likelihood {fit.log_marginal_likelihood:.1f}")
    print(fit.test_history()[["p_value", "verdict"]].to_string(index=False))
    print(*fit.checks().query("~passed or check.str.startswith('time')")["finding"], flush=True)


def rounded(data: Path, case: str, width: float, recovery: float) -> None:
    model, events = load(data, case, knots=9, recovery=recovery)
    events["t"] = (events["t"] // width + 0.5) * width
    show(f"{case}, in bins of {width:g}", model, ls.bin_times(events))


def shear() -> None:
    """A disc of 4 kpc over 60 Myr, that turns at about 200 km/s."""
    window = ls.Window(shapely.Point(0, 0).buffer(4), (-60, 0))
    curve, field = ls.Rotation([1.0], [0.2]), ls.Matern(ls.build_mesh(window, 0.8), 4)
    truth = {"Intercept": -0.3, "field.sigma": 0.5, "field.range": 4.0, "field.theta": 0.01}
    truth |= dict(zip(ROWS, (-0.5, 0.3, 0.2), strict=True))
    fine = ls.Matern(ls.build_mesh(window, 0.2), 31)
    events = ls.Model(window, field=fine, history=ls.Hawkes(rotation=curve, recovery=0.0)).simulate(
        truth, 0
    )
    print(truth)
    for label, rotation in ("with the curve", curve), ("without it", None):
        history = ls.Hawkes(eta=0, rotation=rotation, recovery=0.0)
        show(label, ls.Model(window, field=field, history=history), events)


if __name__ == "__main__":
    for name in sys.argv[2:] or ["null", "inhibit", "shear"]:
        if name == "shear":
            shear()
        else:
            rounded(Path(sys.argv[1]), name, *{"null": (10, 0), "inhibit": (1, 2)}[name])
