"""A joined cell from each source alone, and each source's share of it.

A source's share is its part in the losses of the cell's bad years. With dJ(x) the yearly number of joined losses of
size x, a source's part is the integral, over the losses that are its own, of min(x, VaR) P(Z > VaR - x) dJ(x). For a
Poisson count that is exactly the mean of those losses in the years beyond the VaR, each counted up to the VaR.

A factor or a profile breaks that formula. The two sources then get Shapley's shares: the mean of a source's VaR alone
and of what it adds to the other's.

The integral is a standard identity for Poisson processes (Mecke's formula), and a heuristic for other counts.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from opcap.aggregate.annual_loss import AnnualLoss
from opcap.aggregate.compound import Compound
from opcap.aggregate.grid.on_grid import OnGrid, var_of
from opcap.analysis.capital.results import JoinedRow, Source, Sources
from opcap.analysis.draws import Uncertain
from opcap.analysis.playback import playback
from opcap.analysis.study import Study
from opcap.config.basel_names import canonical
from opcap.config.scenario_row import ScenarioRow
from opcap.fitting.models.overlay import NO_OVERLAY
from opcap.messages.notices import Notice
from opcap.messages.phrases import money
from opcap.numeric import special
from opcap.numeric.arrays import TINY, Floats
from opcap.portfolio.cell import Cell
from opcap.portfolio.engine.annual import year_for
from opcap.portfolio.engine.results import Detail
from opcap.portfolio.engine.route import has_exact_marginal

_EDGE_TAILS = np.geomspace(1 - 1e-9, 1e-16, 2000)  # of the joined severity: the edges of the integral's classes
_LIGHTER = 0.95  # of the VaR of the losses alone: a joined VaR over this is no lighter to speak of
# Where the losses' model was estimated, the joined VaR must also be under this quantile of its range, or the losses
# over the point too many at this p-value. Together they keep a true model's warnings under 2%.
_SURELY_LIGHTER, _TOO_MANY = 0.002, 0.005


def sources_of(study: Study, name: str, allocation: float) -> Sources:
    """Return a joined cell's figures from its losses alone and its scenarios alone, and each source's share.

    Each source alone has the cell's multiplier and maximum, and with `uncertainty` its draws.
    """
    bank, request = study.bank.uninsured, study.request
    cell, calculation = bank.by_name[name], study.calculation(bank)
    alone, overlay = replace(cell, overlay=NO_OVERLAY), cell.overlay
    without_rows = replace(bank, cells=tuple(alone if own is cell else own for own in bank.cells))
    of_losses = year_for(calculation.for_bank(without_rows), (name,), Detail.CELLS).gross
    parts = tuple(Compound(*alone.adjusted(*own.laws(cell.values), {}), cell.draws) for own in overlay.scenarios)
    of_scenarios = OnGrid(
        tuple(replace(part, draws=replace(cell.draws, has_infinite_mean=False)) for part in parts), request
    )

    own_share, *shares = _shares(cell, calculation.margin(name)).tolist()
    joined_var = year_for(calculation, (name,), Detail.CELLS).gross.var().value
    if not has_exact_marginal(bank, name) and joined_var:
        own_share = float(np.clip((1 + (of_losses.var().value - of_scenarios.var().value) / joined_var) / 2, 0, 1))
        shares = [(1 - own_share) * (share / sum(shares) if sum(shares) else 1 / len(shares)) for share in shares]

    def source(loss: AnnualLoss, share: float, draw_error: float = 0.0) -> Source:
        var = loss.var().widened(draw_error)
        return Source(var=var.value, var_error=var.stated_error, mean=loss.mean.value, share=share)

    def of_row(row: ScenarioRow, share: float) -> JoinedRow:
        part = row.scenario.compound
        return JoinedRow(
            share=share,
            allocation=share * allocation,
            business_line=row.business_line and canonical("business_line", row.business_line),
            event_type=row.event_type and canonical("event_type", row.event_type),
            playback=playback(row, part, var_of(part, request.level)),
        )

    return Sources(
        join=overlay.join,
        above=overlay.point,
        losses=source(of_losses, own_share),
        scenarios=source(of_scenarios, sum(shares), calculation.margin(name).draw_errors.var),
        rows={row.name: of_row(row, share) for row, share in zip(study.inputs.joined_rows[name], shares, strict=True)},
    )


def _shares(cell: Cell, annual: OnGrid) -> Floats:
    """Return the shares in the cell's bad years of its own model, and then of each scenario."""
    joined = cell.overlay.joined(*cell.model.laws(cell.values), cell.values)
    middle = cell.draws.under(cell.draws.count // 2, joined)
    edges = np.unique(np.concatenate([[0.0], middle.isf(_EDGE_TAILS), middle.breaks * (1 - 1e-9), middle.breaks]))
    edges = edges[np.isfinite(edges)]
    edges = np.append(edges, 2 * edges[-1])  # so that an atom at the last quantile has a class
    middles = (edges[:-1] + edges[1:]) / 2
    is_own, is_scenario = joined.sources_at(middles)
    flows = [(joined.losses, is_own), *((own.flow(cell.values), is_scenario) for own in cell.overlay.scenarios)]
    by_source = np.maximum(np.broadcast_arrays(*(-np.diff(flow.over(edges)) * counts for flow, counts in flows)), 0)
    by_source = by_source * -np.diff(joined.over(edges)) / np.maximum(by_source.sum(axis=0), TINY)
    rates = np.array([cell.draws.average(own) for own in by_source])

    amounts, var = cell.scale * np.append(middles[:-1], edges[-2]), annual.var().value
    if cell.maximum:
        beyond = cell.maximum.amount if cell.maximum.kind == "cap" else 0.0
        amounts = np.where(amounts > cell.maximum.amount, beyond, amounts)
    in_bad_year = np.where(amounts > var, 1.0, annual.curve.survival(np.maximum(var - amounts, 0)))
    parts: Floats = rates @ (np.minimum(amounts, var or np.inf) * in_bad_year)
    return np.asarray(parts / parts.sum() if parts.sum() > 0 else np.eye(len(parts))[0])


def lighter_tail(study: Study, name: str, sources: Sources) -> Iterator[Notice]:
    """Warn if the scenarios, which replace the losses' tail under `above`, clearly lower the cell's VaR."""
    point, alone = sources.above, sources.losses.var
    var = year_for(study.calculation(study.bank.uninsured), (name,), Detail.CELLS).gross.var().value
    if point is None or var >= _LIGHTER * alone:
        return
    evidence = ""
    if history := study.history(name):
        recorded = int(np.sum(history.amounts > point))
        due = float(history.total_exposure * study.plugin.by_name[name].overlay.flow({}).over(point))
        if recorded and special.gammainc(recorded, due * study.plugin.by_name[name].overlay.within.rate) < _TOO_MANY:
            evidence = f" They make {due:,.3g} such losses due in the recorded years, and {recorded:,} came."
    if not evidence and study.plugin.by_name[name].overlay.flow({}).over(point) <= study.request.tail:
        evidence = " No scenario reaches that amount at this level, so the cell has no tail at all."
    if evidence or _is_surely_lighter(study, name):
        message = (
            f"Over {money(point)} its scenarios give a lighter tail than its losses, and lower its VaR from "
            f"{money(alone)} to {money(var)}.{evidence} Use `join: floor`, unless those losses cannot come again."
        )
        yield Notice("scenarios_below_losses", message, name)


def _is_surely_lighter(study: Study, name: str) -> bool:
    """Return whether the joined VaR is under nearly all that the cell's losses alone allow."""
    fit, alone = study.fits[name], replace(study.plugin.by_name[name], overlay=NO_OVERLAY)
    if not len(fit.theta):
        return True
    least = study.joint_draws.var_quantiles(Uncertain(alone, study.tasks[name], fit), [_SURELY_LIGHTER])
    joined = year_for(study.calculation(study.plugin.uninsured), (name,), Detail.CELLS).gross.var()
    return not least or joined.value < least[0].value
