"""A formula means what someone who knows R takes it for."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import lgcp_spde as ls

WINDOW = ls.Window(shapely.box(0, 0, 10, 10))
RESPONSE = ls.Response("v", "normal")
SAVED = Path(__file__).parents[1] / "saved"


def survey(count=120):
    rng = np.random.default_rng(3)
    table = pd.DataFrame(rng.random((count, 2)) * 10, columns=["x", "y"])
    plot = np.arange(count) // 5
    table = table.assign(site=plot // 4 + 1, plot=plot % 4 + 1, n=rng.integers(20, 250, count))
    table = table.assign(wet=table["x"] > 4, cold=table["y"] > 5, body=rng.random(count))
    table["body.size"] = table["the size"] = rng.random(count) + 1
    table["v"] = rng.normal(size=count // 5)[plot] + rng.normal(0, 0.3, count)
    return table


TABLE = survey()
X, Y, N = (TABLE[name].to_numpy(float) for name in ("x", "y", "n"))


def design_of(formula, table=TABLE):
    spec = ls.Model(WINDOW, formula, response=RESPONSE)._description.for_data(table, "error")[0]
    return pd.DataFrame(spec.mean.design(*spec.mean.probes), columns=spec.mean.names)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(n^2)", N * N),
        ("n^2", N * N),
        ("n**2", N * N),
        ("n^(1/2)", np.sqrt(N)),
        ("n^-1", 1 / N),
        ("(log(n) - 5)^2", (np.log(N) - 5) ** 2),
        ("log(n)^2", np.log(N) ** 2),
        ("I(-n^2 / 2 + 1)", 1 - N * N / 2),
        ("I((2 * n)^2)", 4 * N * N),
        ("I(2^x^0.5)", np.exp2(np.sqrt(X))),
        ("{x^2}", X * X),
        ("log(1 + n^2):x", np.log1p(N * N) * X),
        ("I(n^12)", N**12),
        ("np.power(n, 12)", N**12),
        ("I(n * 10^18)", N * 1e18),
        ("I(n / 7)", N / 7),
        ("exp10(x / 10)", 10 ** (X / 10)),
        ("log(n, 2)", np.log2(N)),
        ("I(wet + cold)", 1.0 * (X > 4) + (Y > 5)),
        ("I((x > 4) + (y > 5))", 1.0 * (X > 4) + (Y > 5)),
        ("I(-wet)", -1.0 * (X > 4)),
        ("I(n > 100 & wet)", (N > 100) & (X > 4)),
        ("I(x < 2 | y > 3 & y < 5)", (X < 2) | ((Y > 3) & (Y < 5))),
        ("I(n & 4 == 0)", N % 8 < 4),
        ("I((x > 4) ^ (y > 5))", (X > 4) != (Y > 5)),
        ("I(body * body.size)", TABLE["body"] * TABLE["body.size"]),
        ("I(`the size`^2)", TABLE["the size"] ** 2),
    ],
)
def test_a_term_has_the_value_that_it_has_on_paper(term, values):
    np.testing.assert_allclose(design_of(f"0 + {term}").squeeze(), values, rtol=1e-12)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.sampled_from(["uint8", "int16", "Int32", "int64", "float32"]), st.integers(-3, 14))
def test_the_type_of_a_covariate_does_not_matter(kind, power):
    def depth(x, y):
        return pd.array(np.ceil(20 * x)).astype(kind)

    formula = f"0 + I((depth - 300)^{power}) + poly(depth, 9, raw=True)"
    mean = ls.Model(WINDOW, formula, covariates={"depth": depth})._part.mean
    design = mean.design(np.column_stack([X, Y]), X * 0)
    np.testing.assert_allclose(design[:, 0], (np.ceil(20 * X) - 300) ** power, rtol=1e-12)
    np.testing.assert_allclose(design[:, -1], np.ceil(20 * X) ** 9, rtol=1e-12)


def test_names_keep_their_levels_and_their_interactions():
    names = design_of("(x + y)^2 + I(n^2) + C(10 * wet + cold)").columns.tolist()
    levels = [f"C(10 * wet + cold)[T.{level}]" for level in (1, 10, 11)]
    assert names == ["Intercept", "x", "y", "I(n ** 2)", *levels, "x:y"]


def test_a_natural_spline_spans_the_truncated_powers():
    """Hastie, Tibshirani and Friedman's basis, with the knots at the ends and at 3 and 6."""
    knots = np.array([X.min(), 3, 6, X.max()])
    cubes = (X[:, None] - knots).clip(0) ** 3
    ratios = (cubes[:, :3] - cubes[:, 3:]) / (knots[3] - knots[:3])
    basis = np.column_stack([X, ratios[:, :2] - ratios[:, 2:]])
    design = design_of("1 + ns(x, knots=[3, 6])").to_numpy()
    assert design.shape[1] == design_of("1 + ns(x, df=3)").shape[1] == 4
    np.testing.assert_allclose(design @ np.linalg.lstsq(design, basis)[0], basis, atol=1e-8)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("iid(site/plot)", "iid(site) + iid(both)"),
        ("iid(site) + iid(factor(site)/plot)", "iid(site) + iid(both)"),
        ("iid(site:plot)", "iid(both)"),
        ("iid(site*plot)", "iid(site) + iid(plot) + iid(both)"),
        ("iid(site/plot, by=x)", "iid(site, by=x) + iid(both, by=x)"),
        ("iid(site/(plot // 1))", "iid(site) + iid(both)"),
        ("iid(word:plot)", "iid(both)"),
        ("iid(10 * site + plot)", "iid(both)"),
        ("s((n / 2)^2)", "s(square)"),
    ],
)
def test_groups_and_smooths_are_those_of_columns_made_by_hand(written, meant):
    table = TABLE.assign(both=10 * TABLE["site"] + TABLE["plot"], square=N * N / 4)
    table["word"] = "site:" + table["site"].astype(str)

    def likelihood(formula):
        model = ls.Model(WINDOW, formula, response=RESPONSE)
        spec = model._description.for_data(table, "error")[0]
        values = dict.fromkeys(spec.mean.names, 1e-4) | dict.fromkeys(spec.parameters, 0.5)
        return model.log_likelihood(table, values)

    assert likelihood(written) == pytest.approx(likelihood(meant), abs=1e-6)


def test_such_a_fit_is_saved_and_gives_its_effects(tmp_path):
    formula = "1 + I(n^9) + exp10(body) + ns(x, 2) + iid(site/plot)"
    fit = ls.Model(WINDOW, formula, response=RESPONSE).fit(TABLE, "eb")
    assert fit.effect("iid(site:plot)")["site:plot"].tolist()[3:5] == ["1:4", "2:1"]
    assert len(fit.effect("I(n^9)")) == 100
    fit.save(tmp_path / "a.lgcp")
    points = TABLE.assign(n=N + 1, plot=TABLE["plot"][::-1].to_numpy())
    for options in {}, {"mean": formula}:
        loaded = ls.load(tmp_path / "a.lgcp", **options).predict(points)
        np.testing.assert_allclose(loaded["response"], fit.predict(points)["response"], atol=0.02)


def test_a_fit_from_before_these_readings_predicts_as_it_did(tmp_path):
    """Its formula has exclusive or, a tenth power, an overflow, and groups that are ratios."""
    recorded = json.loads((SAVED / "version5_python_arithmetic.json").read_text())
    fit = ls.load(SAVED / "version5_python_arithmetic.lgcp")
    fit.save(tmp_path / "again.lgcp")
    for loaded in fit, ls.load(tmp_path / "again.lgcp", mean=recorded["formula"]):
        predicted = loaded.predict(pd.DataFrame(recorded["points"]))["response"]
        np.testing.assert_allclose(predicted, recorded["response"], atol=0.02)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("1 + (1 | site)", r"iid\(g\)"),
        ("1 + factor(site)", r"C\(group\)"),
        ("1 + offset(log(n))", "offset="),
        ("I(wet ^ cold)", "!="),
        ("s(x, by=site/plot)", "nested or crossed"),
        ("s(x:y)", "nested or crossed"),
        ("iid(site/region)", "'region' is not among"),
    ],
)
def test_what_is_not_taken_gets_its_remedy(formula, words):
    with pytest.raises(ls.InputError, match=words):
        design_of(formula)


@pytest.mark.parametrize(
    "term",
    [
        *(f"{basis}(x, df=100000)" for basis in ("bs", "cr", "cc", "ns", "rbf")),
        "bs(x, knots=np.linspace(1, 9, 100000))",
        "scale(bs(x, 4, degree=10^5))",
        "poly(x, 100000)",
        "steps(x, np.arange(100000))",
        "bs(x, df=300):bs(y, df=300)",
        "C(x)",
        "C(x > 1, levels=range(60000))",
        "name",
        "C(np.floor(30 * x)) * C(np.floor(30 * y))",
        "*".join(f"I(x + {k})" for k in range(40)),
    ],
)
def test_too_many_terms_are_refused_before_they_are_made(term, monkeypatch):
    monkeypatch.setattr("formulaic.ModelSpec.get_model_matrix", None)
    covariates = {"name": lambda x, y: (6000 * x).astype(int).astype(str)}
    with pytest.raises(ls.InputError, match="the limit is 2,000"):
        ls.Model(WINDOW, f"1 + {term}", covariates=covariates)
