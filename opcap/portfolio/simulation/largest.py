"""A cell's years, given their counts, at a cost that does not grow with the number of small losses.

The largest few losses of a year are drawn exactly, in order, from Renyi's representation of order statistics: among n
uniforms, -log of the kth largest is E(1) / n + E(2) / (n - 1) + ... + E(k) / (n - k + 1), with each E exponential. The
rest are independent losses under the last of those, so their sum has no heavy tail, and it is drawn from the gamma law
with its first three moments.

See Rényi (1953), "On the theory of order statistics", Acta Mathematica Academiae Scientiarum Hungaricae 4, and Wilson
and Hilferty (1931), "The distribution of chi-square", Proceedings of the National Academy of Sciences 17.
"""

from typing import NamedTuple

import numpy as np

from opcap.numeric.arrays import Floats, Ints, censored
from opcap.portfolio.simulation.yearly_severity import Moments, YearlySeverity

_MOST_AT_ONCE = 256  # further losses of a year that are drawn in one pass
_MOST_SKEWNESS = 4  # beyond which the cube of a normal is no longer like a gamma


class AnnualLosses(NamedTuple):
    totals: Floats
    year: Ints  # of each loss above the deductible
    amount: Floats


def draw_annual_losses(
    severity: YearlySeverity, counts: Ints, top: Floats, single_losses: int, deductible: float, rng: np.random.Generator
) -> AnnualLosses:
    """Draw each year's total given its count, and the single losses above the deductible.

    At least `single_losses` a year are drawn one by one, and so is every loss above the `deductible`.

    `top` is uniform, and is the tail probability of each year's largest loss among years of that count.
    """
    years = len(counts)
    noise = rng.standard_normal(years)
    exponentials = np.empty((min(single_losses, max(int(counts.max()), 1)), years))
    exponentials[0] = -np.log1p(-top)
    rng.standard_exponential(out=exponentials[1:])
    amounts, depth, left = _next_largest(severity, exponentials, np.zeros(years), counts.astype(float))
    totals, last = amounts.sum(axis=0), amounts[-1].copy()

    claim_years, claim_amounts = [counts[:0]], [totals[:0]]
    active = np.arange(years)  # the years that may have another loss above the deductible
    while deductible < np.inf:
        order, year = np.nonzero(amounts > deductible)
        claim_years.append(active[year])
        claim_amounts.append(amounts[order, year])
        active = active[(last[active] > deductible) & (left[active] > 0)]
        if not len(active):
            break
        exponentials = rng.standard_exponential((min(2 * len(exponentials), _MOST_AT_ONCE), len(active)))
        amounts, depth[active], left[active] = _next_largest(
            severity.of_years(active), exponentials, depth[active], left[active]
        )
        last[active] = amounts[-1]
        totals[active] += amounts.sum(axis=0)

    if left.any():
        totals += np.clip(_sum_of(left, severity.moments_under(depth), noise), 0, left * last)
    return AnnualLosses(censored(totals), np.concatenate(claim_years), np.concatenate(claim_amounts))


def _next_largest(
    severity: YearlySeverity, exponentials: Floats, depth: Floats, left: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each year's next largest losses, and the new `depth` and `left`.

    There is a row of losses for each row of `exponentials`, which are overwritten.

    `depth` is -log of the cdf at each year's last loss so far, and `left` its number of losses still to come.
    """
    remaining = left - np.arange(len(exponentials))[:, None]
    depths = exponentials
    depths /= np.maximum(remaining, 1)
    for row in depths:
        row += depth
        depth = row
    depth = depth.copy()
    if left.min() >= len(depths):
        amounts = severity.at_depth(depths)
    else:  # a loss that does not happen is given a depth that any table holds
        happens = remaining > 0
        amounts = severity.at_depth(np.where(happens, depths, 1.0)) * happens
    return amounts, depth, np.maximum(left - len(depths), 0)


def _sum_of(count: Floats, each: Moments, noise: Floats) -> Floats:
    """Return the sum of `count` losses, as a shifted gamma with its three moments, from standard normal `noise`.

    It is Wilson and Hilferty's cube, ((1 + g (z - g))^3 - 1) / (3 g) standard deviations from the mean, where g is a
    sixth of the skewness. Expanded, it holds at no skewness too.
    """
    root = np.sqrt(count)
    g = np.clip(each.skewness / np.maximum(root, 1), -_MOST_SKEWNESS, _MOST_SKEWNESS) / 6
    shifted = noise - g
    standardised = shifted * (1 + g * shifted * (1 + g * shifted / 3))
    return np.asarray(count * each.mean + root * each.deviation * standardised)
