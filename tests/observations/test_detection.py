"""Events of which only some are detected."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from scipy.integrate import quad

import lgcp_spde as ls

PLANE = ls.Window(shapely.box(0, 0, 10, 10))
AGES = ls.Window(shapely.box(0, 0, 4, 4), (-10, 0))
LINES = [shapely.LineString([(x, 0), (x + 0.3, 5), (x, 10)]) for x in np.arange(0.4, 9.5, 0.9)]
POINTS = shapely.points(np.indices((9, 9)).reshape(2, -1).T + 1.0)
CHANCES = {
    "half_normal": lambda d: np.exp(-(d**2) / (2 * 0.15**2)),
    "hazard_rate": lambda d: 1 - np.exp(-((d / 0.15) ** -2.5)),
}
OWN = {"half_normal": {"detection.scale": 0.15}}
OWN["hazard_rate"] = OWN["half_normal"] | {"detection.shape": 2.5}


@pytest.mark.parametrize("function", CHANCES)
@pytest.mark.parametrize("effort", [LINES, POINTS], ids=["lines", "points"])
def test_the_likelihood_has_its_closed_form(function, effort):
    model = ls.Model(PLANE, detection=ls.Detection(function, effort=effort, width=0.4))
    events = model.simulate({"Intercept": 2} | OWN[function], 0)
    lines = effort is LINES

    def density(d):
        return (2 if lines else 2 * np.pi * d) * np.e**2 * CHANCES[function](d)

    total = quad(density, 1e-9, 0.4)[0] * (shapely.length(LINES).sum() if lines else 81)
    exact = np.log(density(events["distance"])).sum() - total
    assert abs(len(events) - total) < 3.5 * total**0.5
    assert model.log_likelihood(events, {"Intercept": 2} | OWN[function]) == pytest.approx(
        exact, abs=1e-3
    )


@pytest.mark.reference
@pytest.mark.parametrize("function", CHANCES)
def test_the_whole_population_is_recovered_from_thinned_events(function, tmp_path):
    """The events are thinned here, and keep their true places, which give their distances."""
    field = ls.Matern(ls.build_mesh(PLANE, 1.2), subgrid=False)
    truth = {"Intercept": 3.3, "field.sigma": 0.5, "field.range": 6}
    rng = np.random.default_rng(0)
    everyone = ls.Model(PLANE, field=field).simulate(truth, rng)
    distances = shapely.distance(shapely.points(everyone), shapely.MultiLineString(LINES))
    chances = CHANCES[function](distances) * (distances < 0.4)
    seen = everyone[rng.random(len(everyone)) < chances]
    detection = ls.Detection(function, effort=LINES, width=0.4)
    fit = ls.Model(PLANE, field=field, detection=detection).fit(seen, "eb")
    twins.assert_recovered(
        fit, truth | OWN[function], [2.5, 0.9, 14, 0.06, 1.2][: 3 + len(OWN[function])]
    )
    total = fit.expected_count().iloc[0]
    assert abs(total["mean"] - len(everyone)) < 3 * total["sd"] < 0.25 * len(everyone)
    assert twins.check(fit, "detection function")["passed"]
    twins.assert_gradient_near(fit)
    loaded = twins.assert_reloads(fit, tmp_path)
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "chance of seeing" in page and "is missing" not in page


def test_plots_give_the_density_of_the_whole_window(tmp_path):
    plots = shapely.buffer(POINTS[::4], 0.4)
    model = ls.Model(PLANE, detection=ls.Detection("certain", effort=plots))
    events = model.simulate({"Intercept": 3}, 0)
    fit = twins.assert_reloads(model.fit(events), tmp_path)
    expected = 100 * len(events) / shapely.area(plots).sum()
    assert fit.expected_count()["mean"].item() == pytest.approx(expected, rel=0.005)
    assert fit.residuals()["observed"].sum() == len(events)


def test_the_wrong_function_fails_a_check():
    detection = ls.Detection(effort=LINES, width=0.4)
    events = ls.Model(PLANE, detection=detection).simulate({"Intercept": 3} | OWN["half_normal"], 0)
    fit = ls.Model(PLANE, detection=detection).fit(events.assign(distance=0.4 - events["distance"]))
    assert not twins.check(fit, "detection function")["passed"]


def test_completeness_that_falls_with_age_is_recovered(tmp_path):
    rng = np.random.default_rng(0)
    everyone = ls.Model(AGES).simulate({"Intercept": 3}, rng)
    chances = 1 - np.exp(-((-everyone["t"] / 3) ** -2.0))
    seen = everyone[rng.random(len(everyone)) < chances]
    history = ls.Hawkes(beta=2.0, sigma=0.1, eta=0.0, recovery=0.0)
    fit = ls.Model(AGES, history=history, detection=ls.Detection("hazard_rate", "-t")).fit(
        seen, "eb"
    )
    truth = {"Intercept": 3, "history.alpha": 0, "detection.scale": 3, "detection.shape": 2}
    twins.assert_recovered(fit, truth, [0.3, 0.02, 1.2, 0.9])
    total = fit.expected_count().iloc[0]
    assert abs(total["mean"] - len(everyone)) < 3 * total["sd"] < 0.2 * len(everyone)
    assert twins.check(fit, "residuals")["passed"] and twins.check(fit, "freer trend")["passed"]
    assert fit.test_history()["verdict"].item() == "none"
    twins.assert_gradient_near(fit)
    chance = twins.assert_reloads(fit, tmp_path).predict({"x": 1, "y": 1, "t": -3})["detection"]
    assert chance.item() == pytest.approx(1 - np.exp(-1), abs=0.1)


def test_what_cannot_work_is_refused():
    lines = ls.Detection(effort=LINES, width=0.4)
    on_line = pd.DataFrame({"x": [0.4, 0.7], "y": [0.0, 5.0]})
    for make, words in [
        (lambda: ls.Model(PLANE, detection=ls.Detection(effort=LINES)), "Give width"),
        (lambda: ls.Model(PLANE, detection=ls.Detection(effort=[1, 2], width=1)), "Cannot read"),
        (lambda: ls.Model(ls.Window(PLANE.outline, (0, 1)), detection=lines), "no period"),
        (lambda: ls.Model(AGES, detection=ls.Detection(distance="t")), "runs from"),
        (lambda: ls.Model(PLANE, detection=lines).fit(on_line), "no column 'distance'"),
        (lambda: ls.Model(PLANE, detection=lines).fit(on_line.assign(distance=[0.1, 3])), "beyond"),
        (
            lambda: ls.Model(
                AGES,
                history=ls.Hawkes(link="additive", recovery=0.0),
                detection=ls.Detection(distance="-t"),
            ),
            "use the log link",
        ),
    ]:
        with pytest.raises(ls.InputError, match=words):
            make()
