"""A catalogue of star clusters, as sky positions and ages."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.validation import listing, number
from lgcp_spde.galaxy.ages import CREDIBLE, AgeUnit, age_intervals, marked_unit
from lgcp_spde.galaxy.ages import age_unit as find_unit
from lgcp_spde.galaxy.sky import has_sky, sky_column
from lgcp_spde.io.catalogue.account import account_of
from lgcp_spde.io.named import respelled
from lgcp_spde.io.tabular.astro import need_astropy
from lgcp_spde.io.tabular.formats import read_table
from lgcp_spde.io.tabular.table import Table, matching

# A name that holds "age" as a word, and is not marked as an error, a bound or a flag.
_AGE = (
    r"(?![ebfnlqu]_|.*(err|sig|min|max|low|high|upper|flag))"
    r"(.*[ _(])?(log(10)?|lg|best)?[ _(]?(age|(?<=log)t)([ _(\[)].*|[mg]?yrs?)?"
)


def read_clusters(
    path: Any,
    *,
    ra: str | int | None = None,
    dec: str | int | None = None,
    age: str | int | None = None,
    age_unit: str | None = None,
    age_low: str | int | None = None,
    age_high: str | int | None = None,
    age_error: str | int | None = None,
    missing: float | Sequence[float] = (),
    where: str | None = None,
    max_age: float | None = None,
) -> pd.DataFrame:
    """Read a catalogue of star clusters. A column is given by its name, or its number from 1.

    Args:
        path: A file, or a table of astropy or pandas.
        ra: The column of right ascension, in degrees or sexagesimal.
        dec: The column of declination.
        age: The column of ages.
        age_unit: "yr", "Myr" or "Gyr", or one of them after "log-".
        age_low: The column of the ages' lower bounds.
        age_high: The column of their upper bounds.
        age_error: The column of their sds.
        missing: Values that mark an empty cell.
        where: A pandas query that the rows must meet.
        max_age: The oldest age to keep, in Myr.

    Returns:
        Columns ra and dec in degrees; age, age_low and age_high in Myr; and the file's others.
        `attrs["notes"]` says what was done, and `attrs["read"]` is the account that `read_events`
        gives.

    Examples:
        >>> bool(galaxy.read_clusters("clusters.fits", max_age=100)["age"].max() <= 100)
        True
    """
    if (age_low is None) != (age_high is None) or (age_low and age_error):
        raise InputError("Give both age_low and age_high, or else age_error alone.")
    sentinels = [number("missing", value) for value in np.ravel(missing).tolist()]
    need_astropy()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", DataWarning)
        source = read_table(path, lambda names: has_sky(names, ra, dec))
        table = source.typed()
    path = source.source
    notes = [f"Read {len(source.cells):,} rows from {path}."]
    for warning in said:
        _warn(notes, str(warning.message))
    if where:
        table = _select(table, where)
        source.left_out[f"that fail {where}"] = source.cells.index.difference(table.index).tolist()
        source.cells = source.cells.loc[table.index]
        notes.append(f"Kept the {len(table):,} where {where}.")
    if table.empty:
        raise InputError(f"{path} has no rows{f' where {where}' if where else ''}.")
    east = sky_column(source, "ra", ra)
    north = sky_column(source, "dec", dec)
    column = source.find(age, _AGE, "age")
    given = _numbers(source, column, sentinels)
    age = str(column)
    unit = find_unit(age_unit, age, source.units.get(age, ""), given)
    ages = _credible(unit, given, table.index, age)
    notes.append(f"Positions are from {east.name} and {north.name}; ages from {age}, in {unit}.")
    low = high = np.full(len(table), np.nan)
    if age_low:
        bounds = source.find(age_low, "", "age_low"), source.find(age_high, "", "age_high")
        low, high = (
            _own_unit(source, name, age, unit).to_myr(_numbers(source, name, sentinels))
            for name in bounds
        )
    elif age_error:
        name = source.find(age_error, "", "age_error")
        error = _numbers(source, name, sentinels)
        if not unit.logarithmic and not (each := _own_unit(source, name, age, unit)).logarithmic:
            error = each.to_myr(error) / unit.to_myr(np.ones(1))
        reach = np.sqrt(3) * np.where(error >= 0, error, np.nan)  # an interval with that sd
        low = unit.to_myr(given - reach).clip(CREDIBLE[0])
        high = unit.to_myr(given + reach)

    usable = ages > 0
    _leave_out(source, notes, table.index[~usable], "no age")
    placed = ((east.abs() <= 360) & (north.abs() <= 90)).to_numpy()
    placed = placed & ~np.isin(east, sentinels) & ~np.isin(north, sentinels)
    _leave_out(source, notes, table.index[usable & ~placed], "no position")
    usable &= placed
    if max_age is not None:
        old = usable & (ages > number("max_age", max_age, low=0) * (1 + 1e-6))
        source.left_out[f"older than {max_age:g} Myr"] = table.index[old].tolist()
        usable &= ~old
        notes.append(f"Kept the {usable.sum():,} that are at most {max_age:g} Myr old.")
    if not usable.any():
        raise InputError(f"No cluster of {path} is left. {' '.join(notes)} Check those options.")
    if age_low or age_error:
        low, high = _bounds(notes, table.index[usable], ages[usable], low[usable], high[usable])
    else:
        low = low[usable]
        high = high[usable]
    upper, lower = (limit[usable] for limit in _limits(source, age))
    if upper.any() or lower.any():
        low[upper], high[upper] = 0, ages[usable][upper]
        low[lower], high[lower] = ages[usable][lower], np.inf
        notes.append(
            f"{(upper | lower).sum():,} age(s) are flagged as limits, so each one's interval "
            "reaches to the youngest or the oldest age."
        )
    low, high, grid = age_intervals(ages[usable], low, high)
    if grid:
        notes.append(f"{grid}, so each is known at best to its bin.")
    if not (age_low or age_error):
        notes.append(f"No age errors are given, so the {'bins' if grid else 'ages'} are trusted.")
    own = {"ra": east[usable], "dec": north[usable], "age": ages[usable]}
    result = pd.DataFrame(own | {"age_low": low, "age_high": high})
    others = table[usable].rename(columns={name: f"{name}_original" for name in result})
    result = pd.concat([result, others], axis=1)
    source.notes = notes
    columns = {"ra": [east.name], "dec": [north.name], "age": [age]}
    units = {"ra": "degrees", "dec": "degrees", "age": "Myr"}
    result.attrs = {"notes": notes, "read": account_of(source, result, columns, units)}
    return result


def _limits(source: Table, age: str) -> tuple[Booleans, Booleans]:
    """Which ages are upper limits, and which lower, by the column of flags that CDS names l_Age."""
    names = matching(source.names, None, f"l_{re.escape(age)}")
    flags = source.cells[names[0]].astype(str) if names else pd.Series("", source.cells.index)
    upper, lower = (
        flags.str.contains(signs).to_numpy(bool, na_value=False) for signs in ("[<≤]", "[>≥]")
    )
    return upper, lower


def _own_unit(source: Table, name: Any, age: str, unit: AgeUnit) -> AgeUnit:
    """That of the ages, unless the file marks this column with another."""
    marked = source.units.get(name, "")
    return (marked != source.units.get(age, "") and marked_unit(marked, str(name))) or unit


def _select(table: pd.DataFrame, where: str) -> pd.DataFrame:
    try:
        keep = respelled(table, [where]).eval(where, engine="python", local_dict={}, global_dict={})
        if not pd.api.types.is_bool_dtype(keep):
            raise ValueError("it is not true or false for each row")
        return table[keep.fillna(False).astype(bool)]
    except Exception as error:
        raise InputError(
            f"Cannot apply the filter {where!r}: {error}. Write it as 'mass > 1e3 and kind <= 3', "
            f"with `backticks` around odd names. The columns are {listing(list(table), 40)}."
        ) from None


def _numbers(table: Table, name: str, sentinels: list[float]) -> Floats:
    table.settle_decimal([name])
    values, blank = table.parsed(name)
    table.refuse(name, np.isnan(values) & ~blank, "a number or empty")
    marked = np.isclose(values[:, None], np.array(sentinels), rtol=1e-6, atol=0).any(axis=1)
    return np.where(marked | np.isinf(values), np.nan, values)


def _credible(unit: AgeUnit, given: Floats, rows: pd.Index, name: str) -> Floats:
    """Ages in Myr. One that no cluster could have, at zero or far below it, marks a gap."""
    ages = unit.to_myr(given)
    ages[(given <= 0) & ~(ages >= CREDIBLE[0])] = np.nan
    if (bad := (ages < CREDIBLE[0]) | (ages > CREDIBLE[1])).any():
        raise InputError(
            f"In {unit}, {bad.sum():,} age(s) of {name!r} are not between 10,000 years and 20 "
            f"Gyr, such as {given[bad][0]:g} in row {rows[bad][0]}. Check age_unit= (--age-unit), "
            "or if that value marks a gap, list it in missing= (--missing)."
        )
    return ages


def _bounds(
    notes: list[str], rows: pd.Index, ages: Floats, low: Floats, high: Floats
) -> list[Floats]:
    """Bounds that hold their age, and NaN for the rest."""
    slack = 1 + 1e-6
    sound = (low >= 0) & (low <= ages * slack) & (ages <= high * slack)
    if sound.mean() < 0.5:
        raise InputError(
            f"{(~sound).sum():,} of {len(ages):,} ages lack bounds that hold them. age_low and "
            "age_high must be the youngest and oldest ages, in the ages' unit: check that they are "
            "not swapped. For a ± error, use age_error."
        )
    if not sound.all():
        _warn(
            notes,
            f"{(~sound).sum():,} age(s) have no usable bounds (rows {listing(rows[~sound])}). "
            "They get the others' median ratios.",
        )
    return [np.where(sound, b, ages * np.median((b / ages)[sound])) for b in (low, high)]


def _leave_out(source: Table, notes: list[str], rows: pd.Index, why: str) -> None:
    if len(rows):
        source.left_out[f"with {why}"] = rows.tolist()
        _warn(notes, f"Left out {len(rows):,} row(s) with {why} ({listing(rows)}).")


def _warn(notes: list[str], text: str) -> None:
    notes.append(text)
    warnings.warn(text, DataWarning, stacklevel=4)
