"""Does a noisy map of the gas tell triggering from hidden clumps? Verdicts with and without it.

Usage: python benchmarks/tracer.py OUTPUT_FOLDER [--count 30] [--seed 0] [--arms NAME ...]

The gas is a sum of random waves, and the map is its exact average over a Gaussian beam, plus noise
of half its sd in pixels one beam apart. Neither uses a mesh. The same command resumes. It exits
with 1 if an aim is missed.
"""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from studies import parser_for, run_all

import lgcp_spde as ls

SIDE = 4.0
PERIOD = 100.0
WINDOW = ls.Window(shapely.box(0, 0, SIDE, SIDE), (0, PERIOD))
SIGMA = 0.7
EVENTS = 1500
#: Each event has this many offspring, at once and within about this distance and time.
BRANCHING, WIDTH, LIFETIME = 0.3, 0.3, 1.0
_WAVES = 1000


class Arm(NamedTuple):
    """`clumps` is the gas's range, and `fresh` the rate at which it forgets. The aim is for at
    least `claims` of the verdicts to be triggering, or if there is none, for at most that share."""

    clumps: float
    beam: float
    triggers: bool
    claims: float | None = None
    fresh: float = 0.0


ARMS = {
    "no history": Arm(0.4, 0.2, False, 4 / 30),
    "triggering": Arm(0.4, 0.2, True, 22 / 30),
    "finer clumps": Arm(0.12, 0.2, False, 4 / 30),
    "changing gas": Arm(0.4, 0.2, False, fresh=0.2),
    "no history, 0.3": Arm(0.4, 0.3, False),
    "triggering, 0.3": Arm(0.4, 0.3, True),
    "no history, 0.5": Arm(0.4, 0.5, False),
    "triggering, 0.5": Arm(0.4, 0.5, True),
}


def gas(rng, arm: Arm):
    """A Matérn field with ν = 1, as a function of points and of the beam that smooths it."""
    lengths = np.sqrt(8 / ((np.arange(_WAVES) + rng.random(_WAVES)) / _WAVES) - 8) / arm.clumps
    turns, phases = rng.uniform(0, 2 * np.pi, (2, _WAVES))
    in_time = arm.fresh * rng.standard_cauchy(_WAVES)
    waves = np.array([lengths * np.cos(turns), lengths * np.sin(turns), in_time], np.float32)

    def field(points, beam=0.0):
        heights = SIGMA * np.sqrt(2 / _WAVES) * np.exp(-((lengths * beam) ** 2) / (16 * np.log(2)))
        pieces = np.array_split(points.astype(np.float32), len(points) // 2000 + 1)
        shifts = phases.astype(np.float32)
        return np.concatenate([np.cos(piece @ waves + shifts) @ heights for piece in pieces])

    return field


def catalogue(arm: Arm, seed) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(seed)
    field = gas(rng, arm)
    points = rng.random((rng.poisson(30 * EVENTS), 3)) * [SIDE, SIDE, PERIOD]
    rates = np.exp(field(points))
    born = 1 - 0.9 * BRANCHING * arm.triggers  # about a tenth of the offspring leave the window
    events = parents = points[rng.random(len(points)) * 30 * rates.mean() < born * rates]
    while arm.triggers and len(parents):
        parents = parents.repeat(rng.poisson(BRANCHING, len(parents)), axis=0)
        moves = rng.normal(0, WIDTH, (len(parents), 2)), rng.exponential(LIFETIME, len(parents))
        parents = parents + np.column_stack(moves)
        parents = parents[((parents > 0) & (parents < [SIDE, SIDE, PERIOD])).all(axis=1)]
        events = np.vstack([events, parents])
    centres = np.arange(arm.beam / 2, SIDE, arm.beam)
    pixels = np.array([(x, y, PERIOD) for x in centres for y in centres])
    measured = field(pixels, arm.beam) + rng.normal(0, SIGMA / 2, len(pixels))
    return {
        "clusters": pd.DataFrame(events, columns=["x", "y", "t"]),
        "gas": pd.DataFrame(pixels, columns=["x", "y", "t"]).assign(column=measured),
    }


def study(name: str, number: int) -> dict:
    """The verdict is that of the fit without history, so the models have none."""
    warnings.simplefilter("ignore")
    arm = ARMS[name]
    data = catalogue(arm, [15, list(ARMS).index(name), number])
    start = time.perf_counter()
    field = ls.Matern(ls.build_mesh(WINDOW, 0.12, margin=0.4))
    clusters = ls.Model(WINDOW, field=field)
    tracer = ls.Model(WINDOW, field=field, response=ls.Response("column", "normal", beam=arm.beam))
    fit = ls.Joint({"clusters": clusters, "gas": tracer}).fit(data, "eb")
    test = fit.test_history().iloc[0]
    record = {"arm": name, "events": len(data["clusters"]), "seconds": time.perf_counter() - start}
    record |= {"verdict": test["verdict"], "reason": test["reason"]}
    record["loading"] = fit.summary().loc["gas.field.loading", "q500"]
    if name == "triggering":
        record["alone"] = clusters.fit(data["clusters"], "eb").test_history()["verdict"].item()
    return record


def main() -> int:
    parser = parser_for(__doc__, data=False)
    parser.add_argument("--count", type=int, default=30, help="a third as many if there is no aim")
    parser.add_argument("--arms", nargs="+", default=list(ARMS))
    options = parser.parse_args()
    jobs = {
        f"{name}-{number}": (name, options.seed + number)
        for name in options.arms
        for number in range(options.count if ARMS[name].claims else -(-options.count // 3))
    }
    records = run_all(study, jobs, options)
    print(pd.crosstab(records["arm"], records["verdict"]).to_string())
    print(records.groupby("arm").median(numeric_only=True).round(2).to_string())
    if "alone" in records:
        print("With triggering, from the events alone:", records["alone"].value_counts().to_dict())
    met = True
    for name, verdicts in records.groupby("arm")["verdict"]:
        arm = ARMS[name]
        claims = verdicts.isin(["triggering"] + ["inhibition"] * (not arm.triggers)).mean()
        if arm.claims and (claims < arm.claims if arm.triggers else claims > arm.claims):
            print(f"{name}: {claims:.0%} MISSED")
            met = False
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
