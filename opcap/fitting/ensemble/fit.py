"""A cell whose severity is an ensemble.

The amounts give the severity's posterior. The frequency is then fitted as any other is, given the central law. Its
coordinate is the rate of recorded losses, so a draw of it goes with any draw of the severity, also where thresholds
move. Scenarios speak of both at once, so they reweight joint draws by their likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from opcap.arrays import Floats, Values
from opcap.errors import CalculationError
from opcap.fitting.bayes.block import Block, joint_draws
from opcap.fitting.bayes.importance import effective_size, in_chunks, resample
from opcap.fitting.bayes.posterior import posterior_blocks
from opcap.fitting.ensemble.posterior import COLUMNS, Ensemble, TailPosterior
from opcap.fitting.ensemble.tails import LogLosses
from opcap.fitting.history import History
from opcap.fitting.likelihood import Likelihood
from opcap.fitting.parameterisation import ENSEMBLE_COORDINATES
from opcap.fitting.recording import Recording
from opcap.fitting.result import CellFit
from opcap.fitting.spec import CellSpec
from opcap.notices import Notice
from opcap.streams import Streams

# The estimate is an integral, not a simulation, so it must not move with the config's seed.
_INTEGRATION = Streams(0, ("ensemble",))
_POINTS = 4096  # for the central law: its far quantiles are then within about 1% of the exact posterior mean
_POINTS_WITH_SCENARIOS = 4 * _POINTS  # which may leave weight on few of them
_FEWEST_EFFECTIVE = 200  # draws, for an integral that is good to some 10%
_FAR_UNDER = 1.25  # inflation alone puts the coming threshold a few percent under the past ones
_MOST_POINTS = 2**17  # for one request of draws: about a second, and 50,000 effective ones
_OVERSAMPLING = 2  # points for each draw that is asked for: about half of them are effective


@dataclass(frozen=True, eq=False)
class EnsembleFit(CellFit):
    """Its coordinates are the frequency's, and then `ENSEMBLE_COORDINATES`, which are all 0 at the estimate."""

    frequency_fit: CellFit | None = None  # given the central law, and without the scenarios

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


class EnsembleBlock(Block):
    """Joint draws of an ensemble cell's frequency and severity."""

    method = "ensemble"
    MOST_DRAWS = _MOST_POINTS / _OVERSAMPLING

    def __init__(self, fit: EnsembleFit, frequency_blocks: tuple[Block, ...]) -> None:
        super().__init__(slice(0, len(fit.theta)))
        self._fit, self._frequency_blocks = fit, frequency_blocks

    def weighted(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats, float]:
        """Rows of coordinates, their weights, and how many independent draws the frequency's are worth."""
        fit, ensemble = self._fit, self._fit.ensemble
        draws, weights = ensemble.posterior.sample(count * ensemble.component_weights, rng)
        thetas, frequency_size = np.tile(fit.theta, (len(draws), 1)), np.inf
        if self._frequency_blocks:
            rows, frequency_size = joint_draws(fit.theta, self._frequency_blocks, len(draws), rng)
            thetas = rows[rng.permutation(max(len(rows), len(draws)))[: len(draws)] % len(rows)]
        thetas[:, -len(COLUMNS) :] = draws
        if fit.likelihood.spec.statements:
            parts = [np.ravel(fit.likelihood.of_statements(fit.values_at(rows))) for rows in in_chunks(thetas)]
            log_likelihood = np.nan_to_num(np.concatenate(parts), nan=-np.inf)
            weights = weights * np.exp(log_likelihood - log_likelihood[weights > 0].max()).clip(max=1)
        return thetas, weights / weights.sum(), frequency_size

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        thetas, weights, frequency_size = self.weighted(min(_OVERSAMPLING * count, _MOST_POINTS), rng)
        drawn = thetas[resample(weights, len(thetas), rng)]
        if not self._fit.likelihood.spec.statements:  # the weights are the severity's alone, so every rate is kept
            drawn[:, : -len(COLUMNS)] = thetas[:, : -len(COLUMNS)]
        return drawn, min(effective_size(weights), frequency_size)


def fit_ensemble(
    spec: CellSpec, history: History, borrowed: History | None, fit_frequency: Callable[[CellSpec], CellFit]
) -> EnsembleFit:
    """`fit_frequency` fits a spec whose severity has nothing left to estimate."""
    rng = _INTEGRATION.rng()
    posterior, notices = _posterior(spec, [history, *([borrowed] if borrowed else [])], rng)
    evenly = np.full(len(posterior.components), _POINTS / len(posterior.components))
    draws, weights = posterior.sample(evenly, rng)
    if effective_size(weights) < _POINTS / 4:  # a few components have most of the weight, and so get more points
        shares = np.bincount(draws[:, 1].astype(int), weights).astype(float)
        draws, weights = posterior.sample(evenly / 2 + _POINTS * shares, rng)
        if effective_size(weights) < _POINTS / 4:
            posterior.refine(shares, rng)
            draws, weights = posterior.sample(evenly / 2 + _POINTS * shares, rng)
    ensemble = Ensemble(posterior, draws, weights)
    if effective_size(weights) < _FEWEST_EFFECTIVE / 2:
        message = (
            "The losses are so unlike every member of the ensemble that its integral rests on "
            f"{effective_size(weights):.0f} points, and the figure and its range are rough. Look for ties or a cap."
        )
        notices.append(Notice("optimiser_failed", message))
    frequency_fit = fit_frequency(replace(spec, severity=replace(spec.severity, fitted=ensemble), statements=()))
    fit = _joined(frequency_fit, ensemble, spec, notices)
    return _with_scenarios(fit, rng) if spec.statements else fit


def _posterior(
    spec: CellSpec, histories: list[History], rng: np.random.Generator
) -> tuple[TailPosterior, list[Notice]]:
    recording = Recording.joined([history.recording for history in histories])
    thresholds = np.concatenate([history.thresholds for history in histories])
    seen_from, coming = min(history.lowest_threshold for history in histories), histories[0].threshold
    if not len(thresholds) and not min(seen_from, coming):
        raise CalculationError("An ensemble needs a threshold or a loss to set its scale, and there is neither.")
    losses = LogLosses.of(recording, thresholds, min(seen_from, coming))
    notices = []
    if _FAR_UNDER * coming < seen_from:
        message = (
            f"The coming year's threshold, {coming:,.10g}, is under every past one, so the losses from there to "
            f"{seen_from:,.10g} are extrapolated."
        )
        notices.append(Notice("threshold_assumed", message))
    assert spec.severity.ensemble is not None
    unseen = float(losses.entry.min()) if len(losses) else 0.0
    return TailPosterior(spec.severity.ensemble, losses, unseen, rng), notices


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
    """The central law and the frequency once more, from joint draws weighted by the scenarios' likelihood."""
    assert fit.frequency_fit is not None
    split = len(fit.likelihood.names)
    frequency_blocks = posterior_blocks(fit.frequency_fit, "auto", rng, quick=True)
    thetas, weights, _ = EnsembleBlock(fit, frequency_blocks).weighted(_POINTS_WITH_SCENARIOS, rng)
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
    ensemble = Ensemble(fit.ensemble.posterior, thetas[:, -len(COLUMNS) :], weights)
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
