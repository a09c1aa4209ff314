"""Build or convert a mesh, report its quality, and draw it."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import written_whole
from lgcp_spde.commands import fields, shared
from lgcp_spde.commands.output import Output, say
from lgcp_spde.geometry.meshing import build_mesh
from lgcp_spde.io.meshes import is_mesh, mesh_files, read_mesh, write_mesh

_BUILDING = ("max_edge", "min_edge", "margin", "outer_edge", "events", "barrier")


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("source", type=Path, help="a window to mesh, or a mesh to convert or inspect")
    add("--out", type=Path, help="the mesh to write; its suffix sets the format")
    add("--plot", type=Path, help="a picture to write, such as mesh.png")
    shared.add_window(parser)
    add("--max-edge", type=float, help=shared.EDGE)
    add("--margin", type=float, help="width of the outer band; 0 fits the outline")
    add("--outer-edge", type=float, help="edge length in the outer band")
    add("--events", type=Path, help="a catalogue: the mesh is finer where it is dense")
    add("--min-edge", type=float, help="where that refinement stops")
    add("--barrier", type=Path, help="polygons of land, whose coast the triangles follow")
    shared.add_reading(parser)


def run(options: Namespace) -> int:
    import matplotlib.pyplot as plt

    targets = (mesh_files(options.out) if options.out else []) + [options.plot] * bool(options.plot)
    output = Output(options, targets, [options.source, options.events, options.barrier])
    form = options.plot and options.plot.suffix[1:].lower()
    if options.plot and form not in ("png", "pdf", "svg", "jpg"):
        raise InputError(f"--plot must end in .png, .pdf, .svg or .jpg, unlike {options.plot}.")
    building = {name: getattr(options, name) for name in _BUILDING}
    if is_mesh(options.source) and all(value is None for value in building.values()):
        mesh = read_mesh(options.source, name=options.name)
        window = None
    else:
        window = shared.window_from(options.source, options)
        building["max_edge"] = window.size / 20 if options.max_edge is None else options.max_edge
        building["events"] = options.events and shared.events_from(options.events, options)
        building["barrier"] = fields.barrier_from(options)
        mesh = build_mesh(window, **building)
        say(f"Meshed the window, with max_edge {building['max_edge']:.4g}.")
    for name, value in mesh.quality().items():
        say(f"{name.replace('_', ' '):<18}{value:.7g}")
    output.prepare()
    if options.out:
        write_mesh(mesh, options.out)
    if options.plot:
        with written_whole(options.plot) as file:
            (figure := mesh.plot(window)).savefig(file, format=form, dpi=150)
        plt.close(figure)
    if targets:
        say(f"Wrote {', '.join(map(str, targets))}.")
    return 0
