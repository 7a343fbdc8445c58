"""What a dependence model is."""

from collections.abc import Iterator, Mapping, Sequence
from enum import Enum, auto
from typing import Any, ClassVar

from opcap.aggregate.estimate import Estimate
from opcap.portfolio.cell import Cell
from opcap.portfolio.copulas.base import Copula
from opcap.portfolio.simulation.sampler import Sampler, SimulationSpec


class Coupling(Enum):
    """How the cells' annual losses go together. The first two need no simulation."""

    COMONOTONE = auto()  # their VaRs add
    INDEPENDENT = auto()  # their transforms multiply
    GENERAL = auto()


class Dependence:
    """The base of the dependence models. Each needs a `NAME` and a `sampler`. The other members have defaults that suit
    most.
    """

    NAME: ClassVar[str]
    NEEDS: ClassVar[tuple[str, ...]] = ()  # keys of the config, which are the arguments of the class
    MAY_HAVE: ClassVar[tuple[str, ...]] = ()
    COUPLING: ClassVar[Coupling] = Coupling.GENERAL
    FITS_TO: ClassVar[str | None] = None  # what its copula can be estimated from: `totals` or `counts`

    def __init__(self, **keys: Any) -> None:
        pass

    def sampler(self, spec: SimulationSpec) -> Sampler:
        raise NotImplementedError

    @classmethod
    def poisson_cells(cls, keys: Mapping[str, Any], names: Sequence[str]) -> Sequence[str]:
        """Return the cells whose losses must arrive as a Poisson process for the model to have a meaning."""
        return ()

    def faults(self, names: Sequence[str]) -> Iterator[tuple[str, str]]:
        """Yield each key that is wrong for cells of these names, with a message."""
        return iter(())

    def check(self, cells: Sequence[Cell]) -> None:
        """Raise a ConfigError if the model cannot hold for these fitted cells."""

    @property
    def is_gaussian(self) -> bool:
        copula: Copula | None = getattr(self, "copula", None)
        return copula is not None and getattr(copula, "centre", copula).NAME == "gaussian"

    def for_part_of_a_year(self, length: float) -> "Dependence":
        """Return the model with any rates of its own multiplied by `length`."""
        return self

    def under_draw(self, draw: int) -> "Dependence":
        """Return the model with each uncertain parameter fixed at this one of its draws.

        This serves a model whose parameters are all those of its `copula`. Any other says so by its own method.
        """
        copula: Copula | None = getattr(self, "copula", None)
        return type(self)(copula=copula.under_draw(draw)) if copula else self

    def alters_marginal(self, cell: Cell) -> bool:
        """Return whether the cell's own annual loss differs from what its frequency and severity alone give."""
        return False

    def mean(self, cell: Cell) -> Estimate:
        """Return the cell's mean annual loss. The error is this calculation's, given any draws of the parameters."""
        return Estimate(cell.compound.mean)
