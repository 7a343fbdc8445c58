"""The figures that have ranges, each as a formula in means and quantiles."""

from collections import Counter
from functools import partial

import numpy as np

from opcap.numeric.arrays import Floats
from opcap.portfolio.bank import Bank
from opcap.portfolio.projection.horizon import Span, added, terms_of
from opcap.portfolio.ranges.finder import Figure, Measure


def of_span(banks: tuple[Bank, ...], span: Span, level: float | None) -> Figure:
    """Return the figure that is the span's quantile at the level, or with no level its mean."""
    if level:
        return lambda measure: added(banks, span, lambda term: measure(term, level))
    return partial(_mean, banks, span)


def of_capital(bank: Bank, level: float, deducts: bool) -> Figure:
    """Return the figure that is the bank's capital, after the cap on insurance and any deduction of the mean."""

    def charge(measure: Measure, is_net: bool) -> Floats:
        balance = of_span((bank,), Span(tuple(bank.by_name), range(1), is_net), level)(measure)
        for name in bank.by_name if deducts else ():
            gross = Span((name,), range(1))
            is_deductible = _mean((bank,), gross, measure) <= of_span((bank,), gross, level)(measure)
            balance = balance - np.where(is_deductible, _mean((bank,), gross._replace(is_net=is_net), measure), 0)
        return np.maximum(balance, 0)

    return lambda measure: bank.programme.capped(charge(measure, is_net=False), charge(measure, is_net=True))


def _mean(banks: tuple[Bank, ...], span: Span, measure: Measure) -> Floats:
    years = Counter(banks[span.years.start : span.years.stop])
    means = (
        count * measure(term, None)
        for bank, count in years.items()
        for name in span.names
        for term in terms_of((bank,), Span((name,), range(1), span.is_net))
    )
    return np.asarray(sum(means))
