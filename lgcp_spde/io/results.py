"""A fit's tables, map and report, written to a folder."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from lgcp_spde.errors import InputError
from lgcp_spde.results.fit import Fit
from lgcp_spde.terms.specification import RECOVERY


def prepare_folder(folder: Path) -> None:
    """Make the folder and prove that it can be written to, before any long work."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from None


def write_results(
    fit: Fit, folder: Path, title: str | None, notes: Sequence[str] = ()
) -> list[str]:
    """Write the files, remove those of an earlier fit that this one lacks, and list them.

    The report comes last, since it takes longest, and only if it has a `title`.
    """
    import matplotlib.pyplot as plt

    names = fit.summary().index
    for stale in ("report.html", "history_test.csv"):
        (folder / stale).unlink(missing_ok=True)
    tables = {
        "summary.csv": fit.summary().reset_index(),
        "derived.csv": fit.derived().reset_index(),
        "checks.csv": fit.checks(),
        "field.csv": fit.field() if "field.phi" in fit.derived().index else None,
        "profile.csv": fit.profile(RECOVERY) if RECOVERY in names else None,
    }
    for name, table in tables.items():
        if table is None:
            (folder / name).unlink(missing_ok=True)
        else:
            table.to_csv(folder / name, index=False)
    figure = fit.plot()
    figure.savefig(folder / "map.png", dpi=130)
    plt.close(figure)
    written = [name for name, table in tables.items() if table is not None] + ["map.png"]
    if title is None:
        return written
    fit.report(folder / "report.html", title=title, notes=notes)
    if "history.peak_jump" in fit.derived().index and fit.converged:
        fit.test_history().to_csv(folder / "history_test.csv", index=False)
        written.append("history_test.csv")
    return [*written, "report.html"]
