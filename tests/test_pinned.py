"""The likelihood, its gradient and the tables of each kind of model are those of release 7337253.

A change that means to correct one of them says so, and takes that kind out of this comparison.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import twins
from kinds import KINDS

PINNED = json.loads((Path(twins.__file__).parent / "saved" / "pinned.json").read_text())
#: The sds by which their estimates may differ. Gamma's prior now follows the marks' sd, an additive
#: history draws uncertain times by a chain of its own, and the marks' draws are resampled fairly.
CORRECTED = {"tails": 0.02, "etas": 0.02, "marks": 0.02, "uncertain": 0.3}


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    kind = KINDS[request.param]
    return request.param, kind, kind.model.fit(kind.table, **kind.options), PINNED[request.param]


def assert_its_model_is_the_one_given(kind, fit):
    mode, outside = fit.summary()["mode"].to_dict(), kind.options.get("outside", "error")
    given, own = (
        k.log_likelihood(kind.table, mode, outside=outside) for k in (kind.model, fit.model)
    )
    assert own == pytest.approx(given, abs=1e-8)


def test_the_pinned_values_hold(case):
    label, kind, fit, pinned = case
    assert_its_model_is_the_one_given(kind, fit)
    if label == "iterative":  # its probes now follow the portable order, and no longer CHOLMOD's
        known = twins.corrected(pd.DataFrame(**pinned["summary"]))
        gaps = (fit.summary()["q500"] - known["q500"]).abs() / known["sd"]
        assert gaps.max() < 3 * np.sqrt(2) * twins.check(fit, "Monte Carlo error")["value"]
        return
    if label in CORRECTED:
        known = twins.corrected(pd.DataFrame(**pinned["summary"]))
        gaps = (fit.summary()["q500"] - known["q500"]).abs() / known["sd"]
        assert gaps.max() < CORRECTED[label]
        values = pd.DataFrame(**pinned["summary"])["mode"].to_dict()
        found = kind.model.log_likelihood(
            kind.table, values, outside=kind.options.get("outside", "error")
        )
        assert found == pytest.approx(pinned["log_likelihood"], abs=1e-8)
        return
    for name in ("summary", "derived"):
        table = getattr(fit, name)()
        known = twins.corrected(pd.DataFrame(**pinned[name]))
        assert list(table.index) == list(known.index)
        # The search stops within 0.001 sd of the maximum, so rounding can move it about as far.
        # The bounds of a parameter that the data leave free reach 1e27, and round in proportion.
        slack = 2e-3 * known[["sd"]].to_numpy(float) + 1e-8 * known.abs().to_numpy(float) + 1e-12
        assert (np.abs(table.to_numpy() - known.to_numpy(float)) < slack).all(), table - known
    assert fit.log_marginal_likelihood == pytest.approx(pinned["evidence"], abs=1e-3)
    checks = twins.corrected_checks(pd.DataFrame(**pinned["checks"])["passed"], label)
    assert [twins.check(fit, name)["passed"] for name in checks.index] == checks.tolist()
    if label == "poisson":  # its map of zones is now integrated exactly
        return

    values = pd.DataFrame(**pinned["summary"])["mode"].to_dict()
    options = {k: v for k, v in kind.options.items() if k in ("integration", "outside")}
    found = kind.model.log_likelihood(kind.table, values, **options)
    # With rotation, the release's own value differs by 4e-8 from one processor to another.
    rounding = 100 if label == "rotation" else 1
    assert found == pytest.approx(pinned["log_likelihood"], abs=1e-8 * rounding)

    for name in ("bayesian", "likelihood"):
        objective = twins.objective_of(fit, name == "bayesian")
        point = objective(np.array(pinned[name]["z"]))
        assert point.value == pytest.approx(pinned[name]["value"], abs=1e-8 * rounding)
        np.testing.assert_allclose(point.gradient, pinned[name]["gradient"], 1e-7, 1e-7 * rounding)
        information = np.reshape(pinned[name]["information"], (len(point.z),) * 2)
        np.testing.assert_allclose(objective.information(point), information, 1e-6, 1e-5)
