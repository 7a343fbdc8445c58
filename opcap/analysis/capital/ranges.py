"""The ranges of a capital result, and capital at an upper bound: quantiles of figures under the study's joint draws."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opcap.aggregate.estimate import ErrorKind, Estimate
from opcap.analysis.study import Study
from opcap.execution import limits
from opcap.fitting.uncertainty.pairing import ranks_of
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.messages.phrases import listing, money
from opcap.portfolio.bank import Bank
from opcap.portfolio.projection.horizon import Span, terms_of
from opcap.portfolio.ranges import figures
from opcap.portfolio.ranges.finder import Figure
from opcap.portfolio.total import Total

USUAL_COVERAGE = 0.95
_NEAR_AN_END = 0.02  # in probability: the draws so near an end of the range say which cells make it
_NOTABLE_SHARE = 0.05  # of a range's width

Range = tuple[Estimate, ...]  # its two ends. The upper one is infinite where nothing bounds it


def interval_fields(name: str, found: Range | None) -> dict[str, Any]:
    """Return a range as the result's fields `<name>_interval` and `<name>_interval_error`."""
    ends = sorted(found or (), key=lambda end: end.value)  # which noise may swap, where there is next to no width
    errors = (math.nan if end.kind is ErrorKind.UNKNOWN else end.error for end in ends)
    return {
        f"{name}_interval": tuple(end.value for end in ends) or None,
        f"{name}_interval_error": tuple(errors) or None,
    }


def coverage_of(study: Study) -> float:
    return study.inputs.settings.capital.interval or USUAL_COVERAGE


def ends_of(coverage: float) -> tuple[float, float]:
    return 0.5 - coverage / 2, 0.5 + coverage / 2


@dataclass(frozen=True)
class Ranges:
    """The ranges around the figures at the estimates. Each is None where nothing that bears on it is uncertain."""

    capital: Range | None
    total: Range | None  # of the gross VaR
    cells: Mapping[str, Range]
    covering_families: frozenset[str]  # the cells whose ranges allow for other shapes of the tail
    width_shares: Mapping[str, float]
    notices: tuple[Notice, ...]

    @classmethod
    def of(cls, study: Study) -> "Ranges":
        bank, level = study.plugin, study.request.level
        asked = _of_total(study, bank)
        asked |= {(name,): figures.of_span((bank,), Span((name,), range(1)), level) for name in bank.by_name}
        found = study.range_finder().quantiles(asked, ends_of(coverage_of(study)))
        cells = {name: found[name,] for name in bank.by_name if (name,) in found and found[name,][1].value}
        drawn, capital, total = study.draws.cells, found.get("capital"), found.get("gross")
        covering = frozenset(name for name in cells.keys() & drawn.keys() if drawn[name].drawn.covers_family)
        widths = width_shares(study, bank, coverage_of(study)) if total else {}
        said = (notice for name, ends in [*cells.items(), (None, capital or ())] for notice in _cautions(name, ends))
        return cls(capital, total, cells, covering, widths, (*study.joint_draws.notices(), *said))

    def fields_of_cell(self, name: str) -> dict[str, Any]:
        covers_family, share = name in self.covering_families, self.width_shares.get(name)
        return interval_fields("var", self.cells.get(name)) | {
            "interval_covers_family": covers_family,
            "interval_share": share,
        }


def _cautions(cell: str | None, ends: Range) -> Iterator[Notice]:
    if cell and ends[1].value == math.inf:
        message = (
            "The evidence sets no upper end to its VaR, so its range has none. Give its tail a prior, a "
            "`maximum_loss` or a simpler severity."
        )
        yield Notice("range_unbounded", message, cell)
    if any(end.kind is ErrorKind.UNKNOWN for end in ends):
        message = "The draws at an end of the range are too extreme to work out, so that end is approximate."
        yield Notice("range_unreliable", message, cell)


def outside_range(what: str, figure: Estimate, ends: Range | None) -> Iterator[Notice]:
    """Warn if the figure at the estimates lies outside its own range, by more than their errors."""
    if not ends:
        return
    low, high = ends
    is_under = figure.value + math.hypot(figure.error, low.error) < low.value
    if is_under or figure.value - math.hypot(figure.error, high.error) > high.value:
        why = (
            "Each doubt is as likely to halve a figure as to double it, so on average it raises it, and over many "
            "cells the average is what counts"
            if is_under
            else "The estimates together are more extreme than nearly all of the models that the evidence allows"
        )
        yield Notice(
            "estimate_outside_range",
            f"{what} at the estimates, {money(figure.value)}, lies {'under' if is_under else 'over'} its own range, "
            f"which {'starts' if is_under else 'ends'} at {money((low if is_under else high).value)}. {why}. Use "
            "`capital.uncertainty: posterior`, which averages over the doubt.",
        )


def _of_total(study: Study, bank: Bank) -> dict[Hashable, Figure]:
    """Return the figures of a whole bank. The net VaR leads, as it does in a projection, so that both get one range."""
    level, whole = study.request.level, Span(tuple(bank.by_name), range(1))
    return {
        "net": figures.of_span((bank,), whole._replace(is_net=True), level),
        "gross": figures.of_span((bank,), whole, level),
        "capital": figures.of_capital(bank, level, study.inputs.settings.capital.deduct_expected_loss),
    }


def width_shares(study: Study, bank: Bank, coverage: float) -> dict[str, float]:
    """Return the share of the range's width that comes from each cell.

    A cell's departure in a draw is its VaR less its median, times its part in the total over its VaR. Its share goes by
    how far that rises from the draws at the lower end to those at the upper.
    """
    approximations, terms = study.range_finder().approximations, terms_of((bank,), Span(tuple(bank.by_name), range(1)))
    own, parts = (
        np.vstack(rows) for rows in zip(*(approximations.parts(t, study.request.tail) for t in terms), strict=True)
    )
    reach = np.where((own > 0) & (own < np.inf), parts / own, 1.0)
    departures = np.minimum(reach * (own - np.median(own, axis=1, keepdims=True)), limits.AMOUNT)
    levels = (ranks_of(parts.sum(axis=0)) + 0.5) / parts.shape[1]
    at_low, at_high = (departures[:, np.abs(levels - end) < _NEAR_AN_END].mean(axis=1) for end in ends_of(coverage))
    rises = np.fmax(at_high - at_low, 0)
    names = (name for term in terms for name in term.names)
    return dict(zip(names, (rises / (rises.sum() or 1.0)).tolist(), strict=True))


def prudent(study: Study, total: Total) -> Total:
    """Return the total at the estimates with its capital at the `upper_bound`, if there is one."""
    level = study.inputs.settings.capital.upper_bound
    if not level:
        return total
    found = study.range_finder().quantiles({"capital": _of_total(study, total.bank)["capital"]}, [level])
    if not found:
        return total
    (bound,) = found["capital"]
    if not math.isfinite(bound.value + bound.error) or bound.kind is ErrorKind.UNKNOWN:
        widths = width_shares(study, total.bank, 2 * level - 1)
        causes = [name for name in widths if widths[name] > _NOTABLE_SHARE] or list(widths)
        raise CalculationError(
            f"`upper_bound: {level:g}` has no value, because the evidence sets no upper end to the VaR of "
            f"{listing(causes, 6)}. Give priors, a `maximum_loss` or a simpler severity, or lower the bound."
        )
    if not total.estimate:
        if bound.value:
            raise CalculationError(
                f"`upper_bound: {level:g}` raises capital by a ratio, and no ratio leads from its estimate of 0 to the "
                f"bound of {money(bound.value)}. Use `capital.uncertainty: posterior` in its place."
            )
        return total
    return replace(total, uplift=bound.value / total.estimate, uplift_error=bound.error / total.estimate)
