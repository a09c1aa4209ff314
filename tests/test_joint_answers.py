"""The signs of several loadings, and which model a joint fit answers for."""

import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.figure import Figure

import lgcp_spde as ls

PLANE = ls.Window(shapely.box(0, 0, 6, 6))
BLOCK = ls.Window(PLANE.outline, (0, 10))
SITES = pd.DataFrame(np.random.default_rng(0).random((120, 2)) * 6, columns=["x", "y"])


@pytest.mark.parametrize("signs", [(1, -1), (-1, 1, -1, -1, 1)])
def test_followers_of_any_signs_are_recovered(signs):
    """The followers are far more precise than the events, whose field it is."""
    field = ls.Matern(ls.build_mesh(PLANE, 1.2))
    models = {"events": ls.Model(PLANE, field=field)}
    truth = {"events.Intercept": 2.5, "field.sigma": 0.8, "field.range": 3.0}
    for number, sign in enumerate(signs):
        name = f"probe{number}"
        models[name] = ls.Model(PLANE, field=field, response=ls.Response("v", "normal"))
        truth |= {f"{name}.Intercept": 0, f"{name}.field.loading": sign, f"{name}.response.sd": 0.1}
    joint = ls.Joint(models)
    data = joint.simulate(truth, 0, sites=dict.fromkeys(list(models)[1:], SITES))
    loadings = joint.fit(data, "eb").summary().filter(like="loading", axis=0)
    np.testing.assert_allclose(loadings["q500"], signs, atol=0.3)


@pytest.fixture(scope="module")
def two_types():
    joint = ls.Joint({"oak": ls.Model(BLOCK, "1 + x"), "ash": ls.Model(BLOCK, "1 + x + y")})
    truth = {"oak.Intercept": -1, "oak.x": 0.2, "ash.Intercept": 0, "ash.x": -0.2, "ash.y": 0.1}
    return joint.fit(joint.simulate(truth, 0), "eb")


def test_among_equals_a_question_for_one_model_must_name_it(two_types):
    for method, arguments in {
        "predict": (),
        "exceedance": (1.0,),
        "expected_count": (),
        "index": (SITES.assign(t=1),),
        "forecast": (11,),
        "forecast_events": (11,),
        "hazard": ([11],),
        "score": (SITES.assign(t=11),),
        "pair_statistic": (),
        "test_history": (),
        "rival": (),
    }.items():
        with pytest.raises(ls.InputError, match=rf"fit\['ash'\].{method}"):
            getattr(two_types, method)(*arguments)


def test_among_equals_the_diagnostics_and_effects_are_of_each(two_types):
    for ask in (
        lambda fit: fit.residuals(),
        lambda fit: fit.rescaled_gaps(),
        lambda fit: fit.test_residuals(),
        lambda fit: fit.cross_validate("time", 2),
        lambda fit: fit.effect("x", [1, 2]),
    ):
        table = ask(two_types)
        for name in ("oak", "ash"):
            rows = table[table["model"] == name].drop(columns="model")
            pd.testing.assert_frame_equal(rows, ask(two_types[name]), check_index_type=False)
    assert set(two_types.effect("y")["model"]) == {"ash"}
    axes = Figure().subplots(1, 3)
    two_types.plot("posterior", name=["x", "ash.Intercept"], ax=axes)
    assert [ax.get_title()[:4] for ax in axes] == ["oak:", "ash:", "ash:"]


def test_events_with_a_tracer_answer_for_the_events_and_say_so():
    gas = ls.Model(PLANE, "1 + y", response=ls.Response("v", "normal"))
    data = {"gas": SITES.assign(v=np.sin(SITES["x"])), "stars": SITES}
    fit = ls.Joint({"gas": gas, "stars": ls.Model(PLANE)}).fit(data, "eb")
    assert fit.expected_count()["observed"].item() == len(SITES)
    assert "pictures are of stars" in repr(fit)
    assert set(fit.effect("y")["model"]) == {"gas"}
    with pytest.raises(ls.InputError, match="index is for one model"):
        fit.index(SITES)


def test_fits_whose_followers_have_other_windows_are_not_compared():
    wider = ls.Window(shapely.box(0, 0, 9, 6))
    joints = (ls.Joint({"a": ls.Model(PLANE), "b": ls.Model(window)}) for window in (PLANE, wider))
    fits = {k: joint.fit({"a": SITES, "b": SITES}, "eb") for k, joint in enumerate(joints)}
    with pytest.raises(ls.InputError, match="different windows"):
        ls.compare(fits)
