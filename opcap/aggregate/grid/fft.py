"""The annual loss on a grid, by the fast Fourier transform with exponential tilting.

With S(z) the generating function of the severity's survival probabilities, the severity's own is 1 + (z - 1) S(z), the
annual loss's is G = pgf(1 + (z - 1) S), and that of its survival probabilities is (G - 1) / (z - 1). All are evaluated
on a circle of radius exp(-TILT / size). What wraps round from beyond the grid is then at most exp(-TILT) of each
survival probability, however heavy the tail. Shevchenko, "Implementing Loss Distribution Approach for Operational
Risk", section 5.2.

The tilting is that of Grübel and Hermesmeier (1999), "Computation of compound distributions I: aliasing errors and
exponential tilting", ASTIN Bulletin.
"""

from collections import Counter
from functools import lru_cache, reduce

import numpy as np

from opcap.aggregate.compound import Compound, by_draw
from opcap.aggregate.grid.lattice import Grid, Lattice, discretise
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Spectrum

TILT = 18.0
MANY_LOSSES = 30  # a year, from which the discretisation's extra variance is taken off
CORRECTED_STEPS = 4  # that correction is smooth only if any bunched amounts lie within so many steps of zero


def _circle(size: int) -> tuple[Floats, Spectrum]:
    """Return the damping of each node, and z - 1 at each frequency."""
    nodes = np.arange(size)
    return np.exp(-TILT / size * nodes), special.expm1((-TILT - 2j * np.pi * nodes[: size // 2 + 1]) / size)


_small_circle = lru_cache(maxsize=16)(_circle)
_large_circle = lru_cache(maxsize=1)(_circle)


def circle(size: int) -> tuple[Floats, Spectrum]:
    return _small_circle(size) if size <= 2**16 else _large_circle(size)


def transform(part: Compound, grid: Grid, losses: float) -> Spectrum:
    """Return G - 1 on the circle, for each row of parameters. `losses` is the yearly count of the whole sum."""
    damping, z_less_one = circle(grid.size)
    keep_variance = grid.keep_variance and losses >= MANY_LOSSES
    if keep_variance and part.is_lumpy:
        keep_variance = bool(np.max(part.severity.isf(0.01)) < CORRECTED_STEPS * np.min(grid.step))
    spectrum: Spectrum = np.fft.rfft(discretise(part.severity, grid, keep_variance) * damping)
    return np.asarray(part.frequency.pgf_less_one(z_less_one * spectrum))


# Under draws, the grid that settles the VaR is next asked for the draws' errors, and then for the curve.
_remembered_transform = lru_cache(maxsize=1)(transform)


def _transform(part: Compound, grid: Grid, losses: float) -> Spectrum:
    is_worth_keeping = part.draws.VARY and np.ndim(grid.step) == 0
    return (_remembered_transform if is_worth_keeping else transform)(part, grid, losses)


def row_survival(part: Compound, grid: Grid) -> Floats:
    """Return the annual loss's survival probabilities over the usable nodes, for each row of parameters."""
    return survival_from(_transform(part, grid, part.count), grid)


def solve(parts: tuple[Compound, ...], grid: Grid, tail: float = 0.0) -> Lattice:
    """Return the distribution on the grid of a sum of annual losses that are independent given their draws."""
    losses = sum(part.count for part in parts)

    def of_group(group: Counter[Compound]) -> Spectrum:
        transforms = (each for part, n in group.items() for each in [_transform(part, grid, losses)] * n)
        return np.asarray(next(iter(group)).draws.by_class(reduce(product, transforms)))

    by_class = reduce(product, map(of_group, by_draw(parts)))
    return Lattice(grid, survival_from(by_class.mean(axis=0), grid))


def product(a: Spectrum, b: Spectrum) -> Spectrum:
    """Return (1 + a) (1 + b) - 1."""
    return np.asarray(a + b + a * b)


def survival_from(less_one: Spectrum, grid: Grid) -> Floats:
    """Return the survival probabilities over the usable nodes, from G - 1."""
    damping, z_less_one = circle(grid.size)
    return np.fft.irfft(less_one / z_less_one, grid.size)[..., : grid.usable] / damping[: grid.usable]
