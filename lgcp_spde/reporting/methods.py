"""A paragraph of methods to paste into a paper, with its references."""

from collections.abc import Iterator

from lgcp_spde._util.rounding import significant
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.diagnostics.analysis import Analysis, PartAnalysis
from lgcp_spde.estimation.automatic.record import choices_in_words
from lgcp_spde.estimation.result import Result
from lgcp_spde.history import RECOVERY
from lgcp_spde.parameters.priors import PCRange
from lgcp_spde.reporting import statement

_SERIES_B = "Journal of the Royal Statistical Society, Series B"
#: By the words that cite them.
REFERENCES = {
    "Bakka et al. 2019": "Bakka, H., Vanhatalo, J., Illian, J. B., Simpson, D. and Rue, H. (2019). "
    "Non-stationary Gaussian models with physical barriers. Spatial Statistics 29, 268–288.",
    "Fuglstad et al. 2019": "Fuglstad, G.-A., Simpson, D., Lindgren, F. and Rue, H. (2019). "
    "Constructing priors that penalize the complexity of Gaussian random fields. Journal of the "
    "American Statistical Association 114, 445–452.",
    "Hawkes 1971": "Hawkes, A. G. (1971). Spectra of some self-exciting and mutually exciting "
    "point processes. Biometrika 58, 83–90.",
    "Lindgren et al. 2011": "Lindgren, F., Rue, H. and Lindström, J. (2011). An explicit link "
    "between Gaussian fields and Gaussian Markov random fields: the stochastic partial "
    f"differential equation approach. {_SERIES_B} 73, 423–498.",
    "Møller et al. 1998": "Møller, J., Syversveen, A. R. and Waagepetersen, R. P. (1998). Log "
    "Gaussian Cox processes. Scandinavian Journal of Statistics 25, 451–482.",
    "Ogata 1998": "Ogata, Y. (1998). Space-time point-process models for earthquake occurrences. "
    "Annals of the Institute of Statistical Mathematics 50, 379–402.",
    "Rue et al. 2009": "Rue, H., Martino, S. and Chopin, N. (2009). Approximate Bayesian inference "
    "for latent Gaussian models by using integrated nested Laplace approximations. "
    f"{_SERIES_B} 71, 319–392.",
    "Simpson et al. 2016": "Simpson, D., Illian, J. B., Lindgren, F., Sørbye, S. H. and Rue, H. "
    "(2016). Going off grid: computationally efficient inference for log-Gaussian Cox processes. "
    "Biometrika 103, 49–70.",
    "Ubaru et al. 2017": "Ubaru, S., Chen, J. and Saad, Y. (2017). Fast estimation of tr(f(A)) via "
    "stochastic Lanczos quadrature. SIAM Journal on Matrix Analysis and Applications 38, "
    "1075–1099.",
    "Zou 2025": "Zou, Q. (2025). Spatio-temporal log-Gaussian Cox-Hawkes processes with inhibition "
    "and excitation for stochastic star formation. arXiv:2508.12372.",
}
_METHODS = {
    "bayes": "The hyperparameters were integrated over numerically, and we give posterior medians "
    "with 95% credible intervals.",
    "eb": "The hyperparameters were held at their posterior mode, and their 95% intervals come "
    "from the curvature there.",
    "ml": "The parameters were estimated by maximum likelihood, and their 95% intervals come from "
    "the curvature at the maximum.",
}


def _of_settings(spec: Specification, with_priors: bool) -> Iterator[str]:
    fixed = [
        f"{name} at {significant(each.centre)}"
        for name, each in spec.parameters.items()
        if each.prior is None and name != RECOVERY
    ]
    if fixed:
        yield f"We fixed {', '.join(fixed)}."
    if with_priors and spec.estimated:
        yield "The table of the model's parameters gives their priors."


def _of_fields(spec: Specification, result: Result, whose: str) -> Iterator[str]:
    for each in spec.field.hidden:
        which = "The latent field" + f" {each.name}" * (len(spec.field.hidden) > 1) + whose
        yield f"{which} was {each.describe()}."
    for field in spec.field.hidden:
        yield from field.methods()
    if result.method != "ml" and any(type(k.prior) is PCRange for k in spec.parameters.values()):
        yield "Their priors penalised complexity (Fuglstad et al. 2019)."
    if refinement := result.refinement:
        yield "The resolution was refined until " + (
            "a limit was reached, before the estimates had settled."
            if refinement.obstacles
            else "a finer one moved no estimate by more than 0.5 posterior sd, or fitted worse."
        )


def _of_numerics(spec: Specification, result: Result) -> Iterator[str]:
    if spec.field:
        yield "Latent terms were integrated out by a Laplace approximation (Rue et al. 2009)."
    if result.problem.numerics.iterative:
        yield "Its determinant was estimated by stochastic Lanczos quadrature (Ubaru et al. 2017)."
    if result.problem.numerics.at_nodes:
        yield "The intensity was integrated at the mesh nodes (Simpson et al. 2016)."
    elif result.integration_shift is not None:
        yield "The intensity was integrated by Gauss quadrature, checked at twice the resolution."
    if result.siblings:
        count = len(result.siblings) + 1
        yield f"Uncertain times or places were drawn {count} times, and the fits pooled."
    yield _METHODS[result.method]


def paragraph(analysis: Analysis, models: dict[str, PartAnalysis], failed: list[str]) -> str:
    """`failed` names the checks that did not pass."""
    result = analysis.posterior.result
    texts = []
    for each in models.values():
        part = each.part
        data = f"{len(each.catalogue):,} {part.observation.describe()}"
        kind = part.observation.process_name(part.effect, bool(part.field.hidden))
        texts.append(
            f"We modelled {data}, {statement.window_in_words(part)}, as {kind}, whose mean "
            f"was {statement.mean_in_words(part, part.mean.written)}."
        )
        texts += filter(None, [each.catalogue.reading.words])
        texts += part.effect.methods(result.found_delay and not each.posterior.number)
    if result.attempts:
        texts.append(
            "The model was chosen by a stepwise search on its marginal likelihood, with prior odds "
            "of 20 to 1 against each further term."
        )
        texts += choices_in_words(result.attempts, None)
    texts += ["These were fitted jointly."] * (len(analysis.parts) > 1)
    texts += _of_fields(analysis.spec, result, "")
    for name, each in models.items():
        if each.whole is not analysis:
            texts += _of_fields(each.whole.spec, each.posterior.result, f" of the {name}")
    texts += _of_settings(analysis.spec, result.method != "ml")
    texts += _of_numerics(analysis.spec, result)
    release = result.versions.get("lgcp-spde")
    texts.append(f"We used the Python package lgcp_spde{f', version {release}' * bool(release)}.")
    texts.append(
        f"These of its checks failed: {'; '.join(failed)}." if failed else "All its checks passed."
    )
    return " ".join(dict.fromkeys(texts))


def cited_in(text: str) -> list[str]:
    return [reference for words, reference in REFERENCES.items() if words in text]
