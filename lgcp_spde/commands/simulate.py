"""Simulate a catalogue."""

import json
import secrets
from argparse import ArgumentParser, Namespace
from pathlib import Path

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import read_text
from lgcp_spde._util.validation import number
from lgcp_spde.commands import demo, fields, shared
from lgcp_spde.commands.output import Output, say, write_csv
from lgcp_spde.history import RECOVERY, Hawkes
from lgcp_spde.latent.terms import Matern
from lgcp_spde.model import MAX_EVENTS, Model

_MODEL: tuple[str, ...] = (
    "time",
    "gap",
    "mesh",
    "max_edge",
    "knots",
    "mean",
    "covariate",
    "category",
    "offset",
)
_MODEL += "barrier", "anisotropy", "field"


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, help="CSV to write")
    parser.add_argument("--parameters", type=Path, help="JSON of parameter names and values")
    shared.add_model(parser)
    parser.add_argument("--seed", type=int, help="seed for random numbers; by default a new one")
    parser.add_argument("--max-events", type=int, default=MAX_EVENTS, help="the event budget")


def run(options: Namespace) -> int:
    record = Path(f"{options.out}.run.json")
    output = Output(
        options, [options.out, record], [options.parameters, *shared.model_files(options)]
    )
    parameters = _read_parameters(options.parameters) if options.parameters else demo.TRUTH
    if not options.window:
        if any(getattr(options, name) for name in _MODEL):
            raise InputError("Give --window too. Without it, the demo galaxy is simulated.")
        say(f"No --window, so simulating {demo.DESCRIPTION}.")
        model = demo.galaxy_model(fine=True)
    elif not options.parameters:
        raise InputError('Give --parameters too: a JSON file such as {"Intercept": 1.0}.')
    else:
        model = _model(parameters, options)
    output.prepare()
    options.seed = secrets.randbelow(2**31) if options.seed is None else options.seed
    events = model.simulate(parameters, options.seed, max_events=options.max_events)
    write_csv(events, options.out)
    output.record(record, window=model.window, parameters=parameters)
    say(f"Wrote {len(events):,} events, from seed {options.seed}, to {options.out}.")
    return 0


def _read_parameters(path: Path) -> dict[str, float]:
    try:
        parameters = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(parameters, dict):
        raise InputError(f'{path} must hold names and numbers, such as {{"Intercept": 1.0}}.')
    return {name: number(name, value) for name, value in parameters.items()}


def _model(parameters: dict[str, float], options: Namespace) -> Model:
    """A model with the terms that the parameters name, on a mesh fine enough for them."""
    window = shared.window_from(options.window, options, options.time)
    land = fields.barrier_from(options)
    options.anisotropy |= "field.ratio" in parameters
    field = None
    history = None
    if "field.range" in parameters:
        range_ = number("field.range", parameters["field.range"], low=0)
        knots = options.knots
        if knots is None and "field.theta" in parameters:
            knots = int(min(max(10 * parameters["field.theta"] * window.duration, 10), 200)) + 1
        across = range_ / max(parameters.get("field.ratio", 1.0), 1.0) ** 0.5
        mesh = shared.mesh_from(window, options, min(across / 10, window.size / 20), barrier=land)
        field = Matern(mesh, None if knots == 1 else knots, nu=options.nu)
    if "history.alpha" in parameters:
        history = Hawkes(eta=0.0, recovery=parameters.get(RECOVERY, 0.0))
    terms = fields.fields_from(field, window, options, land)
    return Model(window, **shared.mean_from(options), field=terms, history=history)
