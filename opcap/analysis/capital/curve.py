"""The annual loss beside the level: `levels`, `exceedance` and `appetite`, and the table of the whole curve."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from opcap.aggregate.annual_loss import AnnualLoss
from opcap.aggregate.estimate import ErrorKind, Estimate
from opcap.aggregate.request import Request
from opcap.analysis.capital.results import AppetiteResult, CapitalResult, Exceedance, LevelResult, Measures
from opcap.analysis.outcome import Rows
from opcap.analysis.serialise import plain
from opcap.analysis.study import Study
from opcap.config.settings import CapitalSettings
from opcap.messages.notices import Notice
from opcap.portfolio.engine.aimed import ReadingPoints, each_cell
from opcap.portfolio.engine.results import GrossAndNet
from opcap.portfolio.total import Total

_REACH = 10  # the table and the chart run to this many times the return period of the capital
_PERIODS = [lead * 10**power for power in range(8) for lead in (1, 1.5, 2, 3, 5, 7) if lead * 10**power >= 2]
_TABLE_TOLERANCE = 1e-3  # of its exact points
_TABLE_TOLERANCE_UNDER_DRAWS = 0.025  # where each node costs a row for each draw, and the draws' own error is as large
_MISSED = 1.5  # times the tolerance, from which a simulated level is warned of


@dataclass(frozen=True, eq=False)
class Curves:
    """The annual losses of the bank and its cells, ready for the levels and amounts that the config asks about.

    A simulation that is run for those is aimed at the far end of the table too, so that it serves both.
    """

    settings: CapitalSettings
    total: Total
    cells: dict[str, GrossAndNet]

    @classmethod
    def of(cls, study: Study, total: Total) -> "Curves":
        settings, calculation = study.inputs.settings.capital, study.calculation(study.bank)
        tails = tuple(1 - level for level in settings.levels or () if level != settings.level)
        points = ReadingPoints(tails, settings.exceedance or (), _table_aims(study.request))
        of_total = points._replace(amounts=(*points.amounts, *(limit.amount for limit in settings.appetite or ())))
        if of_total.tails or of_total.amounts:
            total = total.aimed(calculation, of_total)
        return cls(settings, total, each_cell(calculation, points) | _cells_that_are_units(total))

    def measures(self, gross: AnnualLoss, net: AnnualLoss) -> tuple[Measures, Measures]:
        """Return the gross and the net measures, with the config's `levels` and `exceedance`.

        Noise must not make cover look harmful, so no net point is above its gross one.
        """
        levels = {
            str(level): None if level == self.settings.level else 1 - level for level in self.settings.levels or ()
        }
        amounts = self.settings.exceedance or ()
        vars_before, chances_before = [gross.var(tail) for tail in levels.values()], [gross.sf(x) for x in amounts]

        def of_side(loss: AnnualLoss, at_levels: Sequence[Estimate], chances: Sequence[Estimate]) -> Measures:
            points = {
                key: LevelResult(var.value, var.stated_error, loss.es(tail).value)
                for (key, tail), var in zip(levels.items(), at_levels, strict=True)
            }
            exceedance = tuple(Exceedance(x, own.value, own.error) for x, own in zip(amounts, chances, strict=True))
            return replace(Measures.of(loss), levels=points or None, exceedance=exceedance or None)

        before = of_side(gross, vars_before, chances_before)
        if net is gross:
            return before, before
        vars_after = [net.var(tail).at_most(var.value) for tail, var in zip(levels.values(), vars_before, strict=True)]
        chances_after = [net.sf(x).at_most(own.value) for x, own in zip(amounts, chances_before, strict=True)]
        return before, of_side(net, vars_after, chances_after)

    def appetite(self) -> Iterator[AppetiteResult]:
        """Yield each appetite limit with the chance that the net annual loss exceeds its amount."""
        for limit in self.settings.appetite or ():
            chance = self.total.net.sf(limit.amount)
            yield AppetiteResult(
                amount=limit.amount,
                once_in=limit.once_in,
                probability=chance.value,
                error=chance.error,
                breached=chance.value > (1 + 1e-9) / limit.once_in,
            )

    def rows(self, study: Study) -> Rows:
        """Return the table of the annual loss by return period, for each cell and the total.

        A point that the result also has gets the same value here.
        """
        tails, total, settings = self._table_tails(), self.total, self.settings
        # The run so far serves a simulated total, unless it has too few years at the far end.
        is_aimed = set(settings.levels or ()) - {settings.level} or settings.exceedance or settings.appetite
        if total.rarest > tails[-1] and not is_aimed:
            points = ReadingPoints(rough_tails=_table_aims(study.request))
            total = total.aimed(study.calculation(study.bank).apart(), points)
        years = self.cells | _cells_that_are_units(total)
        tolerance = _TABLE_TOLERANCE_UNDER_DRAWS if study.is_predictive else _TABLE_TOLERANCE
        named = [
            *(("cell", name, *year.sides) for name, year in years.items()),
            ("total", "total", total.gross, total.net),
        ]
        tables = study.runner.map(partial(_table, settings, tails, tolerance), named, "Tabling the curves")
        rows: Rows = plain([row for table in tables for row in table])
        return rows

    def _table_tails(self) -> list[float]:
        furthest = _REACH / (1 - self.settings.level)
        periods = (period for period in (*_PERIODS, furthest) if period <= furthest * (1 + 1e-9))
        tails = {round(1 / period, 12): 1 / period for period in periods}
        tails |= {round(1 - level, 12): 1 - level for level in (*(self.settings.levels or ()), self.settings.level)}
        return sorted(tails.values(), reverse=True)


def _table_aims(request: Request) -> tuple[float, float]:
    return request.tail / _REACH, request.tail


def _cells_that_are_units(total: Total) -> dict[str, GrossAndNet]:
    return {names[0]: unit for names, unit in zip(total.bank.units, total.units, strict=True) if len(names) == 1}


def _table(
    settings: CapitalSettings, tails: Sequence[float], tolerance: float, named: tuple[str, str, AnnualLoss, AnnualLoss]
) -> Rows:
    kind, name, gross, net = named
    stated = {1 - level for level in settings.levels or ()}

    def point(loss: AnnualLoss, tail: float) -> Estimate:
        if tail == 1 - settings.level and loss.var().kind is not ErrorKind.UNKNOWN:  # an approximation is on no curve
            return loss.var()
        return loss.var(tail, None if tail in stated else tolerance)

    rows = []
    for tail in tails:
        before = point(gross, tail)
        after = before if net is gross else point(net, tail).at_most(before.value)
        at = {"row": kind, "cell": name, "once_in": float(f"{1 / tail:.9g}"), "probability": float(f"{tail:.9g}")}
        rows.append(
            at | {"gross": before.value, "gross_error": before.error, "net": after.value, "net_error": after.error}
        )
    return rows


def curve_cautions(result: CapitalResult, request: Request) -> Iterator[Notice]:
    """Yield a warning for each breached appetite, and one if the total's other levels missed the tolerance."""
    for limit in result.appetite or ():
        if limit.breached:
            is_close = limit.probability - limit.error <= 1 / limit.once_in
            yield Notice(
                "appetite_breached",
                f"The net annual loss passes {limit.amount:,.10g} once in {1 / limit.probability:,.3g} years, and the "
                f"appetite is once in {limit.once_in:,.10g}."
                + (" That is within the numerical error." if is_close else ""),
            )
    levels, allowed = result.total.net.levels or {}, _MISSED * request.simulation.tolerance
    rough = [level for level, point in levels.items() if (point.var_error or 0) > allowed * point.var > 0]
    if rough and not request.simulation.years:
        message = f"The total's VaR at {', '.join(rough)} is less precise than was asked. The stated errors hold."
        yield Notice("tolerance_not_met", message)
