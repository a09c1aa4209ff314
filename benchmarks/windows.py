"""The window that is picked when none is given: false cuts, and errors in the area.

    python benchmarks/windows.py OUTPUT [--runs 40]

It fits nothing. It prints two tables, and draws one run of every pattern in OUTPUT/windows.png.
"""

import numpy as np
import shapely
from studies import parser_for, run_all
from window_patterns import POPULATIONS, SURVEYS, THINNING, surveyed

from lgcp_spde import InputError
from lgcp_spde.geometry.outlines.outline import guess_outline

COUNTS = 150, 400, 2000


def draw(pattern: str, population: str, count: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng([seed, count])
    if pattern in THINNING:
        return THINNING[pattern](rng, count)
    return surveyed(rng, count, SURVEYS[pattern], POPULATIONS[population])


def study(pattern: str, population: str, count: int, seed: int) -> dict:
    row = {"pattern": pattern, "population": population, "count": count}
    try:
        picked = guess_outline(draw(pattern, population, count, seed))
    except InputError:
        return row | {"cut": False, "refused": True}
    row |= {"cut": picked.cut, "refused": False}
    if picked.cut and pattern in SURVEYS:
        row["error"] = picked.shape.area / SURVEYS[pattern].area - 1
    return row


def plot(path, seed: int) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(4, 6, figsize=(18, 12), layout="constrained")
    for ax in axes.ravel():
        ax.axis("off")
    for ax, pattern in zip(axes.ravel(), [*SURVEYS, *THINNING], strict=False):
        places = draw(pattern, "Poisson", 400, seed)
        ax.plot(*places.T, "k.", markersize=2)
        ax.set(title=pattern, aspect="equal")
        try:
            rings = shapely.get_rings(shapely.get_parts(guess_outline(places).shape))
        except InputError:
            ax.set_title(f"{pattern}: refused")
            continue
        for ring in rings:
            ax.plot(*shapely.get_coordinates(ring).T, "C3", linewidth=1)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = parser_for(__doc__, data=False)
    parser.add_argument("--runs", type=int, default=40, help="of every pattern at every count")
    options = parser.parse_args()
    cases = [(pattern, "", options.runs) for pattern in THINNING]
    cases += [
        (pattern, population, options.runs if population == "Poisson" else options.runs // 4)
        for pattern in SURVEYS
        for population in POPULATIONS
    ]
    jobs = {
        f"{pattern} {population} {count} {seed}": (pattern, population, count, seed)
        for pattern, population, runs in cases
        for count in COUNTS
        for seed in range(options.seed, options.seed + runs)
    }
    table = run_all(study, jobs, options)
    thinning = table[table["population"] == ""]
    print(thinning.pivot_table(["cut", "refused"], "pattern", "count", "sum").to_string())
    surveys = table[table["population"] != ""]
    columns = {"cut": "mean", "refused": "mean", "error": ["mean", "std"]}
    print(surveys.groupby(["population", "count"]).agg(columns).round(3).to_string())
    poisson = surveys[surveys["population"] == "Poisson"]
    print(poisson.groupby(["pattern", "count"]).agg(columns).round(3).to_string())
    plot(options.output / "windows.png", options.seed)
