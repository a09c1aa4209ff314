"""Choose an ETAS model on San Jacinto's training years, and score it on the test years.

Usage: python benchmarks/san_jacinto.py DATA_FOLDER OUTPUT_FOLDER

Each candidate is fitted to 2009 to 2013 and scored on 2014 and 2015. Only the best is then fitted
to all the training years, and meets 2016 and 2017. It resumes from the folder.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from four_models import san_jacinto

import lgcp_spde as ls

VALIDATION = 730  # days
CANDIDATES = {
    "plain": {"decay": "power"},
    "tapered": {"decay": "tapered"},
    "widening": {"decay": "power", "widening": True},
    "both": {"decay": "tapered", "widening": True},
}


def frozen_score(fit: ls.Fit, history: ls.Hawkes, events, end: float) -> float:
    """The log score if the field, at its posterior mean, learns nothing from the scored years."""
    background = fit._result.problem.log_background(fit._result.best.optimum.point.mean, {})
    later = ls.Window(fit.window.outline, (fit.window.time[1], end))
    values = fit.summary()["mode"].filter(like="history").to_dict() | {"Intercept": 0.0}

    def offset(x, y):
        return background(np.column_stack([x, y]), np.full(len(x), fit.window.time[1]))

    model = ls.Model(later, offset=offset, history=history)
    return model.log_likelihood(events[events["t"] <= end], values, outside="history")


def scored(path: Path, name: str, window: ls.Window, events, end: float, method: str) -> float:
    if not path.exists():
        history = ls.Hawkes(
            link="additive", spread="power", mark="magnitude", recovery=0.0, **CANDIDATES[name]
        )
        model = ls.Model(window, field=ls.Matern(refine_only=True), history=history)
        start = time.perf_counter()
        fit = model.fit(events[events["t"] <= window.time[1]], method, outside="history")
        seconds = time.perf_counter() - start
        table = fit.score(events, time=(window.time[1], end), outside="history")
        figures = {"score": table["score"].item(), "events": int(table["events"].item())}
        figures |= {"evidence": fit.log_marginal_likelihood, "seconds": seconds}
        if method == "bayes":
            print(fit, fit.derived(), fit.refinement(), sep="\n")
            figures["frozen"] = frozen_score(fit, history, events, end) / figures["events"]
            fit.save(path.with_suffix(".lgcp"))
        path.write_text(json.dumps(figures))
    print(path.stem, path.read_text(), flush=True)
    return json.loads(path.read_text())["score"]


def main() -> None:
    window, events, end = san_jacinto(Path(sys.argv[1]))
    folder = Path(sys.argv[2])
    folder.mkdir(parents=True, exist_ok=True)
    start, split = window.time
    early = ls.Window(window.outline, (start, split - VALIDATION))
    scores = {k: scored(folder / f"{k}.json", k, early, events, split, "eb") for k in CANDIDATES}
    best = max(scores, key=scores.get)
    scored(folder / f"test_{best}.json", best, window, events, end, "bayes")


if __name__ == "__main__":
    main()
