"""The posterior of one member above one starting point, integrated by the trapezoid rule.

The nodes form a grid in the normal scores of the shape and of the local index. A bent member has every knot and every
factor at each of those. The grid is centred and scaled by the posterior's own mean and standard deviation, the index's
separately at each shape, so that it follows a curved ridge. On such a grid the rule converges faster than any power of
the spacing. Naylor and Smith (1982), "Applications of a Method for the Efficient Computation of Posterior
Distributions", Applied Statistics.

The grid is found by tempering: each pass integrates the likelihood to a higher power, on the grid that the last pass
left. Nothing is random, so a small change in the losses makes a small change in the result.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import numpy as np

from opcap.fitting.ensemble.members import KNOT_RANGE, Member, bend_factor, unbent
from opcap.fitting.ensemble.tails import TailLikelihood
from opcap.numeric import special
from opcap.numeric.arrays import Floats, single

# In posterior standard deviations. The shape decides the far quantiles, so it has the finer and the wider grid.
_SHAPE_REACH, _INDEX_REACH = 6.0, 4.5
_NODE_COUNTS = (31, 15), (47, 29), (81, 45)  # of the shape and the index, on grids that are tried in turn
# A grid is fine enough once its four interleaved quarters agree on the integral to this relative standard deviation.
# The whole is then several times as precise. Only a posterior with a sharp bend needs more than the first grid.
_AGREEMENT = 0.02
_SEARCH_NODES = np.linspace(-5, 5, 15), np.linspace(-5, 5, 15)
_KNOTS = KNOT_RANGE[0] + np.ptp(KNOT_RANGE) * (np.arange(20) + 0.5) / 20
_BEND_SCORES = np.linspace(-5.6, 5.6, 29)
_SEARCH_BENDS = np.s_[1::2], np.s_[::2]  # every other knot and factor is enough to place a grid
_NO_BEND = np.zeros(1)
_GOLDEN_RATIO = (1 + np.sqrt(5)) / 2  # whose multiples fill the unit interval most evenly
# The first pass gives the losses the weight of so many, and each further pass multiplies that. A standard deviation
# then shrinks to about half the spacing of the grid that measures it.
_FIRST_LOSSES, _GROWTH = 7.0, 7.0
_LEAST_SPREAD = 0.25  # of the spacing: a narrower posterior is not resolved, and may lie anywhere between two nodes
_MOST_PASSES = 12
_MOST_KEPT = 512  # components whose nodes are remembered: those of some forty cells, in about 250 MB at most
_LEAST_LOG = -40.0  # of a node over the peak: smaller weights would count for nothing, and subnormal ones are slow
# A pass is the last if it leaves so much of the shape's spread, and moves its mean by at most so many of those.
_LEAST_KEPT, _MOST_MOVE = 0.3, 3.0
# A member's inverse is tabled at these hazards, and is linear between them to about 0.1% of a quantile.
_TABLE_STEP = np.arcsinh(2 * 250) / 89
_HAZARD_TABLE = np.sinh(_TABLE_STEP * np.arange(90)) / 2


@dataclass(frozen=True, eq=False)
class _Placement:
    """The mean and standard deviation of the shape's score, and those of the index's score at some of its values."""

    shape_mean: float
    shape_sd: float
    shapes: Floats
    index_means: Floats
    index_sds: Floats

    def shape_scores(self, nodes: Floats) -> Floats:
        return self.shape_mean + self.shape_sd * nodes

    def index_scores(self, shape_scores: Floats, nodes: Floats) -> Floats:
        return np.interp(shape_scores, self.shapes, self.index_means) + self.index_sd(shape_scores) * nodes

    def index_sd(self, shape_scores: Floats) -> Floats:
        return np.interp(shape_scores, self.shapes, self.index_sds)


_OF_THE_PRIOR = _Placement(0.0, 1.0, np.zeros(1), np.zeros(1), np.ones(1))


class Component:
    """A member above one starting point. Its arrays have the axes shape, index, knot and factor."""

    def __init__(self, member: Member, likelihood: TailLikelihood) -> None:
        self.member, self.likelihood = member, likelihood
        self.knots: Floats = _KNOTS if member.is_bent else _NO_BEND
        self.bend_scores: Floats = _BEND_SCORES if member.is_bent else _NO_BEND
        self._placement, self.is_settled = self._search()
        for self._counts in _NODE_COUNTS:
            weights, self.log_evidence = _integrate(self, self._counts)
            quarters = [weights[i::2, j::2].sum() for i in (0, 1) for j in (0, 1)]
            if np.std(quarters) < _AGREEMENT * np.mean(quarters):
                break

    @property
    def _nodes(self) -> tuple[Floats, Floats]:
        shapes, indices = self._counts
        return np.linspace(-_SHAPE_REACH, _SHAPE_REACH, shapes), np.linspace(-_INDEX_REACH, _INDEX_REACH, indices)

    @property
    def shape_scores(self) -> Floats:
        return self._placement.shape_scores(self._nodes[0])

    @property
    def index_scores(self) -> Floats:
        return self._placement.index_scores(self.shape_scores[:, None], self._nodes[1])

    @property
    def weights(self) -> Floats:
        """The posterior probability of each node. They can take a megabyte, so they are not all kept."""
        return _integrate(self, self._counts)[0]

    def _search(self) -> tuple[_Placement, bool]:
        placement, power = _OF_THE_PRIOR, _FIRST_LOSSES / max(self.likelihood.losses, 1)
        for _ in range(_MOST_PASSES):
            last, placement = placement, self._moved(placement, min(power, 1))
            shrinks_to, moves_by = placement.shape_sd / last.shape_sd, abs(placement.shape_mean - last.shape_mean)
            if power >= 1 and shrinks_to > _LEAST_KEPT and moves_by < _MOST_MOVE * last.shape_sd:
                return placement, True
            power *= _GROWTH
        return placement, False

    def _moved(self, placement: _Placement, power: float) -> _Placement:
        """Return the moments of the tempered posterior, as the grid of `placement` measures them."""
        shape_nodes, index_nodes = _SEARCH_NODES
        shapes = placement.shape_scores(shape_nodes)
        indices = placement.index_scores(shapes[:, None], index_nodes)
        knots, bends = (_KNOTS[_SEARCH_BENDS[0]], _BEND_SCORES[_SEARCH_BENDS[1]])
        logs = self._log_density(shapes, indices, knots, bends, power)
        peaks = logs.max(axis=(1, 2, 3))
        by_index = _exp(logs - peaks[:, None, None, None]).sum(axis=(2, 3)).astype(float)
        sds = placement.index_sd(shapes)
        index_means, index_sds = _moments(indices, by_index, sds * np.diff(index_nodes)[0])
        by_shape = np.exp(peaks.astype(float) - peaks.max()) * by_index.sum(axis=1) * sds
        shape_mean, shape_sd = _moments(shapes, by_shape, shapes[1] - shapes[0])
        return _Placement(float(shape_mean), float(shape_sd), shapes, index_means, index_sds)

    def _log_density(self, shapes: Floats, indices: Floats, knots: Floats, bends: Floats, power: float = 1) -> Floats:
        """Return the log of the prior times the likelihood to this power. The bend's prior adds up to 1."""
        member, log_prior = self.member, -(shapes[:, None] ** 2 + indices**2) / 2 - np.log(2 * np.pi)
        laws = member.parameters(indices.reshape(-1, 1), shapes.repeat(indices.shape[1])[:, None])
        if not member.is_bent:
            log_likelihood = self.likelihood.of_straight(member.shape, *laws).reshape(indices.shape)
            return cast(Floats, (log_prior + power * log_likelihood)[..., None, None])
        # The likelihood can be sharp in the knot. Each law tries other knots, so that their errors average out.
        staggers = (np.arange(indices.size) * _GOLDEN_RATIO % 1 - 0.5) * (knots[1] - knots[0])
        logs = self.likelihood.of_bent(member.shape, *laws, knots + staggers[:, None], bend_factor(bends))
        logs = logs.reshape(*indices.shape, len(knots), len(bends))
        log_bend_prior = special.log_softmax(-(bends**2) / 2) - np.log(len(knots))
        logs *= power
        logs += single(log_prior[..., None, None] + log_bend_prior)
        return logs

    def log_masses(self) -> Floats:
        """Return the log of the unnormalised posterior times the volume that each node stands for."""
        spacings = np.diff(self.shape_scores)[0] * np.diff(self.index_scores, axis=1)[:, 0]
        logs = self._log_density(self.shape_scores, self.index_scores, self.knots, self.bend_scores)
        logs += np.log(spacings).astype(logs.dtype)[:, None, None, None]
        return logs

    def quantile_moments(self, weights: Floats, hazards: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the mean square, under these weights of the nodes, of the y at each hazard.

        A bend only changes the hazard at which the shape is read. So the shapes are averaged first, for each bend.
        """
        member, y = self.member, _inverses(self, b"" if self.member.is_bent else hazards.tobytes())
        by_bend = weights.reshape(len(y), -1).T
        mean, square = (np.asarray(by_bend @ power.astype(by_bend.dtype), dtype=float) for power in (y, y**2))
        if not member.is_bent:
            return mean[0], square[0]
        # Past the knot, each bend reads the table at hazards of its own.
        read_at = unbent(hazards, self.knots[:, None, None], bend_factor(self.bend_scores)[:, None])
        places = np.arcsinh(2 * read_at.reshape(len(by_bend), -1)) / _TABLE_STEP
        under = np.minimum(places.astype(np.intp), len(_HAZARD_TABLE) - 2)
        beyond = (read_at.reshape(under.shape) - _HAZARD_TABLE.take(under)) / np.diff(_HAZARD_TABLE).take(under)
        under += len(_HAZARD_TABLE) * np.arange(len(under))[:, None]

        def summed(table: Floats) -> Floats:
            low = table.take(under)
            return np.asarray(np.sum(low + np.minimum(beyond, 1) * (table.take(under + 1) - low), axis=0))

        return summed(mean), summed(square)

    def scores_at(self, nodes: Floats, offsets: Floats) -> Floats:
        """Return rows of the shape's score, the index's, the knot and the factor's score, one for each flat node.

        `offsets`, from -1/2 to 1/2, spread the draws over the space between the nodes. That adds a twelfth of the
        squared spacing to a variance, so the draws are shrunk towards the mean by as much.
        """
        axes = *self._nodes, self.knots, self.bend_scores
        places = np.unravel_index(nodes.astype(int), [len(axis) for axis in axes])
        spacings = [float(np.ptp(axis[:2])) for axis in axes]
        shape, index, knot, bend = (axes[i][places[i]] + spacings[i] * offsets[:, i] for i in range(4))
        shape, index, bend = (x / np.sqrt(1 + spacings[i] ** 2 / 12) for i, x in ((0, shape), (1, index), (3, bend)))
        shape = self._placement.shape_scores(shape)
        return np.column_stack([shape, self._placement.index_scores(shape, index), knot, bend])


@lru_cache(maxsize=_MOST_KEPT)
def _integrate(component: Component, counts: tuple[int, int]) -> tuple[Floats, float]:
    """Return the nodes' posterior probabilities, and the log of the marginal likelihood.

    `counts` are those of the component's present grid, by which the result is remembered.
    """
    logs = component.log_masses()
    peak = float(logs.max())
    logs -= peak
    masses = _exp(logs)
    total = float(masses.sum())
    masses /= total
    return masses, peak + np.log(total)


@lru_cache(maxsize=_MOST_KEPT)
def _inverses(component: Component, hazards: bytes) -> Floats:
    """Return each node's unbent y at these hazards, or with none at `_HAZARD_TABLE`. No prior changes them."""
    member, shapes = component.member, component.shape_scores.repeat(component.index_scores.shape[1])
    laws = member.parameters(component.index_scores.reshape(-1, 1), shapes[:, None])
    return np.asarray(member.shape.inverse(np.frombuffer(hazards) if hazards else _HAZARD_TABLE, *laws))


def _exp(logs: Floats) -> Floats:
    """Exponentiate the logs in place, after raising them to at least `_LEAST_LOG`."""
    return np.exp(np.maximum(logs, _LEAST_LOG, out=logs), out=logs)


def _moments(scores: Floats, masses: Floats, spacing: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation along the last axis."""
    shares = masses / masses.sum(axis=-1, keepdims=True)
    mean = np.sum(shares * scores, axis=-1)
    variance = np.sum(shares * (scores - mean[..., None]) ** 2, axis=-1)
    return mean, np.sqrt(variance + (_LEAST_SPREAD * spacing) ** 2)
