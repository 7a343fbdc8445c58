"""What is asked of an aggregation: the level, the accuracy, and the means to work with."""

from dataclasses import dataclass, field, replace

from opcap.aggregate.grid.lattice import Grid
from opcap.execution.runner import Runner
from opcap.numeric.streams import Streams


@dataclass(frozen=True)
class Simulation:
    tolerance: float = 0.01  # relative half-width at 95%
    years: int | None = None  # a fixed number, in place of the tolerance
    importance_sampling: bool = True
    single_losses: int | None = None  # how many of a cell's largest losses are drawn one by one


@dataclass(frozen=True)
class Request:
    level: float = 0.999
    method: str = "fft"
    tolerance: float = 1e-4
    grid: Grid | None = None
    simulation: Simulation = Simulation()
    streams: Streams = Streams(1)  # noqa: RUF009
    runner: Runner = field(default_factory=Runner, compare=False)

    def for_draws(self) -> "Request":
        """Return the request with its tolerance raised to at least a tenth of the simulation's.

        This is for an FFT over draws of the parameters, where a finer answer than the draws can support would be
        wasted.
        """
        return replace(self, tolerance=max(self.tolerance, self.simulation.tolerance / 10))

    @property
    def tail(self) -> float:
        return 1 - self.level
