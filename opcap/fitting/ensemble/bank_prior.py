"""The prior of a cell's ensemble, given the parameters of its bank, and the prior of those parameters.

Most cells of a bank are *ordinary*: they have the bank's own member weights, and scores that scatter around the bank's
own centres. Some are *wild*, with large losses and a heavy tail whatever the others are like. A trace of the fixed
prior is left for a cell that is neither.

The bank's parameters are written as independent standard normal scores. The constants that turn those into weights,
centres and spreads are judgements, chosen on synthetic banks. `docs/hierarchy.md` tabulates them.
"""

from collections.abc import Sequence

import numpy as np

from opcap.fitting.ensemble.bands import BEND_BANDS, SCORE_BANDS, Bands
from opcap.fitting.ensemble.members import Member
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Values, single

FIXED_SHARE = 0.004
# Ordinary cells mostly follow one member. Their weights are the softmax of (log odds + Gumbel noise) over this.
_TEMPERATURE = 0.33
# Factors on the odds that a member is that one. Ten years seldom show that a whole bank has power tails, and to miss
# them is worse than to suspect them wrongly. A plain lognormal is the member that most often hides them.
_ODDS = {"lognormal": 0.4, "gpd": 1.2, "bent_lognormal": 0.8}
# The median of the ordinary cells' centre for the shape, and its standard deviations under and over that. Many light
# cells may take the centre far down. It cannot go far up, or a heavy body would be extrapolated into every tail.
_SHAPE_CENTRE, _ROOM_UNDER, _ROOM_OVER = 0.42, 1.6, 0.33
# The means and standard deviations of the other centres. Most cells' losses start flatter than a Pareto of index 1.
_INDEX_CENTRE, _BEND_CENTRE = (-0.8, 0.8), (-0.2, 1.6)
_SHAPE_SPREADS, _INDEX_SPREADS = (0.2, 0.47), (0.1, 0.65)  # of the ordinary cells around the centres: log-uniform
_BEND_SPREAD = 0.6  # of all cells
_INDEX_PER_SHAPE = 0.6  # of two ordinary cells, the one with the heavier shape starts steeper
_MOST_WILD = 0.35  # the share of wild cells is this times the square of a uniform number, and so 12% on average
_WILD_ODDS = {"gpd": 4.0}
_WILD_LEAD = 0.7  # of the wild cells' weights go to one member, and the rest by the odds
_WILD_SHAPE_CENTRE, _WILD_SHAPE_SPREAD = (0.9, 0.3), 0.25  # a xi of about 0.8, or a sigma of 2.6
_WILD_INDEX = -2.1, 0.6  # the mean and the spread: a typical loss is some twenty times the threshold
_LEAST_SINGLE = 1e-12  # smaller probabilities become 0, since subnormal numbers would slow the products

_LEAST_LOG = -35.0  # of a density over its peak: it ends as 0 too, and a product of two is still no subnormal number

_SHAPE, _SHAPE_SPREAD, _INDEX, _INDEX_SPREAD, _BEND, _WILD_SHARE, _WILD_SHAPE, _WILD_MEMBER, _MEMBERS = range(9)


class BankPrior:
    """The prior of a cell given its bank's parameters. Its methods take the scores of many banks, one to a row."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.bands, self.dimensions = Bands(members), _MEMBERS + len(members)
        self._odds, self._wild_odds = (
            special.softmax(np.log([member.prior_weight * factors.get(member.name, 1) for member in members]))
            for factors in (_ODDS, _WILD_ODDS)
        )

    def member_weights(self, scores: Floats) -> Floats:
        """Return the ordinary cells' member weights. Each is the largest with the chance that its odds give."""
        gumbel = -np.log(-special.log_ndtr(scores[:, _MEMBERS:]))
        return special.softmax((np.log(self._odds) + gumbel) / _TEMPERATURE, axis=1)

    @staticmethod
    def shape_centre(scores: Floats) -> Floats:
        return _SHAPE_CENTRE + scores[:, _SHAPE] * np.where(scores[:, _SHAPE] < 0, _ROOM_UNDER, _ROOM_OVER)

    @staticmethod
    def wild_share(scores: Floats) -> Floats:
        return _MOST_WILD * special.ndtr(scores[:, _WILD_SHARE]) ** 2

    def probabilities(self, scores: Floats, with_wild: bool = True) -> Floats:
        """Return each band's probability for a cell of each bank.

        With the `FIXED_SHARE` and the wild cells they add up to 1.
        """
        bend = _normal(BEND_BANDS, _scaled(scores[:, [_BEND]], _BEND_CENTRE), _BEND_SPREAD)
        wild_share = self.wild_share(scores)[:, None]
        shares = (1 - FIXED_SHARE) * (1 - wild_share), (1 - FIXED_SHARE) * wild_share * with_wild
        weights = self.member_weights(scores), self._wild_member_weights(scores)
        slots = np.stack([share * self._slots(own, bend) for share, own in zip(shares, weights, strict=True)], axis=1)
        planes = np.stack([self._ordinary_plane(scores), self._wild_plane(scores)], axis=-1)
        return (without_tiny(planes).reshape(len(scores), -1, 2) @ without_tiny(slots)).reshape(len(scores), -1)

    def _ordinary_plane(self, scores: Floats) -> Floats:
        """Return the probabilities of the bands of the shape and the local index."""
        shape_centre = self.shape_centre(scores)[:, None]
        shape = _normal(SCORE_BANDS, shape_centre, _log_uniform(scores[:, [_SHAPE_SPREAD]], _SHAPE_SPREADS))
        index_centres = _scaled(scores[:, [_INDEX]], _INDEX_CENTRE) + _INDEX_PER_SHAPE * (SCORE_BANDS - shape_centre)
        index_spread = _log_uniform(scores[:, [_INDEX_SPREAD]], _INDEX_SPREADS)
        return shape[..., None] * _normal(SCORE_BANDS, index_centres[..., None], index_spread[..., None])

    def _wild_plane(self, scores: Floats) -> Floats:
        shape = _normal(SCORE_BANDS, _scaled(scores[:, [_WILD_SHAPE]], _WILD_SHAPE_CENTRE), _WILD_SHAPE_SPREAD)
        return shape[..., None] * _normal(SCORE_BANDS, *_WILD_INDEX)

    def _wild_member_weights(self, scores: Floats) -> Floats:
        leading = np.searchsorted(np.cumsum(self._wild_odds)[:-1], special.ndtr(scores[:, _WILD_MEMBER]))
        return _WILD_LEAD * np.eye(len(self._wild_odds))[leading] + (1 - _WILD_LEAD) * self._wild_odds

    def _slots(self, member_weights: Floats, bend: Floats) -> Floats:
        columns = zip(self.bands.members, member_weights.T[..., None], strict=True)
        return np.hstack([weight * bend if member.is_bent else weight for member, weight in columns])


def _scaled(scores: Floats, mean_and_sd: tuple[float, float]) -> Floats:
    return mean_and_sd[0] + mean_and_sd[1] * scores


def _normal(bands: Floats, centre: Values, spread: Values) -> Floats:
    """Return the bands' probabilities, in proportion to a normal density at their centres."""
    logs = (single(bands) - single(np.asarray(centre))) * single(np.sqrt(0.5) / np.asarray(spread))
    np.square(logs, out=logs)
    densities = np.exp(np.maximum(logs.min(axis=-1, keepdims=True) - logs, _LEAST_LOG), out=logs)
    return np.asarray(densities / densities.sum(axis=-1, keepdims=True))


def _log_uniform(scores: Floats, ends: tuple[float, float]) -> Floats:
    return np.asarray(ends[0] * (ends[1] / ends[0]) ** special.ndtr(scores))


def without_tiny(values: Floats) -> Floats:
    """Return the values in single precision, with tiny ones set to 0, ready for a product of matrices."""
    return single(np.where(values > _LEAST_SINGLE, values, 0))
