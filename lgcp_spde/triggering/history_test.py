"""The test for a history effect, as a table and in plain words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError, NoSuchTerm
from lgcp_spde._util.rounding import chance
from lgcp_spde.core.findings import Check
from lgcp_spde.core.process import Process
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.ties import MOST_REPEATS, broken_time_share
from lgcp_spde.estimation.automatic.trials import Trial
from lgcp_spde.estimation.imputation import unguided
from lgcp_spde.evidence.neighbours import Neighbours
from lgcp_spde.evidence.spectrum import least_share
from lgcp_spde.evidence.table import LEVEL, PairEvidence
from lgcp_spde.geometry.units import length_name, time_name
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import ALPHA, BRANCHING, repeats, rim_in, tied_share
from lgcp_spde.inference.problem import Problem
from lgcp_spde.observations.reading import blind_draw
from lgcp_spde.posterior.summary import Posterior
from lgcp_spde.posterior.views import PartPosterior
from lgcp_spde.recording.duplicates import may_be_copies
from lgcp_spde.triggering.hidden_cause import HiddenCause, hidden_cause
from lgcp_spde.triggering.kernel_scan import Scan, chance_of_any, scan_kernels
from lgcp_spde.triggering.shares import least_by_fit, most_by_fit, most_by_scan, power_table
from lgcp_spde.triggering.shuffle import Control, shuffle_control
from lgcp_spde.triggering.tracer import judge_by_tracers, tracers_of
from lgcp_spde.triggering.verdict import Ties, Verdict, judge

NO_VERDICT = (
    "There is no verdict for effects between types. A hidden cause that two types share, and that "
    "is finer than the fields, looks like their triggering each other."
)
_REPEATED = "But with the times shuffled among the places, most of that is still there."
_HEADLINES = {
    "none": "Verdict: none.",
    "ambiguous": "Verdict: ambiguous. These data cannot tell whether events act on each other.",
    "triggering": "Verdict: triggering.",
    "inhibition": "Verdict: inhibition.",
    "both": "Verdict: both. Events suppress others at one separation, and trigger them at another.",
}
_THREATS = {
    "resolution": "the answers still moved at the finest mesh and knots that were tried",
    "field against mean": "the field stands in for a trend",
    "mesh against range": "the mesh is too coarse for the field",
    "knots against correlation time": "the knots are too far apart for the field",
    "tied times": "tied times look like inhibition",
    "repeated places": "repeated places look like triggering",
}


def _blind_draws(posterior: Posterior, rng: np.random.Generator) -> Iterator[Problem]:
    """The problem, or if several draws were pooled, three that no kernel has guided."""
    problem = posterior.problem
    part, catalogue, *_ = problem.parts[0]
    if not posterior.result.siblings:
        yield problem
        return
    for _ in range(3):
        blind = catalogue.at(*blind_draw(part, catalogue, rng))
        yield problem.at(unguided(posterior.best, blind, rng))


class HistoryTest(NamedTuple):
    """Its one `row`, and its `power` at each kernel."""

    row: pd.DataFrame
    power: pd.DataFrame


def _shares(
    leader: PartPosterior,
    found: Verdict,
    scan: Scan,
    pairs: PairEvidence,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """At least, and at most. A fitted history that found no excess has not looked at every
    scale."""
    verdict, rim = found.verdict, found.rim
    low = high = 0.0
    if leader.part.effect:
        high = most_by_fit(leader, rng)
        low = least_by_fit(leader, rng) if verdict == "both" else 0.0
    if verdict in ("none", "inhibition") or not high:
        high = max(high, most_by_scan(scan, len(leader.catalogue)))
    if verdict == "triggering":
        top = scan.kernels[int(scan.naive.argmax())]
        width, span = top.width, top.delay + top.half_life
        if rim:
            width, span = rim.width, rim.lag or span
        low = least_share(pairs.events, width, span, rng)
    return float(low), float(max(low, high))


def history_test(
    leader: PartPosterior, checks: list[Check], rng: np.random.Generator
) -> HistoryTest:
    posterior = leader.whole
    part = leader.part
    catalogue = leader.catalogue
    if not part.window.time:
        raise InputError("A history needs a period: give Window(..., time=(start, end)).")
    if not part.observation.single_events or part.window.first_event:
        raise InputError("The test needs single events, and more than one in a sequence.")
    if part.effect.sources:
        raise NoSuchTerm(NO_VERDICT)
    fitted = Trial(posterior.best.held, posterior.best.coordinates, posterior.best.optimum)
    guess = None if part.effect else fitted.guess
    held = None
    # A field that tried to follow bursts would have no maximum.
    if part.effect.has_bursts(fitted.local, catalogue, fitted.fitted):
        held = {each.name: posterior.mode[each.name] for each in posterior.latent.parameters}
    scans = [
        (scan_kernels(problem, rng, guess, posterior.result.found_delay, held), problem)
        for problem in _blind_draws(posterior, rng)
    ]
    scan, problem = sorted(scans, key=lambda each: np.abs(each[0].scores).max())[len(scans) // 2]
    best = np.lexsort((np.abs(scan.naive), np.abs(scan.scores)))[-1]
    p_value, naive = (
        chance_of_any(np.abs(scores).max(), scan.correlation, rng)
        for scores in (scan.scores, scan.naive)
    )
    excess = p_value < LEVEL and scan.scores[best] > 0
    field = part.field
    # Tight clusters pass for a rough field. Its large correction then sets which score is highest.
    rough = not all(check.passed for check in field.checks(scan.values, catalogue, part.cells))
    clearest = int(scan.naive.argmax() if rough and excess else best)
    kernel = scan.kernels[clearest]
    failed = {check.check.partition(",")[0] for check in checks if not check.passed}
    failed |= {check.check for check in repeats(catalogue, part.window) if not check.passed}
    caveats = [text for name, text in _THREATS.items() if name in failed]
    if part.effect and naive < LEVEL <= p_value and rough:
        caveats.append(
            "without the history the field is too rough for the mesh or knots, and allowing for "
            "that may hide triggering"
        )
    if not field.hidden:
        caveats.append("the model has no field, so any hidden cause looks like triggering")
    spread = np.ptp(np.quantile(catalogue.times, [0.25, 0.75]))
    if excess and kernel.half_life > spread / 4:
        caveats.append("the excess hardly fades, so it may be lasting clumps finer than the mesh")
    if part.effect.frames and field.hidden and excess:
        caveats.append("hidden structure that shear has drawn out can look like triggering")
    if field.hidden and not field.mapped and excess:
        caveats.append("a hidden cause that changes faster than the knots looks like triggering")
    if not scan.converged:
        caveats.append("the fit without history did not converge")
    traced = judge_by_tracers(tracers_of(posterior), scan, catalogue, part.window.duration)
    # A mark that was picked for its gain is no fair test. Any magnitudes still are.
    picked = any(each.choice == "mark" for each in posterior.result.attempts)
    pairs = _pair_evidence(part, catalogue.sized_by(None) if picked else catalogue, rng)
    least_branching = leader.derived["q025"].get(BRANCHING, 0.0) * (ALPHA in leader.summary.index)
    ties = _ties(part, catalogue)
    free = (lambda: rim_in(fitted.standing())), part.effect.has_free_shape
    verdict = judge(scan, pairs, ties, rng, traced, least_branching, *free)
    control = Control(float(scan.excesses[clearest]))
    if verdict.verdict != "none":
        control = shuffle_control(problem, scan, clearest, held, rng)
    if control.repeats and verdict.verdict != "ambiguous":
        verdict = Verdict("ambiguous", f"{verdict.reason} {_REPEATED}")
    elif control.repeats:
        caveats.append("a shuffle repeats it, so it is no effect of one event on another")
    cause = HiddenCause()
    if verdict.excess is not None:
        cause = hidden_cause(scan, verdict.excess, part.window.duration)
    shares = _shares(leader, verdict, scan, pairs, rng)
    power = power_table(scan, len(catalogue), rng)
    row = {
        "p_value": p_value,
        "statistic": scan.scores[best],
        "width": kernel.width if kernel.spatial else np.nan,
        "half_life": kernel.half_life,
        "recovery": kernel.delay,
        "kernels": len(scan.kernels),
        "naive_p_value": naive,
        "caveats": "; ".join(caveats),
        "verdict": verdict.verdict,
        "reason": verdict.reason,
        "hidden_sigma": cause.sigma,
        "hidden_size": cause.size,
        "hidden_lifetime": cause.lifetime,
        "excess": control.real,
        "shuffled_excess": control.shuffled,
        "share_low": shares[0],
        "share_high": shares[1],
        "detectable_share": power.query("distinct")["detectable_share"].max(),
    }
    return HistoryTest(pd.DataFrame([row]), power)


def _pair_evidence(
    process: Process, catalogue: Catalogue, rng: np.random.Generator
) -> PairEvidence:
    """Uncertain events are drawn without the fit, which could otherwise plant its own kernel."""
    if catalogue.uncertain:
        catalogue = catalogue.at(*blind_draw(process, catalogue, rng))
    events = Neighbours(process.window, catalogue.places, catalogue.times, process.effect.frames)
    return PairEvidence.of(events, process.marks.sizes(catalogue), rng)


def _ties(process: Process, catalogue: Catalogue) -> Ties:
    literal = tied_share(catalogue, process.window) > MOST_REPEATS
    unstated = catalogue.reading.recording.duplicates == "drop" and process.window.spatial
    copies = unstated and may_be_copies(catalogue.places, catalogue.times)
    return Ties(literal, broken_time_share(catalogue, process.window) > 0, copies)


def _round(value: float, unit: str = "", unnamed: str = "") -> str:
    """With its `unit`, or if that is not known, the words `unnamed`."""
    return f"{float(f'{value:.2g}'):g} {unit or unnamed}".rstrip()


def in_words(test: pd.DataFrame, has_field: bool, window: Window) -> str:
    """The verdict and its grounds, for someone who reads nothing else."""
    row = test.iloc[0]
    beyond = "the covariates and the hidden field" if has_field else "the covariates"
    p_value = chance(row["p_value"])
    sentences = [_HEADLINES[row["verdict"]]]
    if row["verdict"] == "none":
        sentences.append(
            f"There is no clear triggering or inhibition beyond what {beyond} explain ({p_value})."
        )
        sentences.append(_power_in_words(row["detectable_share"]))
    else:
        sentences.append(row["reason"])
    if row["verdict"] != "none" and row["p_value"] < LEVEL:
        scale = _round(row["half_life"], time_name(window), "in time")
        if not np.isnan(row["width"]):
            scale = f"{_round(row['width'], length_name(window), 'in distance')} and {scale}"
        if row["recovery"]:
            scale += f", after a delay of {_round(row['recovery'], time_name(window))}"
        sentences.append(f"Beyond {beyond}, it is clearest within about {scale} ({p_value}).")
    sentences.append(_share_in_words(row["share_low"], row["share_high"]))
    if not np.isnan(row["shuffled_excess"]):
        sentences.append(Control(row["excess"], row["shuffled_excess"]).in_words())
    if not np.isnan(row["hidden_sigma"]):
        sentences.append(_hidden_in_words(row, window))
    if row["caveats"]:
        sentences.append(f"Bear in mind that {row['caveats']}.")
    return " ".join(sentences)


def _power_in_words(share: float) -> str:
    if not share < 1:
        return "These data are too few to show even strong triggering at every scale."
    return (
        f"The test would probably have seen {share:.0%} of the events being triggered, at any "
        "scale that can be told from the field. A weaker effect is not ruled out."
    )


def _share_in_words(low: float, high: float) -> str:
    """Each end is rounded outwards."""
    least, most = int(100 * low), int(np.ceil(100 * high))
    if not least:
        return f"At most {most}% of the events were triggered."
    return f"Between {least}% and {most}% of the events were triggered."


def _hidden_in_words(row: pd.Series, window: Window) -> str:
    """A size far below the kernel's width is only a bound, since any smaller one looks alike."""
    text = f"That cause would have an sd of about {_round(row['hidden_sigma'])} in the log rate, "
    if not np.isnan(size := row["hidden_size"]):
        bound = " or less" * bool(size < row["width"] / 5)
        text += f"a size of {_round(size, length_name(window))}{bound}, "
    lifetime = "more than the period"
    if row["hidden_lifetime"] < np.inf:
        lifetime = _round(row["hidden_lifetime"], time_name(window))
    text += f"and a lifetime of {lifetime}. "
    return text + (
        "A measurement of it on that scale would decide, in a Joint. So could a mark for each "
        "event's size, or times that are exact enough to show a delay. To fit that cause, use "
        "rival(), or --rival."
    )
