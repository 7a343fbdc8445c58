"""The whole distribution of a cell's annual loss, or of the bank's, ready to be read at given levels and amounts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from opcap.aggregate.estimate import Estimate
from opcap.aggregate.levels import AtLevel
from opcap.portfolio.bank import Bank, Names
from opcap.portfolio.engine.annual import annual_loss, withdrawals_of
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.distribution import Distribution, WithDrawErrors
from opcap.portfolio.engine.results import Detail, Quantiles
from opcap.portfolio.engine.simulated import aimed_sample
from opcap.portfolio.insurance.policy import PolicyNames
from opcap.portfolio.shared_limits import ExcessRelief
from opcap.portfolio.total import Total

_MILDEST, _RAREST = 0.5, 1e-7  # the tails that a simulation is aimed between
_GUESSES = np.geomspace(1 - 1e-6, _RAREST, 600)  # the tails at which a rough curve is inverted
_FIRST_BRACKET, _MOST_ROUNDS = 0.02, 8  # of the search for the tail at which added VaRs reach an amount; in its log


class Aims(NamedTuple):
    """Where a simulated curve is to be read. Only `tails` must meet the tolerance: an amount may be out of reach."""

    tails: Sequence[float] = ()
    amounts: Sequence[float] = ()
    rough_tails: Sequence[float] = ()


@dataclass(frozen=True, eq=False)
class LossCurves:
    gross: Distribution
    net: Distribution
    without: Mapping[PolicyNames, Quantiles]


def curves_of(calculation: Calculation, names: Names, aims: Aims) -> LossCurves:
    """Of one cell or one unit. With no aims, the run at the level serves."""
    annual, route = annual_loss(calculation, names), calculation.route(names)
    gross, net = annual.gross.distribution, annual.net.distribution
    without: Mapping[PolicyNames, Quantiles] = {policies: loss.quantiles for policies, loss in annual.without.items()}
    if any(aims) and not route.net.is_exact and annual.gross.figures.mean > 0:
        simulated = [annual.net] if route.gross.is_exact else [annual.gross, annual.net]
        guesses = [_rough_tail(side.quantiles, amount) for side in simulated for amount in aims.amounts]
        tails, rough = (
            np.clip(some, _RAREST, _MILDEST).tolist() for some in (aims.tails, [*aims.rough_tails, *guesses])
        )
        sample = aimed_sample(calculation, names, withdrawals_of(calculation, names, Detail.TOTAL), tails, rough)
        gross, net, without = gross if route.gross.is_exact else sample.gross, sample.net, sample.without
    if any(calculation.bank.by_name[name].draws.VARY for name in names):
        margins = tuple(calculation.margin(name) for name in names)
        is_insured = net is not gross
        gross = WithDrawErrors(gross, margins, annual.gross.allocation.shares, annual.gross.quantiles)
        net = WithDrawErrors(net, margins, annual.net.allocation.shares, annual.net.quantiles) if is_insured else gross
    return LossCurves(gross, net, without)


def total_curves(calculation: Calculation, total: Total, aims: Aims) -> LossCurves:
    bank = calculation.bank
    if len(bank.units) == 1:
        return curves_of(calculation, bank.units[0], aims)
    sides = total.gross_quantiles, total.net_quantiles
    guesses = [_rough_tail(quantiles, amount) for quantiles in sides for amount in aims.amounts]
    of_units = Aims(aims.tails, rough_tails=[*aims.rough_tails, *guesses])
    units = tuple(curves_of(calculation, names, of_units) for names in bank.units)
    gross = _Added(bank, tuple(replace(unit, net=unit.gross, without={}) for unit in units), total.gross_quantiles)
    return LossCurves(gross, _Added(bank, units, total.net_quantiles) if bank.programme.policies else gross, {})


def _rough_tail(quantiles: Quantiles, amount: float) -> float:
    return float(np.exp(np.interp(amount, np.maximum.accumulate(quantiles(_GUESSES)), np.log(_GUESSES))))


@dataclass(frozen=True, eq=False)
class _Added(Distribution):
    """Of the net losses of units that have their bad years together: their quantiles add."""

    bank: Bank
    units: tuple[LossCurves, ...]
    rough_quantiles: Quantiles

    def at_levels(self, tails: Sequence[float], tolerance: float) -> list[AtLevel]:
        points = [unit.net.at_levels(tails, tolerance) for unit in self.units]
        var, error, es = (
            np.array([[getattr(point, name) for point in row] for row in points]) for name in ("var", "var_error", "es")
        )
        added = var.sum(axis=0)
        if self.bank.shared_limits:
            reliefs = [
                {policies: quantiles(np.array(tails)) - net for policies, quantiles in unit.without.items()}
                for unit, net in zip(self.units, var, strict=True)
            ]
            added += ExcessRelief.of(self.bank, reliefs).total
        is_sampled = np.array([unit.net.IS_SAMPLED for unit in self.units])
        errors = error[~is_sampled].sum(axis=0) + np.linalg.norm(error[is_sampled], axis=0)
        columns = added.tolist(), errors.tolist(), np.maximum(es.sum(axis=0), added).tolist()
        return [AtLevel(*point) for point in zip(*columns, strict=True)]

    def exceedance(self, amount: float, tolerance: float) -> Estimate:
        """The tail at which the added VaR is the amount, by interpolation in a bracket that narrows around it."""
        centre, width = math.log(_rough_tail(self.rough_quantiles, amount)), _FIRST_BRACKET
        found = None
        for _ in range(_MOST_ROUNDS):
            log_tails = np.clip(centre + width * np.array([1.0, 0, -1]), math.log(_GUESSES[-1]), math.log(_GUESSES[0]))
            mild, middle, rare = points = self.at_levels(np.exp(log_tails).tolist(), tolerance)
            quantiles = np.maximum.accumulate([point.var for point in points])
            centre = float(np.interp(amount, quantiles, log_tails))
            if not mild.var <= amount < rare.var:
                if found or centre == math.log(_GUESSES[-1]) or centre == math.log(_GUESSES[0]):
                    break
                width *= 4
                continue
            slope = (log_tails[0] - log_tails[-1]) / (rare.var - mild.var)
            of_bend = min(abs(middle.var - (mild.var + rare.var) / 2) * slope * 2, width)
            of_vars = min(middle.var_error * slope, 1.0)
            found = Estimate(math.exp(centre), math.exp(centre) * (of_bend + of_vars))
            if of_bend <= max(tolerance, of_vars):
                break
            width /= 4
        if found:
            return found
        is_beyond = amount >= rare.var
        return Estimate(0.0, math.exp(centre)) if is_beyond else Estimate(1.0, -math.expm1(centre))
