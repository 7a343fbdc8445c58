"""A fitted cell: its model, the estimates with their errors, and how they came about."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.distributions.frequency import Frequency
from opcap.distributions.severity import Severity
from opcap.fitting.bayes.block import Block
from opcap.fitting.bayes.chains import Effort
from opcap.fitting.bayes.solvers import posterior_blocks
from opcap.fitting.estimation.information import Diagnosis
from opcap.fitting.models.model import Model
from opcap.fitting.models.spec import MIXTURE, SPLICE, SUM, CellSpec
from opcap.fitting.record.likelihood import Likelihood
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats, Values

_STEP = 1e-3  # standard errors, for the delta method's differences
_NO_VARIANCE = 1e-14  # of the largest: an eigenvalue under this is rounding


@dataclass(frozen=True)
class Candidate:
    """One line of the table that `auto` chose from."""

    part: str  # frequency or severity
    family: str
    parameters: int | None = None
    loglik: float | None = None
    aic: float | None = None
    bic: float | None = None
    score: float | None = None
    capital: float | None = None
    chosen: bool = False
    note: str = ""


@dataclass(frozen=True, eq=False)
class CellFit:
    likelihood: Likelihood  # of the cell's own data
    theta: Floats
    covariance: Floats  # of theta; zero along the directions that have no error
    unknown: frozenset[str] = frozenset()  # parameters whose error cannot be computed
    notices: tuple[Notice, ...] = ()
    method: str = "likelihood"
    posterior: tuple[Block, ...] = ()
    details: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # more on a parameter, by its name
    candidates: tuple[Candidate, ...] = ()
    extras: Mapping[str, Any] = field(default_factory=dict)  # more on the cell, ready for JSON
    refits: Floats | None = None  # the bootstrap's coordinates, where the errors came from that
    diagnosis: Diagnosis = Diagnosis()  # noqa: RUF009

    COVERS_FAMILY: ClassVar[bool] = False  # whether its posterior is over several shapes of the tail

    @property
    def sources(self) -> tuple["CellFit", ...]:
        """The separate fits that it is made of, whose coordinates follow one another."""
        return (self,)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coordinates."""
        return self.likelihood.names

    @property
    def model(self) -> Model:
        return self.likelihood.model

    def values_at(self, theta: Floats) -> dict[str, Values]:
        """Return every parameter by name: numbers for one `theta`, columns for a matrix with one in each row."""
        return self.likelihood.values(theta) if theta.shape[-1] else dict(self.likelihood.model.fixed)

    def laws_at(self, theta: Floats) -> tuple[Frequency, Severity]:
        return self.model.laws(self.values_at(theta))

    def natural_blocks(self, sampler: str, rng: np.random.Generator, effort: Effort) -> tuple[Block, ...]:
        """Return the blocks of its posterior, with vague priors where it has none."""
        return posterior_blocks(self.likelihood, self.theta, self.posterior, sampler, rng, effort)

    @property
    def rests_on_losses_alone(self) -> bool:
        """Whether its estimates owe nothing to a belief, a scenario or another source."""
        return not self.posterior

    @property
    def reported_posterior(self) -> tuple[Block, ...]:
        """The blocks whose draws are draws of the parameters that it reports."""
        return self.posterior

    def details_of(self, part: str) -> Mapping[str, Mapping[str, Any]]:
        """Return the `details` that describe the reported parameters of the frequency, or of the severity."""
        return self.details

    @property
    def floor(self) -> float:
        """The amount under which its model has no losses by design."""
        return self.likelihood.threshold if self.likelihood.spec.truncation.starts_at_threshold else 0.0

    @property
    def compared_from(self) -> float:
        """The lowest amount from which its model is set against its evidence."""
        return self.floor

    @property
    def members(self) -> Mapping[str, tuple[float, Severity]]:
        """The weight and the law of each shape that its severity averages over. A single family has none."""
        return {}

    @property
    def alone(self) -> "CellFit":
        """The fit under the fixed priors, in place of any that the bank's other cells have taught it."""
        return self

    def make_up(self, level: float) -> dict[str, Any]:
        """Return what its severity is made of, as `fit.json` has it. Any VaR in that is at this level."""
        law = self.likelihood.spec.severity
        labels = [part.label for part in law.parts]
        if law.family == SPLICE:
            return dict(zip(("body", "tail"), labels, strict=True))
        return {MIXTURE: {"components": labels}, SUM: {"parts": labels}}.get(law.family, {})

    def spec_to_refit(self, asked: CellSpec, held: Mapping[str, float]) -> CellSpec:
        """Return the spec that keeps its families, and holds these parameters at values that were found elsewhere."""
        return replace(self.likelihood.spec.with_fixed(held), statements=())

    @cached_property
    def values(self) -> dict[str, Values]:
        return self.values_at(self.theta)

    @cached_property
    def compound(self) -> Compound:
        return Compound(*self.model.laws(self.values))

    @cached_property
    def root(self) -> Floats:
        """Rows that are one standard error along each independent direction of the covariance."""
        variances, eigenvectors = np.linalg.eigh(self.covariance)
        rows = (eigenvectors * np.sqrt(np.maximum(variances, 0))).T
        return np.asarray(rows[variances > _NO_VARIANCE * variances.max(initial=0)])

    def slopes(self, function: Callable[[dict[str, Values]], Values]) -> Floats:
        """Return how each column of `function` moves for one standard error along each row of `root`."""
        step = _STEP * self.root
        values = function(self.values_at(self.theta + np.vstack([step, -step])))
        ahead, behind = np.split(values * np.ones((2 * len(step), 1)), 2)
        return np.asarray((ahead - behind) / (2 * _STEP))

    @cached_property
    def reported(self) -> tuple[dict[str, Values], dict[str, Values]]:
        return self.model.report(self.values)

    @cached_property
    def reported_covariance(self) -> tuple[list[str], Floats]:
        """The names of the reported parameters that were estimated, and their covariance by the delta method."""
        if not len(self.theta) or not len(self.root):
            return [], np.empty((0, 0))

        def flat(values: dict[str, Values]) -> dict[str, Values]:
            frequency, severity = self.model.report(values)
            return frequency | severity

        names = [name for name, value in flat(self.values_at(self.theta[None])).items() if np.ndim(value)]
        if not names:
            return [], np.empty((0, 0))
        slopes = self.slopes(lambda values: np.hstack([flat(values)[name] for name in names]))
        return names, slopes.T @ slopes

    @cached_property
    def errors(self) -> dict[str, float | None]:
        """The standard error of each estimated parameter."""
        names, covariance = self.reported_covariance
        errors = {name: float(np.sqrt(covariance[index, index])) for index, name in enumerate(names)}
        return {
            **{name: error if 0 < error < np.inf else None for name, error in errors.items()},
            **dict.fromkeys(sorted(self.unknown)),
        }
