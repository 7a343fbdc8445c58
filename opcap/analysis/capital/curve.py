"""The annual loss beside the level: `levels`, `exceedance` and `appetite`, and the table of the whole curve."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from opcap.aggregate.annual import Figures
from opcap.aggregate.levels import AtLevel
from opcap.aggregate.request import Request
from opcap.analysis.capital.results import AppetiteResult, CapitalResult, Exceedance, LevelResult, Measures
from opcap.analysis.outcome import Rows
from opcap.analysis.serialise import plain
from opcap.analysis.study import Study
from opcap.notices import Notice
from opcap.portfolio.engine.annual import annual_loss
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.distribution import Distribution
from opcap.portfolio.engine.results import AnnualResult
from opcap.portfolio.loss_curves import Aims, LossCurves, curves_of, total_curves
from opcap.portfolio.total import Total

_BEYOND = 10  # the table runs to this many times the return period of the capital
_PERIODS = [lead * 10**power for power in range(8) for lead in (1, 1.5, 2, 3, 5, 7) if lead * 10**power >= 2]
_TABLE_TOLERANCE = 1e-3  # of its exact points
_TABLE_TOLERANCE_UNDER_DRAWS = 1e-2  # where each node costs a row for each draw, and the draws' own error is as large
_MISSED = 1.5  # times the tolerance, from which a simulated level is warned of


@dataclass(frozen=True)
class _Wanted:
    levels: tuple[float, ...]
    amounts: tuple[float, ...]
    level: float  # of the capital
    tolerance: float  # of exact points

    @classmethod
    def of(cls, study: Study) -> "_Wanted":
        settings = study.inputs.settings.capital
        tolerance = study.request.for_draws().tolerance if study.predictives else study.request.tolerance
        return cls(tuple(dict.fromkeys(settings.levels or ())), settings.exceedance or (), settings.level, tolerance)

    @property
    def tails(self) -> list[float]:
        return [1 - level for level in self.levels if level != self.level]


@dataclass(frozen=True)
class BothSides:
    gross: Measures
    net: Measures


@dataclass(frozen=True)
class CurvePoints:
    total: BothSides
    cells: dict[str, BothSides]
    appetite: tuple[AppetiteResult, ...] | None


def curve_points(study: Study, total: Total, annuals: dict[str, AnnualResult]) -> CurvePoints:
    """Each annual loss's measures, with the levels and amounts that the config asks for."""
    wanted, calculation = _Wanted.of(study), study.calculation(study.bank)
    limits = study.inputs.settings.capital.appetite or ()
    amounts = [*wanted.amounts, *(limit.amount for limit in limits)]
    curves = total_curves(calculation, total, Aims(wanted.tails, amounts))
    of_total = _both_sides(curves, total.gross, total.net, wanted)
    appetite = []
    for limit in limits:
        chance = curves.net.exceedance(limit.amount, wanted.tolerance)
        is_breached = chance.value > (1 + 1e-9) / limit.once_in
        appetite.append(
            AppetiteResult(
                amount=limit.amount,
                once_in=limit.once_in,
                probability=chance.value,
                error=chance.error,
                breached=is_breached,
            )
        )
    if len(annuals) == 1:
        cells = [of_total]
    elif wanted.levels or wanted.amounts:
        cells = study.runner.map(partial(_of_cell, calculation, wanted), list(annuals), "Reading the cells' curves")
    else:
        cells = [BothSides(Measures.of(a.gross.figures), Measures.of(a.net.figures)) for a in annuals.values()]
    return CurvePoints(of_total, dict(zip(annuals, cells, strict=True)), tuple(appetite) or None)


def _of_cell(calculation: Calculation, wanted: _Wanted, name: str) -> BothSides:
    annual = annual_loss(calculation, (name,))
    curves = curves_of(_apart(calculation), (name,), Aims(wanted.tails, wanted.amounts))
    return _both_sides(curves, annual.gross.figures, annual.net.figures, wanted)


def _apart(calculation: Calculation) -> Calculation:
    """So that what one cell's task learns cannot reach the next, on one worker or on many."""
    return replace(calculation, memory=calculation.memory.branch())


def _both_sides(curves: LossCurves, gross: Figures, net: Figures, wanted: _Wanted) -> BothSides:
    before = _measures(curves.gross, gross, wanted)
    if curves.net is curves.gross:
        return BothSides(before, replace(Measures.of(net), levels=before.levels, exceedance=before.exceedance))
    after = _measures(curves.net, net, wanted)
    # Noise must not make cover look harmful.
    if before.levels and after.levels:
        capped = {
            key: replace(point, var=min(point.var, before.levels[key].var)) for key, point in after.levels.items()
        }
        after = replace(after, levels=capped)
    if before.exceedance and after.exceedance:
        pairs = zip(before.exceedance, after.exceedance, strict=True)
        after = replace(
            after, exceedance=tuple(replace(b, probability=min(a.probability, b.probability)) for a, b in pairs)
        )
    return BothSides(before, after)


def _measures(distribution: Distribution, figures: Figures, wanted: _Wanted) -> Measures:
    points = iter(distribution.at_levels(wanted.tails, wanted.tolerance) if wanted.tails else ())
    levels = {}
    for level in wanted.levels:
        point = figures if level == wanted.level else next(points)
        levels[str(level)] = LevelResult(point.var, point.var_error, point.es)
    chances = [(amount, distribution.exceedance(amount, wanted.tolerance)) for amount in wanted.amounts]
    exceedance = tuple(Exceedance(amount, chance.value, chance.error) for amount, chance in chances)
    return replace(Measures.of(figures), levels=levels or None, exceedance=exceedance or None)


def curve_cautions(result: CapitalResult, request: Request) -> Iterator[Notice]:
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


def exceedance_rows(study: Study, total: Total, result: CapitalResult) -> Rows:
    """The annual loss by return period, for the total and each cell. A point that the result has is the same here."""
    wanted, calculation = _Wanted.of(study), study.calculation(study.bank)
    furthest = _BEYOND / study.request.tail
    tails = {round(1 / period, 12): 1 / period for period in (*_PERIODS, furthest) if period <= furthest * (1 + 1e-9)}
    tails |= {round(1 - level, 12): 1 - level for level in (*wanted.levels, wanted.level)}
    ordered = sorted(tails.values(), reverse=True)
    tolerance = _TABLE_TOLERANCE_UNDER_DRAWS if study.predictives else _TABLE_TOLERANCE
    # The run at the level serves a simulated curve, unless it has too few years at the far end.
    aims = [] if total.rarest <= ordered[-1] else [ordered[-1], study.request.tail]
    of_total = _points(total_curves(_apart(calculation), total, Aims(rough_tails=aims)), ordered, tolerance)
    names = list(result.cells)
    task = partial(_cell_points, calculation, ordered, tolerance)
    of_cells = study.runner.map(task, names, "Tabling the curves") if len(names) > 1 else [of_total]
    rows: Rows = []
    for name, points in zip(names, of_cells, strict=True):
        rows += _table_rows("cell", name, result.cells[name], result.cells[name].net, wanted, ordered, points)
    rows += _table_rows("total", "total", result.total, result.total.net, wanted, ordered, of_total)
    return plain(rows)  # type: ignore[no-any-return]


_Points = list[tuple[AtLevel, AtLevel]]  # gross and net


def _cell_points(calculation: Calculation, tails: Sequence[float], tolerance: float, name: str) -> _Points:
    annual = annual_loss(calculation, (name,))
    aims = [] if annual.net.rarest <= tails[-1] else [tails[-1], calculation.request.tail]
    return _points(
        curves_of(_apart(calculation) if aims else calculation, (name,), Aims(rough_tails=aims)), tails, tolerance
    )


def _points(curves: LossCurves, tails: Sequence[float], tolerance: float) -> _Points:
    gross = curves.gross.at_levels(tails, tolerance)
    net = gross if curves.net is curves.gross else curves.net.at_levels(tails, tolerance)
    return list(zip(gross, net, strict=True))


def _table_rows(
    kind: str, name: str, gross: Measures, net: Measures, wanted: _Wanted, tails: Sequence[float], points: _Points
) -> Rows:
    stated: dict[float, tuple[Measures | LevelResult, Measures | LevelResult]] = {}
    if gross.levels and net.levels:
        stated = {1 - level: (gross.levels[str(level)], net.levels[str(level)]) for level in wanted.levels}
    if gross.var_error is not None:  # an approximation is not on the curve
        stated[1 - wanted.level] = gross, net
    rows = []
    for tail, point in zip(tails, points, strict=True):
        before, after = stated.get(tail, point)
        rows.append(
            {
                "row": kind,
                "cell": name,
                "once_in": float(f"{1 / tail:.9g}"),
                "probability": float(f"{tail:.9g}"),
                "gross": before.var,
                "gross_error": before.var_error,
                "net": min(after.var, before.var),
                "net_error": after.var_error,
            }
        )
    return rows
