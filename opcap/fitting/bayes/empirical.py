"""Empirical Bayes: priors from how parameters vary across other banks, or across similar cells.

Each peer's parameter is taken as a draw from the prior, whose two moments maximise the marginal likelihood of all the
peers' data. The other parameters are held at their fit to the pooled data, so each peer needs one integral, taken on a
grid. Parameters whose estimates lean on each other are then taken together, in `joint_empirical.py`. Shevchenko,
"Implementing Loss Distribution Approach for Operational Risk", section 7.2.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opcap.distributions.families import SEVERITIES
from opcap.distributions.frequency import Poisson
from opcap.fitting.bayes.joint_empirical import joint_priors
from opcap.fitting.bayes.priors import Prior, natural_family
from opcap.fitting.estimation.mle import maximum_likelihood
from opcap.fitting.estimation.newton import maximise
from opcap.fitting.models.spec import SPLICE, CellSpec, DistributionSpec
from opcap.fitting.record.history import History
from opcap.fitting.record.likelihood import Likelihood
from opcap.fitting.record.truncation import Truncation
from opcap.fitting.result import CellFit
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Values

FEWEST_PEERS = 3
_GRID = np.sinh(np.linspace(-4, 4, 1601)) / 3  # offsets in the coordinate: fine near the pooled fit, and out to 9


def pooled_fit(spec: CellSpec, peers: Sequence[History], threshold: float, lowest: float) -> CellFit:
    """Fit the cell's families to all the peers' losses that the cell itself could have recorded."""
    history = History.joined([peer.above(lowest) for peer in peers], threshold)
    plain = replace(spec.on_data_alone(), counts=None, estimator="likelihood")
    try:
        fit = maximum_likelihood(Likelihood(plain, history))
    except CalculationError as error:
        raise CalculationError(f"The peers' losses, pooled, cannot be fitted. {error}") from None
    if not fit.likelihood.parameterisation.has_density and history.spans.threshold.min() > threshold:
        raise CalculationError(
            "The peers' threshold is above the cell's, and an empirical severity cannot say what they missed. "
            "Use a parametric severity, or raise the cell's threshold."
        )
    return fit


def empirical_priors(
    names: Sequence[str], spec: CellSpec, peers: Sequence[History], coming: float, lowest: float
) -> tuple[dict[str, Prior], list[Notice]]:
    """Return the priors that the peers give for these parameters, and any notices.

    `coming` is the cell's threshold in the coming year, and `lowest` its lowest past one.
    """
    law, seen_from = spec.severity, min(peer.lowest_threshold for peer in peers)
    if law.family == SPLICE and law.at is not None and seen_from >= law.at:
        return _of_tail_alone(names, spec, peers, seen_from)
    # A ground-up severity that starts at the threshold, as a Pareto does, must start where the cell's own does.
    pooled = pooled_fit(spec, peers, lowest if spec.truncation.counts_unseen else coming, lowest)
    notices = [replace(notice, message=f"In the peers' fit: {notice.message}") for notice in pooled.notices]
    separate = {name: _one_prior(name, spec, pooled, peers, lowest) for name in names}
    likelihood = pooled.likelihood
    tied = [name for name in names if name in likelihood.parameterisation.free or not likelihood.sees_all_it_models]
    priors = {name: prior for name, (prior, _) in separate.items()}
    if len(tied) > 1:
        starts = {name: separate.pop(name)[0] for name in tied}  # whose notices the joint fit's replace
        joint, said = joint_priors(starts, pooled, [peer.above(lowest) for peer in peers])
        priors |= joint
        notices += said
    return priors, notices + [notice for _, said in separate.values() for notice in said]


def _of_tail_alone(
    names: Sequence[str], spec: CellSpec, peers: Sequence[History], seen_from: float
) -> tuple[dict[str, Prior], list[Notice]]:
    """Return priors for a splice's tail, from peers that saw nothing under the splice point.

    Their losses have the tail's own law, truncated at their threshold.
    """
    at, tail = spec.severity.at, spec.severity.parts[1]
    assert at is not None
    if blind := [name for name in names if not name.startswith("tail.")]:
        raise CalculationError(
            f"The peers' threshold, {seen_from:,.10g}, is above the splice point, so their losses inform the tail "
            f"alone and say nothing of {', '.join(blind)}. Give that prior yourself, or leave it out."
        )
    implied = SEVERITIES[tail.family].implied(at, True) if tail.family in SEVERITIES else {}
    tail = tail.with_fixed({name: value for name, value in implied.items() if name not in (*tail.fixed, *tail.beliefs)})
    of_tail = CellSpec(DistributionSpec(Poisson.NAME), tail, Truncation.ABOVE_THRESHOLD)
    priors, notices = empirical_priors([name.removeprefix("tail.") for name in names], of_tail, peers, at, at)
    return {f"tail.{name}": prior for name, prior in priors.items()}, notices


def _one_prior(
    name: str, spec: CellSpec, pooled: CellFit, peers: Sequence[History], lowest: float
) -> tuple[Prior, list[Notice]]:
    likelihood, why = pooled.likelihood, " ".join(notice.message for notice in pooled.notices)
    if name not in likelihood.names or name in pooled.unknown:
        raise CalculationError(f"The peers' losses give no estimate of {name} to build a prior on. {why}")
    fell_back = (likelihood.spec.severity.label, likelihood.spec.truncation) != (spec.severity.label, spec.truncation)
    if fell_back and spec.truncation.counts_unseen and name not in likelihood.parameterisation.free:
        raise CalculationError(
            f"The peers' losses give no ground-up {name} to build a prior on. {why} Set `truncation: above_threshold`."
        )
    index, domain = likelihood.names.index(name), likelihood.domains[name]
    rows = np.tile(pooled.theta, (len(_GRID), 1))
    rows[:, index] += _GRID
    column = likelihood.values(rows)[name]
    x, values = np.ravel(column), pooled.values | {name: column}
    profiles = np.array(
        [profile for peer in peers if (profile := _profile(likelihood, peer.above(lowest), values, name)) is not None]
    )
    if len(profiles) < FEWEST_PEERS:
        raise CalculationError(
            f"A prior for {name} needs at least {FEWEST_PEERS} peers with losses in this cell, and there are "
            f"{len(profiles)}. Give the prior yourself, or pool the data with `combine`."
        )
    family, centre = natural_family(domain), float(pooled.values[name])
    error = pooled.errors[name] or 0.0
    unit = float(np.gradient(x, _GRID)[len(x) // 2])
    log_widths = np.log(np.gradient(x))

    def moments(theta: Floats) -> tuple[Floats, Floats]:
        return np.interp(theta[..., :1], _GRID, x), unit * np.exp(theta[..., 1:])

    def marginal(theta: Floats) -> Floats:
        masses = np.nan_to_num(np.exp(family.from_moments(*moments(theta)).logpdf(x) + log_widths))
        return np.asarray(np.log(masses @ profiles.T).sum(axis=1))

    starts = np.array([(0.0, spread) for spread in (-3, -2, -1, 0)])
    peak = maximise(marginal, starts, np.array([-5.0, -4.0]), np.array([5.0, 2.0]))
    mean, sd = (float(moment[0]) for moment in moments(peak.at))
    notices = []
    if peak.pinned.any() or not peak.value > -np.inf:
        mean, sd = _by_moments(x, special.softmax(np.log(profiles) + np.log(np.gradient(_GRID)), axis=1), centre)
        message = (
            f"The peers differ in {name} by little more than chance, so its prior is set from their moments: it is "
            f"centred on {mean:.4g}, and is nearly as firm as if their losses were the bank's own."
            if sd < error
            else f"No prior for {name} maximises the marginal likelihood of the peers' losses, so their moments are "
            "used."
        )
        notices.append(Notice("prior_by_moments", message))
    # The peers' own centre is only estimated, and a new bank's parameter is uncertain by that too.
    return family.from_moments(mean, float(np.sqrt(sd**2 * (1 + 1 / len(profiles)) + error**2))), notices


def _profile(pooled: Likelihood, peer: History, values: dict[str, Values], name: str) -> Floats | None:
    """Return one peer's likelihood along the grid, scaled to a maximum of 1."""
    of_severity = name in pooled.parameterisation.free
    if of_severity and not len(peer):
        return None
    of_peer = pooled.for_peer(peer)
    theta = of_peer.coordinates(values)
    profile = of_peer.severity_part(theta) if of_severity else of_peer.count_part(theta)
    return np.asarray(np.exp(profile - profile.max()))


def _by_moments(x: Floats, masses: Floats, centre: float) -> tuple[float, float]:
    """Return the centre, and the spread of the peers' estimates less what their own errors explain."""
    means = masses @ x
    variances = masses @ x**2 - means**2
    weights = 1 / (variances + np.median(variances))
    between = np.average((means - centre) ** 2 - variances, weights=weights)
    return centre, float(np.sqrt(max(between, 0)))
