"""The whole model of a bank's year."""

from dataclasses import dataclass, field
from functools import cached_property

from opcap.portfolio.cell import Cell
from opcap.portfolio.dependence.annual_loss import Sum
from opcap.portfolio.dependence.base import Dependence
from opcap.portfolio.insurance.policy import Programme


@dataclass(frozen=True, eq=False)
class Bank:
    cells: tuple[Cell, ...]
    dependence: Dependence = field(default_factory=Sum)
    programme: Programme = field(default_factory=Programme)
    groups: tuple[tuple[str, ...], ...] | None = None

    @cached_property
    def by_name(self) -> dict[str, Cell]:
        return {cell.name: cell for cell in self.cells}

    @cached_property
    def places(self) -> dict[str, int]:
        return {cell.name: place for place, cell in enumerate(self.cells)}

    @cached_property
    def units(self) -> tuple[tuple[str, ...], ...]:
        """The sets of cells whose VaRs are added. A cell in no group stands alone."""
        names = tuple(self.by_name)
        if isinstance(self.dependence, Sum):
            return tuple((name,) for name in names)
        if self.groups is None:
            return (names,)
        grouped = {name for group in self.groups for name in group}
        ordered = (tuple(sorted(group, key=self.places.__getitem__)) for group in self.groups)
        return *ordered, *((name,) for name in names if name not in grouped)

    @property
    def has_groups(self) -> bool:
        return self.groups is not None and not isinstance(self.dependence, Sum)

    def bearing_on(self, names: tuple[str, ...]) -> set[str]:
        """The cells that these cells' net loss depends on: those that share a limit, and their groups, whose bad years
        decide when they claim."""
        sharing = self.programme.sharing_with(names)
        if not self.has_groups or len(sharing) == len(names):
            return sharing
        return sharing.union(*(unit for unit in self.units if not sharing.isdisjoint(unit)))

    def linked_by_policies(self, name: str) -> tuple[str, ...]:
        """The cells that can be reached from this one through policies that they share, in the bank's order."""
        linked, size = {name}, 0
        while len(linked) > size:
            size = len(linked)
            linked = linked.union(*(policy.cells for policy in self.programme.over(linked)))
        return tuple(sorted(linked, key=self.places.__getitem__))
