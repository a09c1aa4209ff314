"""How kinds/ and pinned.json were made. It runs under release 7337253 alone:

    git archive 7337253 lgcp_spde | tar -x -C RELEASE
    PYTHONPATH=RELEASE:tests python tests/saved/record.py

Never remake a file that exists: each stands for those that users hold.
"""

import json
import zipfile
from pathlib import Path

import numpy as np
from kinds import KINDS
from lgcp_spde.inference.likelihood import Likelihood
from lgcp_spde.inference.objective import Objective
from lgcp_spde.inference.parameters import Coordinates

from lgcp_spde.inference import hyperposterior, mark_fit

HERE = Path(__file__).parent


def tables(fit):
    found = {"summary": fit.summary(), "derived": fit.derived(), "count": fit.expected_count()}
    found["checks"] = fit.checks().set_index("check")[["passed"]]
    return {name: table.to_dict("split") for name, table in found.items()}


def objective(fit, bayesian):
    """The value, gradient and information a little way from the start, on the first rule."""
    problem, own = fit._solution.problem, fit._solution.best.coordinates
    coordinates = Coordinates(problem, own.start, bayesian, own.unit_jump)
    function = Objective(Likelihood(problem, problem.integrand, bayesian), coordinates)
    point = function(coordinates.initial(problem.level) + 0.05)
    information = function.information(point)
    return {
        "z": point.z,
        "value": point.value,
        "gradient": point.gradient,
        "information": information,
    }


def pinned(kind):
    fit = kind.model.fit(kind.table, **kind.options)
    values = fit.summary()["mode"].to_dict()
    shared = {k: v for k, v in kind.options.items() if k in ("integration", "outside")}
    return tables(fit) | {
        "evidence": fit.log_marginal_likelihood,
        "log_likelihood": kind.model.log_likelihood(kind.table, values, **shared),
        "bayesian": objective(fit, True),
        "likelihood": objective(fit, False),
    }


def saved(name, kind):
    """Fewer draws of the hyperparameters, and compression, keep the file small."""
    path = HERE / "kinds" / f"{name}.lgcp"
    fit = kind.model.fit(kind.table, **kind.options)
    fit.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in members.items():
            archive.writestr(member, content)
    return tables(fit)


def write(path, figures):
    lines = [f'"{k}": {json.dumps(v, default=np.ndarray.tolist)}' for k, v in figures.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(HERE / "pinned.json", {name: pinned(kind) for name, kind in KINDS.items()})
    hyperposterior._DRAWS = 512
    mark_fit._DRAWS = 128
    write(HERE / "kinds" / "tables.json", {k: saved(k, kind) for k, kind in KINDS.items()})
