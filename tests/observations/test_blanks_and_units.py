"""Rows with no response, and responses and marks in other units."""

import numpy as np
import pandas as pd
import pytest
import shapely

import lgcp_spde as ls
from lgcp_spde.cli import main

WINDOW = ls.Window(shapely.box(0, 0, 10, 10))
GAPS = ["tow 3", "tow 17", "tow 40"]


def tows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((80, 2)) * 10, [f"tow {k}" for k in range(80)], ["x", "y"])
    table["depth"] = rng.normal(size=80)
    table["fish"] = rng.poisson(np.exp(0.5 * table["depth"]))
    return table.assign(mass=rng.gamma(3 * table["fish"], 0.4), seen=table["fish"] > 0)


@pytest.mark.parametrize(
    ("name", "family", "kind", "blank"),
    [
        ("fish", "poisson", float, np.nan),
        ("fish", "poisson", "Int64", pd.NA),
        ("fish", "poisson", str, "NA"),
        ("mass", "normal", object, " "),
        ("seen", "binomial", object, None),
    ],
)
def test_rows_with_no_response_are_left_out_and_counted(name, family, kind, blank):
    table = tows().astype({name: kind})
    table.loc[GAPS, name] = blank
    table.loc[GAPS[0], "depth"] = np.nan
    model = ls.Model(WINDOW, "1 + depth", response=ls.Response(name, family))
    clean = model.fit(tows().drop(GAPS), "eb")
    with pytest.warns(ls.DataWarning, match=f"3 of 80 rows, which have no '{name}': tow 3, tow 17"):
        fit = model.fit(table, "eb")
        score = fit.score(table)
    pd.testing.assert_frame_equal(fit.summary(), clean.summary())
    pd.testing.assert_frame_equal(score, clean.score(tows().drop(GAPS)))
    assert fit.residuals()["observed"].to_dict() == tows().drop(GAPS)[name].to_dict()
    assert fit.predict(table.drop(GAPS[0])).index.equals(table.index.drop(GAPS[0]))


def test_polygons_with_no_count_are_left_out_of_the_fit_and_its_folds():
    boxes = [shapely.box(2 * i, 2 * j, 2 * i + 2, 2 * j + 2) for i, j in np.ndindex(5, 5)]
    table = pd.DataFrame({"shape": boxes, "cases": np.arange(25.0) % 7})
    table.loc[[4, 11], "cases"] = np.nan
    with pytest.warns(ls.DataWarning, match="2 of 25 rows"):
        fit = ls.Model(WINDOW, counts=ls.Counts(column="cases", region="shape")).fit(table, "ml")
    assert np.exp(fit.summary()["mean"].item()) == pytest.approx(table["cases"].mean() / 4, 1e-3)
    assert fit.cross_validate("space", folds=2)["held_out"].sum() == 23


def test_the_command_says_how_many_rows_it_left_out(tmp_path, capsys):
    table = tows().astype({"seen": object})
    table.loc[GAPS, "seen"] = ["", "NA", "NaN"]
    table.to_csv(tmp_path / "tows.csv", index=False)
    flags = ["--response", "seen,binomial", "--no-field", "--no-report", "--method", "ml", "--out"]
    assert main(["fit", str(tmp_path / "tows.csv"), *flags, str(tmp_path / "out")]) == 0
    assert "".join(capsys.readouterr()).count("Left out 3 of 80 rows") == 1
    share = tows().drop(GAPS)["seen"].mean()
    odds = np.exp(ls.load(tmp_path / "out/fit.lgcp").summary()["mean"].item())
    assert odds == pytest.approx(share / (1 - share), rel=1e-3)


def test_a_response_that_is_no_number_is_still_refused():
    model = ls.Model(WINDOW, response=ls.Response("fish", "poisson"))
    for cells, words in (np.nan, "every row"), (["many"] + ["1", "2"] * 39 + ["0"], "tow 0"):
        with pytest.raises(ls.InputError, match=words):
            model.fit(tows().assign(fish=cells))


@pytest.mark.parametrize("factor", [1e-6, 1e4])
def test_the_unit_of_a_tweedie_response_moves_only_the_intercept_and_phi(factor):
    model = ls.Model(WINDOW, "1 + depth", response=ls.Response("mass", "tweedie"))
    plain, scaled = (
        model.fit(tows().assign(mass=k * tows()["mass"]), "eb").summary()["mode"]
        for k in (1, factor)
    )
    scaled["Intercept"] -= np.log(factor)
    scaled["response.phi"] /= factor ** (2 - scaled["response.power"])
    np.testing.assert_allclose(scaled, plain, atol=1e-3)


def test_a_normal_response_and_its_offset_may_be_in_any_unit():
    def summary(factor):
        model = ls.Model(
            WINDOW, "1 + depth", offset=lambda x, y: factor * x, response=ls.Response("v", "normal")
        )
        return model.fit(tows().eval(f"v = {factor} * (mass + x)")).summary() / factor

    np.testing.assert_allclose(summary(1e4), summary(1), rtol=1e-4)


@pytest.mark.parametrize("formula", ["1", "1 + depth"])
@pytest.mark.parametrize(
    ("step", "threshold", "words"),
    [(0.2, 3.0, "rounded to 0.2"), (0.2, None, "far above"), (1e-9, None, "far above")],
)
def test_the_threshold_is_where_the_marks_begin(formula, step, threshold, words, tmp_path):
    """Magnitudes with a mean excess of 0.5, rounded so that the least is 3."""
    excess = -0.5 * np.log1p(-(np.arange(800) + 0.5) / 800)
    events = tows().sample(800, replace=True, random_state=0, ignore_index=True)
    events["size"] = 3 + step * np.floor(excess / step)
    marks = ls.Marks("size", "exponential", formula, threshold=threshold)
    with pytest.warns(ls.DataWarning, match=words) as said:
        ls.Model(WINDOW, marks=marks).fit(events, "ml").save(tmp_path / "a.lgcp")
    assert sum("threshold" in str(warning.message) for warning in said) == 1
    mean_excess = np.exp(ls.load(tmp_path / "a.lgcp").summary().loc["marks.Intercept", "mean"])
    assert mean_excess == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize("formula", ["1 + x", "1 + depth"])
def test_normal_marks_follow_their_unit_and_origin(formula):
    model = ls.Model(WINDOW, marks=ls.Marks("mass", "normal", formula))
    plain, moved = (
        model.fit(tows().eval(f"mass = {change}")).summary()["q500"][1:]
        for change in ("mass", "mass / 1000 + 273")
    )
    np.testing.assert_allclose(1000 * (moved - [273, 0, 0]), plain, rtol=1e-4)
