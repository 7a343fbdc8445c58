"""The ad-hoc combination of sources that are fitted apart: a weighted rate, and a weighted mixture of severities.

Sources are compared where they can all be seen, above the cell's threshold. Shevchenko, "Implementing Loss
Distribution Approach for Operational Risk", section 7.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from opcap.arrays import Floats, Values
from opcap.distributions.domains import Domain
from opcap.distributions.frequency import Frequency
from opcap.distributions.mixture import Mixture
from opcap.distributions.severity import Severity
from opcap.distributions.window import Window
from opcap.errors import CalculationError
from opcap.fitting.recipe import count_domains
from opcap.fitting.result import CellFit
from opcap.fitting.shapes import Named

INTERNAL, EXTERNAL, SCENARIOS = "internal", "external", "scenarios"
MINIMUM_VARIANCE = "minimum_variance"
Weights = Mapping[str, float] | str | None


class Blend:
    """A model whose parameters are the internal fit's, and each other source's under its name as a prefix."""

    def __init__(self, sources: Mapping[str, CellFit], rate: Weights, severity: Weights) -> None:
        self.sources, self._threshold = sources, sources[INTERNAL].likelihood.threshold
        self.rate_weights = self._weights(rate, self._rate)
        self.severity_weights = self._weights(severity, lambda fit, values: np.log(self._seen(fit, values).isf(0.01)))

    @property
    def mixes_severities(self) -> bool:
        return set(self.severity_weights) != {INTERNAL}

    def _weights(self, asked: Weights, quantity: Callable[[CellFit, Named], Values]) -> dict[str, float]:
        if isinstance(asked, Mapping):
            return dict(asked)
        if asked != MINIMUM_VARIANCE:
            return {INTERNAL: 1.0}
        precisions = {}
        for source, fit in self.sources.items():
            slopes = fit.slopes(lambda values, fit=fit: quantity(fit, values)) if len(fit.root) else np.zeros(1)  # type: ignore[misc]
            if not np.sum(slopes**2) > 0 or fit.unknown:
                raise CalculationError(
                    f"Minimum-variance weights need an error for each source, and the {source} fit has none. "
                    "Give the weights yourself."
                )
            precisions[source] = 1 / float(np.sum(slopes**2))
        return {source: own / sum(precisions.values()) for source, own in precisions.items()}

    def _rate(self, fit: CellFit, values: Named) -> Values:
        frequency, severity = fit.model.laws(values)
        return frequency.mean * np.exp(severity.log_reach(self._threshold))

    def _seen(self, fit: CellFit, values: Named) -> Severity:
        severity = fit.model.laws(values)[1]
        return Window(severity, self._threshold) if self._threshold else severity

    def _own(self, values: Named, source: str) -> Named:
        prefix = "" if source == INTERNAL else f"{source}."
        return {name: values[prefix + name] for name in self.sources[source].values}

    def values(self, theta: Floats) -> dict[str, Values]:
        values, start = dict[str, Values](), 0
        for source, fit in self.sources.items():
            own = fit.values_at(theta[..., start : start + len(fit.theta)])
            values |= own if source == INTERNAL else {f"{source}.{name}": value for name, value in own.items()}
            start += len(fit.theta)
        return values

    def domains(self) -> dict[str, Domain]:
        """Not the frequency's: the blended rate is no one source's parameter."""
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
        return sum(w * self._rate(self.sources[s], self._own(values, s)) for s, w in self.rate_weights.items())

    def laws(self, values: Named) -> tuple[Frequency, Severity]:
        internal, own = self.sources[INTERNAL], self._own(values, INTERNAL)
        frequency, severity = internal.model.laws(own)
        if not self.mixes_severities:
            return frequency.thinned(self._blended_rate(values) / self._rate(internal, own)), severity
        parts = tuple(self._seen(self.sources[source], self._own(values, source)) for source in self.severity_weights)
        mixture = Mixture(parts, tuple(self.severity_weights.values()))
        return frequency.thinned(self._blended_rate(values) / frequency.mean), mixture

    def report(self, values: Named) -> tuple[dict[str, Values], dict[str, Values]]:
        frequency, severity = self.sources[INTERNAL].model.report(self._own(values, INTERNAL))
        if "rate" in frequency:
            frequency["rate"] = self.laws(values)[0].mean
        for source in self.rate_weights:
            frequency[f"{source}.rate_above_threshold"] = self._rate(self.sources[source], self._own(values, source))
        for source in self.severity_weights:
            if source != INTERNAL:
                own = self.sources[source].model.report(self._own(values, source))[1]
                severity |= {f"{source}.{name}": value for name, value in own.items()}
        return frequency, severity


def blended(sources: Mapping[str, CellFit], rate: Weights, severity: Weights) -> CellFit:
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
    return CellFit(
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
