"""Text whose columns are known only by lining up: a cell may be empty, or have spaces in it."""

import re

import numpy as np

from lgcp_spde.io.tabular.text.delimited import Rows

_SEXAGESIMAL = re.compile(r"([-+\N{MINUS SIGN}]?\s*\d{1,3}\s+\d\d?(\s+\d\d?)?(\.\d*)?)?")
_MOST_CHARACTERS = 50_000_000


def lined_up(lines: list[str]) -> Rows | None:
    """The header and the rows, cut where every line has a space. None unless each strip between
    those gaps has one name above it, or is a part of an angle such as 01 33 50.6 that has."""
    numbers = [k for k, line in enumerate(lines) if line.strip()[:1] not in ("", "#")]
    texts = [lines[k].rstrip() for k in numbers]
    width = max(map(len, texts), default=0)
    if len(texts) < 2 or width * len(texts) > _MOST_CHARACTERS or any("\t" in k for k in texts):
        return None
    letters = np.array([text.ljust(width) for text in texts]).view("U1").reshape(-1, width)
    used = "".join(np.where((letters != " ").any(axis=0), "x", " "))
    strips = [strip.span() for strip in re.finditer("x+", used)]
    spans = []
    while strips:
        count = next((k for k in (3, 2) if _is_angle(texts, strips, k)), 1)
        spans.append(slice(strips[0][0], strips[count - 1][1]))
        del strips[:count]
    if any(len(texts[0][span].split()) != 1 for span in spans):
        return None
    cells = [[text[span].strip() for span in spans] for text in texts]
    if any(
        re.fullmatch(r"[-+.\d]+( +[-+.\d]+)+", k) and not _SEXAGESIMAL.fullmatch(k)
        for row in cells
        for k in row
    ):
        return None  # a row has slipped, and two of its numbers are in one strip
    return [(number + 1, row) for number, row in zip(numbers, cells, strict=True)]


def _is_angle(texts: list[str], strips: list[tuple[int, int]], count: int) -> bool:
    """Whether the first `count` strips have one name between them, and hold an angle."""
    if len(strips) < count:
        return False
    name, *cells = (text[strips[0][0] : strips[count - 1][1]].strip() for text in texts)
    return len(name.split()) == 1 and all(map(_SEXAGESIMAL.fullmatch, cells))
