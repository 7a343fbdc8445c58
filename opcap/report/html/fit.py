"""The parts of `fit.html`: each cell's charts."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from opcap.analysis.charts import fitted
from opcap.analysis.charts.beliefs import Update, updates
from opcap.analysis.fit import FitResult, FittedCell
from opcap.analysis.outcome import Outcome
from opcap.analysis.study import Study
from opcap.fitting.bank import SharedShape
from opcap.numeric.arrays import Floats
from opcap.report.amounts import Money, percent, period, short
from opcap.report.caveats import of_peers
from opcap.report.html.axes import linear_axis, log_axis, year_axis
from opcap.report.html.plot import Plot
from opcap.report.html.sources import sources_plot
from opcap.report.html.words import spelled


def fit_page(outcome: Outcome[FitResult]) -> dict[str, Any]:
    assert outcome.study
    plots = {name: list(_plots(outcome.study, name, cell)) for name, cell in outcome.result.cells.items()}
    bank_fit = outcome.study.bank_fit
    shapes = [shape for shape in bank_fit.shared_priors() if np.ptp(shape.fixed.values)] if bank_fit.hierarchy else []
    return {
        "plots": plots,
        "prior_plots": list(map(_shared_prior, shapes)),
        "of_peers": of_peers(outcome.result.hierarchy),
        "by_cell": True,
        **(_development(outcome.result, outcome.currency) if outcome.result.triangle else {}),
    }


def _development(result: FitResult, currency: str | None) -> dict[str, Any]:
    """Return the number and the sum of the bank's losses in each year, before and after development."""
    years: dict[str, Floats] = {}
    for cell in result.cells.values():
        for year, own in (cell.development or {}).items():
            grown = own.amount * own.growth
            figures = own.events, own.events / own.known_share, own.amount, grown, grown / own.known_share
            years[year] = years.get(year, 0) + np.array(figures)
    return {
        "developed_years": [(year, round(events), *rest) for year, (events, *rest) in years.items()],
        "ladder_money": Money.suiting([own[-1] for own in years.values()], currency),
    }


def _shared_prior(shape: SharedShape) -> Plot:
    """Plot the fixed prior of a member's shape against the one learnt from the bank.

    The densities are of the parameter's log, so that areas are probabilities on the log axis.
    """
    ends = np.array([prior.quantiles(np.array([0.005, 0.995])) for prior in (shape.fixed, shape.learnt)])
    shown = (shape.fixed.values >= ends.min()) & (shape.fixed.values <= ends.max())
    values = shape.fixed.values[shown]
    fixed, learnt = (prior.probabilities[shown] / np.gradient(np.log(values)) for prior in (shape.fixed, shape.learnt))
    note = f"Weight: {percent(shape.fixed.weight)} fixed, {percent(shape.learnt.weight)} learnt."
    x, y = log_axis(shape.parameter, values), linear_axis("Density", 0, fixed, learnt)
    plot = Plot(f"The prior of the {spelled(shape.member)} tail", x, y, note)
    plot.band(values, 0 * learnt, learnt)
    plot.line(values, fixed, "Fixed", "other")
    plot.line(values, learnt, "Learnt from the bank")
    return plot


def _plots(study: Study, name: str, cell: FittedCell) -> Iterator[Plot]:
    fit, history, currency = study.fits[name], study.history(name), study.inputs.settings.currency
    unit, splice = f" ({currency})" if currency else "", fit.likelihood.spec.severity.at
    borrowing = study.bank_fit.borrowing(name)
    if tail := fitted.tail(fit, study.tasks[name], borrowing.alone.severity if borrowing else None):
        members = [
            f"{spelled(member['family'])}: weight {percent(member['weight'])}, VaR {short(member['var'], 3)}"
            for member in cell.severity.make_up.get("members", ())
        ]
        yield _tail(tail, unit, splice, 1 / study.request.tail, members)
    if cell.joined:
        yield sources_plot(study, name, "Losses and scenarios")
    if quantiles := fitted.quantiles(fit, history):
        yield _quantiles(quantiles, unit)
    if counts := fitted.counts(fit):
        yield _counts(counts)
    if excess := fitted.mean_excess(fit, history):
        yield _mean_excess(excess, unit, splice)
    yield from map(_update, updates(fit, study.request.streams.rng("report", name)))


def _tail(tail: fitted.Tail, unit: str, splice: float | None, years: float, members: list[str]) -> Plot:
    shares = [1, *tail.observed[1], *tail.stated[1], tail.decisive / 3 if tail.decisive else 1e-3]
    note = f"From {short(tail.floor, 3)} up. " if tail.floor else ""
    note += "Dots above the line mean too light a tail." if len(tail.observed[0]) else "No recorded loss tests it."
    x = log_axis(f"Loss{unit}", tail.amounts, tail.stated[0])
    plot = Plot("The tail", x, log_axis("Share that is larger", shares), note)
    if tail.band:
        plot.band(tail.amounts, *tail.band, "95% parameter uncertainty")
    plot.dots(*tail.observed, "Losses")
    for index, (label, shares_above) in enumerate(zip(members, tail.members, strict=True)):
        plot.line(tail.amounts, shares_above, label, f"member member{index}")
    if tail.alone is not None:
        plot.line(tail.amounts, tail.alone, "The cell alone", "other")
    plot.line(tail.amounts, tail.fitted, "Fit" if tail.alone is None else "Fit, with the other cells")
    plot.dots(*tail.stated, "Scenarios", "marked")
    if tail.decisive:
        plot.level(tail.decisive, f"Once in {period(years)} years")
    if splice:
        plot.upright(splice, "Splice point", "other")
    return plot


def _quantiles(chart: fitted.Quantiles, unit: str) -> Plot:
    x, y = log_axis(f"Fitted{unit}", chart.fitted), log_axis(f"Recorded{unit}", chart.observed, chart.fitted)
    plot = Plot("QQ plot", x, y, "Each ranked loss against what the fit expects of that rank.")
    plot.band(chart.fitted, *chart.band, "95% range by chance")
    plot.dots(chart.fitted, chart.observed, "Losses")
    plot.line(chart.fitted[[0, -1]], chart.fitted[[0, -1]], "Perfect fit")
    return plot


def _counts(chart: fitted.YearlyCounts) -> Plot:
    y = linear_axis("Recorded losses", 0, chart.observed, chart.band[1], whole=True)
    plot = Plot("Counts by year", year_axis(chart.years), y, "Chance puts about one dot in twenty outside its box.")
    plot.ranges(chart.years, *chart.band, "95% range by chance")
    plot.line(np.add.outer(chart.years, [-0.3, 0.3]).ravel(), chart.expected.repeat(2), "Fit")
    plot.dots(chart.years, chart.observed, "Recorded", "data large")
    return plot


def _mean_excess(chart: fitted.MeanExcess, unit: str, splice: float | None) -> Plot:
    finite = np.isfinite(chart.fitted) & (chart.fitted > 0)
    note = "How far the losses above an amount exceed it."
    note += "" if finite.any() else " The fit has no finite figure to set against it."
    x = log_axis(f"Amount{unit}", chart.amounts, [splice] if splice else [])
    plot = Plot("Mean excess", x, log_axis(f"Mean excess{unit}", chart.observed, chart.fitted), note)
    plot.dots(chart.amounts, chart.observed, "Losses")
    plot.line(chart.amounts[finite], chart.fitted[finite], "Fit")
    if splice:
        plot.upright(splice, f"Splice point, {short(splice, 3)}", "other")
    return plot


def _update(chart: Update) -> Plot:
    values, densities = chart.posterior
    before = chart.prior or chart.posterior
    x = linear_axis(chart.parameter, values, before[0], chart.opinions)
    y = linear_axis("Density", 0, densities, np.minimum(before[1], 2 * densities.max()))
    plot = Plot(f"Prior and posterior of {chart.parameter}", x, y, "The narrower the curve, the more is known.")
    plot.band(values, 0 * densities, densities)
    if chart.prior:
        plot.line(*chart.prior, "Prior", "other")
    plot.line(values, densities, "Posterior")
    plot.dots(chart.opinions, np.zeros(len(chart.opinions)), "Experts", "marked")
    return plot
