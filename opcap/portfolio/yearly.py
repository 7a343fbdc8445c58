"""Parameters of the dependence that are uncertain.

Such a parameter is an array of `DRAWS` equally likely values, and a known one is a number. Each simulated year picks
one place in those arrays, so the parameters are drawn together, and all of that year's events share them.
"""

from collections.abc import Mapping

import numpy as np

from opcap.numeric.arrays import Flags, Ints, Values
from opcap.numeric.streams import Streams

DRAWS = 4096  # so many that their being finite moves a VaR by far less than a simulation's own error


def picked_draws(streams: Streams, years: int) -> Ints:
    """Draw, for each year, its place among the `DRAWS` values of the uncertain parameters."""
    return streams.lasting.rng("dependence").integers(DRAWS, size=years)


def at(parameter: Values, places: int | Ints | Flags) -> Values:
    """Return an uncertain parameter's draws at these places, or a known parameter as it is."""
    return parameter[places] if isinstance(parameter, np.ndarray) and parameter.ndim else parameter


def at_each(parameters: Mapping[str, Values], places: int | Ints) -> dict[str, Values]:
    return {name: at(parameter, places) for name, parameter in parameters.items()}
