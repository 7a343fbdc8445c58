"""A t copula's degrees of freedom, by the pseudo-likelihood of the periods' ranks with the correlations held.

A small df shows as periods that are extreme in many cells at once, in either direction. So it takes many cells, or
many periods, to tell.
"""

import numpy as np

from opcap.arrays import Floats, Values
from opcap.portfolio.copulas.elliptical import StudentT
from opcap.portfolio.estimation.periods import Periods
from opcap.portfolio.estimation.unknowns import LogLikelihood

DF_SCALE = 1 / np.linspace(1 / 2, 1 / 100, 400)  # from 100 on it is as good as Gaussian
_NODES = 1 / np.linspace(1, 1e-3, 41)  # at which the likelihood is worked out: it is smooth in 1 / df


def log_likelihood_of_df(periods: Periods, correlation: Values, rng: np.random.Generator) -> LogLikelihood:
    cells = periods.varies.tolist()
    scores = periods.scores(rng)[cells].T
    among = correlation[np.ix_(cells, cells)] if isinstance(correlation, np.ndarray) else correlation
    logs = StudentT(among, _NODES[:, None]).log_density(scores).sum(axis=1)

    def log_likelihood(rows: Floats) -> Floats:
        return np.interp(-1 / rows[:, 0], -1 / _NODES, logs)

    return log_likelihood
