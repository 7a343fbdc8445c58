"""What every copula offers: draws, with one coordinate forced if asked, as positions on a table of probabilities.

A draw is a position between 0 and POSITIONS - 1, high for bad, that is linear in the copula's own latent variable.
Whatever depends on the probability, such as a cell's annual loss, is tabulated once at the whole positions and
interpolated, so no distribution function is called in the simulation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np

from opcap.numeric.arrays import Floats, Ints, Values

POSITIONS = 4097  # so many that interpolation between them errs by parts in a million
_MILDEST, _WORST = 1 - 1e-8, 1e-14  # the upper tail probabilities at the two ends


@dataclass(frozen=True, eq=False)
class Forced:
    """In draw `draws[i]`, coordinate `coordinates[i]` has the upper tail probability `tails[i]`."""

    draws: Ints
    coordinates: Ints
    tails: Floats


NOTHING_FORCED = Forced(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0))


class Copula:
    NAME: ClassVar[str]
    PARAMETER: ClassVar[str]  # `correlation` or `theta`
    OTHERS: ClassVar[tuple[str, ...]] = ()  # further keys that it needs
    LEAST: ClassVar[float] = -1.0  # of the parameter

    def __init__(self, *parameters: Any, **others: Any) -> None:
        raise NotImplementedError

    @classmethod
    def from_kendall(cls, tau: Values) -> Values:
        """Return the parameter that gives this Kendall's tau."""
        raise NotImplementedError

    @classmethod
    def from_spearman(cls, rho: Values, **others: float) -> Values:
        """Return the parameter that gives this Spearman's rho."""
        raise NotImplementedError

    def restricted(self, coordinates: Sequence[int]) -> Self:
        """Return the copula of these coordinates alone."""
        return self

    def given(self, picked: Ints) -> "Copula":
        """Return the copula for a sample whose ith draw uses the `picked[i]`th value of any uncertain parameters."""
        return self

    def under_draw(self, draw: int) -> "Copula":
        """Return the copula with any uncertain parameters fixed at this one of their draws."""
        return self

    def of_draws(self, draws: Ints) -> Self:
        """Return the copula with the first axis of each array of parameters indexed by `draws`."""
        raise NotImplementedError

    def carried(self, scores: Floats, other: Self) -> Floats:
        """Return the normal scores that the same random numbers give under `other`. Only the elliptical families have
        it.
        """
        raise NotImplementedError

    def log_density(self, scores: Floats) -> Floats:
        """Return the log of the copula's density at normal scores, which have the coordinates along the last axis.

        The two axes before it are draws of the parameters, where those are arrays, and points.
        """
        raise NotImplementedError

    def _latent(self, tail: Values) -> Floats:
        """Return the latent value that has this upper tail probability."""
        raise NotImplementedError

    def _log_tail(self, latent: Values) -> Values:
        raise NotImplementedError

    def _draw(self, rng: np.random.Generator, size: int, draws: int, forced: Forced) -> Floats:
        """Draw latent values, with a row for each coordinate."""
        raise NotImplementedError

    @cached_property
    def latents(self) -> Floats:
        return np.linspace(self._latent(_MILDEST), self._latent(_WORST), POSITIONS)

    @cached_property
    def _log_tails(self) -> Floats:
        return np.asarray(self._log_tail(self.latents))

    @cached_property
    def tails(self) -> Floats:
        """The upper tail probability at each whole position."""
        return np.exp(self._log_tails)

    def position(self, tail: Values) -> Floats:
        """Return the position of an upper tail probability. A tail of 0 gives infinity, beyond every draw."""
        return np.where(tail > 0, np.interp(-np.log(tail), -self._log_tails, np.arange(POSITIONS)), np.inf)

    def latent(self, position: Values) -> Floats:
        return cast(Floats, self.latents[0] + position * (self.latents[1] - self.latents[0]))

    def tail(self, position: Floats) -> Floats:
        return np.exp(look_up(self._log_tails, position))

    def sample(self, rng: np.random.Generator, size: int, draws: int, forced: Forced = NOTHING_FORCED) -> Floats:
        """Draw positions, with a row for each of `size` coordinates."""
        positions = self._draw(rng, size, draws, forced)
        positions -= self.latents[0]
        positions *= 1 / (self.latents[1] - self.latents[0])
        positions[forced.coordinates, forced.draws] = self.position(forced.tails)  # to the last digit
        return np.clip(positions, 0, POSITIONS - 1.000001, out=positions)


def look_up(table: np.ndarray, position: Floats) -> Floats:
    """Interpolate linearly in a table that has an entry for each whole position."""
    whole = position.astype(np.intp)
    low = table.take(whole)
    return np.asarray(low + (position - whole) * (table[1:].take(whole) - low))
