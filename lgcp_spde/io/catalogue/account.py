"""The account of what was read, which goes with the table and is told by the commands."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lgcp_spde._util.times import dates
from lgcp_spde.io.tabular.table import Table


class Account(dict[str, Any]):
    """pandas copies a table's `attrs` at every step, and on joining tables drops them all if any
    differs. An account must not cost that time, or the tables their unit of time."""

    def __deepcopy__(self, memo: Any) -> "Account":
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Account) or super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other


def account_of(
    table: Table,
    result: pd.DataFrame,
    columns: Mapping[str, list[Any]],
    units: Mapping[str, str],
    time_unit: str | None = None,
) -> Account:
    """`columns` has the source's for each of the `result`'s. `time_unit` is that of any dates."""
    span: dict[str, list[Any]] = {}
    for name in columns if len(result) else ():
        span[name] = [float(result[name].min()), float(result[name].max())]
    if time_unit and "t" in span:
        span["dates"] = [each.isoformat() for each in dates.to_dates(span["t"], time_unit)]
    return Account(
        source=str(table.source),
        rows=len(result),
        columns={name: list(map(str, sources)) for name, sources in columns.items()},
        units={name: unit for name, unit in units.items() if unit},
        span=span,
        left_out={
            reason: [row if isinstance(row, int) else str(row) for row in rows]
            for reason, rows in table.left_out.items()
        },
        notes=list(table.notes),
    )


def in_words(account: Mapping[str, Any]) -> str:
    lines = [f"Read {account['rows']:,} events from {account['source']}."]
    for name, sources in account["columns"].items():
        low, high = account["span"][name]
        line = f"  {name} is from {' and '.join(sources)}: {low:.7g} to {high:.7g}"
        line += f" {account['units'][name]}" if name in account["units"] else ""
        if name == "t" and "dates" in account["span"]:
            line += ", which is " + " to ".join(each[:19] for each in account["span"]["dates"])
        lines.append(line)
    lines += [f"  {len(rows):,} left out, {why}" for why, rows in account["left_out"].items()]
    return "\n".join(lines)
