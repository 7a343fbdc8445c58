"""A copula on the yearly counts, and no dependence at all. In both, losses are independent given the counts."""

from dataclasses import dataclass

from opcap.portfolio.copulas.base import Copula
from opcap.portfolio.dependence.base import Coupling, Dependence
from opcap.portfolio.simulation.given_counts import CountSampler
from opcap.portfolio.simulation.sampler import Sampler, SimulationSpec


@dataclass(frozen=True, eq=False)
class Counts(Dependence):
    copula: Copula

    NAME = "counts"
    NEEDS = ("copula",)
    FITS_TO = "counts"

    def sampler(self, spec: SimulationSpec) -> Sampler:
        return CountSampler(spec, self.copula.restricted(spec.places))


class Independent(Dependence):
    NAME = "independent"
    COUPLING = Coupling.INDEPENDENT

    def sampler(self, spec: SimulationSpec) -> Sampler:
        return CountSampler(spec)
