"""Write simulated stand-ins for a tutorial's data."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from lgcp_spde._util.files import written_whole
from lgcp_spde.commands import galaxy_stand_ins, stand_ins
from lgcp_spde.commands.output import Output, say, write_csv

_SAMPLES = {
    "clusters": galaxy_stand_ins.clusters,
    "gas": galaxy_stand_ins.gas,
    "quakes": stand_ins.quakes,
    "shells": stand_ins.shells,
    "nests": stand_ins.nests,
    "trawl": stand_ins.trawl,
    "cases": stand_ins.cases,
}


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("name", choices=_SAMPLES, help="which data")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder; by default this one")
    parser.add_argument("--seed", type=int, default=0, help="which simulation")


def run(options: Namespace) -> int:
    files, truth = _SAMPLES[options.name](np.random.default_rng(options.seed))
    label = f"These files are SIMULATED, and are no observations: {', '.join(files)}.\n{truth}\n"
    files[f"SIMULATED-{options.name}.txt"] = label.encode()
    Output(options, [options.out / name for name in files], []).prepare()
    for name, content in files.items():
        if isinstance(content, pd.DataFrame):
            write_csv(content, options.out / name)
        else:
            with written_whole(options.out / name) as file:
                file.write(content)
    say(label.rstrip())
    return 0
