"""From named parameter values to the frequency and severity of the coming year."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from opcap.distributions.domains import SHARE, Domain
from opcap.distributions.frequency import FREQUENCIES, Frequency, ZeroModified
from opcap.distributions.severity import Severity
from opcap.fitting.models.parameterisation import Named, Parameterisation
from opcap.fitting.models.spec import CellSpec, DistributionSpec
from opcap.numeric.arrays import Values


class Laws(Protocol):
    """A cell as a function of its parameters, each of which may be a column of values."""

    def laws(self, values: Named) -> tuple[Frequency, Severity]: ...


class Model(Laws, Protocol):
    """A cell's `Laws`, with what a fit knows of their parameters."""

    def report(self, values: Named) -> tuple[dict[str, Values], dict[str, Values]]:
        """Return the frequency's and the severity's parameters, as a reader knows them."""

    def domains(self) -> dict[str, Domain]:
        """Return the domains of the parameters that `laws` can be given other values of."""

    def tail_parameters(self) -> dict[str, int]:
        """Return the parameters that make the tail heavier, the most direct first: +1 by growing, -1 by falling."""


def count_domains(law: DistributionSpec) -> dict[str, Domain]:
    """Return the domains of the frequency's parameters that stand among a cell's named values."""
    family = FREQUENCIES[law.family]
    return {**(family.DOMAINS if family.CAN_BE_FITTED else {}), **({"zero": SHARE} if law.zero_modified else {})}


class CellModel:
    """The `Model` of a cell with one source: its count family, its severity and its treatment of the threshold."""

    def __init__(self, spec: CellSpec, parameterisation: Parameterisation, threshold: float) -> None:
        self.parameterisation, self.threshold, self._truncation = parameterisation, threshold, spec.truncation
        self.count_family = FREQUENCIES[spec.frequency.family]
        self._count_names = count_domains(spec.frequency)
        self.count_free = {
            name: domain for name, domain in self._count_names.items() if name not in spec.frequency.fixed
        }
        given = spec.frequency.fixed
        self.fixed = {
            name: value for name, value in given.items() if name in self._count_names
        } | parameterisation.fixed
        # A PERT rate's are kept apart, since a severity may have a `shape` or a `minimum` too.
        self._constants = {name: given[name] for name in self.count_family.DOMAINS if name not in self._count_names}

    def frequency(self, values: Named) -> Frequency:
        known = {**values, **self._constants}
        base = self.count_family(**{name: known[name] for name in self.count_family.DOMAINS})
        return ZeroModified.of(base, values["zero"]) if "zero" in self._count_names else base

    def laws(self, values: Named) -> tuple[Frequency, Severity]:
        return self.frequency(values), self._truncation.modelled(self.parameterisation.build(values), self.threshold)

    def report(self, values: Named) -> tuple[dict[str, Values], dict[str, Values]]:
        return {**self._constants, **{name: values[name] for name in self._count_names}}, self.parameterisation.report(
            values
        )

    def domains(self) -> dict[str, Domain]:
        plain = {
            prefix + name: domain
            for prefix, family in self.parameterisation.families.items()
            for name, domain in family.DOMAINS.items()
        }
        shares = {
            name: SHARE for name in (*self.parameterisation.free, *self.fixed) if name.endswith("tail_probability")
        }
        return self._count_names | plain | shares

    def tail_parameters(self) -> dict[str, int]:
        return self.parameterisation.tail_parameters()


_EXTREME = 1e3  # stands in for a parameter that has no bound


def reaches_infinite_mean(model: Model, values: Named, ranges: Mapping[str, tuple[float, float]]) -> bool:
    """Return whether parameters that vary over `ranges` can make the mean infinite, or large without bound."""
    for name, way in model.tail_parameters().items():
        if name in ranges:
            low, high = ranges[name]
            extreme = min(high, _EXTREME) if way > 0 else max(low, 1 / _EXTREME)
            if not np.all(np.isfinite(model.laws({**values, name: extreme})[1].mean)):
                return True
    return False
