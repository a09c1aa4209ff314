"""What a field with no mesh of its own may gain, or give back: anisotropy, a second field, and a
trend in time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from lgcp_spde.core.neighbours import Change, Neighbour, Standing
from lgcp_spde.latent.choices import placing
from lgcp_spde.latent.choices.refining import finer_knots, margin_of, objection_to_new
from lgcp_spde.latent.matern import FINE_RANGE, FIRST_STRETCH, MaternField
from lgcp_spde.latent.separable import Separable
from lgcp_spde.latent.temporal import TemporalField
from lgcp_spde.parameters.priors import PCRange

_STRETCH = {False: "no anisotropy", True: "anisotropy"}
_ONE = "one field"
_FINER = "a finer field"
_LASTING = "a lasting field"
_FINER_LASTING = "a finer field that lasts"
#: One field that is fitted to two scales takes a range between them, nearer the shorter. These
#: are the starts of the two, as multiples of its range.
_BROAD, _FINE = 3.0, 0.6
_LASTS = 0.5  # θ times the period, under which a field's ends have a correlation over 0.6
_FEWEST_BROAD = 150  # nodes, with which three edges are a third of the window's size
_TREND_STEPS = 20  # enough for the seasons of a few years, from which refinement can go on


def other_stretch(field: MaternField, standing: Standing) -> Iterator[Neighbour]:
    if not field.named["range"].prior:
        return
    other = field.with_stretch(not field.stretched)
    names = [each.name for each in other.parameters[len(field.parameters) :]]
    change = partial(Change, [other], start=dict(zip(names, FIRST_STRETCH, strict=False)))
    whose = "" if field.name == "field" else f" of {field.name}"
    words = _STRETCH[other.stretched] + whose, _STRETCH[field.stretched] + whose
    yield Neighbour("anisotropy" + whose, *words, change, 1 if other.stretched else -1)


def _added_to(field: Separable, standing: Standing, in_space: bool) -> Separable | None:
    fields = (k for k in standing.part.field.components if isinstance(k, Separable))
    return next((k for k in fields if k.added_to == field.name and bool(k.mesh) == in_space), None)


def _may_gain(standing: Standing, *names: str) -> bool:
    return standing.alone and not any(standing.part.holds(name) for name in names)


def other_second_field(field: MaternField, standing: Standing) -> Iterator[Neighbour]:
    """The second field starts on the first one's mesh, so that the two models differ in their
    terms and not in their resolution.

    Among single events it is constant in time. One that was both fine and brief could stand in for
    any triggering, and would hide it from the verdict.
    """
    second = _added_to(field, standing, True)
    free = all(field.named[short].prior for short in ("sigma", "range"))
    lone = len(standing.part.field.mapped) == 1 and _may_gain(standing, "fine", "lasting")
    if not (second or (free and lone)):
        return
    moves = len(field.knots) > 1
    present = _ONE
    if second:
        present = _FINER if len(second.knots) > 1 or not moves else _FINER_LASTING
        present = _LASTING if second.name == "lasting" else present
    offer = partial(Neighbour, "second field", present=present)
    if second:
        yield offer(option=_ONE, change=partial(_merged, field, second, standing), terms=-1)
    elif moves:
        change = partial(_with_lasting, field, standing)
        objection = partial(_objection, field, False)
        yield offer(
            _FINER_LASTING, change=change, terms=1, growth=field.shape[0], objection=objection
        )
    if second and present == _FINER_LASTING and not _is_finer(field, second, standing):
        change = partial(_renamed, second, standing)
        yield offer(option=_LASTING, change=change, needed=True)
    early = field.level.nodes < placing.ROOM * field.level.fewest
    coarse = margin_of(field, standing, "mesh") < 1
    # A second field that changes is dear, so it waits for a sign of a second scale.
    worth = not moves or (
        (second or coarse or not early) and not standing.part.observation.single_events
    )
    if present in (_ONE, _FINER_LASTING) and worth:
        yield offer(
            option=_FINER,
            change=partial(_split, field, second, standing),
            terms=1,
            growth=field.level.fewest * len(field.knots),
            last=early and coarse,  # a finer mesh would mend that too, and is the simpler
            objection=partial(_objection, field, True),
        )


def _is_finer(field: Separable, second: Separable, standing: Standing) -> bool:
    return bool(second.scales(standing.values)[1] < field.scales(standing.values)[1])


def _objection(field: MaternField, must_be_finer: bool, standing: Standing) -> str:
    second = _added_to(field, standing, True)
    assert second
    if must_be_finer and not _is_finer(field, second, standing):
        return "The second field was no finer."
    return objection_to_new(second, standing)


def _second(field: MaternField, like: Separable, moves: bool) -> MaternField:
    """A field of the same kind, on the mesh of `like`."""
    assert like.mesh
    second = MaternField(
        "fine",
        like.mesh,
        field.knots if moves else np.array(field.window.period[:1]),
        field.window,
        {"range": PCRange(FINE_RANGE * field.window.size, 0.05)},
        field.nu,
        field.has_subgrid,
        field.stretched,
        field.land,
        dynamics=field.dynamics if moves else "ar1",
        unit=field.unit,
    )
    choices = "mesh", "anisotropy", *["knots"] * moves
    second.offers = {name: offer for name, offer in field.offers.items() if name in choices}
    second.level = like.level
    second.added_to = field.name
    return second


def _start_of(second: Separable, field: Separable, standing: Standing) -> dict[str, float]:
    """As the first field is, but with half its variance, and finer."""
    start = {k.name: standing.values[field.named[short].name] for short, k in second.named.items()}
    start["fine.sigma"] *= np.sqrt(0.5)
    start["fine.range"] *= _FINE
    return start


def _on_even_mesh(field: MaternField, standing: Standing, nodes: float) -> Separable:
    other = field.on(placing.even_mesh(standing.extent, nodes, field.land), field.knots)
    other.level = field.level._replace(nodes=nodes, fewest=nodes, graded=False)
    return other


def _as_the_broader(field: MaternField, standing: Standing) -> dict[str, float]:
    """Its start, beside a finer field."""
    sigma, range_, _ = field.scales(standing.values)
    longer = max(min(_BROAD * range_, field.window.size), range_)
    return {field.named["sigma"].name: sigma * np.sqrt(0.5), field.named["range"].name: longer}


def _with_lasting(field: MaternField, standing: Standing) -> Change:
    """If the field hardly changes over the period, the lasting one takes over its detail. What
    does change then goes to a coarser mesh, since each of its nodes costs one for every knot."""
    second = _second(field, field, False)
    start = _start_of(second, field, standing)
    if (
        field.scales(standing.values)[2] * field.window.duration > _LASTS
        or "theta" not in field.named
    ):
        return Change([second], start=start | {field.named["sigma"].name: start["fine.sigma"]})
    nodes = min(max(field.level.fewest / placing.ROOM, _FEWEST_BROAD), field.level.nodes)
    broad = _on_even_mesh(field, standing, nodes)
    return Change([broad, second], start=start | _as_the_broader(field, standing))


def _split(field: MaternField, lasting: Separable | None, standing: Standing) -> Change:
    """The first field goes back to the coarsest mesh, and takes the longer range."""
    second = _second(field, lasting or field, len(field.knots) > 1)
    broad = _on_even_mesh(field, standing, field.level.fewest)
    start = _start_of(second, field, standing) | _as_the_broader(field, standing)
    if lasting:
        start |= {each.name: standing.values[each.name] for each in lasting.parameters}
    return Change([broad, second], start=start)


def _merged(field: MaternField, second: Separable, standing: Standing) -> Change:
    """One field has the variance of both. If they had split its scales, it has the finer mesh."""
    (sigma, range_, _), (other, shorter, _) = (k.scales(standing.values) for k in (field, second))
    one: Separable = field
    start = {field.named["sigma"].name: np.hypot(sigma, other)}
    if (len(second.knots) > 1) == (
        len(field.knots) > 1
    ) or field.level.fewest < second.level.fewest:
        finest = max(field, second, key=lambda each: each.shape[0])
        one = field.on(finest.mesh, field.knots)
        one.level = finest.level
        logs = np.average(np.log([range_, shorter]), weights=[sigma**2, other**2])
        start[field.named["range"].name] = np.exp(logs)
    return Change([one], [second.name], start=start)


def _renamed(second: Separable, standing: Standing) -> Change:
    """One that lasts, and has come out broader than the first, is not called fine."""
    lasting = second.renamed({second.name: "lasting"})
    pairs = zip(lasting.parameters, second.parameters, strict=True)
    start = {new.name: standing.values[old.name] for new, old in pairs}
    return Change([lasting], [second.name], start=start)


def other_trend(field: MaternField, standing: Standing) -> Iterator[Neighbour]:
    """A level that changes in time, and is the same everywhere."""
    part = standing.part
    words = "a trend in time", "no trend"
    if trend := _added_to(field, standing, False):
        yield Neighbour("trend", words[1], words[0], partial(Change, (), [trend.name]), -1)
        return
    has_one = any(len(k.knots) > 1 and not (k.mesh or k.variables) for k in part.field.components)
    timed = part.window.time and np.ptp(standing.catalogue.times) > 0
    if timed and field is part.field.main and not has_one and _may_gain(standing, "trend"):
        change = partial(_with_trend, field, standing)
        yield Neighbour("trend", *words, change, 1, growth=_TREND_STEPS)


def _with_trend(field: MaternField, standing: Standing) -> Change:
    """Its knots take in those of the field, if these are even, so that the integral's steps stay
    few. It starts faint, and as quick as they can show."""
    part = standing.part
    window = part.window
    steps = max(len(field.knots) - 1, 1)
    steps *= int(np.ceil(_TREND_STEPS / steps))
    knots = placing.knots_for(window, standing.catalogue, steps + 1, part.observation.at_sites)
    trend = TemporalField("trend", knots, window, {}, unit=field.unit)
    trend.offers = {"knots": finer_knots}
    trend.added_to = field.name
    start = {"trend.sigma": 0.15 / field.unit, "trend.theta": steps / 3 / window.duration}
    return Change([trend], start=start)
