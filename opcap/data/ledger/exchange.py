"""Brings each booking into the config's currency, at the rate of its own year."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from opcap.config.loss_file import FIRST_YEAR, LossFile
from opcap.data.formats.sheet import distinct
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.period import nearest_year, year_of
from opcap.data.ledger.table import Table, joined
from opcap.data.values.currencies import conversion, resolve
from opcap.messages.errors import DataError
from opcap.messages.phrases import counted
from opcap.numeric.arrays import Flags, Ints

_MONEY = "gross", "recovery", "insurance", "threshold"


@dataclass(frozen=True, eq=False)
class Exchange:
    codes: Ints | None  # for each row of the sheets, its index into `names`. None if no row has a currency
    names: list[str]
    rates: Mapping[str, float | Mapping[int, float]]

    @classmethod
    def of(cls, table: Table, losses: Flags, settings: LossFile, home: str | None, ledger: Ledger) -> "Exchange":
        """Find each row's currency, and refuse a loss in one that has no rate. The table has every row."""
        if all(source.currency is None for source in table.sources):
            if settings.rates:
                raise DataError("`rates` is given, but no row has a currency. Name the column in `columns.currency`.")
            return cls(None, [], {})
        marks = joined(table.sources, lambda own: np.array("", object) if own.currency is None else own.currency)
        codes, written = distinct(marks)
        names = [resolve(mark, home, settings.rates) for mark in written]
        occurring, first = np.unique(codes[losses], return_index=True)
        found: dict[str, str] = {}
        for code, row in zip(occurring.tolist(), np.flatnonzero(losses)[first].tolist(), strict=True):
            if names[code]:
                found.setdefault(names[code], table.place(row))
        rates = conversion(found, home, settings.rates)
        unmarked = losses & np.array([not name for name in names])[codes]
        if unmarked.any() and any(rate != 1 for rate in rates.values()):
            ledger.warn(
                "currency_assumed",
                f"No currency is given in {counted(int(unmarked.sum()), 'row')}, the first at "
                f"{table.place(int(unmarked.argmax()))}. Those amounts were not converted, while others were.",
            )
        return cls(codes, names, rates)

    def converted(self, table: Table, counts: Flags | None = None) -> Table:
        """Return the table in the config's currency.

        A booking that `counts` needs a rate for its own year. Any other is only shown, and takes the nearest year's.
        """
        if self.codes is None:
            return table
        codes, factors = self.codes[table.origin], np.ones(len(table))
        for code, name in enumerate(self.names):
            rate, is_own = self.rates.get(name, 1.0), codes == code
            if not isinstance(rate, Mapping):
                factors[is_own] = rate
                continue
            years = year_of(np.maximum(table.booked, date(FIRST_YEAR, 1, 1).toordinal()))
            if counts is not None and (lacking := counts & is_own & ~np.isin(years, list(rate))).any():
                row = int(lacking.argmax())
                raise DataError(
                    f"{table.place(row)} was booked in {name} in {years[row]}, and `rates.{name}` has no rate for that "
                    "year. Add one."
                )
            factors[is_own] = nearest_year(rate, years[is_own])
        return replace(table, **{name: getattr(table, name) * factors for name in _MONEY})
