"""The contract of an observation, for those that need a table of sites, or a survey."""

import numpy as np
import pytest
import twins
from surveys import SURVEYS


@pytest.fixture(params=SURVEYS)
def survey(request):
    model, sites, own = SURVEYS[request.param]
    return model, sites, own | {"x": 0.2}


@pytest.mark.reference
def test_its_simulations_follow_its_likelihood(survey):
    """Along a line through the truth, the score has a mean of 0, and its variance is the mean
    curvature."""
    model, sites, truth = survey
    heights = []
    for seed in range(40):
        table = model.simulate(truth, seed, sites=sites)
        moved = [{k: v + step for k, v in truth.items()} for step in (-1e-3, 0, 1e-3)]
        heights.append([model.log_likelihood(table, each) for each in moved])
    below, middle, above = np.transpose(heights)
    white = (above - below) / 2 / np.sqrt(np.mean(2 * middle - below - above))
    assert abs(white.mean()) < 3.5 / 40**0.5
    assert abs(white.std() - 1) < 3.5 / 80**0.5


@pytest.mark.reference
@pytest.mark.parametrize("bayesian", [True, False])
def test_its_gradient_matches_differences_and_it_is_saved(survey, bayesian, tmp_path):
    model, sites, truth = survey
    fit = model.fit(model.simulate(truth, 0, sites=sites), "eb")
    twins.assert_gradient_near(twins.assert_reloads(fit, tmp_path), bayesian)
