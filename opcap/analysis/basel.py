"""`opcap basel`: the regulatory formulas of Basel II, and the standardised approach of Basel III (OPE25).

The sources are the Basel Committee's "International Convergence of Capital Measurement and Capital Standards" (2004)
and "Basel III: Finalising post-crisis reforms" (2017).
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import TYPE_CHECKING

from opcap.analysis.inputs import Inputs
from opcap.analysis.outcome import Outcome
from opcap.analysis.serialise import optional
from opcap.config.base import suggest
from opcap.config.basel import BaselSettings, Components
from opcap.config.basel_names import BUSINESS_LINES, canonical
from opcap.messages.errors import ConfigError
from opcap.messages.notices import Notice
from opcap.messages.phrases import listing, money

if TYPE_CHECKING:
    from opcap.data.cells import LossData
    from opcap.data.ledger.loss_table import LossYear

_ALPHA = 0.15
_BETAS = dict(zip(BUSINESS_LINES, (0.18, 0.18, 0.12, 0.15, 0.18, 0.15, 0.12, 0.12), strict=True))
_BUCKETS = ((0.0, 1e9, 0.12), (1e9, 30e9, 0.15), (30e9, math.inf, 0.18))  # from, to (in euros), marginal coefficient
_YEARS, _FEWEST_YEARS = 10, 5


@dataclass(frozen=True)
class Standardised:
    business_indicator: float
    components: dict[str, float] | None
    bucket: int
    bic: float
    annual_losses: list[float]
    loss_component: float | None
    ilm: float
    ilm_basis: str
    capital: float
    rwa: float


@dataclass(frozen=True)
class BaselResult:
    """The capital under each of Basel's formulas, or None where the config lacks what that formula needs."""

    bia: float | None
    tsa: float | None
    standardised: Standardised | None
    loss_table: "dict[str, list[LossYear]] | None" = optional()  # by threshold, in euros
    year_end: str | None = optional()  # of its financial years


def run_basel(inputs: Inputs) -> Outcome[BaselResult]:
    figures, notices = basel_figures(inputs)
    data = inputs.result(figures, [*(inputs.data.selection.of_reading if inputs.data else ()), *notices])
    flat = {"bia": data["bia"], "tsa": data["tsa"]}
    flat |= {
        f"standardised.{key}": value
        for key, value in (data["standardised"] or {}).items()
        if not isinstance(value, list | dict)
    }
    rows = [{"figure": key, "value": value} for key, value in flat.items()]
    tables = {"basel": rows}
    if "loss_table" in data:
        by_threshold = data["loss_table"].items()
        tables["loss_table"] = [{"threshold": float(key), **year} for key, years in by_threshold for year in years]
    return Outcome("basel", figures, data, tables, inputs=inputs)


def basel_figures(inputs: Inputs) -> tuple[BaselResult, list[Notice]]:
    settings = inputs.settings.basel
    if settings is None:
        raise ConfigError(
            f"{inputs.config.name}: there is no `basel` section. Add one, with `gross_income` or `business_indicator`."
        )
    income, notices, bia, tsa = settings.gross_income, list[Notice](), None, None
    if income is not None:
        totals = [sum(year) for year in zip(*income.values(), strict=True)] if isinstance(income, dict) else income
        bia = basic_indicator(totals)
        tsa = standardised_2004(income) if isinstance(income, dict) else None
        if bia is None:
            notices.append(
                Notice("basel_note", "No year has a positive gross income, so there is no Basic Indicator figure.")
            )
    if settings.business_indicator is None:
        return BaselResult(bia, tsa, None), notices
    table = _loss_table(inputs, settings) if settings.annual_losses is None else None
    if settings.exclude and table is None:
        fault = "exclusions act on the events of a loss file. Remove them, or give `losses` and no `annual_losses`"
        inputs.config.refuse([(("basel", "exclude"), fault)])
    losses = [year.after_exclusions for year in next(iter(table.values()))] if table else settings.annual_losses or ()
    standardised = _standardised_2017(settings, losses, notices)
    if not inputs.settings.currency and not settings.eur_rate:
        notices.append(Notice("basel_note", "The config names no `currency`, so its amounts are taken as euros."))
    if not (table and inputs.data):
        return BaselResult(bia, tsa, standardised), notices
    notices += _of_the_file(inputs.data, settings, matters=standardised.bucket > 1 and settings.ilm != 1)
    return BaselResult(bia, tsa, standardised, table, str(inputs.data.books.year_end)), notices


def standardised_with(inputs: Inputs, annual_losses: Sequence[float]) -> Standardised:
    """Return Basel III's figures under other annual losses."""
    assert inputs.settings.basel
    return _standardised_2017(inputs.settings.basel, annual_losses, [])


def basic_indicator(totals: Sequence[float]) -> float | None:
    """Return 15% of the mean gross income of the years in which it is positive, or None if there are none."""
    positive = [total for total in totals if total > 0]
    return _ALPHA * fmean(positive) if positive else None


def standardised_2004(income: Mapping[str, Sequence[float]]) -> float:
    """Return Basel II's standardised charge: the mean over the years of max(sum of beta times gross income, 0)."""
    charges = [
        [_BETAS[canonical("business_line", line)] * gross_income for gross_income in years]
        for line, years in income.items()
    ]
    return fmean(max(sum(year), 0) for year in zip(*charges, strict=True))


def indicator_parts(items: Components) -> dict[str, float]:
    """Return the three components of the business indicator.

    Absolute values are taken year by year, and minima and maxima of the three-year averages.
    """
    margin = fmean(abs(a - b) for a, b in zip(items.interest_income, items.interest_expense, strict=True))
    other = max(fmean(items.other_operating_income), fmean(items.other_operating_expense))
    return {
        "interest_leases_dividends": min(margin, 0.0225 * fmean(items.interest_earning_assets))
        + fmean(items.dividend_income),
        "services": other + max(fmean(items.fee_income), fmean(items.fee_expense)),
        "financial": fmean(map(abs, items.trading_book_pnl)) + fmean(map(abs, items.banking_book_pnl)),
    }


def _loss_table(inputs: Inputs, settings: BaselSettings) -> "dict[str, list[LossYear]] | None":
    if not inputs.data:
        return None
    books, euro = inputs.data.books, settings.eur_rate or 1.0
    if settings.exclude:
        known = books.known_ids
        cures = {name: suggest(name, sorted(known)) for name in settings.exclude if name not in known}
        lacking = "" if known else "It has no ids: name their column in `losses.columns.event_id`."
        inputs.config.refuse(
            [(("basel", "exclude"), f"the loss file has no event '{name}'. {lacking or cures[name]}") for name in cures]
        )
    return {f"{own:.12g}": books.loss_table(own * euro, set(settings.exclude)) for own in settings.thresholds}


def _of_the_file(data: "LossData", settings: BaselSettings, matters: bool) -> Iterator[Notice]:
    """Say where the loss table may not be the regulator's. Its dates are questioned only if it `matters` to capital."""
    books, said = data.books, []
    if books.years and books.other_date and matters:
        said.append(
            f"The loss component counts each booking in its accounting year, and the dates are those of "
            f"'{books.other_date}'. If the file has an accounting date, name it in `losses.columns.booked`."
        )
    threshold, euros = books.settings.threshold, settings.thresholds[0]
    levels = threshold.values() if isinstance(threshold, dict) else [threshold]
    if max(*levels, data.highest_row_threshold) > euros * (settings.eur_rate or 1.0):
        said.append(
            f"The file's threshold is above EUR {euros:,.0f}, so the loss component misses events that Basel counts."
        )
    if books.years_with_gaps:
        said.append(
            f"The loss table leaves out {listing(map(str, books.years_with_gaps), 10)}, for the `gaps` in them."
        )
    if books.booked_since and not books.settings.year_end and matters:
        said.append(
            f"Losses of {money(books.booked_since)} were booked after {books.year_end.last_day(books.last_year)}, in a "
            "part year that the loss component leaves out. State the financial year's last day in `losses.year_end`."
        )
    return (Notice("basel_note", message) for message in said)


def _standardised_2017(settings: BaselSettings, annual_losses: Sequence[float], notices: list[Notice]) -> Standardised:
    euro, given = settings.eur_rate or 1.0, settings.business_indicator
    parts = indicator_parts(given) if isinstance(given, Components) else None
    indicator = sum(parts.values()) if parts else given if isinstance(given, float) else 0.0
    bic = sum(rate * max(min(indicator, high * euro) - low * euro, 0) for low, high, rate in _BUCKETS)
    bucket = 1 + sum(indicator > high * euro for _, high, _ in _BUCKETS)
    losses = list(annual_losses)[-_YEARS:]
    if losses and fmean(losses) > indicator:
        message = (
            "A year's losses exceed the business indicator. Check that both are in units, not thousands or millions."
        )
        notices.append(Notice("basel_note", message))
    component = 15 * max(fmean(losses), 0) if losses else None
    ilm, basis = (
        1.0,
        "by choice" if settings.ilm == 1 else "first bucket" if bucket == 1 else "under five years of losses",
    )
    if settings.ilm != 1 and bucket > 1 and component is not None and len(losses) >= _FEWEST_YEARS:
        ilm, basis = math.log(math.e - 1 + (component / bic) ** 0.8), "losses"
    elif settings.ilm != 1 and bucket > 1:
        notices.append(
            Notice("basel_note", f"With {len(losses)} whole years of losses, under five, the loss multiplier is 1.")
        )
    return Standardised(indicator, parts, bucket, bic, losses, component, ilm, basis, bic * ilm, rwa=12.5 * bic * ilm)
