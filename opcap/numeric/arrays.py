"""The array types of the numerical core, and the little that all of it shares."""

from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Spectrum: TypeAlias = NDArray[Any]  # complex, and passed through the same formulas as real arrays

# A number, or an array of them that broadcasts. Parameters and arguments of distributions may be either, which lets
# one call evaluate many parameter sets. What comes back is `Floats`: for numbers a NumPy scalar, an array with no axes.
Values: TypeAlias = float | Floats

# Stands in for a 0 that would be divided by, or have its log taken. It is under any probability or amount that matters,
# and its reciprocal is still finite.
TINY = 1e-300

# The engine's range. Its square is finite, as a variance needs. No figure at or over it is ever given.
OUT_OF_RANGE = 1e140


def censored(amounts: Floats) -> Floats:
    """Return simulated amounts, with those out of range held at its end, which leaves every quantile under it exact."""
    return np.minimum(amounts, OUT_OF_RANGE)


def sums_by(index: Ints, amounts: Floats, size: int) -> Floats:
    """Return the sum of the amounts that have each index from 0 to size - 1."""
    return np.bincount(index, amounts, size).astype(float, copy=False)


def single(values: NDArray[Any]) -> Floats:
    """Return the values in single precision, which halves the time of large arrays that need at most five digits."""
    return cast(Floats, np.asarray(values, dtype=np.float32))
