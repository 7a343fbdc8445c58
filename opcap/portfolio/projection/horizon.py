"""The mean and the quantiles of some cells' loss over some years.

The cells are split by the bank's units, whose quantiles are added. A unit's part is on a grid if each of its years
would be, and is simulated otherwise. A horizon of a single year asks the question of capital, and so asks its engine.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opcap.aggregate.draws import errors as draw_errors
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.numeric.arrays import Floats, Values
from opcap.portfolio.bank import Bank, Names
from opcap.portfolio.engine.aimed import ReadingPoints, years_at
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.means import gross_mean, net_mean
from opcap.portfolio.engine.route import choose_route
from opcap.portfolio.insurance.policy import PolicyNames
from opcap.portfolio.projection.path_sampler import Term
from opcap.portfolio.projection.paths import PrecisionTarget, Quantiles, simulated_quantiles
from opcap.portfolio.shared_limits import ExcessRelief


class Span(NamedTuple):
    """Some cells over some years, which are counted from 0."""

    names: Names
    years: range
    is_net: bool = False


def terms_of(banks: tuple[Bank, ...], span: Span) -> list[Term]:
    """Return the span's part in each unit that it touches. `banks` has one for each year."""
    banks, wanted = banks[span.years.start : span.years.stop], set(span.names)
    parts = [tuple(name for name in unit if name in wanted) for unit in banks[0].units_of(span.names)]
    # Certain losses can use up the first year's policies, which the later years have again.
    return [Term(names, banks, span.is_net and any(b.programme.over(names) for b in banks)) for names in parts]


def added(banks: tuple[Bank, ...], span: Span, quantile_of: Callable[[Term], Values]) -> Floats:
    """Return the span's quantile from those of its terms: their sum, with any relief beyond a limit added back."""
    terms = {term.names: term for term in terms_of(banks, span)}

    def relief(names: Names, policies: PolicyNames) -> Values:
        return quantile_of(terms[names]._replace(without=policies)) - quantile_of(terms[names])

    total: Floats = np.atleast_1d(sum(map(quantile_of, terms.values())))
    if not (span.is_net and len(terms) > 1 and set(terms) <= set(banks[0].units)):
        return total
    return total + ExcessRelief.of(banks[span.years.start : span.years.stop], list(terms), relief).total


@dataclass(frozen=True, eq=False)
class Horizon:
    calculation: Calculation  # for its request and its memory
    banks: tuple[Bank, ...]  # one for each year. Years that are alike have the very same one
    levels: tuple[float, ...]

    def terms(self, span: Span) -> list[Term]:
        return terms_of(self.banks, span)

    def _all_terms(self, span: Span) -> list[Term]:
        """Return the span's terms, and those without a policy that it takes to add them."""
        asked: dict[Term, float] = {}
        added(self.banks, span, lambda term: asked.setdefault(term, 0.0))
        return list(asked)

    def mean(self, span: Span) -> Estimate:
        """Return the span's mean loss. The years' errors may come from one sample, so they are added."""
        mean_of = net_mean if span.is_net else gross_mean
        banks = self.banks[span.years.start : span.years.stop]
        means = {bank: mean_of(self.calculation.for_bank(bank), span.names) for bank in set(banks)}
        return Estimate(math.fsum(means[bank].value for bank in banks), sum(means[bank].error for bank in banks))

    def quantiles(self, spans: Sequence[Span], strict: Collection[Span]) -> dict[Span, Quantiles]:
        """Return each span's quantiles at the levels.

        A simulation runs until the `strict` spans meet the tolerance. The others have the error that this leaves.
        """
        terms = list(dict.fromkeys(term for span in spans for term in self._all_terms(span)))
        if len(self.banks) == 1:
            found = self._of_one_year(terms)
            return {span: self._of_span(span, found) for span in spans}
        exact = {term: self._on_grid(term) for term in terms if is_exact(term)}
        targets = [
            PrecisionTarget(
                [term for term in self.terms(span) if term not in exact],
                np.sum([[own.value for own in exact[term]] for term in self.terms(span) if term in exact], axis=0),
            )
            for span in strict
        ]
        todo = [term for term in terms if term not in exact]
        found = exact | simulated_quantiles(self.calculation, self.banks, todo, targets, self.levels)
        return {span: self._with_draw_errors(span, self._of_span(span, found)) for span in spans}

    def _of_one_year(self, terms: Sequence[Term]) -> dict[Term, Quantiles]:
        calculation = self.calculation.for_bank(self.banks[0])
        tails = [None if level == calculation.request.level else 1 - level for level in self.levels]
        subjects = list(dict.fromkeys(term.names for term in terms))
        years, found = years_at(calculation, subjects, ReadingPoints(tuple(filter(None, tails)))), {}
        for term in terms:
            year = years[term.names]
            loss = year.without.get(term.without, year.net) if term.is_net else year.gross
            found[term] = tuple(loss.var(tail) for tail in tails)
        return found

    def _of_span(self, span: Span, found: Mapping[Term, Quantiles]) -> Quantiles:
        """Add the terms' quantiles at each level. Simulated terms may share years, so their errors are added too."""
        values = added(self.banks, span, lambda term: np.array([own.value for own in found[term]]))
        by_level = zip(*(found[term] for term in self.terms(span)), strict=True)
        return tuple(
            Estimate(value, sum(own.error for own in terms), Estimate.sum_of(terms).kind)
            for value, terms in zip(values.tolist(), by_level, strict=True)
        )

    def is_simulated(self, span: Span) -> bool:
        return not all(map(is_exact, self.terms(span)))

    def _on_grid(self, term: Term) -> Quantiles:
        calculations = [self.calculation.for_bank(bank) for bank in term.banks]
        parts = tuple(
            own.margin(name, own.bank.programme.policies if term.is_net else ()).part
            for own in calculations
            for name in term.names
        )

        def compute() -> Quantiles:
            loss = OnGrid(parts, self.calculation.request)
            return tuple(loss.var(1 - level) for level in self.levels)

        return self.calculation.memory.remembered(("horizon", parts, self.levels), compute)

    def _with_draw_errors(self, span: Span, quantiles: Quantiles) -> Quantiles:
        """Add the error of the cells' finite numbers of draws. It is a heuristic.

        A cell's relative error is the larger of that of its first year's quantile and that of its mean, with each loss
        capped at the one that makes a bad span. It counts by the cell's share of those means.
        """
        calculation = self.calculation.for_bank(self.banks[span.years.start])
        margins = [calculation.margin(name) for name in span.names]
        if not any(margin.has_draws for margin in margins):
            return quantiles
        widened = []
        for level, quantile in zip(self.levels, quantiles, strict=True):
            means, errors = np.transpose([_capped_mean(margin, 1 - level, len(span.years)) for margin in margins])
            widened.append(quantile.widened(float(np.linalg.norm(errors) / (means.sum() or 1.0))))
        return tuple(widened)


def _capped_mean(margin: OnGrid, tail: float, years: int) -> tuple[float, float]:
    """Return the cell's mean annual loss, with each loss capped at the one that makes a bad span, and its error."""
    part = margin.part
    cap = float(np.median(part.sketch(tail / years)[0]))
    rows = part.frequency.mean * part.severity.limited_mean(cap)
    mean = float(part.average(rows))
    if not margin.has_draws or not mean:
        return mean, 0.0
    _, of_quantile = draw_errors.of_total([margin.curve], np.ones(1), margin.quantiles, tail)
    return mean, max(part.draws.half_width(rows), of_quantile * mean)


def is_exact(term: Term) -> bool:
    routes = (choose_route(bank, term.names) for bank in set(term.banks))
    return all((route.net if term.is_net else route.gross).is_exact for route in routes)
