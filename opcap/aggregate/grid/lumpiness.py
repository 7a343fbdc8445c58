"""How far an annual loss is from smooth, which decides what a grid can be trusted to see.

Comparing two grids measures the error only once the grid resolves the distribution. Atoms, and severities that are
nearly constant, give a comb-like annual loss that coarse grids all blur into the same smooth curve: they agree with
each other and are all wrong. For those, this module supplies a floor under the error.

The floor is a heuristic.
"""

import math
from dataclasses import dataclass

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.grid.fft import CORRECTED_STEPS, MANY_LOSSES
from opcap.numeric.arrays import Floats

_LEVELS = (np.arange(256) + 0.5) / 256
_TILTS = 2.0 ** np.arange(6)
_FAR_SCORE = 4  # standard deviations: as far out as the quantile of a sum of many losses lies
_FINEST = 2.0**-22  # a lattice finer than this share of the quantile is as good as a continuum


@dataclass(frozen=True)
class Lumpiness:
    ripple: float = 0.0  # how far the comb can move a quantile
    pure: float = 0.0  # the chance of a year made of atoms alone, relative to the tail
    losses: float = 0.0  # losses a year, each moved by up to a step
    span: float | None = None  # every loss is a multiple of this
    resolved: float = 0.0  # a step that sees the shape of the narrowest severity; 0 if there are atoms
    bunched_under: float = 0.0  # the amount under which nearly all of the bunched losses lie
    spread: float = math.inf  # of the annual loss, where many bunched losses make it

    def floor(self, step: float, var: float) -> float:
        """Return the least error that may be stated for a quantile `var` from a grid with this step."""
        if step < self.resolved:
            return 0.0
        comb = max(self.ripple, min(step, var * self.pure))
        return min(step * (1 + math.sqrt(self.losses)), max(comb, self._added_variance_shift(step)))

    def _added_variance_shift(self, step: float) -> float:
        """Return how far the variance that the grid adds to bunched losses can move a quantile.

        Sharing a bunched loss between two nodes adds up to step^2 / 4 to its variance, by where it falls between them.
        That is erratic in the step, so two grids may agree by accident. A quantile z standard deviations out moves by
        z / (2 spread) times the variance that all the losses add.
        """
        if self.bunched_under < CORRECTED_STEPS * step:  # the FFT takes the added variance off
            return 0.0
        return _FAR_SCORE * self.losses * step**2 / 4 / (2 * self.spread)


def lumpiness(parts: tuple[Compound, ...], var: float, spread: float, tail: float) -> Lumpiness:
    """Measure how far bunched losses can disturb the quantile at `tail`, for which `var` is a guess."""
    lumpy = [part for part in parts if part.is_lumpy]
    if not lumpy:
        return Lumpiness()
    combs = [_comb(part) for part in parts]
    places = np.concatenate([values for values, _ in combs])
    masses = np.concatenate([part.count * mass for part, (_, mass) in zip(parts, combs, strict=True)])
    common = common_divisor(places, var * _FINEST)
    periods = np.append(places[np.argsort(-masses)[:4]], [np.median(places), common or places[0]])
    amplitude, atoms_only, no_loss, discrete = np.ones(len(periods)), 1.0, 1.0, True
    tilts = _TILTS / (var / 3)  # `var` is only a guess
    reach = np.exp(-_TILTS)
    for part, (values, mass) in zip(parts, combs, strict=True):
        positive = float(np.mean(part.severity.sf(0.0)))
        wave = np.exp(2j * np.pi * values / periods[:, None]) @ mass - positive
        amplitude *= np.abs(1 + part.average(part.frequency.pgf_less_one(wave)))
        reach *= 1 + part.average(part.frequency.pgf_less_one(np.exp(values * tilts[:, None]) @ mass - positive))
        continuous = positive - part.severity.atoms[1].sum()
        atoms_only *= 1 + float(part.average(part.frequency.pgf_less_one(-continuous)))
        no_loss *= 1 - part.chance_of_loss
        discrete &= continuous < 1e-13
    # Chernoff's bound on the chance that a year of bunched losses alone comes anywhere near the quantile. Beside a
    # heavy continuous tail it is nil, and the comb is then of no consequence.
    near = float(np.nan_to_num(reach, nan=np.inf).min()) + 1e-15
    losses = sum(part.count * min(float(part.severity.atoms[1].sum()) or 1, 1) for part in lumpy)
    return Lumpiness(
        ripple=min(float(np.max(amplitude * periods)), var * near / tail),
        pure=min(max(atoms_only - no_loss, 0), near) / tail,
        losses=losses,
        span=common if discrete else None,
        resolved=min(_width(part) for part in lumpy) / 4,
        bunched_under=max(float(np.max(part.severity.isf(0.01))) for part in lumpy),
        spread=spread if losses >= MANY_LOSSES and spread > 0 else math.inf,
    )


def _width(part: Compound) -> float:
    if len(part.severity.atoms[0]):
        return 0.0
    return float(np.min(np.diff(part.severity.isf(np.linspace(0.95, 0.05, 4)))))


def _comb(part: Compound) -> tuple[Floats, Floats]:
    """Return the amounts and masses at which a severity bunches: its atoms, or 256 quantiles of a narrow one."""
    values, masses = part.severity.atoms
    if len(values) or not part.is_lumpy:
        return values, masses
    return np.atleast_2d(part.severity.isf(_LEVELS))[0], np.full(len(_LEVELS), 1 / len(_LEVELS))


def common_divisor(values: Floats, smallest: float) -> float | None:
    """Return the values' greatest common divisor, or None if it is under `smallest`.

    This is Euclid's algorithm, forgiving the rounding of decimal amounts.
    """
    divisor = float(values[0])
    for _ in range(64):
        if divisor < smallest:
            break
        off = np.flatnonzero(np.abs(values - divisor * np.rint(values / divisor)) > 1e-12 * values)
        if not len(off):
            return divisor
        larger = float(values[off[0]])
        while divisor > smallest / 2:
            larger, divisor = divisor, abs(math.remainder(larger, divisor))
        divisor = float(values[0] / max(round(values[0] / larger), 1))
    return None
