"""The likelihood of factor loadings, from each year's counts and losses as normal scores.

The factors are drawn once a year, so ten years show ten draws of them. In a year with the factors F,

    a count's score               = a F + sqrt(1 - a'Ca) e,
    the mean score of n losses    = b F + sqrt((1 - b'Cb) / n) e,

where C is the factors' correlation. Each year is therefore a normal vector with a covariance of low rank plus a
diagonal. Scores come from the data's own ranks and means, so each series' level is integrated out, at the cost of one
year, and the losses' scores are measured against their spread within the years.

The likelihood is the standard one of a normal factor model. The treatment of the scores is a heuristic.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from opcap.distributions.frequency import Frequency, NegativeBinomial, Poisson
from opcap.fitting.record.history import History
from opcap.fitting.record.together import side_by_side
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Ints, sums_by
from opcap.portfolio.estimation.periods import highest_threshold, normal_scores

LOADING_SCALE = np.array([-0.99, 0.99])
_MOST_EXPLAINED = 0.99  # of a score's variance, so that some noise is left
_LARGEST_SCORE = 4.0  # of a count, so that one freak year cannot decide all


@dataclass(frozen=True, eq=False)
class Series:
    """One cell's counts or losses, year by year."""

    years: Ints
    scores: Floats
    sizes: Floats  # how many observations each is the mean of
    is_standardised_within: bool  # by the noise alone, and not by the noise and the factors together

    @classmethod
    def of_counts(cls, history: History, is_poisson: bool) -> "Series":
        history = history.above(highest_threshold(history))
        means, counts = history.effective_exposures * len(history) / history.total_exposure, history.counts
        excess = float(np.sum((counts - means) ** 2 - means) / np.sum(means**2))  # 1 / size, by moments
        law: Frequency = Poisson(means) if is_poisson or excess <= 0 else NegativeBinomial(means, 1 / excess)
        middle = law.sf(counts) + np.exp(law.logpmf(counts)) / 2
        scores = np.clip(-special.ndtri(middle), -_LARGEST_SCORE, _LARGEST_SCORE)
        return cls(history.years, scores, np.ones(len(counts)), False)

    @classmethod
    def of_losses(cls, history: History, rng: np.random.Generator) -> "Series":
        history = history.above(highest_threshold(history))
        year: Ints = history.span_year[history.span]
        scores, counts = normal_scores(history.amounts, rng), history.counts.astype(float)
        means = sums_by(year, scores, len(counts)) / np.maximum(counts, 1)
        freedom = len(scores) - np.count_nonzero(counts)
        if freedom < len(counts):  # too few share a year to show the spread within one
            return cls(history.years, means, counts, False)
        return cls(history.years, means / np.sqrt(np.sum((scores - means[year]) ** 2) / freedom), counts, True)


def log_likelihood_of_loadings(series: Sequence[Series], loadings: Floats, correlation: Floats) -> Floats:
    """Return the log-likelihood of each row of loadings, by the determinant lemma and Woodbury's identity.

    `loadings` is rows x series x factors. With D the noise's variances and L the loadings on independent factors,

    log det(D + LL') = log det D + log det M,   y'(D + LL')^-1 y = y'D^-1 y - v'M^-1 v,

    where M = I + L'D^-1 L and v = L'D^-1 y.
    """
    calendars = [one.years for one in series]
    _, sizes = side_by_side(calendars, [one.sizes for one in series])
    _, scores = side_by_side(calendars, [one.scores for one in series])
    is_seen, years = sizes > 0, sizes.shape[1]
    scores = is_seen * (scores - np.sum(scores * is_seen, axis=1, keepdims=True) / is_seen.sum(axis=1, keepdims=True))
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    independent = loadings @ (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)))
    explained = np.sum(independent**2, axis=2)
    noise = 1 - np.minimum(explained, _MOST_EXPLAINED)
    units = np.where([one.is_standardised_within for one in series], noise, 1.0)
    independent, noise = independent / np.sqrt(units)[:, :, None], noise / units

    precisions = sizes / noise[:, :, None]  # rows x series x years
    inner = np.eye(len(correlation)) + np.einsum("rsf,rsy,rsg->ryfg", independent, precisions, independent)
    projected = np.einsum("rsf,rsy->ryf", independent, precisions * scores)
    solved = np.linalg.solve(inner, projected[..., None])[..., 0]
    distance = np.sum(precisions * scores**2, axis=(1, 2)) - np.sum(projected * solved, axis=(1, 2))
    log_determinant = np.log(noise) @ is_seen.sum(axis=1) + np.linalg.slogdet(inner)[1].sum(axis=1)
    return cast(Floats, -(distance + log_determinant * (years - 1) / years) / 2)
