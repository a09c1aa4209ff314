"""Text that has a rule of dashes below its names and units, as VizieR writes it."""

import re
from itertools import takewhile

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath
from lgcp_spde.io.tabular.table import Table, Wanted
from lgcp_spde.io.tabular.text.delimited import as_table

_RULE = re.compile(r"[ |+]*-+([ \t;|,+]+-+)+[ \t;|,+]*")
_UNIT = re.compile(r"\((.*)\)")
# A column's name, any unit, and its Fortran format, in VizieR's list above the table.
_DETAIL = re.compile(
    r"(?:#Column\s+|#?\s+)(\S+)\s+(?:\((\S.*?)\)\s+)?\([AaIiFfEeDd]\d+(?:\.\d+)?\)(?:\s.*)?"
)
_HEAD = 30  # the most lines above the rule that are no comments, as a name wrapped letter by letter
_TITLES = 8  # the same, if there is no rule above the names


def from_ruled(lines: list[str], path: FilePath, wanted: Wanted) -> Table | None:
    """None if there is no such rule."""
    details = _details(lines)
    body = [k for k, line in enumerate(lines) if line.strip()[:1] not in ("", "#")]
    body = [k for k in body if k not in details]
    rules = [k for k in body[:_HEAD] if _RULE.fullmatch(lines[k]) and "---" in lines[k]]
    boxed = len(rules) > 1 and rules[0] == body[0]
    if not rules or (not boxed and rules[0] not in body[1:_TITLES]):
        return None
    rule = rules[boxed]
    above = [lines[k] for k in body if (rules[0] if boxed else -1) < k < rule]
    if not above or (not boxed and any(re.search(r"\d[.:]\d", line) for line in above)):
        return None  # those are values, and the dashes are empty cells
    below = [k for k in body if k > rule]
    if below and lines[below[-1]] == lines[rule]:
        below.pop()
    if any(
        _RULE.fullmatch(lines[k]) and "---" in lines[k] and _ends_table(lines, k) for k in below
    ):
        raise InputError(f"{path} holds several tables. Export only the one that you need.")
    separator = next((mark for mark in "\t;," if mark in lines[rule]), None)
    if "|" in lines[rule].strip("| ") and not lines[rule].startswith("|"):
        separator = "|"
    starts = [0, *(found.start() for found in list(re.finditer("-+", lines[rule]))[1:])]

    def cut(line: str) -> list[str]:
        if separator:
            return [cell.strip() for cell in line.split(separator)]
        ends = [*starts[1:], None]
        return [line[start:end].strip(" |") for start, end in zip(starts, ends, strict=True)]

    if not separator:
        _refuse_straddling(lines, below, starts, path)
    pieces = [cut(line) for line in above]
    if not (boxed or separator):  # a name may be wider than its dashes
        words = [line.split() for line in above]
        pieces = [
            split if len(split) == len(starts) and "|" not in split else cells
            for split, cells in zip(words, pieces, strict=True)
        ]
    flags = [dashes == "-" for dashes in re.findall("-+", lines[rule])]
    names, units = _names_and_units(pieces, boxed, sum(flags))
    if len(details) == len(names):  # a narrow column has no room for its name
        names = [detail[1] for detail in details.values()]
        wrapped = units or [""] * len(names)
        units = [k[2] or unit for k, unit in zip(details.values(), wrapped, strict=False)]
    rows = [(rule, names), *((k + 1, cut(lines[k])) for k in below)]
    table = as_table(rows, path, lambda row: row == names, separator or " ")
    table.units = {name: unit for name, unit in zip(names, units, strict=False) if unit}
    return table


def _details(lines: list[str]) -> dict[int, re.Match[str]]:
    """By line, VizieR's descriptions of the columns. They come before any rule."""
    head = takewhile(lambda line: not _RULE.fullmatch(line), lines[:5000])
    matches = {k: _DETAIL.fullmatch(line) for k, line in enumerate(head)}
    return {k: match for k, match in matches.items() if match}


def _ends_table(lines: list[str], rule: int) -> bool:
    """Whether a line of dashes is a rule, and not a row of empty cells."""
    return len(set(map(len, re.findall("-+", lines[rule])))) > 1 or "----" in lines[rule]


def _refuse_straddling(
    lines: list[str], rows: list[int], starts: list[int], path: FilePath
) -> None:
    for k in rows:
        if any(re.fullmatch(r"[^ |]{2}", lines[k][start - 1 : start + 1]) for start in starts[1:]):
            raise InputError(
                f"Line {k + 1} of {path} is not aligned with the dashes under the header. Restore "
                "its spaces, or export the table with a separator."
            )


def _names_and_units(
    pieces: list[list[str]], boxed: bool, flags: int
) -> tuple[list[str], list[str]]:
    """Between two rules, a name may be wrapped over lines, with its unit in brackets. So many
    columns of `flags` are one character wide, and may have no name."""
    if not boxed and not any(_UNIT.fullmatch(cell) for cell in pieces[-1]):
        has_units = len(pieces) > 1 and len(pieces[-2]) == len(pieces[-1])
        has_units = has_units and pieces[-2].count("") <= flags
        return (pieces[-2], pieces[-1]) if has_units else (pieces[-1], [])
    texts = ["".join(column) for column in zip(*pieces, strict=False)]
    units = [found[1] if (found := _UNIT.search(text)) else "" for text in texts]
    return [_UNIT.sub("", text).strip() for text in texts], units
