"""The table of methods that turn one cell's frequency and severity into its annual loss."""

from collections.abc import Callable

from opcap.aggregate import approximations
from opcap.aggregate.annual_loss import AnnualLoss
from opcap.aggregate.grid.methods import by_fft, by_panjer
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.aggregate.integration import by_integration
from opcap.aggregate.sampling.monte_carlo import by_monte_carlo

# Each takes the cell's loss on a grid, which is worked out only if the method asks it something.
METHODS: dict[str, Callable[[OnGrid], AnnualLoss]] = {
    "fft": by_fft,
    "panjer": by_panjer,
    "mc": by_monte_carlo,
    "integration": by_integration,
    "sla": approximations.single_loss,
    "sla_corrected": approximations.single_loss_corrected,
    "normal": approximations.normal,
    "gamma": approximations.translated_gamma,
}
