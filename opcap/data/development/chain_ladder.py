"""Each cell's development by the chain ladder: the share of each year's events that is known, and their growth.

At age a the known share is the product of known(j) over j >= a, and the growth still to come that of growth(j).
A cell's link is Z times its own plus 1 - Z times the bank's, with Z = min(n / 30, 1) for n events behind its own.

With a status, a closed event does not grow. An open one grows by 1 + k (G - 1) / m. Here G is the growth of all events
at its age, and m the share of their money that was in events which were evidently open. Cases that close with no
further booking are not among those, so k is the share of events that were evidently open over the share that is open
now. It is at most 1, and is shrunk to 1 where chance explains the difference.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np

from opcap.data.development.triangle import Links, Running, growth_links, has_status, known_links, open_shares
from opcap.data.ledger.collection import Development, Doubt, YearDevelopment
from opcap.data.ledger.period import Period
from opcap.data.values.flags import CLOSED
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats, Ints

_FULL_CREDIBILITY = 30  # events behind a link: a share of them is then known to a tenth
_MATERIAL = 0.02  # of a rate or of the amounts: a smaller shortfall is not worth a warning
_EVIDENT = 2.0  # standard errors
_LEAST_GROWTH = 0.01  # of an open event, where others of its age have been released in full


@dataclass(frozen=True, eq=False)
class Ladder:
    """The links of some events. Those of a cell lean on the bank's."""

    running: Running
    bank: "Ladder | None" = None

    @cached_property
    def growth(self) -> Links:
        return _leaning(growth_links(self.running), self.bank.growth if self.bank else None)

    @cached_property
    def known(self) -> Links:
        return _leaning(known_links(self.running, self.growth), self.bank.known if self.bank else None)

    @cached_property
    def in_season(self) -> "Ladder":
        """The same for a part year, from the events of that part of each year. Later ones are not late for it."""
        return Ladder(self.running.take(self.running.is_in_season), self.bank and self.bank.in_season)

    @cached_property
    def _open(self) -> tuple[Links, ...]:
        of_bank = self.bank._open if self.bank else (None, None)
        return tuple(map(_leaning, open_shares(self.running), of_bank))

    def growth_of(self, losses: Running) -> Floats:
        """Return the factor that each of these losses is still to grow by."""
        factors = self.growth.to_ultimate(losses.age)
        if not has_status(self.running):
            return factors
        ages = np.minimum(losses.age, self.running.links)
        shares = np.append(self._open[0].value / self._surprises(), 1.0)[ages]
        of_open = 1 + np.divide(factors - 1, shares, out=np.zeros(len(shares)), where=shares > 0)
        return np.where(losses.status == CLOSED, 1.0, np.maximum(of_open, _LEAST_GROWTH))

    def _surprises(self) -> Floats:
        """Return k for each age. A thin cell takes the bank's."""
        found, then = np.ones(self.running.links), self._open[1]
        of_bank = self.bank._surprises() if self.bank else found.copy()
        for age in range(self.running.links):
            is_open = self.running.status[(self.running.age == age) & (self.running.current > 0)] != CLOSED
            if self.bank and len(is_open) < _FULL_CREDIBILITY:
                found[age] = of_bank[age]
            elif is_open.any() and then.value[age] * then.events[age] and (now := is_open.mean()) > then.value[age]:
                gap = math.log(then.value[age] / now)
                variance = (1 - now) / is_open.sum() + (1 / then.value[age] - 1) / then.events[age]
                found[age] = math.exp(gap * max(1 - _EVIDENT**2 * variance / gap**2, 0))
        return found

    def develop(self, losses: Running, years: Ints, period: Period, last_day: date) -> Development:
        """Return the development of a cell whose used losses these are, each in its year of the period."""
        growth, by_year, of_thresholds = self.growth_of(losses), {}, {}
        for year in period.years:
            is_part_year = period.ends_in_a_part_year and year == period.last.year
            ladder, is_own = self.in_season if is_part_year else self, years == year
            if is_part_year:
                growth[is_own] = ladder.growth_of(losses.take(is_own))
            age, amounts, own = np.array(last_day.year - year), losses.current[is_own], growth[is_own]
            usual = float(ladder.growth.to_ultimate(age))
            is_alike = not has_status(self.running) or not amounts.sum()
            of_thresholds[year] = usual if is_alike else float(np.exp(np.log(own).mean()))
            of_sum = usual if is_alike else float(own @ amounts / amounts.sum())
            by_year[year] = YearDevelopment(
                float(ladder.known.to_ultimate(age)), of_sum, len(own), float(amounts.sum())
            )
        return Development(by_year, of_thresholds, growth, self._doubt(losses))

    def _doubt(self, losses: Running) -> Doubt:
        """Return the errors by the delta method. A link counts by the share w of the losses that have yet to pass it.

        Its own error adds w^2 var, and the scatter of those n w losses around it w var (events behind it) / n.
        """
        if not len(losses):
            return Doubt(0.0, 0.0)
        shares = np.array([np.mean(losses.age <= age) for age in range(self.running.links)])
        of_amounts = self.growth.variance @ (shares**2 + shares * self.growth.events / len(losses))
        return Doubt(math.sqrt(self.known.variance @ shares**2), math.sqrt(of_amounts))

    def incomplete(self, period: Period, last_day: date) -> Iterator[Notice]:
        """Warn if the record as it stands is evidently short of events or of money, and say by how much."""
        losses = self.running.take((self.running.current > 0) & (self.running.current >= self.running.floor))
        if not len(losses):
            return
        found = self.develop(losses, losses.origin, period, last_day)
        years, last = found.years.values(), found.years[period.last.year]
        rate = len(losses) / sum(own.events / own.known_share for own in years)
        amounts = math.exp(-float(np.log(found.growth).mean()))
        said = []
        if _is_evident(rate, found.doubt.rate):
            said.append(
                f"Events come late: about {last.known_share:.0%} of those of {period.last.year} are booked, and the "
                f"period has {1 - rate:.0%} too few."
            )
        if _is_evident(amounts, found.doubt.amount):
            said.append(
                f"Amounts change after their first booking: those of {period.last.year} have a factor of "
                f"{last.growth:.2f} to come, and the period's are {abs(1 - amounts):.0%} too "
                f"{'low' if amounts < 1 else 'high'}."
            )
        if said:
            yield Notice("recent_years_incomplete", " ".join(said) + " Set `development: chain_ladder`.")

    def closed_too_soon(self) -> Iterator[Notice]:
        """Warn if far fewer events are open than went on to change in earlier years, since closed ones do not grow."""
        running = self.running
        if not has_status(running):
            return
        recent = running.take(
            (running.age < running.links) & (running.current > 0) & (running.current >= running.floor)
        )
        due, are_open = float(self._open[1].value[recent.age].sum()), int(np.sum(recent.status != CLOSED))
        if are_open < min(due / 2, due - 2 * _EVIDENT * math.sqrt(due)):
            yield Notice(
                "status_suspected",
                f"By the earlier years about {due:,.0f} events have changes to come, and only {are_open:,} are open. "
                "Closed ones are taken as final. If they are not, set `columns: {status: none}`.",
            )

    def unfinished(self) -> Iterator[Notice]:
        """Warn if the oldest year was still moving in its last step, since nothing beyond it is allowed for."""
        running = self.running
        if not len(running) or not running.links or running.links < running.age.max():
            return
        steps = ((links.value[-1], math.sqrt(links.variance[-1])) for links in (self.known, self.growth))
        if any(_is_evident(*step) for step in steps):
            yield Notice(
                "short_history",
                f"The events of {running.origin.min()} were still coming or growing in the last year. The triangles "
                "see nothing older, so every year may have more to come than they allow for. Add older years.",
            )


def _is_evident(ratio: float, log_error: float) -> bool:
    return abs(math.log(ratio)) > max(_MATERIAL, _EVIDENT * log_error)


def _leaning(own: Links, bank: Links | None) -> Links:
    """Return a cell's links, weighted with the bank's. A thin cell's events scatter as the bank's do."""
    if bank is None:
        return own
    weight = np.minimum(own.events / _FULL_CREDIBILITY, 1)
    variance = np.where(weight < 1, bank.variance * bank.events / np.maximum(own.events, 1), own.variance)
    return Links(
        bank.value + weight * (own.value - bank.value),
        weight**2 * variance + (1 - weight) ** 2 * bank.variance,
        weight * own.events + (1 - weight) * bank.events,
    )
