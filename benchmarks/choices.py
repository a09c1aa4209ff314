"""Measure the search for a model, on data whose true model is known.

Usage: python benchmarks/choices.py OUTPUT_FOLDER [--count 60] [--seed 0] [--kinds KIND ...]

Every fit is at the defaults. `count` catalogues and as many surveys come from a simple model, and
a third as many surveys from two fields. Fields are simulated on ten edges to the range. Each
finished fit is a file in the output folder, so the same command resumes. It exits with 1 if an aim
is missed.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import shapely
from studies import parser_for, run_all

import lgcp_spde as ls

SQUARE = shapely.box(0, 0, 10, 10)
FIELD = {"field.sigma": 0.7, "field.range": 4.0}
#: Each history, with the level that gives about 1,000 events.
HISTORIES = {
    "none": (None, {"Intercept": -1.2}),
    "inhibition": (
        ls.Hawkes(recovery=0.0),
        {"Intercept": -0.8, "history.alpha": -0.6, "history.beta": 0.8, "history.sigma": 0.3},
    ),
    "triggering": (
        ls.Hawkes(link="additive", recovery=0.0),
        {"Intercept": -1.55, "history.alpha": 0.6, "history.beta": 2.0, "history.sigma": 0.15},
    ),
}
FAMILIES = {
    "normal": {"response.sd": 0.5},
    "poisson": {},
    "negative_binomial": {"response.size": 4.0},
    "gamma": {"response.shape": 3.0},
}
#: Rows that only a needless term would add to a simple model's.
NEEDLESS = r"fine\.|lasting\.|trend\.|\.ratio|history\.(p|q|tau|gamma|widening)$"


def _record(model: ls.Model, table: pd.DataFrame, truth: dict, again: bool) -> tuple[ls.Fit, dict]:
    """Only the parameters that the fit shares with the truth are scored for coverage."""
    start = time.process_time()
    fit = model.fit(table, progress=False)
    seconds = time.process_time() - start
    summary = fit.summary()
    shared = summary[summary.index.isin(truth)]
    record = {
        "rows": len(table),
        "seconds": seconds,
        "added": summary.filter(regex=NEEDLESS, axis=0).index.tolist(),
        "failed": fit.checks().query("~passed")["check"].tolist(),
        "covered": {k: bool(row.q025 <= truth[k] <= row.q975) for k, row in shared.iterrows()},
        "printed": repr(fit),
    }
    if again:
        start = time.process_time()
        fit.model.fit(table, progress=False)
        record["cost"] = seconds / (time.process_time() - start)
    return fit, record


def catalogue_case(number: int) -> tuple[ls.Model, pd.DataFrame, dict]:
    """Each event also has a size, which does nothing."""
    history, truth = list(HISTORIES.values())[number % len(HISTORIES)]
    truth = truth | FIELD | {"x": 0.05, "field.theta": 0.1}
    truth |= {"history.eta": 0.0} if history else {}
    window = ls.Window(SQUARE, (0, 20))
    field = ls.Matern(knots="auto")
    events = ls.Model(window, "1 + x", field=field, history=history).simulate(truth, number)
    events["size"] = np.random.default_rng([number, 1]).exponential(size=len(events))
    return ls.Model(window, "1 + x", field=field, history=ls.Hawkes(link="auto")), events, truth


def catalogue(number: int) -> dict:
    fit, record = _record(*catalogue_case(number), number % 4 == 0)
    history = list(HISTORIES)[number % len(HISTORIES)]
    return record | {"history": history, "verdict": fit.test_history()["verdict"].item()}


def _sites(count: int, number: int) -> pd.DataFrame:
    rng = np.random.default_rng([number, 1])
    sites = pd.DataFrame(rng.uniform(0, 10, (count, 2)), columns=["x", "y"])
    return sites.assign(t=rng.integers(6, size=count), depth=rng.standard_normal(count))


def survey_case(number: int) -> tuple[ls.Model, pd.DataFrame, dict]:
    """1,000 rows. Every third survey is over six years, with a field that changes."""
    family = list(FAMILIES)[number % len(FAMILIES)]
    truth = {"Intercept": 1.0, "depth": 0.3} | FIELD | FAMILIES[family]
    window, field, sites = ls.Window(SQUARE), ls.Matern(), _sites(1000, number)
    if number % 3:
        sites = sites.drop(columns="t")
    else:
        window, field = ls.Window(SQUARE, (0, 5)), ls.Matern(knots="auto")
        truth["field.theta"] = 0.4
    response = ls.Response("value", family)
    model = ls.Model(window, "1 + depth", field=field, response=response)
    true_field = ls.Matern(knots=None if number % 3 else 6)
    true_model = ls.Model(window, "1 + depth", field=true_field, response=response)
    return model, true_model.simulate(truth, number, sites=sites), truth


def survey(number: int) -> dict:
    return _record(*survey_case(number), number % 5 == 0)[1]


def two_scales_case(number: int) -> tuple[ls.Model, pd.DataFrame, dict]:
    """3,000 rows are fitted, and 1,000 more held out. The finer range is 0.4, 0.6 or 0.8."""
    truth = {"Intercept": 1.0, "depth": 0.3, "response.sd": 0.3, "field.sigma": 1.0}
    truth |= {"field.range": 6.0, "fine.sigma": 0.5, "fine.range": 0.4 + 0.2 * (number % 3)}
    sites = _sites(4000, number).drop(columns="t")
    table = _of_values([ls.Matern(name="field"), ls.Matern(name="fine")]).simulate(
        truth, number, sites=sites
    )
    return _of_values(ls.Matern()), table, truth


def _of_values(field: object) -> ls.Model:
    response = ls.Response("value", "normal")
    return ls.Model(ls.Window(SQUARE), "1 + depth", field=field, response=response)


def two_scales(number: int) -> dict:
    """The true model has the true parameters, and five edges to each range."""
    model, table, truth = two_scales_case(number)
    fitted, held = table[:3000], table[3000:]
    fit, record = _record(model, fitted, truth, number % 5 == 0)
    fields = [
        ls.Matern(ls.build_mesh(model.window, range_ / 5), name=name, range=range_, sigma=sigma)
        for name in ("field", "fine")
        for range_, sigma in [(truth[f"{name}.range"], truth[f"{name}.sigma"])]
    ]
    fits = fit, _of_values(fields).fit(fitted, "eb", progress=False)
    own, best = (np.mean((k.predict(held)["response"] - held["value"]) ** 2) ** 0.5 for k in fits)
    return record | {"rmse": own / best}


STUDIES = {each.__name__: each for each in (catalogue, survey, two_scales)}


def study(kind: str, number: int) -> dict:
    warnings.simplefilter("ignore")
    return STUDIES[kind](number) | {"kind": kind}


def summarise(kind: str, records: pd.DataFrame) -> bool:
    covered = pd.DataFrame(records["covered"].tolist()).astype(float)
    pooled = covered.stack().mean()
    added, failed = (records[name].map(bool).mean() for name in ("added", "failed"))
    print(f"\n{len(records)} of the kind {kind}. Coverage, {pooled:.1%} in all:")
    print(covered.agg(["sum", "count"]).T.astype(int).to_string())
    print(f"A term was added in {added:.0%}:", records["added"].explode().value_counts().to_dict())
    print(f"A check failed in {failed:.0%}:", records["failed"].explode().value_counts().to_dict())
    figures = records.filter(["rows", "seconds", "cost", "rmse"]).dropna(axis=1, how="all")
    print(figures.agg(["min", "median", "mean", "max"]).round(3).to_string())
    if kind == "catalogue":
        print(pd.crosstab(records["history"], records["verdict"]))
    if kind == "two_scales":
        found = records["added"].map(lambda names: "fine.sigma" in names).mean()
        return bool(found >= 0.9 and records["rmse"].mean() <= 1.02)
    return bool(added <= 0.1 and failed <= 0.1 and 0.92 <= pooled <= 0.98)


def main() -> int:
    parser = parser_for(__doc__, data=False)
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--kinds", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    jobs = {
        f"{kind}-{number}": (kind, number)
        for kind in options.kinds
        for number in options.seed + np.arange(options.count // (3 if kind == "two_scales" else 1))
    }
    jobs = {name: (kind, int(number)) for name, (kind, number) in jobs.items()}
    records = run_all(study, jobs, options)
    met = [summarise(kind, own) for kind, own in records.groupby("kind")]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
