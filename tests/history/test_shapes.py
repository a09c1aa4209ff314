"""The contracts of a decay and of a spread."""

import numpy as np
import pytest
import twins
from contracts import instances_of
from extensions import TwoScales
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from lgcp_spde._util.complex_step import differentiate
from lgcp_spde.history.decays import Exponential, Omori, TaperedOmori
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.shapes import Decay, Spread
from lgcp_spde.history.spreads import Gaussian, OwnSequence, PowerLaw
from lgcp_spde.history.sums.pairs import pair_sums, pair_survivors
from lgcp_spde.history.sums.tails import tail_survivors
from lgcp_spde.history.sums.total import kernel_sums

DECAYS = [Exponential, Omori, TaperedOmori, TwoScales]
SPREADS = [Gaussian, PowerLaw, OwnSequence]
parameters = st.fixed_dictionaries(
    twins.named(
        beta=st.floats(0.1, 5),
        recovery=st.floats(0, 1),
        p=st.floats(0.6, 3),
        tau=st.floats(0.5, 50),
        slow=st.floats(0.01, 2),
        sigma=st.floats(0.1, 2),
        eta=st.floats(-0.8, 0.8),
        q=st.floats(1.3, 4),
    )
)


def test_every_kind_is_tested():
    assert set(DECAYS) == instances_of(Decay)
    assert set(SPREADS) == instances_of(Spread)


@pytest.mark.parametrize("kind", DECAYS)
@given(values=parameters, age=st.floats(0.01, 5))
def test_a_decays_clock_starts_at_the_event(kind, values, age):
    decay = kind.at(values)
    from_the_event = kind.at(values | {"history.recovery": 0.0})
    expected = from_the_event.value(values["history.recovery"] + age)
    assert decay.value(0.0) == pytest.approx(1)
    assert np.exp(-kind.log_fall(values)) * decay.value(age) == pytest.approx(expected)
    names = [each.short_name for each in kind.parameters(1.0, False)]
    assert names == ["beta", *decay.shapes]


@pytest.mark.parametrize("kind", DECAYS)
@given(
    values=parameters, young=st.floats(0, 2), span=st.floats(0.1, 9), share=st.floats(0.01, 0.99)
)
def test_a_decays_integral_and_inverses_follow_its_value(kind, values, young, span, share):
    decay = kind.at(values)
    whole = decay.integral(young, young + span)
    assert whole == pytest.approx(quad(decay.value, young, young + span)[0], rel=1e-7)
    age = decay.quantile(np.array([share]), np.array([young]), np.array([young + span]))[0]
    assert decay.integral(young, age) == pytest.approx(share * whole, rel=1e-6)
    assert decay.value(decay.age_at(share)) == pytest.approx(share)
    assert decay.reach == np.inf or decay.value(decay.reach) < 1e-9


@pytest.mark.parametrize("kind", DECAYS)
@given(values=parameters)
def test_a_half_life_carries_a_complex_step(kind, values):
    def half_life(beta):
        return kind.derived(values | {"history.beta": beta[0]})["history.half_life"]

    beta = np.array([values["history.beta"]])
    difference = (half_life(beta + 1e-6) - half_life(beta - 1e-6)) / 2e-6
    assert differentiate(half_life, beta)[0] == pytest.approx(difference, rel=1e-4)


@pytest.mark.parametrize("kind", [Gaussian, PowerLaw])
@given(values=parameters, rarity=st.floats(0.05, 4))
def test_a_spreads_area_and_tail_follow_its_value(kind, values, rarity):
    spread = kind.at(values)
    scale = np.pi * values["history.sigma"] ** 2 * np.sqrt(1 - values["history.eta"] ** 2)

    def within(square):
        return scale * quad(lambda s: spread.value(np.expm1(s)) * np.exp(s), 0, np.log1p(square))[0]

    assert spread.area == pytest.approx(within(1e30 if kind is PowerLaw else 100), rel=1e-6)
    inner = within(spread.squares_beyond(rarity))
    assert inner == pytest.approx(-np.expm1(-rarity) * spread.area, rel=1e-6)


@pytest.mark.reference
@pytest.mark.parametrize("spread", SPREADS)
@pytest.mark.parametrize("decay", [Exponential, Omori, TaperedOmori])
@given(values=parameters, marked=st.sampled_from([(None, None), (0.7, None), (0.7, 0.4)]))
def test_the_compiled_sums_are_those_of_the_values(decay, spread, values, marked):
    """So `power` is right, and the sums in NumPy have the right derivatives."""
    recovery = values["history.recovery"]
    marks = {"gamma": marked[0], "widening": marked[1] if spread.spatial else None, "centre": 0.2}
    kernel = Kernel(1.0, decay.at(values), spread.at(values), recovery, **marks)
    events = twins.uniform_events(60, 0).sort_values("t").to_numpy()
    places = events[:, :2] if spread.spatial else events[:, :2] // [2, 9]
    past = places, events[:, 2], np.cos(np.arange(60))
    expected = pair_sums(kernel, past, *past[:2])
    np.testing.assert_allclose(kernel_sums(kernel, past, *past[:2]), expected, 1e-6, 1e-6)
    limits = np.linspace(0.05, 1, 60)
    survivors = tail_survivors(kernel, past, limits)
    np.testing.assert_array_equal(pair_survivors(kernel, past, limits), survivors)
