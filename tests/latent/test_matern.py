import numpy as np
import pytest
import shapely
from scipy.integrate import quad
from scipy.sparse.linalg import spsolve
from scipy.special import k1

import lgcp_spde as ls
from lgcp_spde.latent.spde import MaternPrecision


@pytest.mark.parametrize(
    ("nu", "correlation", "tolerance"),
    [(1, lambda r: 8**0.5 * r * k1(8**0.5 * r), 0.015), (0.5, lambda r: np.exp(-2 * r), 0.065)],
)
def test_covariance_matches_the_closed_form(nu, correlation, tolerance):
    window = ls.Window(shapely.Point(0, 0).buffer(1.5))
    mesh = ls.build_mesh(window, 0.04, margin=2, outer_edge=0.25)
    precision = MaternPrecision(mesh, nu)
    centre = np.linalg.norm(mesh.nodes, axis=1).argmin()
    distance = np.linalg.norm(mesh.nodes - mesh.nodes[centre], axis=1)
    matrix = precision.pattern.matrix(precision.at((0.0,)).values).tocsc()
    covariance = spsolve(matrix, 1.0 * (distance == 0))
    near = (distance > 0) & (distance < 1.5)
    assert covariance[centre] == pytest.approx(1, abs=0.025)
    assert (
        np.abs(covariance[near] / covariance[centre] - correlation(distance[near])).max()
        < tolerance
    )


def test_draws_have_the_prior_precision(square, coarse):
    model = ls.Model(square, field=ls.Matern(coarse, np.linspace(0, 100, 200) ** 2 / 100))
    precision = model._part.field.components[0].precision()
    values = {"field.sigma": 0.5, "field.range": 2.0, "field.theta": 0.3}
    field = precision.draw(values, np.random.default_rng(0))
    chi_squared = field @ precision.at(values).matrix(field[None])[0]
    assert abs(chi_squared - field.size) < 4 * np.sqrt(2 * field.size)


@pytest.mark.parametrize(
    ("prior", "low", "high", "mass"),
    [
        (ls.PCRange(2, 0.05), 0, 2, 0.05),
        (ls.PCSigma(2, 0.1), 2, np.inf, 0.1),
        (ls.PCTime(4, 0.2), 1 / 4, np.inf, 0.2),
        (ls.LogNormal(3, 0.5), 0, 3 * np.exp(0.5), 0.841345),
    ],
)
def test_priors_mean_what_they_say(prior, low, high, mass):
    def density(value):
        return np.exp(prior.log_density(value))

    assert quad(density, low, high)[0] == pytest.approx(mass, rel=1e-5)
    assert quad(density, 0, prior.centre)[0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"knots": 1}, "2 or more"),
        ({"knots": [0, 5, 5, 10]}, "increase"),
        ({"knots": [1, 10]}, "cover"),
        ({"nu": 2}, "1 or 0.5"),
        ({"range": -1}, "above 0"),
        ({"sigma": ls.Normal(0, 1)}, "does not suit"),
        ({"theta": 0.1}, "needs knots"),
    ],
)
def test_bad_fields_are_explained(square, coarse, options, words):
    with pytest.raises(ls.InputError, match=words):
        ls.Model(square, field=ls.Matern(coarse, **options))
