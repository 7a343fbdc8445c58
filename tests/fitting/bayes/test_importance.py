"""Importance sampling on densities whose integrals are known."""

import numpy as np
import pytest
from scipy import stats

from opcap.fitting.bayes.importance import Envelope, along_ridge, resample
from opcap.fitting.bayes.importance_block import ImportanceBlock


def test_the_evidence_of_a_narrow_density_far_from_the_first_proposal():
    rng, target = np.random.default_rng(0), stats.multivariate_normal([3, -2], [[0.01, 0.009], [0.009, 0.01]])

    def density(points):
        return target.logpdf(points) + 5

    proposal = Envelope.around(np.zeros(2), np.eye(2))
    for _ in range(6):
        proposal = proposal.adapted(proposal.sample(density, 500, rng))
    sample = proposal.sample(density, 4000, rng)
    assert sample.log_evidence == pytest.approx(5, abs=0.01)
    assert sample.weights @ sample.points == pytest.approx([3, -2], abs=0.003)


@pytest.mark.parametrize("seed", range(8))
def test_a_curved_ridge_is_followed_to_its_ends(seed):
    def banana(points):
        return stats.norm.logpdf(points[:, 0]) + stats.norm.logpdf(points[:, 1], np.exp(points[:, 0] / 2), 0.1)

    rng = np.random.default_rng(seed)
    block = ImportanceBlock(slice(0, 2), banana, (np.array([0.0, 1.0]), 0.1 * np.eye(2)), 1.0, rng)
    rows, _ = block.draw(20_000, rng)
    assert block.is_reliable
    assert np.quantile(rows[:, 0], [0.01, 0.5, 0.99]) == pytest.approx(stats.norm.ppf([0.01, 0.5, 0.99]), abs=0.06)


@pytest.mark.parametrize("correlation", [-0.9, 0.9])
def test_a_ridge_runs_the_same_way_whatever_the_rounding(correlation):
    for first, second in np.random.default_rng(4).lognormal(size=(50, 2)):
        covariance = np.outer([first, second], [first, second]) * [[1, correlation], [correlation, 1]]
        point = np.array([[first, np.sign(correlation) * second]])
        assert along_ridge(point, covariance) == pytest.approx(np.sqrt(2))


def test_systematic_resampling_is_never_a_whole_draw_off():
    weights = np.random.default_rng(2).dirichlet(np.ones(50))
    counts = np.bincount(resample(weights, 1000, np.random.default_rng(3)), minlength=50)
    assert np.abs(counts - 1000 * weights).max() < 1
