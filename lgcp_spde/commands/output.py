"""What a command writes: checked before the work, recorded, and safe in a spreadsheet."""

import hashlib
import json
import os
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from lgcp_spde._util.errors import InputError, NoSuchTerm
from lgcp_spde._util.files import prepare_folder, written_whole
from lgcp_spde._util.versions import versions
from lgcp_spde.fit import Fit
from lgcp_spde.history import RECOVERY, Hawkes
from lgcp_spde.io.triangle_files import SUFFIXES, pair
from lgcp_spde.joint_fit import JointFit
from lgcp_spde.mean.variables import label_text
from lgcp_spde.posterior.effects import COLUMNS, effect_names
from lgcp_spde.reporting.finding import finding

NOT_CONVERGED = 3
INTERRUPTED = 130
_RESULTS = "fit.lgcp summary.csv derived.csv checks.csv field.csv profile.csv map.png report.html"
_RESULTS += " history_test.csv triggering.csv refinement.csv effects.csv rival.csv run.json"
_RESULTS += " kernel.csv sensitivity.csv"
_RESULTS += " interactions.csv risk.csv risk.png index.csv validation.csv choices.csv"


def say(text: object) -> None:
    print(text, flush=True)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip(" ").startswith((*"=+-@\t\r\n",))
        return f"'{cell}" if risky else cell

    table = table.apply(lambda c: c if c.dtype.kind in "fiubM" else c.astype(object).map(inert))
    with written_whole(path) as file:
        table.rename(columns=inert).to_csv(file, index=False, lineterminator="\n")


class Output:
    """Refuses at once to replace an input, a result without --overwrite, or what it cannot."""

    def __init__(self, options: Namespace, targets: Sequence[Path], inputs: Iterable[Any]) -> None:
        self.options = options
        self.targets = targets
        self._inputs = [path for given in inputs if given for path in _with_companions(Path(given))]
        for target in filter(os.path.lexists, targets):
            if target.exists() and any(target.samefile(path) for path in self._inputs):
                raise InputError(f"{target} is an input, and would be replaced. Change --out.")
            if target.is_dir() or not os.access(target, os.W_OK):
                raise InputError(f"Cannot write {target}: it is a folder or locked. Change --out.")
            if not options.overwrite:
                raise InputError(
                    f"{target} exists. Change --out, or add --overwrite to replace it."
                )
        self._checksums = {str(path): _sha256(path) for path in self._inputs}

    def prepare(self) -> None:
        for folder in {target.parent for target in self.targets}:
            prepare_folder(folder)

    def record(self, path: Path, read: Any = None, **picked: Any) -> None:
        settings = {k: v for k, v in vars(self.options).items() if k not in ("run", "arguments")}
        content = {
            "versions": versions(),
            "arguments": self.options.arguments,
            "seed": settings.get("seed"),
            "settings": settings,
            "read": read,
            "picked": picked,
            "sha256": self._checksums,
        }
        with written_whole(path) as file:
            file.write(json.dumps(content, indent=2, default=str).encode())


class Results(Output):
    """The folder of a fit. `others` names the files that the command itself adds."""

    def __init__(
        self, options: Namespace, inputs: Iterable[Any], others: Sequence[str] = ()
    ) -> None:
        self._others = others
        names = *others, *_RESULTS.split()
        super().__init__(options, [options.out / name for name in names], inputs)

    def prepare_for(self, history: Hawkes | None) -> None:
        if getattr(self.options, "rival", False) and not history:
            raise InputError("--rival needs a history term, whose place it takes. Leave it out.")
        if getattr(self.options, "figures", False) and self.options.no_report:
            raise InputError("--figures saves the report's pictures, so leave out --no-report.")
        self.prepare()

    def write(
        self,
        fit: Fit,
        title: str | None,
        notes: Sequence[str] = (),
        read: Any = None,
        further: Iterable[tuple[str, pd.DataFrame]] = (),
    ) -> int:
        """The fit is saved, and then told. The verdict and the report need a `title`. `read` is the
        account of the catalogue. `further` yields more tables, each with its file's name."""
        folder = self.options.out
        part = fit._analysis.part
        fit.save(folder / "fit.lgcp")
        for name in _RESULTS.split()[1:]:  # so that none is left from an earlier fit
            (folder / name).unlink(missing_ok=True)
        if title:
            say(finding(fit._analysis))
        say(fit)
        self.record(
            folder / "run.json",
            read,
            window=part.window,
            crs=part.window.crs,
            mean=part.mean.written,
            mesh=fit.mesh,
            knots=part.knots.tolist(),
            priors=fit._result.problem.spec.settings,
            solver="iterative" if fit._result.problem.numerics.iterative else "direct",
        )
        write_csv(fit.summary().reset_index(), folder / "summary.csv")
        write_csv(fit.derived().reset_index(), folder / "derived.csv")
        write_csv(fit.checks(), folder / "checks.csv")
        if terms := effect_names(part):
            write_csv(_effects(fit, terms), folder / "effects.csv")
        _write_any(fit.field, folder / "field.csv")
        _write_any(lambda: fit.refinement().reset_index(), folder / "refinement.csv")
        if len(choices := fit.choices()):
            write_csv(choices, folder / "choices.csv")
        if RECOVERY in fit._posterior.summary.index:
            write_csv(fit.profile(RECOVERY), folder / "profile.csv")
        _write_any(fit.kernel, folder / "kernel.csv")
        if getattr(self.options, "sensitivity", False):
            write_csv(fit.sensitivity().reset_index(), folder / "sensitivity.csv")
        _write_picture(fit.plot(), folder / "map.png")
        if getattr(self.options, "types", None):
            _write_types(JointFit(fit._parts, fit._rebuild), folder)
        else:
            _write_any(lambda: fit.triggering().reset_index(names="row"), folder / "triggering.csv")
        if title:
            figures = folder / "figures" if getattr(self.options, "figures", False) else None
            fit.report(folder / "report.html", title=title, notes=notes, figures=figures)
            if part.effect and fit.converged:
                _write_any(fit.test_history, folder / "history_test.csv")
        for name, table in further:
            write_csv(table, folder / name)
        if getattr(self.options, "rival", False):
            self._write_rival(fit)
        say(f"Wrote {', '.join(path.name for path in self.targets if path.exists())} to {folder}.")
        if fit._result.interrupted:
            return INTERRUPTED
        return 0 if fit.converged else NOT_CONVERGED

    def _write_rival(self, fit: Fit) -> None:
        try:
            rivalry = fit.rival(seed=self.options.seed)
        except InputError as error:
            return say(f"No rival was fitted. {error}")
        say(rivalry)
        table = rivalry.scores.assign(finding=rivalry.finding)
        write_csv(table.reset_index(), self.options.out / "rival.csv")


def _write_any(table_of: Callable[[], pd.DataFrame], path: Path) -> None:
    """That table, unless the model lacks what it is about."""
    with suppress(NoSuchTerm):
        write_csv(table_of(), path)


def _write_picture(figure: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    with written_whole(path) as file:
        figure.savefig(file, format="png", dpi=130)
    plt.close(figure)


def _write_types(fit: JointFit, folder: Path) -> None:
    """The risk of each type against the first. The picture is of the second."""
    _write_any(lambda: fit.interactions().reset_index(), folder / "interactions.csv")
    first, *others = (name for name in fit._parts.models if name != "tracer")
    if fit.window.spatial:
        risks = [fit.relative_risk(name, first).assign(type=name, against=first) for name in others]
        write_csv(pd.concat(risks), folder / "risk.csv")
        _write_picture(fit.plot_risk(others[0], first), folder / "risk.png")


def _effects(fit: Fit, terms: list[str]) -> pd.DataFrame:
    """All in one table, with each row's values as text."""
    tables = []
    for term in terms:
        table = fit.effect(term).drop(columns="seen", errors="ignore")
        at = [", ".join(map(label_text, row)) for row in table.drop(columns=COLUMNS).to_numpy()]
        tables.append(pd.DataFrame({"term": term, "at": at}).join(table[COLUMNS]))
    return pd.concat(tables)


def _with_companions(path: Path) -> list[Path]:
    found = [path, *pair(path)] if path.suffix.lower() in (*SUFFIXES, "") else [path]
    if path.suffix.lower() == ".shp":
        found += [path.with_suffix(suffix) for suffix in (".dbf", ".prj")]
    return [each for each in dict.fromkeys(found) if each.is_file() and os.access(each, os.R_OK)]


def _sha256(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while piece := file.read(1 << 20):
            digest.update(piece)
    return digest.hexdigest()
