"""Plots."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import lgcp_spde as ls
from lgcp_spde.plotting.plots import KINDS


@pytest.fixture(autouse=True)
def close_figures():
    plt.close("all")
    yield
    plt.close("all")


@pytest.mark.reference
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("effect", "detection")])
def test_every_picture_draws_on_the_axes_given(full_fit, kind):
    figure, ax = plt.subplots()
    assert full_fit.plot(kind, ax=ax) is figure
    assert ax.has_data() and ax.get_xlabel() and len(plt.get_fignums()) == 1


def test_the_kernel_starts_at_the_peak_jump(full_fit):
    lags, values = full_fit.plot("kernel").axes[1].lines[1].get_data()
    jump = full_fit.derived().loc["history.peak_jump"]
    assert (values[lags < 0.5] == 0).all() and values.min() < 0
    first = full_fit.kernel(0, 0.5)["q500"].item()
    assert first == pytest.approx(jump["q500"], abs=0.1 * jump["sd"])


def test_the_field_is_shown_at_each_time_on_one_scale(full_fit):
    images = [image for ax in full_fit.plot("field", time=[0, 10]).axes for image in ax.images]
    assert images[0].get_clim() == images[1].get_clim()
    for image, time in zip(images, (0, 10), strict=True):
        exact = full_fit.predict(grid=20, time=time)["field_term"].to_numpy().reshape(20, 20)
        np.testing.assert_allclose(image.get_array()[6::13, 6::13], exact, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kind": "gas"}, "'kernel'"),
        ({"kind": "kernel", "time": 1}, "only for"),
        ({"time": 11}, "period"),
        ({"ax": "left"}, "matplotlib axes"),
    ],
)
def test_bad_pictures_are_explained(full_fit, options, words):
    with pytest.raises(ls.InputError, match=words):
        full_fit.plot(**options)
