"""Slow, plain versions of the fast code, written straight from the formulas; shared checks."""

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

import lgcp_spde as ls
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.diagnostics.checks import as_table
from lgcp_spde.estimation import pipeline
from lgcp_spde.history.decays import Exponential, Omori
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.spreads import Gaussian, PowerLaw
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood

HISTORY = {
    "history.alpha": 0.4,
    "history.beta": 0.8,
    "history.sigma": 0.3,
    "history.eta": 0.4,
    "history.recovery": 0.5,
}
FIELD = {"field.sigma": 0.7, "field.range": 3.0, "field.theta": 0.1}


def uniform_events(count, seed, side=4.0, duration=10.0):
    values = np.random.default_rng(seed).random((count, 3)) * [side, side, duration]
    return pd.DataFrame(values, columns=["x", "y", "t"])


def spatial_kernel(parameters, offsets):
    if "history.sigma" not in parameters:  # x numbers the sequences
        return 1.0 * (offsets[..., 0] == 0)
    eta = parameters["history.eta"]
    covariance = parameters["history.sigma"] ** 2 * np.array([[1, eta], [eta, 1]])
    if q := parameters.get("history.q"):
        squares = (offsets @ np.linalg.inv(covariance) * offsets).sum(axis=-1)
        return (q - 1) / (np.pi * np.sqrt(np.linalg.det(covariance))) * (1 + squares) ** -q
    return multivariate_normal(cov=covariance).pdf(offsets).reshape(offsets.shape[:-1])


def temporal_kernel(parameters, lags):
    scaled, p = parameters["history.beta"] * np.maximum(lags, 0), parameters.get("history.p")
    decay = (1 + scaled) ** -p if p else np.exp(-scaled)
    return parameters["history.alpha"] * decay * (lags > parameters["history.recovery"])


def weights(parameters, past):
    return np.exp(parameters.get("history.gamma", 0) * np.asarray(past.get("m", 0 * past["t"])))


def saturated(parameters, total):
    bound = parameters.get("history.saturation")
    return bound * np.tanh(total / bound) if bound else total


def history(parameters, past, at):
    """D at the rows of `at`, summed over all pairs."""
    sizes = weights(parameters, past)
    past, at = past[["x", "y", "t"]].to_numpy(), at[["x", "y", "t"]].to_numpy()
    apart = at[:, None] - past
    products = spatial_kernel(parameters, apart[..., :2]) * temporal_kernel(
        parameters, apart[..., 2]
    )
    return saturated(parameters, products @ sizes)


def gauss(edges, order):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def integral(
    parameters, past, log_background, side=4.0, duration=10.0, panels=16, order=5, additive=False
):
    """∫ exp(log_background + D), or the additive form, over a square, cut at each activation."""
    line, line_weights = gauss(np.linspace(0, side, panels + 1), order)
    x, y = (a.ravel() for a in np.meshgrid(line, line))
    cuts = np.append(past["t"] + parameters["history.recovery"], np.linspace(0, duration, 21))
    times, time_weights = gauss(np.unique(cuts.clip(0, duration)), 3)
    offsets = np.column_stack([x, y])[:, None] - past[["x", "y"]].to_numpy()
    lags = times - past["t"].to_numpy()[:, None]
    in_space = spatial_kernel(parameters, offsets) * weights(parameters, past)
    total = saturated(parameters, in_space @ temporal_kernel(parameters, lags))
    own = log_background(x[:, None], y[:, None], times)
    rates = np.exp(own) + total if additive else np.exp(own + total)
    return np.outer(line_weights, line_weights).ravel() @ rates @ time_weights


def precision(mesh, knots, sigma, range, theta):
    """The dense precision for nu = 1, with the knot index running fastest."""
    count = len(mesh.nodes)
    mass, stiffness = np.zeros(count), np.zeros((count, count))
    for triangle in mesh.triangles:
        vandermonde = np.column_stack([np.ones(3), mesh.nodes[triangle]])
        area, gradients = abs(np.linalg.det(vandermonde)) / 2, np.linalg.inv(vandermonde)[1:]
        mass[triangle] += area / 3
        stiffness[np.ix_(triangle, triangle)] += area * gradients.T @ gradients
    kappa2 = 8 / range**2
    root = kappa2 * np.diag(mass) + stiffness
    space = root @ (root / mass[:, None]) / (4 * np.pi * kappa2 * sigma**2)
    return np.kron(space, np.linalg.inv(np.exp(-theta * np.abs(knots[:, None] - knots))))


def laplace(prior_precision, prior_mean, counts, basis, weights):
    """The log marginal likelihood, mode, covariance and corrected mean, all by dense algebra."""
    x = prior_mean.copy()
    for _ in range(60):
        expected = weights * np.exp(basis @ x)
        hessian = prior_precision + basis.T * expected @ basis
        step = np.linalg.solve(
            hessian, counts - basis.T @ expected - prior_precision @ (x - prior_mean)
        )
        x += step / max(1, np.abs(step).max())
    covariance = np.linalg.inv(hessian)
    value = counts @ x - expected.sum() - (x - prior_mean) @ prior_precision @ (x - prior_mean) / 2
    value += (np.linalg.slogdet(prior_precision)[1] - np.linalg.slogdet(hessian)[1]) / 2
    spread = ((basis @ covariance) * basis).sum(axis=1)
    return value, x, covariance, x - covariance @ basis.T @ (expected * spread) / 2


def named(**values):
    return {f"history.{name}": value for name, value in values.items()}


def assert_recovered(fit, truth, widest, sds=3.5):
    """Every estimate is within `sds` of the truth, on the scale of its own interval, and each 95%
    interval is narrower than its entry in `widest`, so that a vague fit cannot pass."""
    table = fit.summary()
    gaps = pd.Series(truth)[table.index] - table["q500"]
    reach = np.where(gaps > 0, table["q975"], table["q025"]) - table["q500"]
    assert fit.converged
    assert (1.96 * gaps / reach < sds).all(), table.assign(gap=gaps)
    assert (table["q975"] - table["q025"] < widest).all(), table.assign(widest=widest)


def kernel(jump, beta, sigma, eta, recovery, p=None, q=None):
    decay = Omori(beta, p) if p else Exponential(beta)
    return Kernel(jump, decay, PowerLaw(sigma, eta, q) if q else Gaussian(sigma, eta), recovery)


def problem(spec, table, **options):
    return pipeline.pose(Specification((spec,)), (spec.read(table, "error"),), **options)


def assert_gradient(model, events, values, bayesian, **options):
    """The objective's gradient near `values` matches central differences."""
    spec = model._part
    posed = problem(spec, events, **options)
    start = {k: v for k, v in values.items() if k in spec.parameters or k == "history.recovery"}
    if spec.effect:
        start |= {"history.jump": spec.effect.at(values).jump, "history.unit": 1.0}
    coordinates = Coordinates(posed, start, bayesian)
    objective = Objective(MarginalLikelihood(posed, posed.integrands, bayesian), coordinates)
    z = coordinates.initial(posed.level) + 0.05
    gradient, steps = objective(z).gradient, 1e-4 * np.eye(len(z))
    differences = [(objective(z + h).value - objective(z - h).value) / 2e-4 for h in steps]
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=3e-3)


def assert_reloads(fit, folder, **given):
    fit.save(folder / "fit.lgcp")
    loaded = ls.load(folder / "fit.lgcp", **given)
    for table in ("summary", "derived", "checks"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(fit, table)())
    pd.testing.assert_frame_equal(loaded.draws(3, seed=1), fit.draws(3, seed=1), rtol=1e-4)
    pd.testing.assert_frame_equal(loaded.residuals(), fit.residuals(), rtol=1e-3, atol=1e-4)
    return loaded


def check(fit, name):
    """A row of checks(). Those that try other models are made only if it is one of them."""
    own = as_table(fit._analysis.whole.own_checks).set_index("check")
    return (own if name in own.index else fit.checks().set_index("check")).loc[name]


def corrected(table):
    """A table of the first release, which could leave a mode outside its own interval."""
    table = table.astype(float)
    for name in table.index[~table["mode"].between(table["q025"], table["q975"])]:
        low, median, high, mode = table.loc[name, "q025":]
        if name == "history.recovery":
            table.loc[name, ["q025", "q975"]] = min(low, mode), max(high, mode)
        else:
            table.loc[name, "mode"] = median
    return table


def in_bins(events, width):
    low = np.floor(events["t"] / width) * width
    return events.drop(columns="t").assign(t_low=low, t_high=low + width)


def objective_of(fit, bayesian):
    """A fit's objective, from the same start and on its first rule."""
    posed = fit._result.problem
    coordinates = Coordinates(posed, fit._result.best.coordinates.start, bayesian)
    return Objective(MarginalLikelihood(posed, posed.integrands, bayesian), coordinates)


def assert_gradient_near(fit, bayesian=True):
    """A little way from a fit's maximum, the objective's gradient matches its differences."""
    best = fit._result.best
    problem = best.coordinates.problem
    coordinates = Coordinates(problem, best.coordinates.start, bayesian)
    objective = Objective(MarginalLikelihood(problem, best.integrands, bayesian), coordinates)
    point = best.optimum.point
    z = np.append(problem.level[: coordinates.coefficients], point.z) + 0.1
    steps = 1e-4 * np.eye(len(z))
    gradient = objective(z).gradient
    changes = [(objective(z + step).value - objective(z - step).value) / 2e-4 for step in steps]
    np.testing.assert_allclose(gradient, changes, rtol=2e-4, atol=2e-4 * np.abs(gradient).max())


def dense_laplace(precision, basis, offset, log_density):
    """The Laplace log likelihood, for a `log_density` of each row's predictor. Its derivatives are
    by differences."""
    x = np.zeros(len(precision))
    for _ in range(100):
        eta = basis @ x + offset
        low, here, high = (log_density(eta + step) for step in (-1e-3, 0, 1e-3))
        curvatures = (2 * here - low - high) / 1e-6
        hessian = precision + basis.T * curvatures @ basis
        definite = precision + basis.T * curvatures.clip(0) @ basis
        step = np.linalg.solve(definite, basis.T @ (high - low) / 2e-3 - precision @ x)
        x += step / max(1, 2 * np.abs(step).max())
    logs = np.linalg.slogdet(precision)[1] - np.linalg.slogdet(hessian)[1]
    return here.sum() - x @ precision @ x / 2 + logs / 2


def sites(count, seed=0, side=4.0, duration=10.0):
    """Places and times, with columns that a response may use."""
    rng = np.random.default_rng([seed, 1])
    columns = {"depth": rng.normal(size=count), "trials": rng.integers(1, 9, count)}
    columns |= {"error": rng.uniform(0.1, 0.4, count), "boat": rng.choice(list("abcdef"), count)}
    return uniform_events(count, seed, side, duration).assign(**columns)


def corrected_checks(passed, kind):
    """Two pinned fits have a theta that is known to be small, which then failed this check."""
    return passed | ((passed.index == "informed by data") & (kind in ("nodes", "iterative")))
