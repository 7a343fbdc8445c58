"""From named parameter values to the frequency and severity of the coming year."""

from typing import Protocol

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
