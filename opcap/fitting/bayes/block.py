"""The posterior of a group of coordinates that is independent of the others."""

from dataclasses import dataclass

import numpy as np

from opcap.arrays import Floats

INTERVAL = np.array([0.025, 0.975])


@dataclass(frozen=True)
class Summary:
    mean: float
    sd: float
    mode: float
    interval: tuple[float, float]


class Block:
    method: str

    def __init__(self, coordinates: slice) -> None:
        self.coordinates = coordinates
        self.exact: dict[str, Summary] = {}  # by parameter, where there is a closed form
        self.weights: dict[str, dict[str, float]] = {}  # likewise: of each source
        self.diagnostics: dict[str, float] = {}

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        """About `count` rows of the coordinates, and how many independent draws they are worth."""
        raise NotImplementedError


class Gaussian(Block):
    """The Laplace approximation, and equally the asymptotic law of a maximum-likelihood estimate."""

    method = "laplace"

    def __init__(
        self, coordinates: slice, centre: Floats, covariance: Floats, box: tuple[Floats, Floats] | None = None
    ):
        super().__init__(coordinates)
        variances, axes = np.linalg.eigh(covariance)
        self._centre, self._root, self._box = centre, axes * np.sqrt(np.maximum(variances, 0)), box

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        rows = self._centre + rng.standard_normal((count, len(self._centre))) @ self._root.T
        rows = _inside(rows, self._box) if self._box else rows
        return rows, float(len(rows))


class Stretched(Block):
    """Another block, spread out about its centre to keep a floor under its uncertainty, within its bounds."""

    def __init__(self, block: Block, factors: Floats, shifts: Floats, box: tuple[Floats, Floats]) -> None:
        super().__init__(block.coordinates)
        self._box = box
        self._block, self._factors, self._shifts = block, factors, shifts
        self.method, self.weights, self.diagnostics = block.method, block.weights, block.diagnostics

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        rows, worth = self._block.draw(count, rng)
        kept = _inside(rows * self._factors + self._shifts, self._box)
        return kept, worth * len(kept) / len(rows)


def _inside(rows: Floats, box: tuple[Floats, Floats]) -> Floats:
    kept = rows[np.all((rows >= box[0]) & (rows <= box[1]), axis=1)]
    return kept if len(kept) > len(rows) // 100 else np.clip(rows, *box)


def joint_draws(theta: Floats, blocks: tuple[Block, ...], count: int, rng: np.random.Generator) -> tuple[Floats, float]:
    """Whole rows of coordinates. Those in no block stay at `theta`."""
    drawn = [block.draw(count, rng) for block in blocks]
    rows = np.tile(theta, (max(len(own) for own, _ in drawn), 1))
    for block, (own, _) in zip(blocks, drawn, strict=True):
        rows[:, block.coordinates] = own[np.arange(len(rows)) % len(own)]
    return rows, min(worth for _, worth in drawn)
