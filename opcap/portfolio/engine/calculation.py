"""A bank and a request, with what is remembered of earlier ones.

Answers are remembered by what they depend on, so a scenario recomputes only what it touches. Simulations keep their
first plan, so a scenario sees the same random numbers.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.aggregate.request import Request
from opcap.portfolio.bank import Bank, Names
from opcap.portfolio.engine.results import Detail, GrossAndNet
from opcap.portfolio.engine.route import Route, choose_route, has_exact_marginal
from opcap.portfolio.insurance.policy import Policy
from opcap.portfolio.margins import Margins
from opcap.portfolio.simulation.simulator import Plan

T = TypeVar("T")


@dataclass(eq=False)
class Memory:
    margins: Margins = field(default_factory=Margins)
    annual_losses: dict[Hashable, tuple[Detail, GrossAndNet]] = field(default_factory=dict)
    plans: dict[Hashable, Plan[Any]] = field(default_factory=dict)
    ranges: dict[Hashable, tuple[Estimate, ...]] = field(default_factory=dict)
    _others: dict[Hashable, object] = field(default_factory=dict)

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._others:
            self._others[key] = compute()
        return cast(T, self._others[key])

    def branch(self) -> "Memory":
        """Return a copy of this memory, whose later entries do not reach the original."""
        return Memory(
            self.margins.branch(), dict(self.annual_losses), dict(self.plans), dict(self.ranges), dict(self._others)
        )


@dataclass(frozen=True, eq=False)
class Calculation:
    bank: Bank
    request: Request
    memory: Memory = field(default_factory=Memory)

    def for_bank(self, bank: Bank) -> "Calculation":
        return replace(self, bank=bank)

    def apart(self) -> "Calculation":
        """Return a copy with its own memory, so that a task's result does not depend on others on its worker."""
        return replace(self, memory=self.memory.branch())

    def route(self, names: Names) -> Route:
        return choose_route(self.bank, names, self.request.method)

    def margin(self, name: str, policies: Sequence[Policy] = ()) -> OnGrid:
        """Return the cell's own annual loss, net of those of these per-event policies that cover it."""
        covering = tuple(policy for policy in policies if name in policy.cells)
        return self.memory.margins.exact(self.bank.by_name[name], self.request, covering)

    def key(self, names: Names) -> Hashable:
        """Return a cache key that holds all that the annual loss of these cells depends on."""
        bank = self.bank
        cells = tuple(bank.by_name[name] for name in sorted(bank.bearing_on(names)))
        stands_alone = len(cells) == 1 and has_exact_marginal(bank, cells[0].name)
        ties = None if stands_alone else (bank.dependence, bank.groups)
        return names, cells, bank.programme.over(names), self.request, ties
