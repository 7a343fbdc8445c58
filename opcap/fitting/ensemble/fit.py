"""A cell whose severity is an ensemble.

The amounts give the severity's posterior. The frequency is then fitted as any other is, given the central law. Its
coordinate is the rate of recorded losses, so a draw of it goes with any draw of the severity, also where thresholds
move. Scenarios speak of both at once, so they reweight joint draws by their likelihood.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.estimate import Z95
from opcap.aggregate.grid.on_grid import var_of
from opcap.distributions.piecewise_pareto import HAZARDS
from opcap.distributions.severity import Severity
from opcap.distributions.truncated import Truncated
from opcap.fitting.bayes.block import Block, joint_draws
from opcap.fitting.bayes.chains import FOR_A_FIGURE, Effort
from opcap.fitting.bayes.importance import effective_size, in_chunks, resample
from opcap.fitting.ensemble.members import at_score
from opcap.fitting.ensemble.posterior import COLUMNS, Ensemble, Posterior, Tails
from opcap.fitting.ensemble.tails import LogLosses
from opcap.fitting.models.parameterisation import ENSEMBLE_COORDINATES
from opcap.fitting.models.spec import CellSpec
from opcap.fitting.record.censoring import CensoringIntervals
from opcap.fitting.record.history import History
from opcap.fitting.record.likelihood import Likelihood
from opcap.fitting.result import CellFit
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats, Values
from opcap.numeric.streams import Streams

# The estimate is an integral, not a simulation, so it must not move with the config's seed.
INTEGRATION = Streams(0, ("ensemble",))
_POINTS_WITH_SCENARIOS = 2**15  # which put the central law's far quantiles within about 1% of the exact posterior mean
_FEWEST_EFFECTIVE = 200  # draws, for an integral that is good to some 10%
_FAR_UNDER = 1.25  # inflation alone puts the coming threshold a few percent under the past ones
_MOST_POINTS = 2**17  # for one request of draws, which takes about a second
_OVERSAMPLING = 2  # points for each draw that is asked for, where scenarios leave about half of them effective
# Where many draws are asked for, it is for the tail, and the frequency has under a quarter of their variance. So beyond
# so many, each of its draws serves up to four of the severity.
_FEWEST_FREQUENCIES, _MOST_REUSES = 8192, 4
_NOTABLE_SHARE = 0.05  # of the posterior, in components whose integral did not settle
_NO_VARIANCE = 1e-6  # of a log quantile, as in the body, which no prior moves
_VAR_TOLERANCE = 1e-3  # of the VaR beside each member


@dataclass(frozen=True, eq=False)
class EnsembleFit(CellFit):
    """The fit of a cell whose severity is an ensemble.

    Its coordinates are the frequency's, and then `ENSEMBLE_COORDINATES`, which are all 0 at the estimate.
    """

    frequency_fit: CellFit | None = None  # given the central law, and without the scenarios

    COVERS_FAMILY = True

    @property
    def ensemble(self) -> Ensemble:
        ensemble = self.likelihood.spec.severity.fitted
        assert ensemble is not None
        return ensemble

    @property
    def names(self) -> tuple[str, ...]:
        return *self.likelihood.names, *ENSEMBLE_COORDINATES

    def values_at(self, theta: Floats) -> dict[str, Values]:
        split = len(self.likelihood.names)
        columns = theta[split:] if theta.ndim == 1 else theta[:, split:].T[:, :, None]
        return self.likelihood.values(theta[..., :split], dict(zip(ENSEMBLE_COORDINATES, columns, strict=True)))

    def natural_blocks(self, sampler: str, rng: np.random.Generator, effort: Effort) -> tuple[Block, ...]:
        assert self.frequency_fit is not None
        return (EnsembleBlock(self, self.frequency_fit.natural_blocks(sampler, rng, effort)),)

    @property
    def members(self) -> Mapping[str, tuple[float, Severity]]:
        return {own.member.name: (own.weight, self._seen(own.severity)) for own in self.ensemble.members}

    def _seen(self, severity: Severity) -> Severity:
        return Truncated(severity, self.likelihood.threshold) if self.likelihood.threshold else severity

    def make_up(self, level: float) -> dict[str, Any]:
        """Return each member's weight, VaR, prior and posterior, and where the tails start.

        A member's VaR is that of its own central law with the cell's frequency, before any multiplier.
        """
        members = []
        for fitted in self.ensemble.members:
            member, compound = fitted.member, Compound(self.compound.frequency, self._seen(fitted.severity))
            prior_low, prior_median, prior_high = at_score(member.prior, np.array([-Z95, 0, Z95]))
            low, median, high = fitted.shape
            members.append(
                {
                    "family": member.name,
                    "weight": fitted.weight,
                    "var": var_of(compound, level, tolerance=_VAR_TOLERANCE),
                    "prior_weight": member.prior_weight,
                    "parameter": member.shape.parameter,
                    "prior": {"median": prior_median, "interval": [prior_low, prior_high]},
                    "posterior": {"median": median, "interval": [low, high]},
                }
            )
        tails = self.ensemble.posterior.tails
        starts = [{"from": tails.origin * np.exp(tail.start), "losses": tail.losses} for tail in tails.likelihoods]
        return {"members": members, "tails": starts}

    @cached_property
    def alone(self) -> "EnsembleFit":
        """The cell under the fixed priors, with its own frequency and scenarios."""
        assert self.frequency_fit is not None
        plain = Posterior(self.ensemble.posterior.tails, None).summary()
        fit = _joined(self.frequency_fit, plain, self.likelihood.spec, [])
        return _with_scenarios(fit, INTEGRATION.rng("scenarios")) if fit.likelihood.spec.statements else fit

    def own_weights(self, hazards: Floats) -> Floats:
        """Return how far the log quantile at each hazard moves for a move of that of `alone` by new losses.

        That is the ratio of their posterior variances, exactly so if both posteriors are normal.
        """
        ours, alone = self.ensemble.standard_error**2, self.alone.ensemble.standard_error**2
        return np.interp(hazards, HAZARDS, np.where(alone > _NO_VARIANCE, ours / alone, 1))

    def spec_to_refit(self, asked: CellSpec, held: Mapping[str, float]) -> CellSpec:
        return replace(asked, frequency=self.likelihood.spec.with_fixed(held).frequency)


class EnsembleBlock(Block):
    """Joint draws of an ensemble cell's frequency and severity."""

    method = "ensemble"
    most_draws = _MOST_POINTS / _OVERSAMPLING

    def __init__(self, fit: EnsembleFit, frequency_blocks: tuple[Block, ...]) -> None:
        super().__init__(slice(0, len(fit.theta)))
        self._fit, self._frequency_blocks = fit, frequency_blocks
        self.doubts = [doubt for block in frequency_blocks for doubt in block.doubts]

    def weighted(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats, float]:
        """Return rows of coordinates, their weights within their components, and the frequency's effective size."""
        fit, has_scenarios = self._fit, bool(self._fit.likelihood.spec.statements)
        draws, weights = fit.ensemble.posterior.sample(count, rng, spread_out=has_scenarios)
        thetas, frequency_size = np.tile(fit.theta, (len(draws), 1)), np.inf
        if self._frequency_blocks:
            reuses = 1 if has_scenarios else float(np.clip(len(draws) / _FEWEST_FREQUENCIES, 1, _MOST_REUSES))
            rows, frequency_size = joint_draws(fit.theta, self._frequency_blocks, int(len(draws) / reuses), rng)
            frequency_size *= reuses
            thetas = rows[rng.permutation(max(len(rows), len(draws)))[: len(draws)] % len(rows)]
        thetas[:, -len(COLUMNS) :] = draws
        if has_scenarios:
            parts = [np.ravel(fit.likelihood.of_statements(fit.values_at(rows))) for rows in in_chunks(thetas)]
            log_likelihood = np.nan_to_num(np.concatenate(parts), nan=-np.inf)
            weights = weights * np.exp(log_likelihood - log_likelihood.max())
        return thetas, weights, frequency_size

    def across_components(self, thetas: Floats, weights: Floats) -> Floats:
        shares = self._fit.ensemble.posterior.shares[thetas[:, 1 - len(COLUMNS)].astype(int)] * weights
        return np.asarray(shares / shares.sum())

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        thetas, weights, frequency_size = self.weighted(min(_OVERSAMPLING * count, _MOST_POINTS), rng)
        if not self._fit.likelihood.spec.statements:
            return rng.permutation(thetas), min(len(thetas), frequency_size)
        weights = self.across_components(thetas, weights)
        return thetas[resample(weights, len(thetas), rng)], min(effective_size(weights), frequency_size)


def tails_of(spec: CellSpec, history: History, borrowed: History | None) -> Tails:
    """Integrate the likelihood of the cell's losses, and of any that it borrows."""
    histories = [history, *([borrowed] if borrowed else [])]
    recording = CensoringIntervals.joined([each.recording for each in histories])
    thresholds = np.concatenate([each.thresholds for each in histories])
    lowest = min(history.threshold, *(each.lowest_threshold for each in histories))
    if not len(thresholds) and not lowest:
        raise CalculationError("An ensemble needs a threshold or a loss to set its scale, and there is neither.")
    assert spec.severity.ensemble is not None
    return Tails(spec.severity.ensemble, LogLosses.of(recording, thresholds, lowest), INTEGRATION.rng("body"))


def fit_ensemble(spec: CellSpec, posterior: Posterior, fit_frequency: Callable[[CellSpec], CellFit]) -> EnsembleFit:
    """Fit the frequency given the posterior's central law, and then update both by any scenarios.

    `fit_frequency` fits a spec whose severity has nothing left to estimate.
    """
    ensemble = posterior.summary()
    frequency_fit = fit_frequency(replace(spec, severity=replace(spec.severity, fitted=ensemble), statements=()))
    fit = _joined(frequency_fit, ensemble, spec, list(_cautions(posterior, frequency_fit.likelihood)))
    return _with_scenarios(fit, INTEGRATION.rng("scenarios")) if spec.statements else fit


def _cautions(posterior: Posterior, likelihood: Likelihood) -> Iterator[Notice]:
    seen_from = min(each.lowest_threshold for each in (likelihood.history, likelihood.borrowed) if each is not None)
    if _FAR_UNDER * likelihood.threshold < seen_from:
        message = (
            f"The coming year's threshold, {likelihood.threshold:,.10g}, is under every past one, so the losses from "
            f"there to {seen_from:,.10g} are extrapolated."
        )
        yield Notice("threshold_assumed", message)
    if posterior.shares @ [not component.is_settled for component in posterior.tails.components] > _NOTABLE_SHARE:
        message = (
            "The losses are so unlike every member of the ensemble that its integral did not settle, and the figure "
            "and its range are rough. Look for ties or a cap."
        )
        yield Notice("optimiser_failed", message)


def _joined(frequency_fit: CellFit, ensemble: Ensemble, spec: CellSpec, notices: list[Notice]) -> EnsembleFit:
    fitted = frequency_fit.likelihood
    severity = replace(spec.severity, fitted=ensemble)
    likelihood = Likelihood(
        replace(fitted.spec, severity=severity, statements=spec.statements), fitted.history, fitted.borrowed
    )
    split = len(frequency_fit.theta)
    theta = np.append(frequency_fit.theta, np.zeros(len(ENSEMBLE_COORDINATES)))
    covariance = np.zeros((len(theta), len(theta)))
    covariance[:split, :split] = frequency_fit.covariance
    covariance[split, split] = 1  # `tail` counts standard errors
    carried = {
        name: getattr(frequency_fit, name) for name in ("unknown", "posterior", "details", "candidates", "extras")
    }
    said = (*notices, *frequency_fit.notices)
    return EnsembleFit(
        likelihood, theta, covariance, notices=said, method="ensemble", frequency_fit=frequency_fit, **carried
    )


def _with_scenarios(fit: EnsembleFit, rng: np.random.Generator) -> EnsembleFit:
    """Estimate the central law and the frequency again, from joint draws weighted by the scenarios' likelihood."""
    assert fit.frequency_fit is not None
    split = len(fit.likelihood.names)
    block = EnsembleBlock(fit, fit.frequency_fit.natural_blocks("auto", rng, FOR_A_FIGURE))
    thetas, within_components, _ = block.weighted(_POINTS_WITH_SCENARIOS, rng)
    weights = block.across_components(thetas, within_components)
    if not effective_size(weights) >= 2:
        raise CalculationError(
            "The scenarios are impossible under every tail that the losses allow. Check their amounts and their units."
        )
    notices = []
    if effective_size(weights) < _FEWEST_EFFECTIVE:
        message = (
            f"The scenarios lie so far from the losses that only {effective_size(weights):.0f} of the ensemble's draws "
            "agree with both, and the figure is rough. Check them, or raise their `cv`."
        )
        notices.append(Notice("inconsistent_scenarios", message))
    ensemble = fit.ensemble.posterior.updated_summary(thetas[:, -len(COLUMNS) :], within_components)
    updated = _joined(fit.frequency_fit, ensemble, fit.likelihood.spec, [])
    theta, covariance = updated.theta.copy(), updated.covariance.copy()
    theta[:split] = weights @ thetas[:, :split]
    centred = thetas[:, :split] - theta[:split]
    covariance[:split, :split] = centred.T @ (centred * weights[:, None])
    columns = fit.values_at(thetas) if fit.details else {}
    details = {
        name: {**old, **_posterior_summary(np.ravel(columns[name]), weights)} for name, old in fit.details.items()
    }
    for name, value in updated.values_at(theta).items():
        if name in details:
            details[name]["plugin"] = float(value)
    return replace(updated, theta=theta, covariance=covariance, details=details, notices=(*fit.notices, *notices))


def _posterior_summary(column: Floats, weights: Floats) -> dict[str, object]:
    mean = float(weights @ column)
    interval = np.quantile(column, [0.025, 0.975], weights=weights, method="inverted_cdf")
    return {"value": mean, "se": float(np.sqrt(weights @ (column - mean) ** 2)), "interval": interval.tolist()}
