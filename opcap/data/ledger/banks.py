"""The banks in an external file, and their sizes relative to our own."""

from dataclasses import dataclass

import numpy as np

from opcap.config.base import suggest
from opcap.config.basel_names import canonical
from opcap.config.loss_file import ExternalFile, first_day, last_day
from opcap.data.formats.sheet import shown
from opcap.data.ledger.period import Period, year_of
from opcap.data.ledger.table import Table
from opcap.data.values.labels import groups, label_key, read_labels
from opcap.execution import limits
from opcap.messages.errors import ConfigError, DataError
from opcap.messages.notices import Notice
from opcap.messages.phrases import listing
from opcap.numeric.arrays import Floats, Ints

_BY_CHANCE = 1e-4  # under which a bank is taken to have reported for part of the period
ONE_BANK = "external"  # the name of the only bank in a file with no bank column


@dataclass(frozen=True, eq=False)
class Banks:
    names: list[str]
    codes: Ints  # each loss's index into `names`
    sizes: list[Floats]  # for each year of the period, as a multiple of our own


def find_banks(table: Table, period: Period, settings: ExternalFile) -> Banks:
    names, codes = [ONE_BANK], np.zeros(len(table), np.int64)
    if table.has("bank") or settings.sizes:
        labels = read_labels(table, "bank")
        names, codes = labels.names, labels.codes
    if len(names) > limits.CELLS:
        raise DataError(f"The external file names {len(names):,} banks. Check `columns.bank`.")
    ones = np.ones(len(period.years))
    if not settings.sizes and not table.has("size"):
        if settings.own_size is not None:
            raise DataError("`own_size` is given, but the other banks have no sizes. Give `sizes` or `columns.size`.")
        return Banks(names, codes, [ones] * len(names))
    if settings.own_size is None:
        raise ConfigError(
            "The external file has a size column. Give our own bank's size in `own_size`, "
            "or ignore the column with `columns: {size: none}`."
        )
    if not settings.sizes:
        table.column("size")  # every file must have it
        sizes = [_yearly_size(table.take(rows), period) for rows in groups(codes, len(names))]
        return Banks(names, codes, [size / settings.own_size for size in sizes])
    given = {label_key("bank", name): size for name, size in settings.sizes.items()}
    for code, name in enumerate(names):
        if label_key("bank", name) not in given:
            place = table.place(int((codes == code).argmax()))
            raise DataError(f"{place}: the bank {shown(name)} is not in `sizes`. {suggest(name, settings.sizes)}")
    # A bank that is listed and reported nothing is evidence too.
    names = names + sorted(canonical("bank", name) for name in settings.sizes if labels.code(name) is None)
    return Banks(names, codes, [ones * given[label_key("bank", name)] / settings.own_size for name in names])


def _yearly_size(losses: Table, period: Period) -> Floats:
    """Return a bank's size in each year: the mean over that year's rows, or interpolated if it has none."""
    years, index = np.unique(year_of(losses.days), return_inverse=True)
    means = np.bincount(index, losses.size) / np.bincount(index)
    return np.asarray(np.interp(np.array(period.years), years, means))


def reporting_periods(
    losses: Table, codes: Ints, names: list[str], period: Period, settings: ExternalFile
) -> tuple[dict[str, Period], list[Notice]]:
    """Return the part of the file's period that each bank reported for, and a warning of any that seem to cover less.

    `codes` are the losses' indices into `names`.
    """
    given = {label_key("bank", name): (name, ends) for name, ends in (settings.periods or {}).items()}
    periods, suspects = {}, []
    for name, members in zip(names, groups(codes, len(names)), strict=True):
        _, ends = given.pop(label_key("bank", name), (name, None))
        own = Period(max(first_day(ends[0]), period.first), min(last_day(ends[1]), period.last)) if ends else period
        if own.first > own.last:
            raise ConfigError(f"external.periods: that of {shown(name)} lies outside the file's, {period}. Correct it.")
        periods[name], days = own, losses.days[members]
        if (is_outside := (days < own.first.toordinal()) | (days > own.last.toordinal())).any():
            place = losses.place(int(members[is_outside.argmax()]))
            raise DataError(f"{place} lies outside the period of {shown(name)}, {own}. Correct it under `periods`.")
        if not ends and len(names) > 1 and len(days) and _covers_too_little(year_of(days), period):
            suspects.append(f"{shown(name)} ({year_of(days).min()} to {year_of(days).max()})")
    for name, _ in given.values():
        raise ConfigError(f"external.periods: there is no bank {shown(name)}. {suggest(name, names)}")
    message = (
        f"The losses of {listing(suspects, 6)} cover only part of the period, and the other years count as having "
        "none, which lowers the rate. If they reported for less, say so under `external.periods`."
    )
    return periods, [Notice("dates_suspected", message)] if suspects else []


def _covers_too_little(years: Ints, period: Period) -> bool:
    """Return whether a bank's losses span too few years of the period for chance to explain.

    If n losses are spread evenly over Y years, the chance that all fall within c years in a row is at most (Y - c + 1)
    (c / Y)^n. The limit on it, `_BY_CHANCE`, is a heuristic.
    """
    covered = int(np.ptp(years)) + 1
    chance = (len(period.years) - covered + 1) * (covered / len(period.years)) ** len(years)
    return chance < _BY_CHANCE
