import os
from pathlib import Path

import pytest
import shapely
import twins
from hypothesis import settings

import lgcp_spde as ls

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The reference data, which live beside the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"No reference data at {folder}")
    return folder


@pytest.fixture(scope="session")
def square():
    return ls.Window(shapely.box(0, 0, 4, 4), time=(0, 10))


@pytest.fixture(scope="session")
def coarse(square):
    return ls.build_mesh(square, 1.2)


@pytest.fixture(scope="session")
def full_model(square, coarse):
    return ls.Model(square, field=ls.Matern(coarse, 3), history=ls.Hawkes(recovery=0.5))


@pytest.fixture(scope="session")
def full_events(full_model):
    truth = twins.FIELD | twins.HISTORY | {"Intercept": 2.0, "history.alpha": -0.5}
    return full_model.simulate(truth, 0)


@pytest.fixture(scope="session")
def full_fit(full_model, full_events):
    return full_model.fit(full_events)


@pytest.fixture(scope="session", params=["direct", "iterative"])
def each_solver(request, full_model, full_events):
    if request.param == "direct":
        return request.getfixturevalue("full_fit")
    return full_model.fit(full_events, solver="iterative")
