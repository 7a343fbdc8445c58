"""The mean and the quantiles of some cells' loss over some years.

The cells are split by the bank's units, whose quantiles are added. A unit's part is on a grid if each of its years
would be, and is simulated otherwise.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opcap.aggregate.draws import errors as draw_errors
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.portfolio.bank import Bank, Names
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.means import gross_mean, net_mean
from opcap.portfolio.engine.route import choose_route
from opcap.portfolio.projection.paths import PrecisionTarget, Quantiles, Term, simulated_quantiles


class Span(NamedTuple):
    """Some cells over some years, which are counted from 0."""

    names: Names
    years: range
    is_net: bool = False


@dataclass(frozen=True, eq=False)
class Horizon:
    calculation: Calculation  # for its request and its memory
    banks: tuple[Bank, ...]  # one for each year. Years that are alike have the very same one
    levels: tuple[float, ...]

    def terms(self, span: Span) -> list[Term]:
        banks, wanted = self.banks[span.years.start : span.years.stop], set(span.names)
        parts = [tuple(name for name in unit if name in wanted) for unit in banks[0].units_of(span.names)]
        # Certain losses can use up the first year's policies, which the later years have again.
        return [Term(names, banks, span.is_net and any(b.programme.over(names) for b in banks)) for names in parts]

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
        terms = {span: self.terms(span) for span in spans}
        distinct = list(dict.fromkeys(term for of_span in terms.values() for term in of_span))
        exact = {term: self._on_grid(term) for term in distinct if _is_exact(term)}
        aims = [
            PrecisionTarget(
                [term for term in terms[span] if term not in exact],
                np.sum([[own.value for own in exact[term]] for term in terms[span] if term in exact], axis=0),
            )
            for span in strict
        ]
        todo = [term for term in distinct if term not in exact]
        found = exact | simulated_quantiles(self.calculation, self.banks, todo, aims, self.levels)
        return {span: self._with_draw_errors(span, _added([found[term] for term in terms[span]])) for span in spans}

    def is_simulated(self, span: Span) -> bool:
        return not all(map(_is_exact, self.terms(span)))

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


def _is_exact(term: Term) -> bool:
    routes = (choose_route(bank, term.names) for bank in set(term.banks))
    return all((route.net if term.is_net else route.gross).is_exact for route in routes)


def _added(terms: Sequence[Quantiles]) -> Quantiles:
    """Add the terms' quantiles at each level. Simulated terms may share years, so their errors are added too."""
    sums = []
    for at_level in zip(*terms, strict=True):
        kind = Estimate.sum_of(at_level).kind
        sums.append(Estimate(math.fsum(own.value for own in at_level), sum(own.error for own in at_level), kind))
    return tuple(sums)
