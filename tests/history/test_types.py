"""Types of event that act on each other."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins

import lgcp_spde as ls

BLOCK = ls.Window(shapely.box(0, 0, 4, 4), (0, 10))
SHAPE = {"history.beta": 1.5, "history.sigma": 0.25, "history.eta": 0.0}
#: For each link: the name of the strengths, and their matrix as (target, source).
STRENGTHS = {
    "log": ("peak_jump", np.array([[-0.6, 0.7], [-1.0, 0.0]])),
    "additive": ("branching_ratio", np.array([[0.3, 0.05], [0.4, 0.15]])),
}


def types(link, window=BLOCK, fields=(None, None), intercept=0.0, **options):
    history = ls.Hawkes(sources=["a", "b"], link=link, **options)
    models = {
        k: ls.Model(window, field=f, history=history) for k, f in zip("ab", fields, strict=True)
    }
    name, matrix = STRENGTHS[link]
    truth = {f"{k}.{own}": v for k in "ab" for own, v in (SHAPE | {"Intercept": intercept}).items()}
    for (i, j), value in np.ndenumerate(matrix):
        truth[f"{'ab'[i]}.history.{name}[{'ab'[j]}]"] = value
    return ls.Joint(models), truth


@pytest.mark.reference
@pytest.mark.parametrize("link", STRENGTHS)
def test_the_likelihood_matches_brute_force(link):
    joint, truth = types(link)
    data = {"a": twins.uniform_events(14, 0), "b": twins.uniform_events(11, 1)}
    line, widths = twins.gauss(np.linspace(0, 4, 17), 4)
    times, lengths = twins.gauss(np.unique([*data["a"]["t"], *data["b"]["t"], *range(11)]), 3)
    grid = pd.DataFrame(np.stack(np.meshgrid(line, line, times, indexing="ij"), -1).reshape(-1, 3))
    volumes = np.einsum("i,j,k->ijk", widths, widths, lengths).ravel()
    alphas = STRENGTHS[link][1] * (2 * np.pi * 0.25**2 if link == "log" else 1.5)

    def rate(target, at):
        unit = SHAPE | {"history.alpha": 1.0, "history.recovery": 0.0}
        total = alphas[target] @ [twins.history(unit, data[k], at) for k in "ab"]
        return np.exp(total) if link == "log" else 1 + total

    grid.columns = ["x", "y", "t"]
    exact = sum(np.log(rate(k, data["ab"[k]])).sum() - volumes @ rate(k, grid) for k in (0, 1))
    assert joint.log_likelihood(data, truth) == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize("link", STRENGTHS)
def test_the_gradient_matches_differences(link):
    field = ls.Matern(ls.build_mesh(BLOCK, 1.5), sigma=0.5, range=3.0)
    joint, truth = types(link, fields=(field, field), intercept=-0.5, eta=0.0)
    fit = joint.fit(joint.simulate(truth | {"b.field.loading": 1}, 0), "eb")
    twins.assert_gradient_near(fit)


@pytest.mark.reference
@pytest.mark.parametrize("link", STRENGTHS)
def test_two_types_that_excite_and_inhibit_are_recovered(link, tmp_path):
    window = ls.Window(shapely.box(0, 0, 8, 8), (0, 15))
    mesh = ls.build_mesh(window, 1.5)
    common, own = (ls.Matern(mesh, range=5.0, sigma=0.4, name=k) for k in ("common", "own"))
    joint, truth = types(link, window, (common, [common, own]), 0.3, eta=0.0)
    truth["b.common.loading"] = 1.0
    data = joint.simulate(truth, 0)
    fit = joint.fit(data, "eb")
    widths = {"Intercept": 1.3, "beta": 1.8, "sigma": 0.14, "loading": 1.6}
    widest = [widths.get(name.rpartition(".")[2], 0.75) for name in fit.summary().index]
    twins.assert_recovered(fit, truth, widest)
    matrix = fit.interactions()
    assert matrix.loc[("b", "a"), "q975" if link == "log" else "q025"] * (-1) ** (link == "log") > 0
    assert "no verdict for effects between types" in repr(fit)
    for name in "ab":
        total = fit[name].expected_count().iloc[0]
        assert total["mean"] == pytest.approx(total["observed"], rel=0.03)
        assert fit[name].test_residuals()["p_value"].item() > 1e-3
    ahead = fit.forecast(20, runs=10).set_index("model")["mean"]
    np.testing.assert_allclose(ahead, [len(data[k]) / 3 for k in "ab"], rtol=0.2)
    loaded = twins.assert_reloads(fit, tmp_path)
    risks = [each.relative_risk("a", "b", grid=5) for each in (fit, loaded)]
    pd.testing.assert_frame_equal(*risks, rtol=1e-3, atol=0.003)
    loaded.report(tmp_path / "report.html")
    assert "is missing" not in (tmp_path / "report.html").read_text()


def test_a_relative_risk_of_two_even_rates_has_its_closed_form():
    from scipy.stats import f

    data = {"a": twins.uniform_events(220, 0), "b": twins.uniform_events(200, 1)}
    fit = ls.Joint({name: ls.Model(BLOCK) for name in data}).fit(data)
    risk = fit.relative_risk("a", "b", grid=2).iloc[0]
    assert risk["risk"] == pytest.approx(220 / 199, rel=0.005)
    assert risk["probability"] == pytest.approx(f.sf(200 / 220, 440, 400), abs=0.04)
    assert len(fit.plot_risk("a", "b").axes) == 4


def test_what_cannot_work_is_refused():
    def model(**options):
        return ls.Model(BLOCK, history=ls.Hawkes(**options))

    joint, truth = types("log")
    for make, words in [
        (lambda: model(sources=["a"]).fit(twins.uniform_events(50, 0)), "in a Joint"),
        (lambda: model(sources="a"), "a list"),
        (lambda: model(sources=["a"], alpha=1.0), "takes no alpha"),
        (lambda: ls.Joint({"a": model(sources=["c"]), "b": model()}), "must name a joint model"),
        (lambda: ls.Joint({"a": model(sources=["b"]), "b": model()}), "needs sources too"),
        (
            lambda: ls.Joint(
                {"a": model(sources=["b"]), "b": model(sources=["a"], link="additive")}
            ),
            "the same link",
        ),
    ]:
        with pytest.raises(ls.InputError, match=words):
            make()
    with pytest.raises(ls.ExplosionError):
        joint.simulate(truth | {"a.history.peak_jump[a]": 4.0}, 0, max_events=3000)
