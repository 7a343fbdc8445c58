"""Empirical Bayes for several of a cell's parameters at once.

Taken one at a time, each soaks up the others' variation: peers that differ in mu look as if all had a larger sigma. So
each peer's parameters are integrated together under independent priors, whose moments maximise

    sum over the peers of log integral p(peer's data | theta) prod_j prior_j(theta_j) d theta.

Each integral is by importance sampling. The points are drawn under the priors of the round before, made wider.

The marginal likelihood is that of `empirical.py`. The scheme of rounds is a heuristic.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from opcap.fitting.bayes.importance import Envelope
from opcap.fitting.bayes.priors import Prior
from opcap.fitting.estimation.newton import finite_or_ruled_out, maximise
from opcap.fitting.record.history import History
from opcap.fitting.record.likelihood import Likelihood
from opcap.fitting.result import CellFit
from opcap.messages.notices import Notice
from opcap.numeric import special
from opcap.numeric.arrays import TINY, Floats

_ROUNDS = 4
_POINTS, _TUNING_POINTS, _TUNINGS = 1000, 300, 3  # for each peer
_FAIR_EFFICIENCY = 0.4  # effective points for each point, with which the last round's proposal serves again
_WIDER = 1.5  # times a prior's spread, for the points
_MOST_MOVE = np.log(3)  # of a spread in one round, beyond which the points would not cover it
_LEAST_SPREAD = 0.5  # of the pooled fit's standard error: no data could show less


@dataclass(frozen=True, eq=False)
class _Points:
    values: Floats  # a column for each parameter
    log_weights: Floats  # the peer's likelihood over the density that they were drawn from
    proposal: Envelope  # from which the next round starts


def joint_priors(
    starts: Mapping[str, Prior], pooled: CellFit, peers: Sequence[History]
) -> tuple[dict[str, Prior], list[Notice]]:
    """Return the priors that jointly maximise the peers' marginal likelihood, widened by their centres' errors.

    `starts` are the priors found one at a time.
    """
    names, rng = list(starts), np.random.default_rng(0)  # a quadrature, which no seed should move
    families = [type(prior) for prior in starts.values()]
    means, spreads = np.array([prior.moments for prior in starts.values()], dtype=float).T
    least = _LEAST_SPREAD * np.array([pooled.errors[name] or 0.0 for name in names])
    has_counts = any(name not in pooled.likelihood.parameterisation.free for name in names)
    likelihoods = [pooled.likelihood.for_peer(peer) for peer in peers if has_counts or len(peer)]

    def log_priors(values: Floats, means: Floats, spreads: Floats) -> Floats:
        terms = [
            law.from_moments(means[..., [j]], spreads[..., [j]]).logpdf(values[:, j]) for j, law in enumerate(families)
        ]
        return cast(Floats, np.nan_to_num(np.sum(terms, axis=0), nan=-np.inf, neginf=-np.inf))

    last: list[_Points | None] = [None] * len(likelihoods)
    for _ in range(_ROUNDS):
        wide = [law.from_moments(mean, _WIDER * sd) for law, mean, sd in zip(families, means, spreads, strict=True)]
        samples = [
            _points(peer, pooled, dict(zip(names, wide, strict=True)), has_counts, before, rng)
            for peer, before in zip(likelihoods, last, strict=True)
        ]
        last = list(samples)

        def marginal(
            moves: Floats, means: Floats = means, spreads: Floats = spreads, samples: list[_Points] = samples
        ) -> Floats:
            shifts, stretches = np.split(moves, 2, axis=1)
            moments = means + shifts * spreads, spreads * np.exp(stretches)
            return sum(special.logsumexp(s.log_weights + log_priors(s.values, *moments), axis=1) for s in samples)  # type: ignore[return-value]

        shrinkable = np.minimum(np.log(spreads / np.maximum(least, TINY)), _MOST_MOVE).clip(0)
        high = np.append(np.full(len(names), 2 * _WIDER), np.full(len(names), _MOST_MOVE))
        peak = maximise(marginal, np.zeros((1, len(high))), np.append(-high[: len(names)], -shrinkable), high)
        shifts, stretches = np.split(peak.at, 2)
        information = peak.information[: len(names), : len(names)] / np.outer(spreads, spreads)
        means, spreads = means + shifts * spreads, spreads * np.exp(stretches)
    # The peers' own centre is only estimated, and a new bank's parameter is uncertain by that too.
    of_centre = np.fmax(np.diag(np.linalg.pinv(np.nan_to_num(information))), (least / _LEAST_SPREAD) ** 2)
    priors = zip(names, families, means.tolist(), np.sqrt(spreads**2 + of_centre).tolist(), strict=True)
    alike = [name for name, spread, floor in zip(names, spreads, least, strict=True) if spread < floor / _LEAST_SPREAD]
    message = (
        f"The peers differ in {', '.join(alike)} by little more than chance, so that prior is nearly as firm as if "
        "their losses were the bank's own."
    )
    notices = [Notice("prior_by_moments", message)] if alike else []
    return {name: law.from_moments(mean, sd) for name, law, mean, sd in priors}, notices


def _points(
    peer: Likelihood,
    pooled: CellFit,
    priors: Mapping[str, Prior],
    has_counts: bool,
    last: _Points | None,
    rng: np.random.Generator,
) -> _Points:
    """Draw weighted points from the peer's posterior under these priors, with its other parameters as pooled."""
    domains = [peer.domains[name] for name in priors]

    def values_at(lines: Floats) -> Floats:
        return np.column_stack([domain.from_line(line) for domain, line in zip(domains, lines.T, strict=True)])

    def log_prior(lines: Floats) -> Floats:
        return cast(
            Floats,
            np.sum([prior.logpdf(x) for prior, x in zip(priors.values(), values_at(lines).T, strict=True)], axis=0),
        )

    def log_posterior(lines: Floats) -> Floats:
        theta = peer.coordinates({**pooled.values, **dict(zip(priors, values_at(lines).T[..., None], strict=True))})
        slopes = sum(domain.log_slope(line) for domain, line in zip(domains, lines.T, strict=True))
        logs = (peer.total(theta) if has_counts else peer.severity_part(theta)) + log_prior(lines) + slopes
        return finite_or_ruled_out(logs)

    sample = last and last.proposal.sample(log_posterior, _POINTS, rng)
    if last and sample and sample.effective_size >= _FAIR_EFFICIENCY * _POINTS:
        proposal = last.proposal
    else:
        one_sd = np.array([0.84, 0.16])
        ends = np.array(
            [domain.to_line(prior.isf(one_sd)) for domain, prior in zip(domains, priors.values(), strict=True)]
        )
        proposal = Envelope.around(ends.mean(axis=1), np.diag(np.diff(ends)[:, 0] / 2) ** 2)
        for _ in range(_TUNINGS):
            proposal = proposal.adapted(proposal.sample(log_posterior, _TUNING_POINTS, rng))
        sample = proposal.sample(log_posterior, _POINTS, rng)
    usable = sample.log_weights > -np.inf
    lines = sample.points[usable]
    return _Points(values_at(lines), sample.log_weights[usable] - log_prior(lines), proposal.adapted(sample))
