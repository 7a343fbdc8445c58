"""The table of methods that turn one cell's frequency and severity into its annual figures."""

from collections.abc import Callable

from opcap.aggregate import approximations
from opcap.aggregate.annual import Compound, Figures
from opcap.aggregate.integration import by_integration
from opcap.aggregate.monte_carlo import by_monte_carlo
from opcap.aggregate.on_grid import by_fft, by_panjer
from opcap.aggregate.request import Request


def _fft(part: Compound, request: Request) -> Figures:
    return by_fft((part,), request)[0]


METHODS: dict[str, Callable[[Compound, Request], Figures]] = {
    "fft": _fft,
    "panjer": by_panjer,
    "mc": by_monte_carlo,
    "integration": by_integration,
    "sla": approximations.single_loss,
    "sla_corrected": approximations.single_loss_corrected,
    "normal": approximations.normal,
    "gamma": approximations.translated_gamma,
}
