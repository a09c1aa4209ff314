"""The table of checks, and those that concern the fit as a whole."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Booleans, weighted_sd
from lgcp_spde.core.effect import CORRECTION_SD
from lgcp_spde.core.findings import Check, Estimates, Marginals, SubgridShift
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.sharing import without_prefix
from lgcp_spde.data.marks import SHAPE
from lgcp_spde.estimation.automatic.trials import Trial
from lgcp_spde.estimation.result import Result
from lgcp_spde.geometry.rules.refinement import ESTIMATES
from lgcp_spde.inference.hyper.optimise import FLATTEST
from lgcp_spde.inference.solution import ConditionalFit
from lgcp_spde.parameters.hyperparameters import Between
from lgcp_spde.posterior.empty import EmptyParts, empty_parts
from lgcp_spde.posterior.summary import Posterior
from lgcp_spde.posterior.types import stability_checks
from lgcp_spde.posterior.views import PartPosterior

_OF_AXES = {"mesh": "mesh against range", "knots": "knots against correlation time"}
_ADRIFT = 0.6  # a posterior's sd over its prior's
_SHARP = 0.1  # the sd of the log of a parameter that is well measured, however narrow its prior


def own_checks(posterior: Posterior, views: list[PartPosterior]) -> list[Check]:
    """Those that only read the fit: of the numerics, and then each term's own."""
    spec = posterior.problem.spec
    result = posterior.result
    checks = [*_numerical(posterior), _informed(posterior)]
    checks += [named_for(each.posterior.part, _empty(each)) for each in empty_parts(posterior)]
    if result.refinement:
        checks.append(result.refinement.check())
    for component in spec.field.components:
        holder = views[spec.holder_of(component.name)]
        found = component.checks(posterior.mode, holder.catalogue, holder.part.cells)
        covered = _covered_by_resolution(result, component.name)
        checks += [each for each in found if each.check.partition(",")[0] not in covered]
    for component, rows in spec.field:
        mean = posterior.field[0][rows]
        checks += component.fitted_checks(
            Marginals(posterior.mode, posterior.draws, posterior.weights, mean)
        )
    for view in views:
        checks += [named_for(view.part, check) for check in _of_part(view)]
    return checks + stability_checks(posterior)


def _covered_by_resolution(result: Result, field: str) -> list[str]:
    """The search saw to these for a mesh or knots that it chose, and `resolution` says if it could
    not. A field that the user did not give was added by the search."""
    chosen = result.asked.fields.get(field, _OF_AXES) if result.asked else ()
    return [check for axis, check in _OF_AXES.items() if axis in chosen]


def named_for(part: Part, check: Check) -> Check:
    """In a joint fit, a check says which model it is of."""
    return check._replace(check=f"{check.check}, {part.name}") if part.name else check


def _of_part(posterior: PartPosterior) -> Iterator[Check]:
    part = posterior.part
    result = posterior.result
    leads = posterior.number == 0
    estimates = Estimates(
        window=part.window,
        cells=part.cells,
        catalogue=posterior.catalogue,
        mode=posterior.mode,
        summary=posterior.summary,
        derived=posterior.derived,
        measures=without_prefix(part.prefix, result.measures),
        time_errors=result.time_errors if leads else None,
        subgrid_shift=_subgrid_shift(posterior.whole) if leads else None,
    )
    if main := part.field.main:
        mean = posterior.field[0][part.field.rows_of(main)]
        yield from main.checks_of_level(mean, part.cells, part.observation.unit)
    marginals = Marginals(posterior.mode, posterior.draws, posterior.weights, np.zeros(0))
    for one, other in combinations(part.field.hidden, 2):
        yield from one.checks_beside(other, marginals)
    yield from part.observation.checks_of_field(part, posterior.catalogue)
    yield from part.effect.checks(estimates, part.field)
    yield from result.marks.checks(posterior.whole.mark_mode.get(SHAPE, 0.0), result.method)
    yield from part.observation.checks(estimates)


def as_table(checks: list[Check]) -> pd.DataFrame:
    table = pd.DataFrame(checks).astype({"passed": bool, "value": float})
    table.loc[table["passed"], "remedy"] = "None needed."
    return table


def _empty(empty: EmptyParts) -> Check:
    names = empty.names()
    where = f"with {' or '.join(names)}" if names else "in a part that the mean sets apart"
    return Check(
        "empty category",
        False,
        empty.share,
        f"There is no event {where}, {empty.share:.2%} of the window. The data give only an upper "
        "limit to the rate there.",
        "Counts and maps allow for that, but do not report the coefficients that involve it. Merge "
        "it with another category, or cut it out of the window. If it is the baseline, all the "
        "coefficients of its term involve it, so choose another: C(name, Treatment('level')).",
    )


def _subgrid_shift(posterior: Posterior) -> SubgridShift | None:
    best = posterior.best
    strength = posterior.problem.spec.strength
    if best.subgrid_shift is None or strength is None or strength not in best.coordinates.hyper:
        return None
    entry = best.coordinates.names.index(strength)
    shift = best.subgrid_shift[entry]
    doubt = CORRECTION_SD * shift if best.subgrid else 0
    sd = np.sqrt(best.optimum.covariance[entry, entry] + doubt**2)
    return SubgridShift(best.optimum.point.z[entry] / sd, shift / sd, best.subgrid is not None)


def _numerical(posterior: Posterior) -> Iterator[Check]:
    solution = posterior.result
    best = posterior.best
    optimum = best.optimum
    stuck = [b for fit in posterior.family for b in fit.conditionals if not b.optimum.converged]
    where = f" Not converged at recovery {[b.held for b in stuck]}." if stuck else ""
    yield Check(
        "convergence",
        not stuck,
        optimum.distance,
        f"The search ended {optimum.distance:.2g} sd from a maximum."
        + where * (len(solution.conditionals) > 1),
        "Do not use the estimates. Fix the parameters that the data leave open, or drop a term.",
    )
    limited = best.coordinates.at_limits(optimum.point.z)
    least = optimum.least_curvature
    finding = "The objective falls away in every direction."
    if least <= 10 * FLATTEST:
        weakest = np.abs(np.linalg.eigh(optimum.curvature)[1][:, 0]).argmax()
        finding = f"The objective is flat or rises along {best.coordinates.names[weakest]}."
    if limited:
        finding = f"{', '.join(limited)} ran to the limit of what the window can show."
    yield Check(
        "curvature",
        least > 10 * FLATTEST and not limited,
        least,
        finding,
        "The sds are unreliable. Fix that parameter, or give it a prior and use method='bayes'.",
    )
    shift = solution.integration_shift
    if posterior.problem.numerics.at_nodes:
        yield Check(
            "integration error",
            False,
            np.nan,
            "The intensity was summed at the mesh nodes, which inflates the range.",
            "Use integration='auto', unless the aim is to match other software.",
        )
    elif shift is not None:
        finding = (
            f"Doubling every integration resolution moves the estimates by up to {shift:.2g} sd."
        )
        if (left := solution.integration_left) is not None:
            finding += f" They include that move, which may leave an error of {left:.2g} sd."
        yield Check(
            "integration error",
            (left or shift) <= ESTIMATES.tolerance,
            left or shift,
            finding,
            "Refit with resolution=2 or more, and report how far the estimates move.",
        )
    if carlo := solution.monte_carlo:
        in_sds = f"{carlo.sd:.0%} in any parameter's sd, " if carlo.sd else ""
        yield Check(
            "Monte Carlo error",
            carlo.excess <= 2.5,
            carlo.estimate,
            f"With {carlo.probes} probes, the iterative solver's standard error is at most "
            f"{carlo.estimate:.2g} sd in any estimate, {in_sds}{carlo.field_sd:.1%} in the field's "
            f"sds and {carlo.log_likelihood:.2g} in the log marginal likelihood.",
            "Use solver='direct', on a coarser mesh if need be, or compare fits with other seeds.",
        )
    if solution.method == "bayes" and len(optimum.point.z):
        yield _hyperparameter_integration(posterior)


def _hyperparameter_integration(posterior: Posterior) -> Check:
    """The shape of an effect that is not there has many low peaks, and no bearing on the rest."""
    best = posterior.best
    shapeless = _shapeless(posterior)
    counted = np.array([name not in shapeless for name in best.coordinates.names])
    members = [fit.best.posterior for fit in posterior.family if fit.best.posterior]
    errors = [
        each.error if each.errors is None or not shapeless else each.errors[counted].max(initial=0)
        for each in members
    ]
    error = float(np.linalg.norm(np.array(errors, float)) / len(errors))  # they partly cancel
    several = not shapeless and np.mean([fit.best.several_peaks for fit in posterior.family]) > 0.25
    astray = _mode_is_astray(best, counted)
    return Check(
        "hyperparameter integration",
        error < 0.15 and not (several or astray),
        error,
        f"The last evaluations of the posterior moved its means and sds by {error:.2g} sd."
        + " That leaves out the history, which has no clear effect." * bool(shapeless)
        + " It has more than one peak, and the intervals are for the highest." * bool(several)
        + " Its mass lies far from its mode." * astray,
        "The posterior is far from normal, so the intervals are rough. Fix the parameters "
        "that are left to their priors, or narrow those priors. Compare with another seed, and "
        "with method='eb'.",
    )


def _mode_is_astray(fit: ConditionalFit, counted: Booleans) -> bool:
    """Whether a `counted` entry of z has under 2.5% of its posterior on one side of the maximum."""
    assert fit.posterior is not None
    below = fit.posterior.draw_weights @ (fit.posterior.draws < fit.optimum.point.z)
    return bool(np.abs(below - 0.5)[counted].max(initial=0) > 0.475)


def _narrowing(posterior: Posterior) -> dict[str, float]:
    """Each posterior sd over the prior's, on the scale where the prior is stated."""
    spec = posterior.problem.spec
    ratios = {}
    for name in posterior.best.coordinates.hyper:
        parameter = spec.parameters[name]
        prior = parameter.prior
        assert prior is not None
        draws = posterior.draws[parameter.stated_on]
        ratios[name] = prior.sd_ratio(draws, posterior.weights)
        if isinstance(parameter.scale, Between):  # against the whole of its range
            ratios[name] = weighted_sd(draws, posterior.weights) * 3**0.5 / parameter.scale.reach
        if not parameter.scale.period and prior.positive:
            logs = np.log(draws.clip(1e-300, 1e300))
            ratios[name] = min(
                ratios[name], weighted_sd(logs, posterior.weights) * _ADRIFT / _SHARP
            )
    grid = posterior.result.grid
    # A grid that was found spans the posterior, and so is no measure of it.
    if spec.grid_name and len(grid) > 1 and not posterior.result.found_delay:
        ratios[spec.grid_name] = weighted_sd(grid, posterior.shares) / grid.std()
    # A coefficient is adrift if it moves the log-intensity across the window by several units.
    covariance = posterior.standardised[1].mean(axis=0)
    for name, row in zip(spec.coefficient_names, posterior.problem.transform, strict=True):
        ratios[name] = np.sqrt(row @ covariance @ row) / np.linalg.norm(row) / 3
    return ratios


def _shapeless(posterior: Posterior) -> list[str]:
    """The parameters of an effect that the data do not show. That is a finding, and no fault."""
    best = posterior.best
    leader = posterior.problem.spec.leader
    standing = Trial(best.held, best.coordinates, best.optimum).standing()
    if leader.effect.strength not in standing.entries or leader.effect.is_clear(standing):
        return []
    return [leader.prefix + each.name for each in leader.effect.parameters]


def _informed(posterior: Posterior) -> Check:
    ratios = _narrowing(posterior)
    loose = [name for name, ratio in ratios.items() if not ratio < _ADRIFT]
    shapes = set(_shapeless(posterior)) - {posterior.problem.spec.strength}
    adrift = [name for name in loose if name not in shapes]
    finding = "The data narrow every parameter."
    if adrift:
        finding = f"The data say little about {', '.join(loose)}: they are left to their priors."
    elif sum(map(len, posterior.problem.catalogues)) < 10:
        adrift = list(ratios)
        finding = "With fewer than 10 events or rows, the priors lead the fit."
    elif loose:
        finding = f"The history has no clear effect, so its shape is unknown: {', '.join(loose)}."
    return Check(
        "informed by data",
        not adrift,
        max(ratios.values(), default=0.0),
        finding,
        "Do not report these as measured. If a term's strength is near zero, its shape has no "
        "meaning: drop the term, or fix the shape.",
    )
