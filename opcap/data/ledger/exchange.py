"""Brings each booking into the config's currency, at the rate of its own year."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from opcap.config.loss_file import FIRST_YEAR, LossFile
from opcap.data.formats.sheet import distinct
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.ids import first_of_each
from opcap.data.ledger.period import nearest_year, year_of
from opcap.data.ledger.reversals import steadied
from opcap.data.ledger.table import Table, joined
from opcap.data.values.currencies import conversion, resolve
from opcap.messages.errors import DataError
from opcap.messages.phrases import counted
from opcap.numeric.arrays import Flags, Floats, Ints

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

    def converted(self, table: Table) -> Table:
        """Return rows that are only shown in the config's currency. A year with no rate takes the nearest one's."""
        return table if self.codes is None else _scaled(table, self._rates_in(table, _years(table)))

    def of_events(self, table: Table, event: Ints, start: int, ledger: Ledger) -> Table:
        """Return the bookings in the config's currency. Each since the day `start` needs a rate for its own year."""
        if self.codes is None or not any(isinstance(rate, Mapping) for rate in self.rates.values()):
            return self.converted(table)
        years, counts = _years(table), np.maximum(table.days, table.booked) >= start
        for code, name in enumerate(self.names):
            rate = self.rates.get(name)
            if isinstance(rate, Mapping):
                lacking = counts & (self.codes[table.origin] == code) & ~np.isin(years, list(rate))
                if lacking.any():
                    row = int(lacking.argmax())
                    raise DataError(
                        f"{table.place(row)} was booked in {name} in {years[row]}, and `rates.{name}` has no rate for "
                        "that year. Add one."
                    )
        own, of_event = self._rates_in(table, years), self._rates_in(table, years[first_of_each(event, years)][event])
        moves = steadied(table, event, table.net * of_event, own / of_event, "exchange rates", ledger)
        return _scaled(table, np.where(moves == own / of_event, own, moves * of_event))

    def _rates_in(self, table: Table, years: Ints) -> Floats:
        assert self.codes is not None
        codes, found = self.codes[table.origin], np.ones(len(table))
        for code, name in enumerate(self.names):
            rate = self.rates.get(name, 1.0)
            found[codes == code] = nearest_year(rate, years[codes == code]) if isinstance(rate, Mapping) else rate
        return found


def _years(table: Table) -> Ints:
    return year_of(np.maximum(table.booked, date(FIRST_YEAR, 1, 1).toordinal()))  # an unreadable row has no day


def _scaled(table: Table, rates: Floats) -> Table:
    return replace(table, **{name: getattr(table, name) * rates for name in _MONEY})
