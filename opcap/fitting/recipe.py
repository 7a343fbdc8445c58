"""From named parameter values to the frequency and severity of the coming year."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from opcap.arrays import Values
from opcap.distributions.domains import SHARE, Domain
from opcap.distributions.frequency import FREQUENCIES, Frequency, ZeroModified
from opcap.distributions.severity import Severity
from opcap.distributions.transformed import Affine
from opcap.distributions.window import Window
from opcap.fitting.shapes import Named, Shape
from opcap.fitting.spec import CellSpec, Law


class Model(Protocol):
    """A cell as a function of its parameters, each of which may be a column of values."""

    def laws(self, values: Named) -> tuple[Frequency, Severity]: ...

    def report(self, values: Named) -> tuple[dict[str, Values], dict[str, Values]]:
        """The frequency's and the severity's parameters, as a reader knows them."""

    def domains(self) -> dict[str, Domain]:
        """Of the parameters that `laws` can be given other values of."""

    def tail_parameters(self) -> dict[str, int]:
        """Those that make the tail heavier, the most direct first: +1 if by growing, -1 if by falling."""


def count_domains(law: Law) -> dict[str, Domain]:
    return {**FREQUENCIES[law.family].DOMAINS, **({"zero": SHARE} if law.zero_modified else {})}


class Recipe:
    def __init__(self, spec: CellSpec, shape: Shape, threshold: float) -> None:
        self.shape, self.threshold, self._truncation = shape, threshold, spec.truncation
        self.count_family = FREQUENCIES[spec.frequency.family]
        self._count_names = count_domains(spec.frequency)
        self.count_free = {name: d for name, d in self._count_names.items() if name not in spec.frequency.fixed}
        self.fixed = {**spec.frequency.fixed, **shape.fixed}

    def frequency(self, values: Named) -> Frequency:
        base = self.count_family(**{name: values[name] for name in self.count_family.DOMAINS})
        return ZeroModified.of(base, values["zero"]) if "zero" in self._count_names else base

    def laws(self, values: Named) -> tuple[Frequency, Severity]:
        severity = self.shape.build(values)
        if self.threshold > 0 and self._truncation == "above_threshold":
            severity = Window(severity, self.threshold)
        elif self.threshold > 0 and self._truncation == "shifted":
            severity = Affine(severity, shift=self.threshold)
        return self.frequency(values), severity

    def report(self, values: Named) -> tuple[dict[str, Values], dict[str, Values]]:
        return {name: values[name] for name in self._count_names}, self.shape.report(values)

    def domains(self) -> dict[str, Domain]:
        plain = {
            prefix + name: d for prefix, family in self.shape.families.items() for name, d in family.DOMAINS.items()
        }
        shares = {name: SHARE for name in (*self.shape.free, *self.fixed) if name.endswith("tail_probability")}
        return self._count_names | plain | shares

    def tail_parameters(self) -> dict[str, int]:
        return self.shape.tail_parameters()


def reaches_infinite_mean(model: Model, values: Named, ranges: Mapping[str, tuple[float, float]]) -> bool:
    """Whether parameters that vary over `ranges` can make the mean infinite, or large without bound."""
    for name, way in model.tail_parameters().items():
        if name in ranges:
            extreme = min(ranges[name][1], 1e3) if way > 0 else max(ranges[name][0], 1e-3)
            if not np.all(np.isfinite(model.laws({**values, name: extreme})[1].mean)):
                return True
    return False
