"""The bank's capital: its units added up, less insurance within the cap, less the expected loss if that is asked.

capital = max(net charge, (1 - cap) * gross charge),   charge = max(VaR + certain losses - deduction, 0)
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opcap.aggregate.annual_loss import AnnualLoss
from opcap.aggregate.estimate import ErrorKind, Estimate
from opcap.messages.notices import Notice
from opcap.messages.phrases import money
from opcap.numeric.arrays import Floats
from opcap.portfolio.added import Added
from opcap.portfolio.allocation import Allocation
from opcap.portfolio.bank import Bank
from opcap.portfolio.deductions import Deductions
from opcap.portfolio.engine.aimed import ReadingPoints, years_at
from opcap.portfolio.engine.annual import year_for
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.means import net_mean
from opcap.portfolio.engine.results import Detail, GrossAndNet
from opcap.portfolio.shared_limits import ExcessRelief

_ROUNDING = 1e-9  # of the amounts involved: the most by which the allocations may miss capital before it is a bug


@dataclass(frozen=True, eq=False)
class CertainLosses:
    """The losses, by cell, that a scenario adds to the year's random ones."""

    gross: Floats
    net: Floats


class _Parts(NamedTuple):
    """Each cell's part in the VaR of its unit, and the error that the VaR and the share leave in it."""

    amounts: Floats
    errors: Floats


@dataclass(frozen=True, eq=False)
class Total:
    bank: Bank
    units: tuple[GrossAndNet, ...]
    deductions: Deductions
    certain: CertainLosses
    net_mean: Estimate | None  # units that share a policy share the simulation of their means
    uplift: float = 1.0  # from the estimate of capital to an upper bound of it
    uplift_error: float = 0.0

    @classmethod
    def of(cls, calculation: Calculation, detail: Detail, expected: Bank | None = None) -> "Total":
        """Compute the bank's total. `expected` is the bank whose mean losses are deducted, if any are."""
        bank = calculation.bank
        is_simulated = any(len(names) > 1 and not calculation.route(names).gross.is_exact for names in bank.units)
        calculation.memory.margins.prepare(bank.cells, calculation.request, curves=is_simulated)
        units = tuple(year_for(calculation, names, detail) for names in bank.units)
        deductions = Deductions.of(calculation.for_bank(expected)) if expected else Deductions.none(len(bank.cells))
        mean = net_mean(calculation, tuple(bank.by_name)) if detail == Detail.FULL else None
        nothing = np.zeros(len(bank.cells))
        return cls(bank, units, deductions, CertainLosses(nothing, nothing), mean)

    def aimed(self, calculation: Calculation, points: ReadingPoints) -> "Total":
        """Return the same total, ready to be read at the points. Added VaRs reach an amount at a tail of each unit."""
        if len(self.units) > 1:
            guesses = [side.rough_sf(amount) for side in (self.gross, self.net) for amount in points.amounts]
            points = points._replace(rough_tails=(*points.rough_tails, *guesses))
        return replace(self, units=tuple(years_at(calculation, self.bank.units, points).values()))

    @cached_property
    def gross(self) -> AnnualLoss:
        units = [GrossAndNet.uninsured(unit.gross, unit.gross_shares) for unit in self.units]
        return Added(self.bank, units) if len(units) > 1 else units[0].gross

    @cached_property
    def net(self) -> AnnualLoss:
        if all(unit.net is unit.gross for unit in self.units):
            return self.gross
        return Added(self.bank, self.units, self.net_mean) if len(self.units) > 1 else self.units[0].net

    @cached_property
    def gross_var(self) -> float:
        return self.gross.var().value

    @cached_property
    def net_var(self) -> float:
        return self.net.var().value

    @cached_property
    def excess_relief(self) -> ExcessRelief:
        return ExcessRelief.of_year(self.bank, self.units, lambda loss: loss.var().value)

    @cached_property
    def gross_charge(self) -> float:
        return max(self.gross_var + float(np.sum(self.certain.gross - self.deductions.gross)), 0.0)

    @cached_property
    def net_charge(self) -> float:
        return max(self._net_balance, 0.0)

    @property
    def _net_balance(self) -> float:
        return self.net_var + float(np.sum(self.certain.net - self.deductions.net))

    def _capped(self, gross: float, net: float) -> float:
        return float(self.bank.programme.capped(gross, net))

    @property
    def estimate(self) -> float:
        return self._capped(self.gross_charge, self.net_charge)

    @property
    def capital(self) -> float:
        return self.uplift * self.estimate

    @property
    def deducted(self) -> float:
        """What the deduction takes off capital."""
        return replace(self, deductions=Deductions.none(len(self.bank.cells))).estimate - self.estimate

    @property
    def cap_binds(self) -> bool:
        return self.estimate > self.net_charge

    @cached_property
    def with_error(self) -> Estimate:
        """The capital, with the errors of its VaR, of the deduction and of the uplift."""
        if self.cap_binds:
            share, var, mean_error = 1 - self.bank.programme.cap, self.gross.var(), self.deductions.gross_error
        else:
            share, var, mean_error = 1.0, self.net.var(), self.deductions.net_error
        error = math.hypot(self.uplift * share * math.hypot(var.error, mean_error), self.uplift_error * self.estimate)
        is_sampled = var.kind is ErrorKind.BOUND and (mean_error or self.uplift_error)
        return Estimate(self.capital, error, ErrorKind.HALF_WIDTH if is_sampled else var.kind)

    @property
    def capital_error(self) -> float | None:
        return self.with_error.stated_error

    @property
    def rarest(self) -> float:
        """The smallest tail at which the quantiles can be trusted."""
        return max(self.gross.rarest, self.net.rarest)

    @property
    def contributions(self) -> Floats:
        """Each cell's part in the gross VaR, in the bank's order."""
        return self._gross_parts.amounts

    @property
    def contribution_errors(self) -> Floats:
        return self._gross_parts.errors

    @property
    def allocation_errors(self) -> Floats:
        """The error of each cell's part in capital.

        Where the cap binds, an allocation lies between the gross and the net part, and has the larger error.
        """
        errors = self._net_parts.errors
        errors = np.maximum(errors, self.contribution_errors) if self.cap_binds else errors
        return np.hypot(self.uplift * errors, self.uplift_error * self.allocation() / self.uplift)

    @cached_property
    def _gross_parts(self) -> _Parts:
        return self._parts([(unit.gross.var(), unit.gross_shares) for unit in self.units])

    @cached_property
    def _net_parts(self) -> _Parts:
        return self._parts([(unit.net.var(), unit.net_shares) for unit in self.units])

    def _parts(self, of_units: Sequence[tuple[Estimate, Allocation]]) -> _Parts:
        amounts, errors = np.zeros((2, len(self.bank.cells)))
        for names, (var, allocation) in zip(self.bank.units, of_units, strict=True):
            places = [self.bank.places[name] for name in names]
            amounts[places] = var.value * allocation.shares
            errors[places] = np.hypot(var.error * np.sqrt(allocation.shares), var.value * allocation.errors)
        return _Parts(amounts, errors)

    def _net_contributions(self) -> Floats:
        """Return each cell's part in the net VaR. Cells under shared limits bear the excess, by their relief."""
        parts, excess = self._net_parts.amounts, self.excess_relief.total.item()
        if not excess:
            return parts
        sharing = {name for policy in self.bank.shared_limits for name in policy.cells}
        is_sharing = np.array([name in sharing for name in self.bank.by_name], dtype=float)
        reliefs = is_sharing * np.maximum(self.contributions - parts, 0)
        shares = reliefs if reliefs.any() else is_sharing
        return np.asarray(parts + excess * shares / shares.sum())

    def allocation(self) -> Floats:
        """Return each cell's part in capital. Where the cap binds, all keep the same share of their relief."""
        if self.capital == 0:
            return np.zeros(len(self.bank.cells))
        gross = self.contributions + self.certain.gross - self.deductions.gross
        amounts = net = self._net_contributions() + self.certain.net - self.deductions.net
        if self.cap_binds:
            allowed = (self.gross_charge - self.estimate) / (self.gross_charge - self._net_balance)
            amounts = gross + allowed * (net - gross)
        amounts = self.uplift * amounts
        residual = self.capital - math.fsum(amounts)
        scale = self.gross_var + float(np.abs(gross).sum() + np.abs(net).sum())
        assert abs(residual) <= _ROUNDING * scale, f"the allocations miss capital by {residual}"
        amounts[np.abs(amounts).argmax()] += residual  # so that they add up to the last digit
        return np.asarray(amounts)

    def notices(self) -> Iterator[Notice]:
        excess = self.excess_relief.total.item()
        if excess > (self.net.var().error):
            over = [name for name, amount in self.excess_relief.by_policy.items() if amount.item()]
            names = ", ".join(f"'{name}'" for name in over or self.excess_relief.by_policy)
            yield Notice(
                "relief_over_limit",
                f"The net VaRs that share the limit of {names} add up to {money(excess)} more relief than can be paid "
                "in a year, so that much is added back. Tie those cells together, or split the cover.",
            )

    def saved_by(self, policy: str, deductions: Deductions) -> Estimate:
        """Return how much higher capital would be without the policy, given what would then be deducted.

        The two capitals come from the same years, so the error, which takes them as independent, is on the safe side.
        It is NaN where that of capital is unknown.
        """
        withdrawn = frozenset([policy])
        touched = [unit for unit in self.units if withdrawn in unit.without]
        rise = sum(unit.without[withdrawn].var().value - unit.net.var().value for unit in touched)
        if policy in self.excess_relief.by_policy:
            rise -= self.excess_relief.by_policy[policy].item()
        rise -= float(deductions.net.sum() - self.deductions.net.sum())
        saved = self.uplift * (self._capped(self.gross_charge, max(self._net_balance + rise, 0.0)) - self.estimate)
        if self.capital_error is None:
            return Estimate(saved, math.nan)
        errors = [unit.without[withdrawn].var().error for unit in touched]
        if self.cap_binds:  # then the other units' errors do not cancel
            errors += [
                self.capital_error,
                *(unit.net.var().error for unit in self.units if unit not in touched),
            ]
        else:
            errors += [self.deductions.net_error, *(unit.net.var().error for unit in touched)]
        error = math.hypot(*errors, deductions.net_error) if touched else 0.0
        is_surely_capped = self._net_balance + rise + error < self.estimate and self.cap_binds
        return Estimate(saved, 0.0 if is_surely_capped else self.uplift * error)
