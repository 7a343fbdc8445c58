"""What a dependence model is, and what it must do to be simulated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from opcap.aggregate.curve import Curve
from opcap.arrays import Floats, Ints
from opcap.distributions.rows import take_rows
from opcap.distributions.severity import Severity
from opcap.portfolio.cell import Cell
from opcap.portfolio.copulas.base import Copula
from opcap.portfolio.largest import Events
from opcap.portfolio.tilting import Aim, Push, Stage
from opcap.streams import Streams


@dataclass(frozen=True, eq=False)
class Scene:
    """The cells to simulate, and what is needed of them."""

    cells: tuple[Cell, ...]
    places: tuple[int, ...]  # of each among all the bank's cells, which is its coordinate in a copula
    curves: tuple[Curve, ...]  # their annual losses, each on its own
    floors: tuple[float, ...]  # losses above these are needed one by one; infinite for a cell with no insurance
    singly: int  # how many of each year's largest losses are drawn one by one in any case
    timed: bool = False  # whether the day of a loss matters


@dataclass(eq=False)
class Years:
    """A block of simulated years, as it is filled in."""

    gross: Floats  # cells x years
    hits: list[Floats] = field(default_factory=list)  # for each stage of the tilt, levels x years
    events: dict[int, list[Events]] = field(default_factory=dict)  # by cell

    def add(self, scene: Scene, cell: int, severity: Severity, year: Ints, tails: Floats, days: Floats) -> None:
        """Add single losses, given by their tail probabilities."""
        amounts = np.minimum(take_rows(severity, year).isf(tails[:, None])[:, 0], 1e200)
        self.gross[cell] += np.bincount(year, amounts, self.gross.shape[1])
        if scene.floors[cell] < np.inf:
            kept = amounts > scene.floors[cell]
            self.events.setdefault(cell, []).append(Events(year[kept], amounts[kept], days[kept]))


class Sampler:
    """One model, made ready for one scene."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene

    @property
    def held(self) -> float:
        """How many numbers a year keeps in memory at once."""
        return len(self.scene.cells) + 12 * sum(self.expected_above(np.array(self.scene.floors)))

    @property
    def work(self) -> float:
        """Roughly the random numbers that a year takes."""
        return self.held

    @property
    def batch(self) -> int | None:
        """The size that blocks must keep to, if the years of one are not independent of each other."""
        return None

    def expected_above(self, amounts: Floats) -> Floats:
        """For each cell, the losses a year that exceed its amount; `amounts` may have a row for each level."""
        parts = (cell.compound for cell in self.scene.cells)
        columns = [
            part.average(part.frequency.mean * part.severity.sf(np.minimum(own, 1e200))) * (own < np.inf)
            for part, own in zip(parts, amounts.T, strict=True)
        ]
        return np.asarray(np.nan_to_num(np.array(columns, dtype=float).T))

    def stages(self, aim: Aim) -> list[Stage]:
        """The ways to push a year."""
        raise NotImplementedError

    def draw(self, streams: Streams, years: int, pushes: Sequence[Push]) -> Years:
        raise NotImplementedError

    def _large_loss_odds(self, aim: Aim) -> Floats:
        """By amount, which favours the cells that matter; and alike for all, for where the amounts mislead."""
        by_amount = self.expected_above(np.outer(aim.excesses, np.ones(len(aim.focus))))
        counts = np.array([cell.compound.count for cell in self.scene.cells])
        odds = np.minimum(np.vstack([by_amount, aim.ladder * np.minimum(counts, 1) ** 0.5]), 0.5) * aim.focus
        return np.where(odds > 1e-13, odds, 0.0)


class Dependence:
    NAME: ClassVar[str]
    NEEDS: ClassVar[tuple[str, ...]] = ()  # keys of the config, which are the arguments of the class
    MAY_HAVE: ClassVar[tuple[str, ...]] = ()
    FITS_TO: ClassVar[str | None] = None  # what its copula can be estimated from: `totals` or `counts`
    RANK_CORRELATION: ClassVar[float | None] = None  # between annual losses, where no simulation is needed

    def __init__(self, **keys: Any) -> None:
        pass

    @classmethod
    def poisson_cells(cls, keys: Mapping[str, Any], names: Sequence[str]) -> Sequence[str]:
        """The cells whose losses must arrive as a Poisson process for the model to have a meaning."""
        return ()

    @property
    def is_gaussian(self) -> bool:
        copula: Copula | None = getattr(self, "copula", None)
        return "copula" in self.NEEDS + self.MAY_HAVE and copula is not None and copula.NAME == "gaussian"

    def check(self, cells: Sequence[Cell]) -> None:
        """Raise a ConfigError if the model cannot hold for these fitted cells."""

    def centres(self, name: str) -> dict[str, float]:
        """The cell's parameters that the model itself draws, each with the value that the fit is to take as given."""
        return {}

    def changes(self, cell: Cell) -> bool:
        """Whether the cell's own annual loss differs from what its frequency and severity alone give."""
        return False

    def mean(self, cell: Cell) -> float:
        return cell.compound.mean

    def sampler(self, scene: Scene) -> Sampler:
        raise NotImplementedError
