"""All the figures of a projection under one stress, or under none."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from opcap.aggregate.estimate import Estimate
from opcap.analysis.basel import Standardised
from opcap.analysis.capital.ranges import Range, coverage_of, ends_of, interval_fields
from opcap.analysis.projection.ranges import ranges_of
from opcap.analysis.projection.record import basel_outlook, recorded_runs
from opcap.analysis.projection.results import Outlook, ProjectedLoss, ProjectedPeriod, ProjectedQuantile, Projection
from opcap.analysis.serialise import fields_of
from opcap.analysis.stress.scenario import Applied, describe
from opcap.analysis.study import Study
from opcap.config.stress import ScenarioSettings
from opcap.messages.notices import Notice
from opcap.messages.phrases import money
from opcap.portfolio.bank import Bank, Names
from opcap.portfolio.projection.horizon import Horizon, Span
from opcap.portfolio.ranges.finder import RangeFinder

_MISSED = 1.5  # times the tolerance, from which a simulated figure is warned of
_EFFORT_UNDER_A_STRESS = 0.25  # of the usual work on simulated ranges, since there may be many stresses


@dataclass(frozen=True, eq=False)
class Basis:
    """The study and today's Basel figures, which all the outlooks of a run share."""

    study: Study
    basel: Standardised | None


def outlook_of(basis: Basis, name: str | None, scenario: ScenarioSettings) -> tuple[Outlook, list[Notice]]:
    """Return the projection under a scenario, and its warnings. The base has no `name`."""
    applied = Applied.of(basis.study, name or "base", scenario)
    if not name:  # so that every stress finds what the base has worked out
        applied = replace(applied, study=basis.study)
    study, settings = applied.study, basis.study.inputs.settings.projection_or_default
    everything, groups = tuple(study.fits), settings.cells_of_groups(list(study.fits))
    each_year = [range(year, year + 1) for year in range(len(settings.lengths))]
    so_far = [range(year.stop) for year in each_year]

    wanted = [Span(names, years) for names in (everything, *groups.values()) for years in (*each_year, so_far[-1])]
    further = [Span(everything, years) for years in so_far]
    further += [Span((cell,), years) for cell in everything for years in (*each_year, so_far[-1])]
    figures = _Figures(basis, applied, wanted, further, is_base=not name)

    def projection(names: Names, **more: Any) -> Projection:
        cumulative = figures.period(names, so_far[-1])
        recorded = recorded_runs(basis.study.inputs, names, settings.lengths)
        worst = recorded.worst.amount if name and recorded and recorded.worst else None
        below = tuple(level for level, point in cumulative.levels.items() if worst and point.var < worst)
        years = tuple(figures.period(names, year) for year in each_year)
        return Projection(
            years=years, cumulative=cumulative, recorded=recorded, below_worst_run=below if worst else None, **more
        )

    running = tuple(figures.period(everything, years) for years in so_far)
    added = math.fsum(loss.amount for loss in scenario.add_losses)
    outlook = Outlook(
        description=describe(scenario) if name else "as things stand",
        total=projection(everything, running=running),
        groups={title: projection(names, cells=names) for title, names in groups.items()},
        cells={cell: projection((cell,)) for cell in everything},
        basel=basel_outlook(study.inputs, basis.basel, added, running) if basis.basel else None,
    )
    notices = [
        *applied.notices,
        *figures.notices(),
        *(() if scenario.is_relief else _below_the_record(outlook, applied)),
    ]
    prefix = f"In the scenario '{name}': " if name else ""
    return outlook, [replace(notice, message=prefix + notice.message) for notice in notices]


class _Figures:
    def __init__(self, basis: Basis, applied: Applied, wanted: list[Span], further: list[Span], is_base: bool) -> None:
        """Work out each span's quantiles before and after insurance. The `wanted` spans must meet the tolerance."""
        study, settings = applied.study, basis.study.inputs.settings
        self._applied, self._tolerance = applied, settings.capital.simulation.tolerance
        self._has_fixed_years = bool(settings.capital.simulation.years)
        self._strict = [span._replace(is_net=is_net) for span in wanted for is_net in (False, True)]
        spans = [span._replace(is_net=is_net) for span in (*wanted, *further) for is_net in (False, True)]
        self._horizon = _horizon(basis, applied, study.bank)
        self._quantiles = self._horizon.quantiles(spans, self._strict)
        at_estimates = _horizon(basis, applied, study.plugin) if study.is_predictive else self._horizon
        effort = 1.0 if is_base else _EFFORT_UNDER_A_STRESS
        finder = RangeFinder(at_estimates.calculation, applied.draws(basis.study), effort)
        self._ranges = ranges_of(finder, at_estimates, spans, ends_of(coverage_of(basis.study)))
        self._known: dict[object, ProjectedPeriod] = {}

    def period(self, names: Names, years: range) -> ProjectedPeriod:
        """Return the gross and the net loss of these cells, summed over these years.

        Noise must not make cover look harmful, so no net figure is above its gross one.
        """
        has_certain_losses = years.start == 0 and self._applied.certain.gross.any()
        key = names, self._horizon.banks[years.start : years.stop], has_certain_losses
        if key not in self._known:
            gross, net = Span(names, years), Span(names, years, is_net=True)
            before, after = ([self._horizon.mean(span), *self._quantiles[span]] for span in (gross, net))
            after = [ours.at_most(theirs.value) for ours, theirs in zip(after, before, strict=True)]
            self._known[key] = ProjectedPeriod(**fields_of(self._loss(gross, before)), net=self._loss(net, after))
        return self._known[key]

    def _loss(self, span: Span, estimates: list[Estimate]) -> ProjectedLoss:
        """Return a span's figures, with the scenario's certain losses added if it includes the first year."""
        certain, bank = self._applied.certain, self._horizon.banks[0]
        amounts = (certain.net if span.is_net else certain.gross)[[bank.places[name] for name in span.names]]
        extra = float(np.sum(amounts)) if span.years.start == 0 else 0.0
        mean, *quantiles = estimates
        of_mean, *of_quantiles = (
            _moved(self._ranges.get((span, level)), extra) for level in (None, *self._horizon.levels)
        )
        levels = {
            str(level): ProjectedQuantile(var=own.value + extra, var_error=own.error, **interval_fields("var", ends))
            for level, own, ends in zip(self._horizon.levels, quantiles, of_quantiles, strict=True)
        }
        method = "mc" if self._horizon.is_simulated(span) else "fft"
        fields = interval_fields("mean", of_mean)
        return ProjectedLoss(
            mean=max(mean.value, 0.0) + extra, mean_error=mean.stated_error, method=method, levels=levels, **fields
        )

    def notices(self) -> Iterator[Notice]:
        shares = [own.error / own.value for span in self._strict for own in self._quantiles[span] if own.value]
        if max(shares, default=0) > _MISSED * self._tolerance and not self._has_fixed_years:
            message = (
                f"Some figures of the total or of a group have a relative error of up to {max(shares):.2g}, where "
                f"{self._tolerance:g} was asked. The stated errors hold."
            )
            yield Notice("tolerance_not_met", message)


def _moved(ends: Range | None, amount: float) -> Range | None:
    return ends and tuple(replace(end, value=end.value + amount) for end in ends)


def _horizon(basis: Basis, applied: Applied, bank: Bank) -> Horizon:
    """Return the horizon that has the stressed bank of each projected year.

    Aggregate limits renew each year, so only the first has less cover for its certain losses.
    """
    settings, scenario = basis.study.inputs.settings.projection_or_default, applied.scenario

    @cache
    def stressed(multipliers: tuple[float, float], length: float) -> Bank:
        return applied.stressed(bank, *multipliers).for_part_of_a_year(length)

    banks = [stressed(scenario.multipliers(year), length) for year, length in enumerate(settings.lengths)]
    if scenario.simultaneous_losses:
        banks[0] = replace(banks[0], programme=applied.cover_left.for_part_of_a_year(settings.lengths[0]))
    return Horizon(applied.study.calculation(bank), tuple(banks), settings.levels)


def _below_the_record(outlook: Outlook, applied: Applied) -> Iterator[Notice]:
    """Warn where a stress's highest quantile is under the worst recorded run of as many years.

    This is checked for the total, and for each group whose losses the stress raises.
    """
    scenario = applied.scenario
    raised = {loss.cell for loss in (*scenario.add_losses, *scenario.simultaneous_losses)}
    raised |= set(applied.chosen) if scenario.tail or (scenario.frequency, scenario.severity) != (1, 1) else set()
    groups = {title: own for title, own in outlook.groups.items() if not raised.isdisjoint(own.cells or ())}
    for title, own in {"the total": outlook.total, **groups}.items():
        level, point = list(own.cumulative.levels.items())[-1]
        if own.recorded and (worst := own.recorded.worst) and level in (own.below_worst_run or ()):
            yield Notice(
                "stress_below_record",
                f"At {100 * float(level):.10g}%, {title} comes to {money(point.var)}, and {worst.first_year} to "
                f"{worst.last_year} already cost {money(worst.amount)}. Make the stress harder, or say why those "
                "years cannot come again.",
            )
