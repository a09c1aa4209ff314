"""What each subcommand of `lgcp-spde` does with its parsed arguments."""

import json
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from lgcp_spde import demo
from lgcp_spde.errors import InputError
from lgcp_spde.geometry import automatic
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.meshing import build_mesh
from lgcp_spde.geometry.triangles import edge_lengths, smallest_angles
from lgcp_spde.geometry.window import Window
from lgcp_spde.inference.columns import as_table
from lgcp_spde.inference.timing import bin_times, stated_times
from lgcp_spde.io.meshes import read_mesh, write_mesh
from lgcp_spde.io.results import prepare_folder, write_results
from lgcp_spde.io.tables import read_events, read_outline, read_text
from lgcp_spde.model import Model
from lgcp_spde.results.fit import Fit
from lgcp_spde.results.report import finding
from lgcp_spde.terms.hawkes import Hawkes
from lgcp_spde.terms.matern import Matern
from lgcp_spde.terms.specification import RECOVERY
from lgcp_spde.validation import number

NOT_CONVERGED = 3


def say(text: object) -> None:
    print(text, flush=True)


def run_demo(options: Namespace) -> int:
    prepare_folder(options.out)
    say(f"Simulating {demo.DESCRIPTION}.")
    events = demo.galaxy_model(fine=True).simulate(demo.TRUTH, options.seed)
    events.to_csv(options.out / "events.csv", index=False)
    say(f"Fitting {len(events):,} events.")
    fit = demo.galaxy_model(fine=False).fit(events)
    table = fit.summary()[["mean", "sd", "q025", "q975"]]
    table.insert(0, "truth", pd.Series(demo.TRUTH))
    say(table.to_string(float_format="{:.3f}".format))
    say(fit.checks()[["check", "passed"]].to_string(index=False))
    return finish(fit, options.out, "A simulated galaxy")


def run_fit(options: Namespace, **fit_options: Any) -> int:
    events = read_events(options.events, x=options.x, y=options.y, t=options.t)
    if events.empty:
        raise InputError(f"{options.events} has a header but no events.")
    say(f"Read {len(events):,} events from {options.events}.")
    if "time_origin" in events.attrs:
        say(f"Times are days since {events.attrs['time_origin']}.")
    if "t" not in events and "t_low" in events:
        events = as_table(events, ["x", "y", "t"], "events")
    if options.time_bins is not False:
        events = bin_times(events, options.time_bins)
        width = (events["t_high"] - events["t_low"]).median()
        say(f"Each time stands for a bin, typically {width:g} wide.")
    window = _window_for(events, options)
    field = history = None
    if not options.no_field:
        knots = options.knots
        if knots is None and window.time:
            knots = automatic.guess_knots(len(events))
            say(f"Picked {knots} knots. Set them with --knots.")
        mesh = _mesh_for(window, options, automatic.guess_edge(window.area, len(events)))
        field = Matern(mesh, None if knots == 1 else knots, nu=options.nu)
    if options.recovery and (options.no_history or not window.time):
        raise InputError("--recovery needs a history term, and so a column of times.")
    if window.time and not options.no_history:
        history = Hawkes(recovery=options.recovery or 0.0)
    model = Model(window, options.mean, field=field, history=history)
    prepare_folder(options.out)
    fit = model.fit(events, **fit_options)
    say(fit)
    return finish(fit, options.out, None if options.no_report else options.events.name)


def run_mesh(options: Namespace) -> int:
    window = Window(read_outline(options.window))
    edge = window.size / 20 if options.max_edge is None else options.max_edge
    mesh = build_mesh(window, edge, margin=options.margin, outer_edge=options.outer_edge)
    prepare_folder(options.out.parent)
    write_mesh(mesh, options.out)
    lengths = edge_lengths(mesh.corners)
    say(f"Wrote {mesh} to {options.out}, with max_edge {edge:.4g} in the window.")
    say(f"Edges run from {lengths.min():.3g} to {lengths.max():.3g}.")
    say(f"The smallest angle is {smallest_angles(mesh.corners).min():.1f} degrees.")
    return 0


def run_simulate(options: Namespace) -> int:
    parameters = _read_parameters(options.parameters) if options.parameters else demo.TRUTH
    if not options.window:
        if options.time or options.mesh or options.max_edge or options.knots or options.mean != "1":
            raise InputError("Give --window too. Without it, the demo galaxy is simulated.")
        say(f"No --window, so simulating {demo.DESCRIPTION}.")
        model = demo.galaxy_model(fine=True)
    elif not options.parameters:
        raise InputError('Give --parameters too: a JSON file such as {"Intercept": 1.0}.')
    else:
        model = _model_to_simulate(parameters, options)
    prepare_folder(options.out.parent)
    events = model.simulate(parameters, options.seed, max_events=options.max_events)
    events.to_csv(options.out, index=False)
    say(f"Wrote {len(events):,} events to {options.out}.")
    return 0


def finish(
    fit: Fit, folder: Path, title: str | None, notes: Sequence[str] = (), others: Sequence[str] = ()
) -> int:
    """`others` names the files that are written already."""
    written = [*others, *write_results(fit, folder, title, notes)]
    if title:
        say(finding(fit))
    say(f"Wrote {', '.join(written)} to {folder}.")
    return 0 if fit.converged else NOT_CONVERGED


def _window_for(events: pd.DataFrame, options: Namespace) -> Window:
    if options.window:
        outline = read_outline(options.window)
    else:
        outline = automatic.guess_outline(events[["x", "y"]].to_numpy())
        say(
            "Picked the window: the events' convex hull, slightly grown, of area "
            f"{outline.area:.5g}. Gaps in the survey will look like low intensity. "
            "Set it with --window."
        )
    period = options.time
    if period is None and "t" in events:
        period, stated = automatic.guess_period(events["t"].to_numpy()), stated_times(events)
        if stated is not None:
            period = min(period[0], stated[:, 1].min()), max(period[1], stated[:, 2].max())
        say(f"Picked the period: {period[0]:.6g} to {period[1]:.6g}. Set it with --time.")
    elif period is None:
        say("Found no column t or time, so the fit is spatial. Name one with --t.")
    return Window(outline, period)


def _mesh_for(window: Window, options: Namespace, edge: float) -> Mesh:
    if options.mesh:
        return read_mesh(options.mesh)
    if options.max_edge is not None:
        return build_mesh(window, options.max_edge)
    mesh = build_mesh(window, edge)
    say(f"Picked a mesh of {len(mesh.nodes):,} nodes, max_edge {edge:.3g}. Set it with --max-edge.")
    return mesh


def _read_parameters(path: Path) -> dict[str, float]:
    try:
        parameters = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(parameters, dict):
        raise InputError(f'{path} must hold names and numbers, such as {{"Intercept": 1.0}}.')
    return {name: number(name, value) for name, value in parameters.items()}


def _model_to_simulate(parameters: dict[str, float], options: Namespace) -> Model:
    """A model with the terms that the parameters name, on a mesh fine enough for them."""
    window, field, history = Window(read_outline(options.window), options.time), None, None
    if "field.range" in parameters:
        range_ = number("field.range", parameters["field.range"], low=0)
        knots = options.knots
        if knots is None and "field.theta" in parameters:
            knots = int(min(max(10 * parameters["field.theta"] * window.duration, 10), 200)) + 1
        mesh = _mesh_for(window, options, min(range_ / 10, window.size / 20))
        field = Matern(mesh, None if knots == 1 else knots, nu=options.nu)
    if "history.alpha" in parameters:
        history = Hawkes(eta=0.0, recovery=parameters.get(RECOVERY, 0.0))
    return Model(window, options.mean, field=field, history=history)
