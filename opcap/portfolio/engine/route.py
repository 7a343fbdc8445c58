"""Decides what is exact and what is simulated, and says why.

"Exact" means without simulating cells together: by FFT, or for a single cell by whichever method was asked for, which
may be an approximation or its own plain Monte Carlo.
"""

from dataclasses import dataclass

from opcap.portfolio.bank import Bank, Names
from opcap.portfolio.dependence.base import Coupling


@dataclass(frozen=True)
class Decision:
    is_exact: bool
    reason: str


@dataclass(frozen=True)
class Route:
    gross: Decision
    net: Decision


def choose_route(bank: Bank, names: Names, method: str = "fft") -> Route:
    """Decide whether the sum of these cells' annual losses is exact or simulated, gross and net."""
    gross = _of_gross(bank, names, method)
    return Route(gross, _of_net(bank, names, method, gross))


def has_exact_marginal(bank: Bank, name: str) -> bool:
    """Return whether the cell's own annual loss is the compound of its frequency and its severity."""
    return not bank.dependence.alters_marginal(bank.by_name[name])


def known_rank_correlation(bank: Bank) -> float | None:
    """Return the rank correlation between any two cells' annual losses, or None if it must be simulated."""
    coupling = bank.dependence.COUPLING
    if coupling is Coupling.COMONOTONE or len(bank.cells) == 1:
        return 1.0
    return 0.0 if coupling is Coupling.INDEPENDENT and not bank.has_groups else None


def _of_gross(bank: Bank, names: Names, method: str) -> Decision:
    model = bank.dependence
    if len(names) == 1:
        if has_exact_marginal(bank, names[0]):
            return Decision(True, "one cell, from its own frequency and severity")
        return Decision(False, f"the model {model.NAME} alters the cell's own annual loss")
    if len(bank.units_of(names)) > 1:
        return Decision(False, "cells whose VaRs are added have their bad years together")
    if model.COUPLING is not Coupling.INDEPENDENT:
        return Decision(False, f"the model {model.NAME} ties the cells together")
    if method == "mc":
        return Decision(False, "the method mc is asked for")
    return Decision(True, "the transforms of independent cells multiply")


def _of_net(bank: Bank, names: Names, method: str, gross: Decision) -> Decision:
    programme = bank.programme
    policies = programme.over(names)
    if not policies:
        return Decision(gross.is_exact, "there is no insurance")
    if not gross.is_exact:
        return Decision(False, "claims are settled in the same simulated years")
    if aggregates := [policy.name for policy in policies if policy.is_aggregate]:
        return Decision(False, f"the policy '{aggregates[0]}' has an aggregate deductible or limit")
    if not all(programme.is_per_event(name) for name in names):
        return Decision(False, "too many policies on one cell may not pay")
    if method == "mc":
        return Decision(False, "the method mc is asked for")
    return Decision(True, "cover is per event, so a net loss is a severity like any other")
