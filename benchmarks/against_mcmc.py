"""Compare a small full model's posterior with a long run of NumPyro's NUTS.

Usage: pip install numpyro; python benchmarks/against_mcmc.py [DRAWS_PER_CHAIN]

The sampler's likelihood is written here from the formulas, with a plain grid for the integral. It
shares only the mesh's geometry with the package. It exits with 1 if the two disagree.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import shapely
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_value

import lgcp_spde as ls
from lgcp_spde.geometry.fem import gradient, lumped_mass

SIDE, DURATION, KNOTS, PIXELS, INSTANTS = 4.0, 10.0, np.array([0, 5, 10.0]), 28, 120
TRUTH = {"Intercept": 2.0, "field.sigma": 0.7, "field.range": 3.0, "field.theta": 0.1}
TRUTH |= {"history.alpha": -0.8, "history.beta": 0.8, "history.sigma": 0.25, "history.eta": 0.3}
# Log-normal priors have moments, which the default for the range lacks.
MEDIANS = {"field.sigma": 0.8, "field.range": 3.0, "field.theta": 0.1}
MEDIANS |= {"history.beta": 1.0, "history.sigma": 0.2}
SPREAD = 0.6


def build() -> tuple[ls.Model, pd.DataFrame]:
    window = ls.Window(shapely.box(0, 0, SIDE, SIDE), (0, DURATION))
    sigma, range_, theta, beta, width = (ls.LogNormal(m, SPREAD) for m in MEDIANS.values())
    mesh = ls.build_mesh(window, 1.2)
    field = ls.Matern(mesh, KNOTS, sigma=sigma, range=range_, theta=theta, subgrid=False)
    model = ls.Model(window, field=field, history=ls.Hawkes(beta=beta, sigma=width, recovery=0.0))
    return model, model.simulate(TRUTH, seed=0)


def twin(mesh: ls.Mesh, events: pd.DataFrame):
    places, times = events[["x", "y"]].to_numpy(), events["t"].to_numpy()
    line = (np.arange(PIXELS) + 0.5) * SIDE / PIXELS
    pixels = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    instants = (np.arange(INSTANTS) + 0.5) * DURATION / INSTANTS
    mass, slopes = lumped_mass(mesh), gradient(mesh).toarray()
    # In the eigenvectors of the stiffness matrix, the spatial precision is diagonal.
    eigenvalues, modes = np.linalg.eigh(slopes.T @ slopes / np.sqrt(np.outer(mass, mass)))
    modes /= np.sqrt(mass)[:, None]
    at_events, at_pixels = (mesh.projector(p) @ modes for p in (places, pixels))
    at_times, at_instants = (
        np.array([np.interp(t, KNOTS, unit) for unit in np.eye(len(KNOTS))])
        for t in (times, instants)
    )
    later, earlier = np.tril_indices(len(times), -1)
    first = np.searchsorted(instants, times).clip(
        None, INSTANTS - 1
    )  # the instant after each event
    waits, steps = instants[first] - times, instants[:, None] - instants

    def squares(apart):
        return np.array([(apart**2).sum(axis=-1), apart.prod(axis=-1)])

    pairs, fans = squares(places[later] - places[earlier]), squares(places[:, None] - pixels)

    def density():
        sigma, range_, theta, beta, width = (
            numpyro.sample(name, dist.LogNormal(np.log(m), SPREAD)) for name, m in MEDIANS.items()
        )
        level = np.log(len(times) / SIDE**2 / DURATION)
        intercept = numpyro.sample("Intercept", dist.Normal(level, 10))
        jump = numpyro.sample("jump", dist.Normal(0, 2))
        eta = numpyro.sample("history.eta", dist.TruncatedNormal(0, 0.5, low=-1, high=1))
        numpyro.deterministic("history.alpha", jump * 2 * np.pi * width**2 * jnp.sqrt(1 - eta**2))
        white = numpyro.sample("white", dist.Normal(0, 1).expand([len(mass), len(KNOTS)]))
        kappa2 = 8 / range_**2
        sds = sigma * jnp.sqrt(4 * np.pi * kappa2) / (kappa2 + eigenvalues)
        root = jnp.linalg.cholesky(jnp.exp(-theta * np.abs(KNOTS[:, None] - KNOTS)))
        field = sds[:, None] * white @ root.T
        numpyro.deterministic("field", (modes @ field).T.ravel())

        def exponent(terms):
            return (2 * eta * terms[1] - terms[0]) / (2 * width**2 * (1 - eta**2))

        total = len(times) * intercept + (at_events @ field * at_times.T).sum()
        total += jump * jnp.exp(exponent(pairs) - beta * (times[later] - times[earlier])).sum()
        fresh = jnp.exp(jnp.maximum(exponent(fans) - beta * waits[:, None], -30))
        fresh = jax.ops.segment_sum(fresh * (waits > 0)[:, None], first, INSTANTS, True)
        history = jnp.exp(-jnp.minimum(beta * np.abs(steps), 30)) * (steps >= 0) @ fresh
        log_rate = intercept + (at_pixels @ field @ at_instants).T + jump * history
        numpyro.factor("events", total - jnp.exp(log_rate).mean() * SIDE**2 * DURATION)

    return density


def main() -> int:
    numpyro.set_host_device_count(2)
    model, events = build()
    fit, count = model.fit(events), int(sys.argv[1]) if sys.argv[1:] else 1500
    start = init_to_value(values=MEDIANS | {"Intercept": 1.0, "jump": -0.5})
    kernel = NUTS(twin(model.field.mesh, events), init_strategy=start)
    sampler = MCMC(kernel, num_warmup=400, num_samples=count, num_chains=2, progress_bar=False)
    sampler.run(jax.random.key(0))
    chains = {k: np.asarray(v, float) for k, v in sampler.get_samples(group_by_chain=True).items()}
    table = fit.summary()[["mean", "sd"]]
    measures = {"mcmc_mean": np.mean, "mcmc_sd": np.std}
    for name, measure in (
        measures | {"ess": effective_sample_size, "rhat": split_gelman_rubin}
    ).items():
        table[name] = [measure(chains[parameter]) for parameter in table.index]
    table["gap"] = (table["mean"] - table["mcmc_mean"]) / table["mcmc_sd"]
    table["sd_ratio"] = table["sd"] / table["mcmc_sd"]
    field, sds = fit.field(), chains["field"].std(axis=(0, 1))
    gaps, ratios = (field["mean"] - chains["field"].mean(axis=(0, 1))) / sds, field["sd"] / sds
    divergent = int(sampler.get_extra_fields()["diverging"].sum())
    print(f"{len(events)} events, {len(field)} unknowns, {divergent} divergent transitions")
    print(table.round(3).to_string())
    print(f"field: gaps up to {gaps.abs().max():.2f} sd")
    print(f"field: sd ratios from {ratios.min():.2f} to {ratios.max():.2f}")
    ours = fit.draws(4000, field=True)
    for name, sigma, fields in (
        ("ours", ours["field.sigma"], ours.filter(like="field[").to_numpy()),
        ("mcmc", chains["field.sigma"].ravel(), chains["field"].reshape(-1, len(field))),
    ):
        link = np.corrcoef(sigma, fields.std(axis=1))[0, 1]
        print(f"{name}: sigma and the field's spread have a correlation of {link:.2f}")
    agree = np.abs([*table["gap"], *gaps]).max() < 0.2
    return 0 if agree and np.abs(np.array([*table["sd_ratio"], *ratios]) - 1).max() < 0.15 else 1


if __name__ == "__main__":
    sys.exit(main())
