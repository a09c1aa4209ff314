"""A cheap estimate of minus the Hessian of L in the parameters, and the mode's derivatives.

If a parameter changes the latent gradient by r, the mode moves by H⁻¹ r, and takes up rᵀ H⁻¹ r of
the information that the parameter would have with x held fixed. For the field's parameters this
gives the average of the observed and expected information.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from lgcp_spde._util.arrays import Booleans, Floats, Values
from lgcp_spde.core.effect import Action
from lgcp_spde.inference.laplace.expansions import Expansion
from lgcp_spde.inference.laplace.hessian import Factor
from lgcp_spde.inference.laplace.inputs import inputs_of
from lgcp_spde.inference.laplace.loadings import loadings_of
from lgcp_spde.inference.laplace.newton import Mode

_TOLERANCE = 1e-3
_MANY = 24  # parameters of one effect, above which it pays to solve for only some directions
#: Of a direction's information. A preconditioner errs by up to about a third, so by 1% of that.
_SLIGHT = 0.03


class Information(NamedTuple):
    """`matrix` is (parameter, parameter), and `mode_derivatives` (parameter, latent)."""

    matrix: Floats
    mode_derivatives: Floats


def average_information(mode: Mode, actions: Sequence[Action], values: Values) -> Information:
    """J - Rᵀ H⁻¹ R, in the order of `Coordinates.working`.

    J is the information with x held fixed, and R is the derivative of the latent gradient in θ. For
    the field's parameters rⱼ = -Qⱼ′ x̂, and an entry is ½ rⱼᵀ (Q⁻¹ - H⁻¹) rₖ.
    """
    here, factor = mode
    layout = here.joint.layout
    spec = layout.problem.spec
    terms = len(layout.problem.level) - layout.free
    of_field = slice(terms, terms + len(spec.field.parameters))
    widths = [
        len(action.gradient) + len(part.observation.parameters) + len(part.loadings.fields)
        for part, action in zip(spec.parts, actions, strict=True)
    ]
    *firsts, count = np.cumsum([of_field.stop, *widths])
    fixed = np.zeros((count, count))  # the information with x held fixed
    changes = np.zeros((count, len(here.latent)))  # r

    def add(k: int, expansion: Expansion, change: Floats) -> None:
        """Parameter k makes that `change` in ∇F."""
        changes[k] += expansion.projector.transpose(change)
        if terms:
            fixed[k, :terms] -= expansion.projector.design_transpose(change)[:terms]

    for expansion in here.curved:
        for k in range(terms):
            add(
                k, expansion, expansion.hessian_times(expansion.projector.design @ np.eye(terms)[k])
            )
    many = np.zeros(count, bool)
    for number, (part, action, first) in enumerate(zip(spec.parts, actions, firsts, strict=True)):
        own = part.observation.parameters
        of_effect = slice(first, first + len(action.gradient))
        many[of_effect] = len(action.gradient) > _MANY and not factor.exact
        for expansion in (here.expansions[k] for k in layout.owned[number]):
            for each in inputs_of(expansion, own, len(action.gradient)):
                rows = slice(first + each.columns.start, first + each.columns.stop)
                for k, derivative in enumerate(each.derivatives, start=rows.start):
                    add(k, expansion, expansion.to_points(each.change.first * derivative))
                if each.own:
                    fixed[rows, rows] += np.sum(each.change.value**2)
                else:
                    fixed[rows, rows] += expansion.likelihood.information(each.change)
        if action.information is not None:
            fixed[of_effect, of_effect] = _at_least(action.information, fixed[of_effect, of_effect])
        for k, blocks in enumerate(loadings_of(here, number), start=of_effect.stop + len(own)):
            for block in blocks:
                (move,) = block.change(here.latent[None])
                change = block.expansion.hessian_times(move)
                add(k, block.expansion, change)
                changes[k] += block.transpose(block.expansion.score)
                fixed[k, k] -= np.vdot(move, change)
    fixed[:terms, terms:] = fixed[terms:, :terms].T

    scales = np.ones(count)
    if layout.sparsity and spec.field.parameters:
        field = here.latent[None, : layout.size]
        derivatives = layout.sparsity.changes(layout.sparsity.prior(values))
        moved = np.vstack([-derivative(field) for derivative in derivatives])
        precision = layout.problem.workspace.precision
        changes[of_field, : layout.size] = moved
        fixed[of_field, of_field] = moved @ np.transpose(
            [precision.solve(values, r) for r in moved]
        )
        scales[of_field] = np.sqrt(0.5)
    if many.any():
        moves, taken = _taken_up(factor, changes, many, fixed[np.ix_(many, many)])
    else:
        moves = factor.solve(changes, _TOLERANCE)
        taken = changes @ moves.T
    return Information((fixed - taken) * np.outer(scales, scales), moves)


def _taken_up(
    factor: Factor, changes: Floats, many: Booleans, fixed: Floats
) -> tuple[Floats, Floats]:
    """H⁻¹ R and Rᵀ H⁻¹ R, where `many` of the parameters have the information `fixed`.

    A field can mimic only a few combinations of a kernel's heights: the wide and slow ones. The
    preconditioner P finds those, as the solutions of Rᵀ P⁻¹ R v = share × J v with a large share.
    H is solved for them and for the other parameters, and P⁻¹ serves for the rest.
    """
    moves = factor.precondition(changes)
    taken = changes @ moves.T
    padded = fixed + np.diag(1e-6 * np.diag(fixed) + 1e-12)  # a height may have no information
    shares, vectors = eigh(taken[np.ix_(many, many)], padded)
    vectors = vectors[:, shares > _SLIGHT]
    # Each row of `solved` is a combination of the parameters, and `back` is its dual.
    solved, back = np.zeros((2, vectors.shape[1], len(many)))
    solved[:, many], back[:, many] = vectors.T, vectors.T @ padded
    solved, back = (np.vstack([each, np.eye(len(many))[~many]]) for each in (solved, back))
    rough = solved @ moves
    corrections = factor.solve(solved @ changes, _TOLERANCE, rough) - rough
    cross = corrections @ changes.T
    both = back.T @ (cross @ solved.T) @ back
    return moves + back.T @ corrections, taken + back.T @ cross + cross.T @ back - both


def _at_least(matrix: Floats, floor: Floats) -> Floats:
    """`floor`, plus the definite part of what `matrix` adds to it."""
    scales = np.sqrt(np.diag(matrix + floor)) + 1e-150
    values, vectors = np.linalg.eigh((matrix - floor) / np.outer(scales, scales))
    return floor + (vectors * values.clip(0) @ vectors.T) * np.outer(scales, scales)
