"""The bank's capital: its units added up, less insurance within the cap, less the expected loss if that is asked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.aggregate.annual import Figures
from opcap.aggregate.request import Request
from opcap.arrays import Floats
from opcap.portfolio.bank import Bank
from opcap.portfolio.cell import Cell
from opcap.portfolio.engine import Annual, Engine, Side
from opcap.portfolio.questions import Detail


def added(figures: Sequence[Figures]) -> Figures:
    """Bounds add up, and the half-widths of separate simulations add in squares."""
    if len(figures) == 1:
        return figures[0]
    error = None
    if all(own.var_error is not None for own in figures):
        sampled = math.hypot(*(own.var_error or 0 for own in figures if own.method == "mc"))
        error = sampled + math.fsum(own.var_error or 0 for own in figures if own.method != "mc")
    var, es, mean = (sum(getattr(own, name) for own in figures) for name in ("var", "es", "mean"))
    return Figures(var, error, es, mean, "+".join(sorted({own.method for own in figures})))


@dataclass(frozen=True, eq=False)
class Total:
    bank: Bank
    units: tuple[Annual, ...]
    deductions: tuple[Floats, Floats]  # for each cell, from gross and from net
    certain: Floats | None = None  # losses that are sure to come on top: a gross row and a net row, by cell

    @cached_property
    def _offsets(self) -> Floats:
        return np.asarray((0 if self.certain is None else self.certain) - np.array(self.deductions))

    @cached_property
    def gross(self) -> Figures:
        return added([unit.gross.figures for unit in self.units])

    @cached_property
    def net(self) -> Figures:
        return added([unit.net.figures for unit in self.units])

    @cached_property
    def charges(self) -> tuple[float, float]:
        """Gross and net, each less its deduction."""
        gross, net = self._offsets.sum(axis=1).tolist()
        return max(self.gross.var + gross, 0.0), max(self.net.var + net, 0.0)

    def capped(self, gross: float, net: float) -> float:
        return max(net, (1 - self.bank.programme.cap) * gross)

    @property
    def capital(self) -> float:
        return self.capped(*self.charges)

    @property
    def cap_binds(self) -> bool:
        return self.capital > self.charges[1]

    @property
    def capital_error(self) -> float | None:
        if self.cap_binds:
            return self.gross.var_error and (1 - self.bank.programme.cap) * self.gross.var_error
        return self.net.var_error

    @property
    def rarest(self) -> float:
        return max(side.rarest for unit in self.units for side in (unit.gross, unit.net))

    def quantiles(self, side: str, tails: Floats) -> Floats:
        """Of the annual loss, `gross` or `net`."""
        return np.asarray(sum(getattr(unit, side).quantiles(tails) for unit in self.units))

    def capital_at(self, gross: Floats) -> Floats:
        """Roughly the capital if the gross VaR were these amounts: insurance pays what it does in a year that large,
        and the deductions keep their share."""
        net = gross
        if self.bank.programme.policies:
            tails = np.geomspace(0.9, self.rarest, 200)
            known, kept = (np.append(0, self.quantiles(side, tails)) for side in ("gross", "net"))
            slope = np.clip((kept[-1] - kept[-25]) / (known[-1] - known[-25] or 1), 0, 1)
            net = np.interp(gross, known, kept) + slope * np.maximum(gross - known[-1], 0)
        shares = [
            charge / own.var if own.var else 1.0
            for charge, own in zip(self.charges, (self.gross, self.net), strict=True)
        ]
        return np.array([self.capped(shares[0] * g, shares[1] * n) for g, n in zip(gross, net, strict=True)])

    def contributions(self, sides: Sequence[Side]) -> Floats:
        """Each cell's part in the VaR, in the bank's order."""
        amounts = np.zeros(len(self.bank.cells))
        for names, side in zip(self.bank.units, sides, strict=True):
            amounts[[self.bank.places[name] for name in names]] = side.figures.var * side.allocation.shares
        return amounts

    def allocation(self) -> Floats:
        """Where the cap binds, every cell keeps the same share of its own relief."""
        gross = self.contributions([unit.gross for unit in self.units]) + self._offsets[0]
        net = self.contributions([unit.net for unit in self.units]) + self._offsets[1]
        if self.capital == 0:
            return np.asarray(0 * gross)
        allowed = (gross.sum() - self.capital) / (gross.sum() - net.sum()) if self.cap_binds else 1.0
        amounts = gross + allowed * (net - gross) if self.cap_binds else net
        amounts[np.abs(amounts).argmax()] += self.capital - math.fsum(amounts)  # the rounding
        return np.asarray(amounts)

    def saved_by(self, policy: str, deducted_without: float) -> float:
        """How much higher capital would be without the policy, given what would then be deducted from net."""
        rise = sum(unit.without.get(policy, unit.net.figures.var) - unit.net.figures.var for unit in self.units)
        rise -= deducted_without - float(self.deductions[1].sum())
        return self.capped(self.charges[0], self.charges[1] + rise) - self.capital


def total_of(engine: Engine, bank: Bank, request: Request, expected: Bank | None, detail: Detail) -> Total:
    """`expected` is the bank whose mean losses are deducted, if any are."""
    units = tuple(engine.annual(bank, names, request, detail) for names in bank.units)
    nothing = np.zeros(len(bank.cells))
    return Total(bank, units, deductions_of(engine, expected, request) if expected else (nothing, nothing))


def deductions_of(engine: Engine, bank: Bank, request: Request) -> tuple[Floats, Floats]:
    """Each cell's expected loss, gross and net, where it may be deducted."""
    gross = [bank.dependence.mean(cell) for cell in bank.cells]
    net = [engine.net_mean(bank, cell.name, request) for cell in bank.cells]
    sound = [is_deductible(engine, bank, cell, request) for cell in bank.cells]
    return np.where(sound, gross, 0), np.where(sound, net, 0)


def is_deductible(engine: Engine, bank: Bank, cell: Cell, request: Request) -> bool:
    """A mean above the VaR comes from losses beyond the level. Deducting it would eat into other cells' capital."""
    return bank.dependence.mean(cell) <= engine.margins.of(cell, request).by_fft[0].var
