"""A cheap estimate of minus the Hessian of L in the parameters, and the mode's derivatives.

If a parameter changes the latent gradient by r, the mode moves by H⁻¹ r, and takes up rᵀ H⁻¹ r of
the information that the parameter would have with x held fixed. For the field's parameters this
gives the average of the observed and expected information.
"""

from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde.core.effect import Action
from lgcp_spde.inference.laplace.inputs import inputs_of
from lgcp_spde.inference.laplace.newton import Mode

_TOLERANCE = 1e-3


class Information(NamedTuple):
    """`matrix` is (parameter, parameter), and `mode_derivatives` (parameter, latent)."""

    matrix: Floats
    mode_derivatives: Floats


def average_information(mode: Mode, action: Action, values: Values) -> Information:
    """J - Rᵀ H⁻¹ R, in the order of `Coordinates.working`.

    J is the information with x held fixed, and R is the derivative of the latent gradient in θ. For
    the field's parameters rⱼ = -Qⱼ′ x̂, and an entry is ½ rⱼᵀ (Q⁻¹ - H⁻¹) rₖ.
    """
    here, factor = mode
    layout = here.joint.layout
    spec = layout.problem.spec
    terms = len(layout.problem.level) - layout.free
    of_field = slice(terms, terms + len(spec.field.parameters))
    of_effect = slice(of_field.stop, of_field.stop + len(action.gradient))
    count = of_effect.stop + len(spec.observation.parameters)
    fixed = np.zeros((count, count))  # the information with x held fixed
    changes = np.zeros((count, len(here.latent)))  # r

    for expansion in here.expansions:
        projector = expansion.projector
        for k in range(0 if expansion.likelihood.linear else terms):
            change = expansion.hessian_times(projector.design[..., k])
            changes[k] += projector.transpose(change)
            fixed[k, :terms] -= projector.design_transpose(change)
        for each in inputs_of(expansion, spec.observation.parameters, len(action.gradient)):
            rows = slice(of_field.stop + each.columns.start, of_field.stop + each.columns.stop)
            for k, derivative in enumerate(each.derivatives, start=rows.start):
                change = expansion.to_points(each.change.first * derivative)
                changes[k] += projector.transpose(change)
                fixed[k, :terms] -= projector.design_transpose(change)[:terms]
            if each.own:
                weights = each.change.value**2
            else:
                weights = expansion.likelihood.input_information(each.change)
            fixed[rows, rows] += _gram(list(each.derivatives), weights)
    fixed[:terms, terms:] = fixed[terms:, :terms].T
    if action.information is not None:
        fixed[of_effect, of_effect] = _at_least(action.information, fixed[of_effect, of_effect])

    scales = np.ones(count)
    if layout.sparsity and spec.field.parameters:
        field = here.latent[None, : layout.size]
        derivatives = layout.sparsity.changes(layout.sparsity.prior(values))
        own = np.vstack([-derivative(field) for derivative in derivatives])
        precision = layout.problem.workspace.precision
        changes[of_field, : layout.size] = own
        fixed[of_field, of_field] = own @ np.transpose([precision.solve(values, r) for r in own])
        scales[of_field] = np.sqrt(0.5)
    moves = factor.solve(changes, _TOLERANCE)
    return Information((fixed - changes @ moves.T) * np.outer(scales, scales), moves)


def _gram(arrays: list[Floats], weights: Floats) -> Floats:
    gram = np.zeros((len(arrays), len(arrays)))
    for j, array in enumerate(arrays):
        weighted = weights * array
        gram[j, j:] = gram[j:, j] = [np.vdot(weighted, other) for other in arrays[j:]]
    return gram


def _at_least(matrix: Floats, floor: Floats) -> Floats:
    """`floor`, plus the definite part of what `matrix` adds to it."""
    scales = np.sqrt(np.diag(matrix + floor)) + 1e-150
    values, vectors = np.linalg.eigh((matrix - floor) / np.outer(scales, scales))
    return floor + (vectors * values.clip(0) @ vectors.T) * np.outer(scales, scales)
