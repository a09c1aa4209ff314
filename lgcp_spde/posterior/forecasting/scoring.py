"""What an observation needs of a fit, to score data that the fit has not seen."""

from collections.abc import Callable

from lgcp_spde._util.arrays import Values
from lgcp_spde.core.draws import Draws, Scorer
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.estimation import pipeline
from lgcp_spde.inference.accuracy.at_values import log_likelihood_at
from lgcp_spde.posterior.views import PartPosterior

_PATIENCE = 50  # evaluations: a score leaves the direct solver where a fit of that length would


def scorer_of(posterior: PartPosterior, draws: Callable[[], Draws]) -> Scorer:
    resolution = posterior.result.problem.numerics.resolution

    def log_likelihood(part: Part, catalogue: Catalogue, values: Values, tolerance: float) -> float:
        spec = Specification((part.covering(catalogue.places, catalogue.times),))
        problem = pipeline.pose(spec, (catalogue,), resolution=resolution, evaluations=_PATIENCE)
        return log_likelihood_at(problem, values, tolerance)[0]

    return Scorer(
        posterior.part,
        posterior.catalogue,
        posterior.mode | posterior.whole.mark_mode,
        posterior.coefficients,
        lambda: posterior.with_draws(draws()),
        log_likelihood,
    )
