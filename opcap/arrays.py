"""Names for the array types of the numerical core."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]

# A number, or an array of them that broadcasts. Parameters and arguments of distributions may be either, which lets
# one call evaluate many parameter sets; NumPy's annotations cannot express that.
Values: TypeAlias = Any
