"""A severity with its parameters still open: which they are, where to start a search, and the law for given values.

Splices and mixtures nest others and prefix their parameters' names, so that everything downstream sees one
flat mapping from names to values.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from opcap.distributions.domains import POSITIVE, SHARE, Domain
from opcap.distributions.empirical import Empirical
from opcap.distributions.families import SEVERITIES
from opcap.distributions.mixture import Mixture, Splice
from opcap.distributions.rows import take_rows
from opcap.distributions.severity import Family, Sample, Severity
from opcap.distributions.sum_of_parts import sum_of_parts
from opcap.fitting.ensemble.posterior import COLUMNS, Ensemble
from opcap.fitting.models.spec import EMPIRICAL, MIXTURE, SPLICE, SUM, DistributionSpec
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats, Values

Named = Mapping[str, Values]
# Which law of an ensemble is meant: standard errors by which its quantiles are raised, and a draw from its posterior.
ENSEMBLE_COORDINATES = ("tail", *COLUMNS)
_SLICE_RATIOS = (1.0, 0.3, 0.08, 3.0)  # of each component's weight to the last one's, in a mixture's starts
_SLICE_OVERLAP = 0.3  # so that no component starts too narrow


class Parameterisation:
    """A map from named values to a severity. `free` has the parameters that a fit must find, with their domains."""

    def __init__(self) -> None:
        self.free: dict[str, Domain] = {}
        self.fixed: dict[str, float] = {}
        self.families: dict[str, type[Family]] = {}  # by prefix
        self.notices: list[Notice] = []
        self.has_density = True

    def build(self, values: Named) -> Severity:
        raise NotImplementedError

    def starts(self, sample: Sample) -> list[dict[str, float]]:
        return [{}]

    def report(self, values: Named) -> dict[str, Values]:
        """Return the parameters as a reader knows them."""
        return {name: values[name] for name in (*self.free, *self.fixed)}

    def tail_parameters(self) -> dict[str, int]:
        families = {prefix: family for prefix, family in self.families.items() if "body." not in prefix}
        return {prefix + name: way for prefix, family in families.items() for name, way in family.TAIL.items()}

    @property
    def cost(self) -> float:
        """The cost for each loss of evaluating its slowest family."""
        return max((family.COST for family in self.families.values()), default=1)

    def _adopt(self, part: "Parameterisation") -> None:
        self.free |= part.free
        self.fixed |= part.fixed
        self.families |= part.families
        self.notices += part.notices
        self.has_density &= part.has_density


def parameterise(
    law: DistributionSpec, sample: Sample, thresholds: Floats, prefix: str = "", as_tail: bool = False
) -> Parameterisation:
    """Return the parameterisation of a severity's spec.

    `sample.threshold` is the lowest threshold, or the splice point for a tail.
    """
    if law.fitted:
        return _Ensemble(law.fitted)
    if law.family == EMPIRICAL:
        return _Empirical(sample, thresholds)
    if law.family == SPLICE:
        return _Splice(law, sample, thresholds, prefix)
    if law.family == SUM:
        return _Sum(law, sample)
    if law.family == MIXTURE:
        return _Mixture(law, sample, thresholds, prefix, as_tail)
    return _Plain(law, sample, prefix, as_tail)


class _Plain(Parameterisation):
    def __init__(self, law: DistributionSpec, sample: Sample, prefix: str, as_tail: bool) -> None:
        super().__init__()
        self._family, self._prefix = SEVERITIES[law.family], prefix
        domains = self._family.DOMAINS
        implied = {
            name: value
            for name, value in self._family.implied(sample.threshold, as_tail).items()
            if name not in law.beliefs
        }
        self._given = {**implied, **law.fixed}
        for name, value in self._given.items():
            if not domains[name].holds(value):
                self._given[name] = self._smallest_loss(name, sample)
        if self._family.DISCRETE and len(sample) and set(domains) - set(self._given) - set(law.beliefs):
            self._given = {**self._family.starts(sample, {})[0], **self._given}
            if self._family(**self._given).log_likelihood(sample) == -np.inf:
                raise CalculationError(f"Losses that differ are impossible under a {law.family}. Give its parameters.")
        self.has_density = not self._family.DISCRETE
        self.families[prefix] = self._family
        self.free = {prefix + name: domain for name, domain in domains.items() if name not in self._given}
        self.fixed = {prefix + name: self._given[name] for name in domains if name in self._given}

    def _smallest_loss(self, name: str, sample: Sample) -> float:
        if not len(sample):
            raise CalculationError(f"A {self._family.NAME} severity with no threshold and no losses needs its {name}.")
        smallest = float(sample.amounts.min())
        message = f"With no threshold, the {self._family.NAME}'s {name} is taken as the smallest loss, {smallest:,.6g}."
        self.notices.append(Notice("minimum_assumed", message))
        return smallest

    def build(self, values: Named) -> Severity:
        return self._family(**{name: values[self._prefix + name] for name in self._family.DOMAINS})

    def starts(self, sample: Sample) -> list[dict[str, float]]:
        starts = self._family.starts(sample, self._given) if self.free and len(sample) else [{}]
        return [
            {self._prefix + name: value for name, value in start.items() if name not in self._given} for start in starts
        ]


class _Empirical(Parameterisation):
    def __init__(self, sample: Sample, thresholds: Floats) -> None:
        super().__init__()
        if not len(sample):
            raise CalculationError("An empirical severity needs at least one loss.")
        self._law = Empirical.of(sample.amounts, thresholds)
        self.has_density = False
        if np.any(self._law.probabilities <= 0):
            raise CalculationError(
                "The losses under the different thresholds do not overlap, so no empirical severity can join them. "
                "Use a parametric family, or one threshold for the whole period."
            )

    def build(self, values: Named) -> Severity:
        return self._law


class _Sum(Parameterisation):
    """A sum of parts. All its parameters are given, and are there only to be reported."""

    def __init__(self, law: DistributionSpec, sample: Sample) -> None:
        super().__init__()
        assert law.weights
        parts = []
        for prefix, part, probability in zip(law.prefixes, law.parts, law.weights, strict=True):
            plain = _Plain(part, sample, prefix, as_tail=False)
            self.fixed |= plain.fixed | {f"{prefix}probability": probability}
            self.has_density &= plain.has_density
            parts.append(plain.build(plain.fixed))
        self._severity = sum_of_parts(parts, law.weights)

    def build(self, values: Named) -> Severity:
        return self._severity


class _Ensemble(Parameterisation):
    """A fitted ensemble. A search finds nothing free in it, and sees its central law."""

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__()
        self._ensemble = ensemble
        self.fixed = dict.fromkeys(ENSEMBLE_COORDINATES, 0.0)

    def build(self, values: Named) -> Severity:
        columns = np.broadcast_arrays(*(values[name] for name in ENSEMBLE_COORDINATES))
        if not columns[0].ndim and not any(columns):
            return self._ensemble.severity
        table = np.column_stack([column.ravel() for column in columns])
        laws = self._ensemble.laws(table[:, 1:], heavier=table[:, 0])
        return laws if columns[0].ndim else take_rows(laws, 0)

    def report(self, values: Named) -> dict[str, Values]:
        return {}

    def tail_parameters(self) -> dict[str, int]:
        return {"tail": 1}


class _Splice(Parameterisation):
    def __init__(self, law: DistributionSpec, sample: Sample, thresholds: Floats, prefix: str) -> None:
        super().__init__()
        assert law.at is not None, "the splice point is chosen before the fit"
        self._at, self._share = law.at, prefix + "tail_probability"
        below, above = sample.split(law.at)
        self.body = parameterise(law.parts[0], sample, thresholds, prefix + "body.")
        self.tail = parameterise(
            law.parts[1], above, thresholds[sample.amounts > law.at], prefix + "tail.", as_tail=True
        )
        pieces = zip(law.parts, (self.body, self.tail), (below, above), ("at or under", "above"), strict=True)
        for part, parameterisation, losses, side in pieces:
            needed = max(len(parameterisation.free) - len(part.all_beliefs()), part.family == EMPIRICAL)
            if len(sample) and len(np.unique(losses.amounts)) < needed:
                raise CalculationError(
                    f"{len(losses)} of the losses lie {side} the splice point {law.at:,.6g}: too few for its "
                    f"{part.label}. Move `at`, or write `at: auto`."
                )
            self._adopt(parameterisation)
        self.fixed[prefix + "at"] = law.at
        if "tail_probability" in law.fixed:
            self.fixed[self._share] = law.fixed["tail_probability"]
        else:
            self.free[self._share] = SHARE

    def build(self, values: Named) -> Severity:
        return Splice.of(self.body.build(values), self.tail.build(values), self._at, values[self._share])

    def starts(self, sample: Sample) -> list[dict[str, float]]:
        if not len(sample):
            return [{}]
        below, above = sample.split(self._at)
        starts = []
        for body, tail in itertools.product(self.body.starts(sample if len(below) else below), self.tail.starts(above)):
            start = body | tail
            if self._share in self.free and set(self.body.free) <= set(body):
                law = self.body.build(self.fixed | body)
                top = law.sf(self._at)
                seen = np.clip((np.exp(law.logsf_inclusive(sample.threshold)) - top) / (1 - top), 1e-12, 1)
                odds = seen * max(len(above), 0.5) / max(len(below), 0.5)
                start[self._share] = float(odds / (1 + odds))
            starts.append(start)
        return starts

    def report(self, values: Named) -> dict[str, Values]:
        of_splice = self._share.removesuffix("tail_probability") + "at", self._share
        return self.body.report(values) | self.tail.report(values) | {name: values[name] for name in of_splice}


class _Mixture(Parameterisation):
    """A mixture of severities. Fitted weights are searched as odds against the first component."""

    def __init__(self, law: DistributionSpec, sample: Sample, thresholds: Floats, prefix: str, as_tail: bool) -> None:
        super().__init__()
        named = zip(law.prefixes, law.parts, strict=True)
        self._parts = [parameterise(part, sample, thresholds, prefix + inner, as_tail) for inner, part in named]
        self._prefix, self._weights = prefix, law.weights
        for part in self._parts:
            self._adopt(part)
        self._odds = [] if law.weights else [f"{prefix}odds.{index}" for index in range(2, len(law.parts) + 1)]
        self.free |= dict.fromkeys(self._odds, POSITIVE)

    def _weights_of(self, values: Named) -> tuple[Values, ...]:
        odds: Sequence[Values] = self._weights or [1.0, *(values[name] for name in self._odds)]
        return tuple(share / sum(odds) for share in odds)

    def build(self, values: Named) -> Severity:
        return Mixture(tuple(part.build(values) for part in self._parts), self._weights_of(values))

    def starts(self, sample: Sample) -> list[dict[str, float]]:
        """Return starts with the components on consecutive slices of the sorted losses, the first on the smallest."""
        if not len(sample):
            return [{}]
        ordered, count, starts = np.sort(sample.amounts), len(self._parts), []
        for ratio in _SLICE_RATIOS:
            shares = ratio ** np.arange(count) / np.sum(ratio ** np.arange(count))
            edges = np.append(0, np.cumsum(shares)) * len(ordered)
            start = dict(zip(self._odds, shares[1:] / shares[0], strict=False))
            for part, low, high in zip(self._parts, edges[:-1], edges[1:], strict=True):
                margin = _SLICE_OVERLAP * (high - low) + 2
                losses = ordered[max(int(low - margin), 0) : int(high + margin)]
                start |= part.starts(Sample(losses, sample.threshold))[0]
            starts.append(start)
        return starts

    def report(self, values: Named) -> dict[str, Values]:
        weights = {f"{self._prefix}weights.{i}": w for i, w in enumerate(self._weights_of(values), start=1)}
        return {name: value for part in self._parts for name, value in part.report(values).items()} | weights
