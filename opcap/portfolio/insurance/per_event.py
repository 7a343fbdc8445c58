"""Per-event covers as a transformed severity, which keeps them on the FFT path.

In each state of the world (which policies are still in force, and which pay this claim) a policy's payment is a
piecewise-linear function of the loss. The net loss, or one policy's payment, is the mixture over the states.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.distributions.mixture import Mixture
from opcap.distributions.severity import Severity
from opcap.distributions.transformed import Layered
from opcap.numeric.arrays import Floats, Values
from opcap.portfolio.insurance.policy import Policy, payments

_ROUNDING = 1e-13  # relative: a net loss under this share of the loss is none
_DIGITS = 12  # to which a slope is rounded, so that full cover leaves exactly nothing


def net_of(part: Compound, policies: Sequence[Policy]) -> Compound:
    """Return the annual loss after these policies."""
    return _mapped(part, policies, lambda loss, paid: loss - paid.sum(axis=0))


def net_by_state(part: Compound, policies: Sequence[Policy]) -> list[tuple[float, Severity]]:
    """Return the chance of each state in which a loss may find these policies, and its net severity there."""
    severity = net_of(part, policies).severity
    if isinstance(severity, Mixture):
        return list(zip(map(float, severity.weights), severity.components, strict=True))
    return [(1.0, severity)]


def approximate_claims(part: Compound, policy: Policy, most: float) -> Values:
    """Return the mean of a year's claims before any aggregate terms, with each claim capped at `most`."""
    top = policy.deductible + min(policy.limit, most)
    return part.frequency.mean * part.severity.layer_mean(policy.deductible, top)


def approximate_net_means(part: Compound, policies: Sequence[Policy]) -> Floats:
    """Return the mean annual net loss for each row of parameters, which is exact where no policy has aggregate terms.

    Those terms act on the year's sum R of a policy's layers. As a heuristic, E[min(R, a)] = a (1 - exp(-m / a)), where
    m is the mean of R with each layer capped at a.
    """
    count, severity = part.frequency.mean, part.severity
    net = net_of(part, [policy.without_aggregates for policy in policies]).severity if policies else severity
    means = count * net.mean

    def claimed_up_to(policy: Policy, amount: float) -> Values:
        mean = approximate_claims(part, policy, amount)
        return mean if amount in (0, math.inf) else -amount * np.expm1(-mean / amount)

    for policy in (policy for policy in policies if policy.is_aggregate):
        withheld = claimed_up_to(policy, policy.aggregate_deductible)
        if policy.aggregate_limit < math.inf:
            withheld = withheld + claimed_up_to(policy, math.inf) - claimed_up_to(policy, policy.aggregate_top)
        means = means + policy.factor * policy.pay_probability * policy.expiry * withheld
    return np.ravel(np.where(count > 0, means, 0.0))


def paid_by(part: Compound, policies: Sequence[Policy], policy: Policy) -> Compound:
    """Return the annual payment of one of the policies."""
    return _mapped(part, policies, lambda loss, paid: paid[policies.index(policy)])


def far_shares(policies: Sequence[Policy]) -> Floats:
    """Return what each policy over a cell pays, on average, of a further unit of a huge loss. A limit makes it 0."""
    unlimited = [index for index, policy in enumerate(policies) if policy.is_unlimited]
    shares = np.zeros(len(policies))
    for chance, factors in _states([policies[index] for index in unlimited]):
        shares[unlimited] += chance * payments(factors, np.ones(len(factors)), np.cumsum(factors) - factors)
    return shares


def retained_share(policies: Sequence[Policy]) -> float:
    """Return what the cell keeps, on average, of a further unit of a huge loss."""
    return round(1 - float(far_shares(policies).sum()), _DIGITS)


def _states(policies: Sequence[Policy]) -> Iterator[tuple[float, Floats]]:
    """Yield the chance of each state, and each policy's factor in it."""
    for start, end in itertools.pairwise(sorted({0.0, 1.0, *(policy.expiry for policy in policies)})):
        for state in itertools.product(*(_outcomes(policy, start) for policy in policies)):
            yield (end - start) * math.prod(chance for chance, _ in state), np.array([factor for _, factor in state])


def _outcomes(policy: Policy, day: float) -> list[tuple[float, float]]:
    """Return the chance and the factor of each thing that can happen to a claim just after that day."""
    pays = policy.pay_probability if day < policy.expiry else 0.0
    return [(chance, factor) for chance, factor in ((pays, policy.factor), (1 - pays, 0.0)) if chance]


def _mapped(part: Compound, policies: Sequence[Policy], outcome: Callable[[Floats, Floats], Floats]) -> Compound:
    """Return the compound with each loss replaced by `outcome(loss, each policy's payment)`."""
    chances, severities = [], []
    for chance, factors in _states(policies):
        corners = _corners(policies, factors)
        losses = _with_one_beyond(corners)
        claims = _claims(policies, factors, losses)
        heights = np.maximum(outcome(losses, payments(claims, losses, np.cumsum(claims, axis=0) - claims)), 0)
        heights[heights < _ROUNDING * losses] = 0
        last_slope = round((heights[-1] - heights[-2]) / (losses[-1] - losses[-2]), _DIGITS)
        chances.append(chance)
        severities.append(Layered(part.severity, corners, heights[:-1], last_slope))
    severity = severities[0] if len(severities) == 1 else Mixture(tuple(severities), tuple(chances))
    draws = part.draws
    if draws.has_infinite_mean and not any(layered.slope > 0 for layered in severities):
        draws = replace(draws, has_infinite_mean=False)
    return Compound(part.frequency, severity, draws)


def _claims(policies: Sequence[Policy], factors: Floats, losses: Floats) -> Floats:
    return np.array([factor * policy.layer(losses) for policy, factor in zip(policies, factors, strict=True)])


def _with_one_beyond(amounts: Floats) -> Floats:
    """Return the amounts with a larger one appended, from which the last slope is measured."""
    return np.append(amounts, 2 * amounts[-1] + 1)


def _corners(policies: Sequence[Policy], factors: Floats) -> Floats:
    """Return the losses at which a payment changes slope.

    They are the ends of the layers, and the losses at which the claims on the first few policies equal the loss.
    """
    ends = np.unique([0.0, *(end for policy in policies for end in (policy.deductible, policy.layer_top))])
    ends = ends[ends < math.inf]
    losses = _with_one_beyond(ends)
    surplus = np.cumsum(_claims(policies, factors, losses), axis=0) - losses
    # Where the surplus crosses 0, as a share of the way along each piece. The last piece has no end.
    along = surplus[:, :-1] / (surplus[:, :-1] - surplus[:, 1:])
    furthest = np.append(np.full(len(ends) - 1, 1 - 1e-12), 1e11)
    crossings = (ends + along * np.diff(losses))[(along > 1e-12) & (along < furthest)]
    return np.unique(np.append(ends, crossings))
