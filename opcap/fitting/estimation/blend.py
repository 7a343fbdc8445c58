"""The ad-hoc combination of sources that are fitted apart: a weighted rate, and a weighted mixture of severities.

Sources are compared where they can all be seen, above the cell's threshold. Shevchenko, "Implementing Loss
Distribution Approach for Operational Risk", section 7.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from opcap.distributions.domains import Domain
from opcap.distributions.frequency import Frequency
from opcap.distributions.mixture import Mixture
from opcap.distributions.severity import Severity
from opcap.distributions.truncated import Truncated
from opcap.fitting.bayes.block import Block
from opcap.fitting.models.model import Model, count_domains
from opcap.fitting.models.parameterisation import Named
from opcap.fitting.models.spec import CellSpec
from opcap.fitting.result import CellFit
from opcap.messages.errors import CalculationError
from opcap.numeric.arrays import Floats, Values

INTERNAL, EXTERNAL, SCENARIOS = "internal", "external", "scenarios"
MINIMUM_VARIANCE = "minimum_variance"
_COMPARED_AT = 0.01  # the tail probability of the loss by whose precision severities are weighted
Weights = Mapping[str, float] | str | None


class Blend:
    """A model whose parameters are the internal fit's, and each other source's under its name as a prefix."""

    def __init__(self, sources: Mapping[str, CellFit], rate: Weights, severity: Weights) -> None:
        self.sources, self._threshold = sources, sources[INTERNAL].likelihood.threshold
        self.rate_weights = self._weights(rate, self._rate)
        self.severity_weights = self._weights(
            severity, lambda fit, values: np.log(self._seen(fit, values).isf(_COMPARED_AT))
        )

    @property
    def mixes_severities(self) -> bool:
        return set(self.severity_weights) != {INTERNAL}

    def _weights(self, asked: Weights, quantity: Callable[[CellFit, Named], Values]) -> dict[str, float]:
        """Return the weights as given, or in proportion to each source's precision for the quantity."""
        if isinstance(asked, Mapping):
            return dict(asked)
        if asked != MINIMUM_VARIANCE:
            return {INTERNAL: 1.0}
        precisions = {}
        for source, fit in self.sources.items():
            slopes = fit.slopes(partial(quantity, fit)) if len(fit.root) else np.zeros(1)
            if not np.sum(slopes**2) > 0 or fit.unknown:
                raise CalculationError(
                    f"Minimum-variance weights need an error for each source, and the {source} fit has none. "
                    "Give the weights yourself."
                )
            precisions[source] = 1 / float(np.sum(slopes**2))
        return {source: precision / sum(precisions.values()) for source, precision in precisions.items()}

    def _rate(self, fit: CellFit, values: Named) -> Values:
        frequency, severity = fit.model.laws(values)
        return frequency.mean * np.exp(severity.logsf_inclusive(self._threshold))

    def _seen(self, fit: CellFit, values: Named) -> Severity:
        severity = fit.model.laws(values)[1]
        return Truncated(severity, self._threshold) if self._threshold else severity

    def _of_source(self, values: Named, source: str) -> Named:
        prefix = "" if source == INTERNAL else f"{source}."
        return {name: values[prefix + name] for name in self.sources[source].values}

    def values(self, theta: Floats) -> dict[str, Values]:
        values, start = dict[str, Values](), 0
        for source, fit in self.sources.items():
            of_source = fit.values_at(theta[..., start : start + len(fit.theta)])
            values |= (
                of_source if source == INTERNAL else {f"{source}.{name}": value for name, value in of_source.items()}
            )
            start += len(fit.theta)
        return values

    def domains(self) -> dict[str, Domain]:
        """Return the domains of the internal severity's parameters. The blended rate is no source's parameter."""
        internal = self.sources[INTERNAL]
        counts = count_domains(internal.likelihood.spec.frequency)
        return {name: domain for name, domain in internal.model.domains().items() if name not in counts}

    def tail_parameters(self) -> dict[str, int]:
        return {
            ("" if source == INTERNAL else f"{source}.") + name: way
            for source in self.severity_weights
            for name, way in self.sources[source].model.tail_parameters().items()
        }

    def _blended_rate(self, values: Named) -> Values:
        return sum(
            weight * self._rate(self.sources[source], self._of_source(values, source))
            for source, weight in self.rate_weights.items()
        )

    def laws(self, values: Named) -> tuple[Frequency, Severity]:
        internal, internal_values = self.sources[INTERNAL], self._of_source(values, INTERNAL)
        frequency, severity = internal.model.laws(internal_values)
        if not self.mixes_severities:
            return frequency.thinned(self._blended_rate(values) / self._rate(internal, internal_values)), severity
        parts = tuple(
            self._seen(self.sources[source], self._of_source(values, source)) for source in self.severity_weights
        )
        mixture = Mixture(parts, tuple(self.severity_weights.values()))
        return frequency.thinned(self._blended_rate(values) / frequency.mean), mixture

    def report(self, values: Named) -> tuple[dict[str, Values], dict[str, Values]]:
        frequency, severity = self.sources[INTERNAL].model.report(self._of_source(values, INTERNAL))
        if "rate" in frequency:
            frequency["rate"] = self.laws(values)[0].mean
        for source in self.rate_weights:
            frequency[f"{source}.rate_above_threshold"] = self._rate(
                self.sources[source], self._of_source(values, source)
            )
        for source in self.severity_weights:
            if source != INTERNAL:
                reported = self.sources[source].model.report(self._of_source(values, source))[1]
                severity |= {f"{source}.{name}": value for name, value in reported.items()}
        return frequency, severity


@dataclass(frozen=True, eq=False, kw_only=True)
class BlendFit(CellFit):
    blend: Blend

    @property
    def sources(self) -> tuple[CellFit, ...]:
        return tuple(self.blend.sources.values())

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the internal fit's coordinates. Those of the further sources follow them, unnamed."""
        return self.blend.sources[INTERNAL].names

    @property
    def model(self) -> Model:
        return self.blend

    def values_at(self, theta: Floats) -> dict[str, Values]:
        return self.blend.values(theta)

    @property
    def rests_on_losses_alone(self) -> bool:
        return False

    @property
    def reported_posterior(self) -> tuple[Block, ...]:
        """None, since its `posterior` is the internal fit's, and what it reports is weighted from several."""
        return ()

    def details_of(self, part: str) -> Mapping[str, Mapping[str, Any]]:
        """Return the internal severity's details. Those of the internal rate do not describe the weighted one."""
        return {} if part == "frequency" else self.details

    @property
    def floor(self) -> float:
        return self.likelihood.threshold if self.blend.mixes_severities else self.sources[0].floor

    @property
    def compared_from(self) -> float:
        return self.likelihood.threshold

    @property
    def members(self) -> Mapping[str, tuple[float, Severity]]:
        return self.sources[0].members

    @cached_property
    def alone(self) -> CellFit:
        sources = {name: fit.alone if name == INTERNAL else fit for name, fit in self.blend.sources.items()}
        return blended(sources, self.blend.rate_weights, self.blend.severity_weights)

    def make_up(self, level: float) -> dict[str, Any]:
        return self.sources[0].make_up(level)

    def spec_to_refit(self, asked: CellSpec, held: Mapping[str, float]) -> CellSpec:
        return self.sources[0].spec_to_refit(asked, held)


def blended(sources: Mapping[str, CellFit], rate: Weights, severity: Weights) -> CellFit:
    """Return the fit whose rate and severity are weighted from those of the sources' separate fits."""
    from scipy import linalg  # slow to import, and not needed on the main path

    internal = sources[INTERNAL]
    if internal.compound.count == 0:
        raise CalculationError("A weighted rate needs at least one internal loss. With none, give the rate a prior.")
    blend = Blend(sources, rate, severity)
    notices = [
        notice if source == INTERNAL else replace(notice, message=f"In the {source} fit: {notice.message}")
        for source, fit in sources.items()
        for notice in fit.notices
    ]
    weights = {"rate": blend.rate_weights, "severity": blend.severity_weights}
    return BlendFit(
        internal.likelihood,
        theta=np.concatenate([fit.theta for fit in sources.values()]),
        covariance=linalg.block_diag(*(fit.covariance for fit in sources.values() if len(fit.theta)), np.empty((0, 0))),
        notices=tuple(notices),
        unknown=internal.unknown,
        method="weighted",
        posterior=internal.posterior,
        details=internal.details,
        candidates=internal.candidates,
        extras={**internal.extras, "weights": weights},
        blend=blend,
    )
