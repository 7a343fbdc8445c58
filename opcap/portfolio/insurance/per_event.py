"""Per-event covers as a transformed severity, which keeps them on the FFT path.

In each state of the world (which policies are still in force, and which pay this claim) a policy's payment is a
piecewise-linear function of the loss. The net loss, or one policy's payment, is the mixture over the states.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from opcap.aggregate.annual import Compound
from opcap.arrays import Floats
from opcap.distributions.mixture import Mixture
from opcap.distributions.transformed import Layered
from opcap.portfolio.insurance.policy import Policy


def net_of(part: Compound, policies: Sequence[Policy]) -> Compound:
    return _mapped(part, policies, lambda loss, paid: loss - paid.sum(axis=0))


def paid_by(part: Compound, policies: Sequence[Policy], policy: Policy) -> Compound:
    return _mapped(part, policies, lambda loss, paid: paid[policies.index(policy)])


def retained_share(policies: Sequence[Policy]) -> float:
    """Of each further unit of a huge loss, on average."""
    endless = [policy for policy in policies if policy.limit == policy.aggregate_limit == math.inf]
    return sum(chance * max(1 - float(factors.sum()), 0) for chance, factors in _states(endless))


def _states(policies: Sequence[Policy]) -> Iterator[tuple[float, Floats]]:
    """The chance of each state, and each policy's factor in it."""
    for start, end in itertools.pairwise(sorted({0.0, 1.0, *(policy.expiry for policy in policies)})):
        options = [
            [
                (chance, factor)
                for chance, factor in ((p.pay_probability, p.factor), (1 - p.pay_probability, 0))
                if chance
            ]
            if p.expiry > start
            else [(1.0, 0.0)]
            for p in policies
        ]
        for state in itertools.product(*options):
            yield (end - start) * math.prod(chance for chance, _ in state), np.array([factor for _, factor in state])


def _mapped(part: Compound, policies: Sequence[Policy], outcome: Callable[[Floats, Floats], Floats]) -> Compound:
    chances, laws = [], []
    for chance, factors in _states(policies):
        corners = _corners(policies, factors)
        losses = np.append(corners, 2 * corners[-1] + 1)
        paid = np.diff(np.minimum(_claimed(policies, factors, losses), losses), axis=0, prepend=0)
        heights = np.maximum(outcome(losses, paid), 0)
        heights[heights < 1e-13 * losses] = 0
        slope = round((heights[-1] - heights[-2]) / (losses[-1] - losses[-2]), 12)
        chances.append(chance)
        laws.append(Layered(part.severity, corners, heights[:-1], slope))
    severity = laws[0] if len(laws) == 1 else Mixture(tuple(laws), tuple(chances))
    return replace(part, severity=severity, unbounded=part.unbounded and any(law.slope > 0 for law in laws))


def _claimed(policies: Sequence[Policy], factors: Floats, losses: Floats) -> Floats:
    """What the first one, two, ... policies would pay together, but for the rule that it is no more than the loss."""
    return np.cumsum([factor * policy.layer(losses) for policy, factor in zip(policies, factors, strict=True)], axis=0)


def _corners(policies: Sequence[Policy], factors: Floats) -> Floats:
    """The ends of the layers, and the losses at which the claims come to the whole loss."""
    ends = np.unique(
        [0.0, *(end for p in policies for end in (p.deductible, p.deductible + p.limit) if end < math.inf)]
    )
    losses = np.append(ends, 2 * ends[-1] + 1)
    over = _claimed(policies, factors, losses) - losses
    along = over[:, :-1] / (over[:, :-1] - over[:, 1:])
    real = (along > 1e-12) & (along < np.append(np.full(len(ends) - 1, 1 - 1e-12), 1e11))
    return np.unique(np.append(ends, (ends + along * np.diff(losses))[real]))
