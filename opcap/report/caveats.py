"""What must be said beside a capital figure, in the same words on a terminal and on a page."""

import math
from collections.abc import Mapping
from typing import Any

from opcap.analysis.capital.results import CapitalResult, Sources
from opcap.messages.phrases import counted, listing
from opcap.report.amounts import amount, percent, span

_NOTABLY_BORROWED = 1.05  # times capital: a smaller rise is within the noise of two simulations
_NOTABLE_UNSEEN = 0.2  # of the mean
_MOST_NAMED = 3
_NOTABLY_OVER = 1.02  # times a cell's VaR: an allocation under this may be over it by noise
_NOTABLE_WIDTH = 0.1  # of the range
_NOTABLE_CERTAIN = 0.0005  # of capital
ERROR_KINDS = {"bound": "a bound", "half_width": "a 95% half-width, since the calculation uses random draws"}
WHOLE_BANK = "The bank as a whole"
SHARED_POLICIES = (
    "On its own, an entity has its share of each policy: of the deductible and the limit as it shares the loss, and of "
    "an aggregate in proportion to its expected claims."
)


def listed(names: list[str]) -> str:
    return listing(names, _MOST_NAMED)


def range_scope(result: CapitalResult) -> str:
    """Say whether the range allows for other families than the fitted ones."""
    ranged = {name: cell for name, cell in result.cells.items() if cell.var_interval}
    named = [name for name, cell in ranged.items() if not cell.interval_covers_family]
    if not named:
        return "The range allows for other shapes of the tail."
    if len(named) == len(ranged):
        return "The range takes the family of the severity as known. Another family could lie far outside it."
    return (
        f"The range allows for other shapes of the tail, except in {listed(named)}, where it takes the family as known."
    )


def capital_range(result: CapitalResult, currency: str | None) -> str:
    assert result.capital_interval
    return span(result.capital_interval, lambda end: amount(end, currency, 2))


def range_error(result: CapitalResult) -> str:
    """Say what relative numerical errors the ends of the range have. The text is empty unless both have one."""
    pairs = list(zip(result.capital_interval_error or (), result.capital_interval or (), strict=False))
    if not pairs or not all(end > 0 and math.isfinite(error + end) for error, end in pairs):
        return ""
    low, high = (f"{math.ceil(100 * error / end)}%" for error, end in pairs)
    return f"Its ends have numerical errors of {low} and {high}."


def range_causes(result: CapitalResult) -> str:
    """Say which cells make the range as wide as it is. The text is empty for a single cell."""
    shares = {name: cell.interval_share for name, cell in result.cells.items() if cell.interval_share}
    if len(result.cells) < 2 or not shares:
        return ""
    first, *others = sorted(shares, key=lambda name: -shares[name])[:_MOST_NAMED]
    named = [f"{name} ({shares[name]:.0%})" for name in (first, *(n for n in others if shares[n] >= _NOTABLE_WIDTH))]
    return f"Its width comes most from {', '.join(named)}, so further evidence would help most there."


def taken_as_certain(result: CapitalResult) -> str:
    """Say how much of capital the range takes as certain.

    The text is empty if that is next to none, or if there is no range and no register that lacks `within`.
    """
    lacks_within = result.register and "within" not in result.register
    cure = " `register.within` says how far the scenarios may be off." if lacks_within else ""
    if not result.capital_interval:
        return cure and f"There is no range, since all the figures are taken as certain.{cure}"
    if result.share_taken_as_certain < _NOTABLE_CERTAIN:
        return ""
    names = [name for name, cell in result.cells.items() if not cell.var_interval]
    names += [
        f"the scenarios of {name}"
        for name, cell in result.cells.items()
        if lacks_within and cell.sources and cell.var_interval
    ]
    which = f" ({listed(names)})" if names else ""
    return f"The range takes {percent(result.share_taken_as_certain)} of capital as certain{which}.{cure}"


def of_peers(hierarchy: Mapping[str, Any] | None) -> str:
    """Say what other banks' losses lend to the priors. The text is empty if they lend nothing."""
    if not (peers := (hierarchy or {}).get("peers")):
        return ""
    return (
        f"{counted(peers['cells'], 'cell')} of other banks, with {counted(peers['losses'], 'loss')}, inform the "
        "priors. "
        f"They count as far as they are like this bank's, which has a chance of {peers['alike_chance']:.0%}."
    )


def join_in_words(sources: Sources, currency: str | None) -> str:
    if sources.above:
        return f"above {amount(sources.above, currency, 3)}"
    return "added" if sources.join == "add" else "as a floor"


def over_own_var(result: CapitalResult) -> str:
    """Name the cells that are charged clearly more than their own VaR.

    The text is empty if there are none, or if capital is an upper bound.
    """
    names = [name for name, cell in result.cells.items() if cell.allocation > _NOTABLY_OVER * cell.var]
    if not names or result.upper_bound:
        return ""
    return (
        f"More than its own VaR is charged to {listed(names)}. Capital is shared out by the losses of the worst years, "
        "and a rare or very heavy risk has most of its loss beyond its VaR."
    )


def without_maxima(result: CapitalResult, currency: str | None) -> str:
    """Say what capital would be without the cells' maximum losses. The text is empty if no cell has one."""
    if result.capital_without_maximum is None:
        return ""
    return f"Without the cells' maximum losses, capital would be {amount(result.capital_without_maximum, currency, 3)}."


def without_borrowing(result: CapitalResult, currency: str | None) -> str:
    """Say which cells borrowed a lighter tail than their own, if capital would be notably higher without that."""
    without, own = result.capital_without_borrowing, result.capital_plugin or result.capital_estimate or result.capital
    if not without or without < _NOTABLY_BORROWED * own:
        return ""
    rises = {
        name: cell.var_without_borrowing - (cell.var_plugin or cell.var)
        for name, cell in result.cells.items()
        if cell.var_without_borrowing
    }
    which = "capital" if own == result.capital else "capital at the estimates"
    return (
        f"The other cells lend a lighter tail to {listed(sorted(rises, key=lambda name: -rises[name]))}. Without that, "
        f"{which} would be {amount(without, currency, 3)}."
    )


def bounds(result: CapitalResult, currency: str | None) -> str:
    """Say between which bounds the VaR lies under any dependence. The text is empty unless they were asked for."""
    total = result.total
    if not total.bounds:
        return ""
    best, worst, var, added = (
        amount(value, currency, 3) for value in (total.bounds.best, total.bounds.worst, total.var, total.sum_of_cells)
    )
    return (
        f"Under any dependence the VaR before insurance lies between {best} and {worst}. The model has {var}, and the "
        f"cells' own VaRs add up to {added}."
    )


def worst_year(result: CapitalResult, currency: str | None) -> str:
    """Say what the worst and the average year on record cost. The text is empty if there is no history."""
    record = result.total.experience
    if not record:
        return ""
    worst, average = record.worst_year, amount(record.average_year, currency, 3)
    grown = " That is with the growth that is still to come." if "development" in (result.data or ()) else ""
    if not worst:
        return f"The average year on record cost {average} before insurance.{grown}"
    return (
        f"The worst year on record, {worst.year}, cost {amount(worst.amount, currency, 3)} before insurance, and the "
        f"average one {average}.{grown}"
    )


def unseen_losses(result: CapitalResult) -> str:
    """Say what share of the bank's mean comes from losses under the thresholds. The text is empty if it is small."""
    if not 0 < result.total.mean < math.inf:
        return ""
    unseen = sum(cell.mean * cell.experience.unseen_share_of_mean for cell in result.cells.values() if cell.experience)
    share = unseen / result.total.mean
    if share < _NOTABLE_UNSEEN:
        return ""
    return f"{percent(share)} of the model's mean comes from losses too small to be recorded."
