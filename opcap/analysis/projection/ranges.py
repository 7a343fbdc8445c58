"""The ranges of a projection: its figures, put to the study's joint draws in order of importance."""

from collections.abc import Hashable, Sequence

from opcap.analysis.capital.ranges import Range
from opcap.portfolio.projection.horizon import Horizon, Span
from opcap.portfolio.ranges import figures
from opcap.portfolio.ranges.finder import Figure, RangeFinder

Place = tuple[Span, float | None]  # a span's quantile at a level, or its mean


def ranges_of(
    finder: RangeFinder, horizon: Horizon, spans: Sequence[Span], ends: Sequence[float]
) -> dict[Place, Range]:
    """Return the range of each span's mean and quantiles, where it has one.

    The most cells and years lead, net before gross, and the highest level first. A figure that a stress leaves alone is
    taken over from the base, and so is one of years that are alike.
    """
    ordered = sorted(spans, key=lambda span: (-len(span.names), -len(span.years), not span.is_net))
    bases = {span: _basis(finder, horizon, span) for span in ordered}
    places = [(span, level) for level in (*reversed(horizon.levels), None) for span in ordered]
    places.sort(key=lambda place: -len(place[0].names))
    known = horizon.calculation.memory.ranges
    asked: dict[Hashable, Figure] = {
        (bases[span], level): figures.of_span(horizon.banks, span, level)
        for span, level in places
        if (bases[span], level) not in known
    }
    known |= dict.fromkeys(asked, ()) | finder.quantiles(asked, ends)
    return {(span, level): known[bases[span], level] for span, level in places if known[bases[span], level]}


def _basis(finder: RangeFinder, horizon: Horizon, span: Span) -> Hashable:
    """Return a key that holds all that the span's figures depend on."""
    terms, draws = horizon.terms(span), finder.draws
    banks = [bank if any(term.is_net for term in terms) else bank.uninsured for bank in terms[0].banks]
    cells = tuple(draws.cells.get(name) for name in sorted(banks[0].bearing_on(span.names)))
    return tuple(horizon.calculation.for_bank(bank).key(span.names) for bank in banks), cells, draws.dependence
