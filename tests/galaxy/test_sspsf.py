"""The automaton, against its formula and its known behaviour."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.stats import chi2

import lgcp_spde as ls
from lgcp_spde.galaxy import SSPSF
from lgcp_spde.galaxy.rings import Rings

FLAT = ls.Rotation([1.0], [1.0])
BUSY = SSPSF(spontaneous=0.004, triggered=0.3, refractory=8, rings=25, rotation=FLAT)


@given(st.integers(2, 6), st.integers(0, 500), st.integers(0, 99))
def test_neighbours_are_the_cells_that_share_an_edge(count, step, seed):
    rings = Rings(count, 1.0, 1.0, ls.Rotation([0.7], [-0.37]))
    marked = np.random.default_rng(seed).random(len(rings)) < 0.3
    cells, lengths = np.arange(len(rings)), 1 / (6 * rings.ring + 3)
    middles = rings.angles(cells, step, 0.5)
    overlap = (lengths[:, None] + lengths) / 2 - np.abs(
        (middles[:, None] - middles + 0.5) % 1 - 0.5
    )
    apart = np.abs(rings.ring[:, None] - rings.ring)
    touching = (apart == 1) & (overlap > 1e-7) | (apart == 0) & (np.abs(overlap) < 1e-9)
    np.testing.assert_array_equal(rings.neighbours(marked, step), touching.astype(int) @ marked)


def test_update_frequencies_match_the_hawkes_formula():
    table, rates = BUSY.simulate(600, 0).frequencies(), BUSY.intensities()
    background, excitation = (np.pi / 3 * rates[k] for k in ("background", "excitation"))
    triggered = -np.expm1(-excitation) * np.minimum(table["age"] / 8, 1)
    p = 1 - np.exp(-background) * (1 - triggered) ** table["supernovae"]
    expected, variance = table["trials"] * p, table["trials"] * p * (1 - p)
    squares = ((table["stars"] - expected) ** 2 / variance)[variance > 10]
    assert len(squares) > 50 and 0.001 < chi2.sf(squares.sum(), len(squares)) < 0.999


def test_only_supernovae_trigger_and_new_cells_are_recovered():
    record = SSPSF(spontaneous=0, triggered=1, refractory=1e12, rings=12).simulate(40, 0, initial=1)
    assert (record.stars.sum(axis=0) == 1).all()
    assert (record.stars[1] == (record._rings.neighbours(record.stars[0], 0) > 0)).all()


def test_activity_has_a_threshold_in_the_triggered_probability():
    def activity(triggered):
        record = SSPSF(spontaneous=0, triggered=triggered, rotation=FLAT).simulate(300, 0)
        return record.stars[-50:].mean()

    assert activity(0.1) == activity(0.2) == 0 and 0.01 < activity(0.35) < activity(0.45)


@pytest.mark.parametrize("sense", [1, -1])
def test_the_arms_trail(sense):
    """Of two young stars at different radii, the outer one lags."""
    record = SSPSF(rotation=ls.Rotation([1.0], [10 * sense])).simulate(300, 0)
    young = record.events().query("t > -10")
    radii, angles = np.hypot(young["x"], young["y"]), np.arctan2(young["y"], young["x"])
    outward, ahead = (np.subtract.outer(*[v.to_numpy()] * 2) for v in (radii, angles))
    ahead = sense * np.angle(np.exp(1j * ahead)) * radii.to_numpy()
    close = (outward > 1) & (outward < 3) & (np.abs(ahead) < 12)
    assert (ahead[close] < 0).mean() > 0.52


def test_the_likelihood_recovers_the_parameters_across_seeds():
    tables = [BUSY.simulate(80, seed).estimate(range(6, 11)) for seed in range(30)]
    for name in ("spontaneous", "triggered"):
        errors = np.array(
            [(t["estimate"][name] - getattr(BUSY, name)) / t["sd"][name] for t in tables]
        )
        assert abs(errors.mean()) < 3 / np.sqrt(30) and 0.65 < errors.std() < 1.35
    assert sum(t["low"]["refractory"] <= 8 <= t["high"]["refractory"] for t in tables) >= 26


def test_a_catalogue_goes_back_into_its_cells():
    record = BUSY.simulate(60, 0)
    events = record.events()
    np.testing.assert_array_equal(BUSY.observe(events, 60).stars, record.stars)
    np.testing.assert_allclose(
        FLAT.positions(events["x"], events["y"], events["t"]),
        events[["birth_x", "birth_y"]],
        atol=1e-9,
    )
    with pytest.warns(ls.DataWarning, match="outside"):
        BUSY.observe(events, 30)


def test_a_solid_turn_changes_nothing():
    options = {"spontaneous": 0.004, "triggered": 0.3, "rings": 15}
    still, solid = SSPSF(**options), SSPSF(**options, rotation=ls.Rotation([100], [12 * np.pi]))
    events = still.simulate(50, 0).events()
    np.testing.assert_array_equal(*(each.observe(events, 50).stars for each in (still, solid)))


def test_the_animation_has_a_picture_for_each_step(tmp_path):
    BUSY.simulate(6, 0).animate(tmp_path / "arms.gif", every=2)
    with Image.open(tmp_path / "arms.gif") as image:
        assert image.n_frames == 4


@pytest.mark.parametrize("options", [{"triggered": 1.2}, {"rings": 1}, {"refractory": -1}])
def test_bad_automata_are_explained(options):
    with pytest.raises(ls.InputError, match=next(iter(options))):
        SSPSF(**options)
