"""The history that a fit finds when little is given."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely

import lgcp_spde as ls
from lgcp_spde.estimation.automatic.trials import Trials
from lgcp_spde.history.candidates import Candidate

WINDOW = ls.Window(shapely.box(0, 0, 5, 5), (0, 40))
EITHER = ls.Model(WINDOW, history=ls.Hawkes(link="auto", eta=0.0))


def simulated(history, **truth):
    values = {f"history.{name}": value for name, value in truth.items() if name != "Intercept"}
    return ls.Model(WINDOW, history=history).simulate(values | {"Intercept": truth["Intercept"]}, 0)


def test_a_delay_is_found_and_inhibition_keeps_the_log_link():
    events = simulated(
        ls.Hawkes(eta=0.0), Intercept=0.3, alpha=-1, beta=0.25, sigma=0.25, recovery=2
    )
    fit = EITHER.fit(events, "eb")
    for name, truth, widest in ("history.alpha", -1, 1.2), ("history.recovery", 2, 0.8):
        low, high = fit.summary().loc[name, ["q025", "q975"]]
        assert low < truth < high and high - low < widest
    test = fit.test_history()
    assert "the log link (+" in repr(fit) and "effect" not in test
    assert test["verdict"].item() == "inhibition"


@pytest.mark.reference
@pytest.mark.parametrize("tails", [{}, {"decay": "power", "spread": "power"}])
def test_offspring_get_the_additive_link_and_their_own_tails(tails, tmp_path):
    truth = {"alpha": 12.0, "beta": 50.0, "sigma": 0.02, "p": 1.4, "q": 1.5}
    truth = truth if tails else {"alpha": 1.0, "beta": 2.0, "sigma": 0.15}
    events = simulated(ls.Hawkes(link="additive", eta=0.0, **tails), Intercept=-1, **truth)
    EITHER.fit(events, "eb").save(tmp_path / "a.lgcp")
    fit = ls.load(tmp_path / "a.lgcp")
    assert ("history.p" in fit.summary().index) == bool(tails)
    assert "the additive link" in repr(fit)
    assert fit.derived().loc["history.branching_ratio", "q500"] == pytest.approx(0.53, abs=0.12)


@pytest.mark.parametrize("converged", [True, False])
def test_the_log_link_cannot_win_by_a_search_that_ran_away(converged, monkeypatch):
    def run(self, problem, *arguments, **options):
        trial = real_run(self, problem, *arguments, **options)
        if problem.spec.leader.effect.additive:
            return trial
        top = trial.optimum.point
        top = top if converged else replace(top, gradient=top.gradient + 100)
        optimum = replace(trial.optimum, point=top)
        return replace(trial, optimum=optimum, evidence=trial.evidence + 1000)

    real_run = Trials.run
    monkeypatch.setattr(Trials, "run", run)
    additive = ls.Hawkes(link="additive", eta=0.0)
    events = simulated(additive, Intercept=-2, alpha=0.6, beta=2.0, sigma=0.3)
    history = ls.Hawkes(link="auto", eta=0.0, recovery=0.0)
    fit = ls.Model(WINDOW, history=history).fit(events, "eb")
    assert ("history.branching_ratio" in fit.derived().index) != converged


def test_what_was_given_stays_under_an_open_link():
    assert ls.Hawkes(link="auto", saturation=2.0).link == "log"
    assert ls.Hawkes(link="auto", mark="m", widening=True).link == "additive"
    assert ls.Hawkes(link="auto", decay="exponential").open_choices(WINDOW) == (
        "link",
        "spread",
        "mark",
        "widening",
    )
    assert ls.Hawkes(link="auto", sigma=1.0, mark=False).open_choices(WINDOW) == ("link", "decay")
    with pytest.raises(ls.InputError, match="give the link"):
        ls.Hawkes(link="auto", alpha=0.5)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_no_estimate_depends_on_the_unit_of_the_mark(unit):
    history = ls.Hawkes(link="additive", eta=0.0, mark="m", widening=True, recovery=0.0)
    truth = {"Intercept": -1.5, "history.alpha": 0.25, "history.beta": 1.0, "history.sigma": 0.1}
    truth |= {"history.gamma": 1.0, "history.widening": 0.5, "marks.Intercept": -0.8}
    events = ls.Model(WINDOW, history=history, marks=ls.Marks("m", "exponential")).simulate(
        truth, 0
    )
    model = ls.Model(WINDOW, history=history)
    usual, other = (model.fit(events.assign(m=events["m"] * k), "eb").summary() for k in (1, unit))
    other.loc[["history.gamma", "history.widening"]] *= unit
    pd.testing.assert_frame_equal(usual, other, rtol=1e-3)


def test_triggering_that_a_field_can_mimic_is_ambiguous_and_not_none():
    window = ls.Window(None, (0, 300))
    history = ls.Hawkes(link="additive", beta=0.5, recovery=0.0)
    truth = {"Intercept": 0.0, "history.alpha": 0.375}
    events = ls.Model(window, history=history).simulate(truth, 0)
    test = ls.Model(window, field=ls.AR1(300), history=history).fit(events, "eb").test_history()
    assert test["p_value"].item() > 0.05 and test["verdict"].item() == "ambiguous"
    assert "each event triggers over" in test["reason"].item()


def test_a_deficit_that_only_the_model_sees_is_no_inhibition():
    """Siblings come together, so a kernel that waits for them to pass sees too few pairs."""
    from dataclasses import replace

    from lgcp_spde.triggering import history_test, verdict
    from lgcp_spde.triggering.kernel_scan import scan_kernels

    rng = np.random.default_rng(0)
    clouds = np.repeat(rng.random((400, 3)) * [5, 5, 40], 3, axis=0)
    events = pd.DataFrame(
        clouds + rng.normal(size=clouds.shape) * [0.08, 0.08, 1], columns=[*"xyt"]
    )
    problem = ls.Model(WINDOW).fit(events, "eb", outside="drop")._result.problem
    scan = scan_kernels(problem, rng)
    scan = replace(scan, scores=-scan.scores, naive=-scan.naive, fading=-np.abs(scan.fading))
    pairs = history_test._pair_evidence(problem.spec.leader, problem.catalogues[0], rng)
    found = verdict.judge(scan, pairs, verdict.Ties(False, False), rng)
    assert found.verdict == "ambiguous" and "do not break" in found.reason


def test_a_delay_that_was_searched_for_costs_a_factor_in_its_tail():
    from scipy.stats import norm

    from lgcp_spde.history.decays import Exponential
    from lgcp_spde.history.kernel import Kernel
    from lgcp_spde.history.spreads import Gaussian
    from lgcp_spde.triggering.kernel_scan import _paid_for_delay

    kernels = [Kernel(0.0, Exponential(0.9), Gaussian(1.0, 0.0), delay) for delay in (0, 2, 2)]
    paid = _paid_for_delay(np.array([-3.0, -3.0, 0.5]), [*map(Candidate, kernels)], 40)
    assert np.allclose(norm.cdf(paid), [norm.cdf(-3), 10 * norm.cdf(-3), 0.5])
