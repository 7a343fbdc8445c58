"""The losses of one risk, as its own model and a workshop's scenarios describe them together.

Let L(x) be the yearly number of losses over x under the cell's own model, and W(x) the same for its scenarios. The
joined cell has J(x) of them, and its severity is J(x) / J(0):

    Floor    max(L(x), W(x))
    Above    max(L(x) - L(u), 0) + W(max(x, u))
    Further  L(x) + W(x)

Each works with those rates and their integrals, and divides only at the end, so a source with no losses needs no care.

The three rules are heuristics for combining the sources, and are not derived from a model of both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opcap.distributions.mixture import Mixture
from opcap.distributions.severity import Severity
from opcap.numeric.arrays import TINY, Flags, Floats, Values

# Crossings of L and W are sought between these tail probabilities, on a grid of amounts in equal ratios. Two crossings
# within one step of it enclose a negligible area.
_MILDEST, _RAREST = 1 - 1e-9, 1e-30
# The points of that grid, and then the rounds that narrow a crossing down and the sections of each. One law's is found
# to a billionth of a step, in few calls. For many rows 1 in 4,000 does, since an area errs by the square of that.
_SEARCH, _SEARCH_FOR_ROWS = (2048, 5, 64), (96, 12, 2)
_JUST_UNDER = 1 - 1e-12
_LEAST_ATOM = 1e-10  # a smaller jump is the continuous law's, over that gap


@dataclass(frozen=True, eq=False)
class Flow:
    """A yearly rate of losses, with the severity that they are drawn from."""

    rate: Values
    severity: Severity

    @classmethod
    def added(cls, flows: Sequence["Flow"]) -> "Flow":
        """Return the flows together: their rates add up, and their severities mix in proportion to the rates."""
        active = [flow for flow in flows if np.any(flow.rate)] or flows[:1]
        if len(active) == 1:
            return active[0]
        rate = sum(flow.rate for flow in active)
        return cls(rate, Mixture(tuple(flow.severity for flow in active), tuple(flow.rate / rate for flow in active)))

    def over(self, x: Values) -> Floats:
        """Return the yearly number of losses over x."""
        return self.rate * self.severity.sf(x)

    def area(self, x: Values) -> Floats:
        """Return the integral of `over` from 0 to x, which is the yearly loss with each loss capped at x."""
        return self.rate * self.severity.limited_mean(x)

    def amount_at(self, rate: Values) -> Floats:
        """Return the least amount over which at most this many losses come a year."""
        share = rate / np.maximum(self.rate, TINY)
        is_reached = np.asarray((share <= 1) & (self.rate > 0))
        if np.ndim(self.severity.logsf(1.0)) or is_reached.all():
            return np.where(is_reached, self.severity.isf(np.minimum(share, 1)), 0.0)
        amounts = np.zeros(is_reached.shape)  # a rare scenario reaches few of a busy cell's rates, and may be slow
        if is_reached.any():
            amounts[is_reached] = self.severity.isf(np.asarray(share)[is_reached])
        return amounts

    @property
    def mean(self) -> Values:
        return self.rate * self.severity.mean if np.any(self.rate) else 0.0


@dataclass(frozen=True, eq=False)
class Joined(Severity):
    """The severity J(x) / J(0). A subclass gives J, its integral and its inverse, under `Flow`'s names for them."""

    losses: Flow
    scenarios: Flow

    def over(self, x: Values) -> Floats:
        raise NotImplementedError

    def area(self, x: Values) -> Floats:
        raise NotImplementedError

    def amount_at(self, rate: Values) -> Floats:
        raise NotImplementedError

    def whole_area(self) -> Values:
        """Return the yearly mean loss."""
        raise NotImplementedError

    def sources_at(self, x: Floats) -> tuple[Flags, Flags]:
        """Return whether a loss of each size can be one of the cell's own, and whether it can be a scenario's."""
        raise NotImplementedError

    @cached_property
    def rate(self) -> Values:
        return np.maximum(self.over(0.0), TINY)

    def sf(self, x: Values) -> Floats:
        return np.minimum(self.over(x) / self.rate, 1)

    def logsf(self, x: Values) -> Floats:
        return np.log(self.sf(x))

    def isf(self, q: Values) -> Floats:
        return self.amount_at(q * self.rate)

    def limited_mean(self, x: Values) -> Floats:
        return self.area(x) / self.rate

    def moment(self, order: int) -> Values:
        return self.whole_area() / self.rate if order == 1 else super().moment(order)

    @property
    def tail_index(self) -> Values:
        return self.losses.severity.tail_index  # a scenario has all its moments

    @cached_property
    def atoms(self) -> tuple[Floats, Floats]:
        places = np.union1d(self.losses.severity.atoms[0], self.scenarios.severity.atoms[0])
        if not len(places):
            return places, places
        masses = np.atleast_2d(self.sf(places * _JUST_UNDER) - self.sf(places)).mean(axis=0)
        return places[masses > _LEAST_ATOM], masses[masses > _LEAST_ATOM]

    @property
    def breaks(self) -> Floats:
        return np.concatenate([self.losses.severity.breaks, self.scenarios.severity.breaks])


class _Crossing(NamedTuple):
    amount: Values
    way: Values  # 1 where the scenarios lose the lead, -1 where they take it, and 0 in a row with no such crossing
    lead: Values  # the area of W less that of L, up to here


@dataclass(frozen=True, eq=False)
class Floor(Joined):
    """The join J(x) = max(L(x), W(x)): both describe one risk, and at each size the more frequent is believed."""

    def over(self, x: Values) -> Floats:
        return np.maximum(self.losses.over(x), self.scenarios.over(x))

    def amount_at(self, rate: Values) -> Floats:
        return np.maximum(self.losses.amount_at(rate), self.scenarios.amount_at(rate))

    def area(self, x: Values) -> Floats:
        """Return the integral of J from 0 to x. Between two crossings it grows as that of whichever source leads."""
        crossings, leads_at_end = self._crossings
        leads = leads_at_end + sum(crossing.way * (x < crossing.amount) for crossing in crossings)
        passed = sum(crossing.way * crossing.lead * (x >= crossing.amount) for crossing in crossings)
        return np.where(leads, self.scenarios.area(x), self.losses.area(x)) + passed

    def whole_area(self) -> Values:
        crossings, leads_at_end = self._crossings
        of_last = np.where(leads_at_end * np.isfinite(self.losses.mean), self.scenarios.mean, self.losses.mean)
        return of_last + sum(crossing.way * crossing.lead for crossing in crossings)

    def sources_at(self, x: Floats) -> tuple[Flags, Flags]:
        return ~self._leads(x), self._leads(x)

    @property
    def breaks(self) -> Floats:
        if np.ndim(self.rate):  # each row has crossings of its own
            return super().breaks
        return np.append(super().breaks, [crossing.amount for crossing in self._crossings[0]])

    def _leads(self, x: Floats) -> Flags:
        return self.scenarios.over(x) > self.losses.over(x)

    @cached_property
    def _crossings(self) -> tuple[list[_Crossing], Values]:
        """The amounts at which the lead changes, and whether the scenarios have it after the last."""
        points = self._scan()
        leads = self._leads(points)
        changes = leads[..., 1:] != leads[..., :-1]
        steps = np.argsort(~changes, axis=-1, kind="stable")[..., : changes.sum(axis=-1).max()]
        low, high, led_before = points[steps], points[steps + 1], np.take_along_axis(leads, steps, axis=-1)

        def columns(values: Floats) -> list[Values]:
            return list(values) if values.ndim == 1 else list(values.T[..., None])

        (leads_at_end,) = columns(leads[..., -1:].astype(float))
        if not steps.size:
            return [], leads_at_end
        _, rounds, sections = self._search
        for _ in range(rounds):
            ratio = (high / low) ** (1 / sections)
            inner = low[..., None] * ratio[..., None] ** np.arange(1, sections)
            is_before = self._leads(inner.reshape(*low.shape[:-1], -1)).reshape(inner.shape) == led_before[..., None]
            passed = np.cumprod(is_before, axis=-1).sum(axis=-1)
            low, high = low * ratio**passed, np.where(passed < sections - 1, low * ratio ** (passed + 1), high)
        ways = np.where(led_before, 1.0, -1.0) * np.take_along_axis(changes, steps, axis=-1)
        lead = self.scenarios.area(high) - self.losses.area(high)
        return list(map(_Crossing, columns(high), columns(ways), columns(lead))), leads_at_end

    @property
    def _search(self) -> tuple[int, int, int]:
        return _SEARCH_FOR_ROWS if np.ndim(self.rate) else _SEARCH

    def _scan(self) -> Floats:
        smallest = np.append(self.scenarios.severity.isf(_MILDEST), self.losses.severity.isf(_MILDEST))
        largest = 2 * float(np.max(self.scenarios.severity.isf(_RAREST)))
        least = float(smallest.min(where=smallest > 0, initial=largest)) / 2
        points = np.geomspace(least, largest, self._search[0])
        breaks = super().breaks
        breaks = breaks[(breaks > least) & (breaks < largest)]
        return np.unique(np.concatenate([points, breaks, breaks * _JUST_UNDER]))


@dataclass(frozen=True, eq=False)
class Above(Joined):
    """The cell's own losses up to `point`, and the scenarios' beyond it."""

    point: float

    @cached_property
    def _rates_at_point(self) -> tuple[Values, Values]:
        return self.losses.over(self.point), self.scenarios.over(self.point)

    def over(self, x: Values) -> Floats:
        of_body = np.maximum(self.losses.over(x) - self._rates_at_point[0], 0)
        return of_body + self.scenarios.over(np.maximum(x, self.point))

    def amount_at(self, rate: Values) -> Floats:
        replaced, of_tail = self._rates_at_point
        in_body = self.losses.amount_at(np.minimum(np.maximum(rate - of_tail, 0) + replaced, self.losses.rate))
        in_tail = self.scenarios.amount_at(np.minimum(rate, of_tail))
        return np.where(rate < of_tail, np.maximum(in_tail, self.point), np.minimum(in_body, self.point))

    def area(self, x: Values) -> Floats:
        replaced, of_tail = self._rates_at_point
        under, beyond = np.minimum(x, self.point), np.maximum(x, self.point)
        of_body = self.losses.area(under) + under * (of_tail - replaced)
        return of_body + self.scenarios.area(beyond) - self.scenarios.area(self.point)

    def whole_area(self) -> Values:
        return self.area(self.point) + self.scenarios.mean - self.scenarios.area(self.point)

    def sources_at(self, x: Floats) -> tuple[Flags, Flags]:
        return x <= self.point, x > self.point

    @property
    def tail_index(self) -> Values:
        return np.inf

    @property
    def breaks(self) -> Floats:
        return np.append(super().breaks, self.point)


@dataclass(frozen=True, eq=False)
class Further(Joined):
    """The join J(x) = L(x) + W(x): the scenarios are events of a kind that the cell's own model lacks."""

    @cached_property
    def _both(self) -> Flow:
        return Flow.added([self.losses, self.scenarios])

    def over(self, x: Values) -> Floats:
        return self._both.over(x)

    def amount_at(self, rate: Values) -> Floats:
        return self._both.amount_at(np.minimum(rate, self._both.rate))

    def area(self, x: Values) -> Floats:
        return self._both.area(x)

    def whole_area(self) -> Values:
        return self._both.mean

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return self._both.severity.sample(rng, size)

    def sources_at(self, x: Floats) -> tuple[Flags, Flags]:
        return x >= 0, x >= 0
