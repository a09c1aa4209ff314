"""Run the code blocks of a page, in order, in the current folder."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def blocks(page: Path) -> list[tuple[str, str]]:
    """Each one's language and text."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def run_r(text: str, folder: Path) -> None:
    subprocess.run(["Rscript", "-"], input=text, text=True, cwd=folder, check=True)


def run(page: Path, stand_ins: tuple[str, ...] | None = None) -> Iterator[dict]:
    """The variables after each block of Python. With `stand_ins`, only those samples are made,
    because the others' real data are in place."""
    names: dict = {"__name__": "__main__"}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for language, text in blocks(page):
        sample = re.match(r"lgcp-spde sample (\w+)", text)
        if language == "python":
            exec(compile(text, str(page), "exec"), names)
            yield names
        elif language == "sh" and (not sample or stand_ins is None or sample[1] in stand_ins):
            subprocess.run(["sh", "-ec", text], env=os.environ | {"PATH": path}, check=True)
