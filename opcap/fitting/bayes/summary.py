"""What is reported of a posterior, and the one model that stands for it."""

from typing import Any

import numpy as np

from opcap.aggregate.approximate_var import approximate_var
from opcap.aggregate.compound import Compound
from opcap.fitting.bayes.beliefs import Belief
from opcap.fitting.bayes.block import INTERVAL, Block, Summary
from opcap.fitting.bayes.target import Target
from opcap.fitting.record.likelihood import Likelihood
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats, Values

_TYPICAL = 0.2  # of the draws must be less likely than a typical model, and as many lie on each side of its capital
_MIDDLE = 0.47, 0.53  # the ranks of capital among which the likeliest draw stands in

Details = dict[str, dict[str, Any]]


def details_of(likelihood: Likelihood, blocks: tuple[Block, ...], mode: Floats, draws: Floats) -> Details:
    """Return each parameter's posterior mean, sd, mode and interval, with any prior and the sources' weights."""
    columns, modes, details = likelihood.values(draws), likelihood.values(mode), {}
    for block in blocks:
        for name in likelihood.names[block.coordinates]:
            summary = block.exact.get(name) or _summary(columns[name], modes[name])
            details[name] = _details(summary, block.weights.get(name), columns, name, likelihood)
    return details


def _summary(column: Values, mode: Values) -> Summary:
    return Summary.of(float(np.mean(column)), float(np.std(column)), mode, np.quantile(column, INTERVAL))


def _details(
    summary: Summary,
    weights: dict[str, float] | None,
    columns: dict[str, Values],
    name: str,
    likelihood: Likelihood,
) -> dict[str, Any]:
    details: dict[str, Any] = {"value": summary.mean, "se": summary.sd, "mode": summary.mode}
    details["interval"] = list(summary.interval)
    if belief := likelihood.spec.beliefs.get(name):
        weights = weights or _weights(belief, columns[name], columns.get(name.removesuffix("mu") + "sigma", np.nan))
        if likelihood.spec.statements:
            weights = {
                ("data_and_scenarios" if source == "data" else source): weight for source, weight in weights.items()
            }
        details["prior"] = belief.prior.describe() if belief.prior else None
        if belief.observations and belief.prior:
            details["prior"] |= {"sd": None, "observations": belief.observations}
        details |= {"credibility": next(iter(weights.values())), "weights": weights}
    return details


def _weights(belief: Belief, column: Values, sigma: Values) -> dict[str, float]:
    """Approximate each source's share of the posterior precision. The data has what the others leave."""
    variance, mean = float(np.var(column)), float(np.mean(column))
    prior = 0.0
    if belief.prior:
        sd = np.mean(sigma) / np.sqrt(belief.observations) if belief.observations else belief.prior.moments[1]
        # A positive parameter is compared in relative terms, in which a gamma prior's precision does not move.
        relative = belief.domain.low == 0 and np.isfinite(sd)
        prior = variance / float(sd * (mean / belief.prior.moments[0] if relative else 1)) ** 2
    spread = belief.sd or (belief.cv or np.inf) * mean
    experts = variance * len(belief.opinions) / spread**2
    total = max(prior + experts, 1.0)
    return {"data": 1 - (prior + experts) / total, "prior": prior / total, "experts": experts / total}


def plug_in(target: Target, details: Details, blocks: tuple[Block, ...], draws: Floats) -> tuple[Floats, list[Notice]]:
    """Return the coordinates of the plug-in model, by a heuristic. A value that is not the mean is added to `details`.

    They are the posterior means, with the rate that keeps the *seen* rate at its mean: along a ridge the mean ground-up
    rate belongs to no likely severity. Where the ridge bends, the means together may be no likely model at all, and a
    likely draw with the median capital is taken instead.
    """
    likelihood, theta, notices = target.likelihood, target.mode.copy(), []
    means = {name: entry["value"] if np.isfinite(entry["value"]) else entry["mode"] for name, entry in details.items()}
    at_means = likelihood.coordinates(likelihood.values(theta) | means)
    for block in blocks:
        theta[block.coordinates] = at_means[block.coordinates]
    if "rate" in details and len(blocks) == 1 and blocks[0].coordinates == slice(0, len(theta)) and likelihood.split:
        index = likelihood.names.index("rate")
        theta[index] = np.log(np.mean(np.exp(draws[:, index])))
    if not all(block.exact for block in blocks):
        rows = np.vstack([theta, draws])
        density, capital = target(rows), approximate_var(Compound(*likelihood.model.laws(likelihood.values(rows))))
        is_likely = np.mean(density < density[0]) > _TYPICAL
        is_central = _TYPICAL < np.mean(capital < capital[0]) < 1 - _TYPICAL
        if not (is_likely and is_central):
            first, last = (int(share * len(rows)) for share in _MIDDLE)
            central = np.argsort(capital)[first:last]
            theta = rows[central[density[central].argmax()]]
            message = (
                "The posterior is so skewed that its means together make an untypical model, so a typical draw is used "
                "in their place. `uncertainty: posterior` uses all of it."
            )
            notices.append(Notice("skewed_posterior", message))
    for name, value in likelihood.values(theta).items():
        if name in details and not np.isclose(value, details[name]["value"], rtol=1e-9, atol=0):
            details[name]["plugin"] = float(value)
    return theta, notices


def overview(likelihood: Likelihood, blocks: tuple[Block, ...], draws: Floats) -> dict[str, Any]:
    """Return the deviance information criterion, and the worst of the samplers' diagnostics.

    DIC = D(mean) + 2 p, with D the deviance and p = mean(D) - D(mean). Spiegelhalter, Best, Carlin and van der Linde
    (2002), "Bayesian measures of model complexity and fit", Journal of the Royal Statistical Society B.
    """
    deviance = -2 * likelihood.total(draws)
    at_mean = -2 * float(likelihood.total(draws.mean(axis=0)[None])[0])
    effective = float(deviance[np.isfinite(deviance)].mean()) - at_mean
    chains = [block.diagnostics for block in blocks if block.diagnostics]
    return {
        "dic": at_mean + 2 * effective,
        "effective_parameters": effective,
        "r_hat": max((run["r_hat"] for run in chains), default=None),
        "ess": min((run["ess"] for run in chains), default=None),
    }
