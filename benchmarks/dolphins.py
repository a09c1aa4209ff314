"""The exact posterior mean and sd of the number of dolphin groups in inlabru's tutorial.

Usage: python benchmarks/dolphins.py DATA_FOLDER

Under a flat intercept, the detection function and the field are independent given the data, and
the mean is n E[1 / 2w] E[∫ exp u over the region / ∫ exp u along the lines], where w is the
integral of the detection function. The first mean is a sum over the scale. The second is by
importance sampling with dense matrices, on a grid of σ and the range. The package only
interpolates on the mesh. The mean square has n (n + 1) for n, and the means of the squares.
It takes about a minute.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

import lgcp_spde as ls

WIDTH = 8.0
CHANCES = {
    "half_normal": lambda d, c: np.exp(-(d**2) / (2 * c**2)),
    "hazard_rate": lambda d, c: -np.expm1(-c / d),
}


def normalised(logs):
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def mean_inverse_strip(chance, distances, power: int = 1) -> float:
    """E[1 / (2w)^power], with an exponential prior of mean 8 on the scale."""
    scales = np.geomspace(0.3, 200, 3000)
    strips = (
        2 * WIDTH * chance((np.arange(2000) + 0.5) * WIDTH / 2000, scales[:, None]).mean(axis=1)
    )
    logs = np.log(chance(distances, scales[:, None]) / strips[:, None] + 1e-300).sum(axis=1)
    return normalised(logs - scales / 8 + np.log(scales)) @ (1 / strips**power)


def finite_elements(mesh: ls.Mesh):
    """The lumped mass, and the stiffness matrix."""
    mass = np.zeros(len(mesh.nodes))
    stiffness = np.zeros((len(mass), len(mass)))
    for triangle in mesh.triangles:
        corners = np.column_stack([np.ones(3), mesh.nodes[triangle]])
        area = abs(np.linalg.det(corners)) / 2
        slopes = np.linalg.inv(corners)[1:]
        mass[triangle] += area / 3
        stiffness[np.ix_(triangle, triangle)] += area * slopes.T @ slopes
    return mass, stiffness


def precision(mass, stiffness, sigma: float, range_: float):
    kappa = np.sqrt(8) / range_
    operator = kappa**2 * np.diag(mass) + stiffness
    return operator @ (operator / mass[:, None]) / (4 * np.pi * kappa**2 * sigma**2)


def weighted_fields(prior, counts, on_lines, lengths, rng):
    """Draws of the field from the normal at its mode, and their log weights."""
    design = np.column_stack([on_lines, np.ones(len(lengths))])
    flat = np.pad(prior, (0, 1))
    counts = np.append(counts, counts.sum())
    mode = np.append(np.zeros(len(prior)), np.log(counts[-1] / lengths.sum()))
    for _ in range(12):
        means = lengths * np.exp(design @ mode)
        curvature = flat + (design.T * means) @ design
        mode += np.linalg.solve(curvature, counts - design.T @ means - flat @ mode)
    root = np.linalg.cholesky(curvature)
    noise = rng.normal(size=(len(mode), 3000))
    draws = mode[:, None] + solve_triangular(root.T, noise)
    logs = counts @ draws - lengths @ np.exp(design @ draws)
    logs += (noise**2 - draws * (flat @ draws)).sum(axis=0) / 2
    return draws[:-1], logs + np.linalg.slogdet(prior)[1] / 2 - np.log(np.diag(root)).sum()


def main(folder: Path) -> None:
    def read(name):
        return pd.read_csv(folder / "tutorials" / f"mexdolphin_{name}.csv").to_numpy()

    mesh = ls.Mesh(read("mesh_nodes"), read("mesh_triangles"))
    groups = read("points")
    starts, ends = np.split(read("segments"), 2, axis=1)
    points = np.vstack([starts + share * (ends - starts) for share in (0.2113, 0.7887)])
    lengths = np.tile(np.hypot(*(ends - starts).T), 2) / 2
    on_lines = mesh.projector(points).toarray()
    counts = mesh.projector(groups[:, :2]).toarray().sum(axis=0)
    region = ls.Window(read("region"))
    left, bottom, right, top = region.outline.bounds
    pixels = np.mgrid[left:right:8, bottom:top:8].reshape(2, -1).T
    in_region = mesh.projector(pixels[region.contains(*pixels.T)])
    rng = np.random.default_rng(0)
    elements = finite_elements(mesh)
    logs = []
    ratios = []
    for sigma in np.linspace(0.15, 2.4, 10):
        for range_ in np.geomspace(35, 1500, 10):
            prior = precision(*elements, sigma, range_)
            fields, own = weighted_fields(prior, counts, on_lines, lengths, rng)
            logs.append(own - np.log(100) * (sigma / 2 + 50 / range_) - np.log(range_))
            total = region.area * np.exp(in_region @ fields).mean(axis=0)
            ratios.append(total / (lengths @ np.exp(on_lines @ fields)))
    weights = normalised(np.concatenate(logs))
    print(f"{1 / (weights @ weights):.0f} effective draws")
    ratio = np.concatenate(ratios)
    count = len(groups)
    for name, chance in CHANCES.items():
        mean = count * mean_inverse_strip(chance, groups[:, 2]) * (weights @ ratio)
        square = count * (count + 1) * mean_inverse_strip(chance, groups[:, 2], 2)
        sd = np.sqrt(square * (weights @ ratio**2) - mean**2)
        print(f"{name}: {mean:.0f} groups, sd {sd:.0f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
