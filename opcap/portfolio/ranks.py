"""The rank correlations between the cells' annual losses that a dependence model implies."""

import numpy as np

from opcap.aggregate.request import Request
from opcap.aggregate.tally import Z95
from opcap.arrays import Floats
from opcap.portfolio.bank import Bank
from opcap.portfolio.engine import Engine

_DRAWS = 2**19  # cells times years


def rank_correlations(engine: Engine, bank: Bank, request: Request) -> tuple[Floats, float]:
    """Spearman's matrix and its 95% half-width. The years are plain ones: ranks are decided by ordinary years."""
    size, known = len(bank.cells), bank.dependence.RANK_CORRELATION
    if known is not None or size == 1:
        return np.where(np.eye(size), 1.0, known or 0.0), 0.0
    simulator = engine.simulator(bank, tuple(bank.by_name), (), request, "ranks")
    years = int(max(min(_DRAWS / size, simulator.most_years / 50), min(4096, simulator.most_years / 10)))
    ranks = simulator.years(simulator.plain_stages(), years).gross
    for row in ranks:
        order = np.argsort(row)
        starts = np.flatnonzero(np.diff(row[order], prepend=-1))
        lengths = np.diff(starts, append=years)
        row[order] = np.repeat(starts + (lengths - years) / 2, lengths)  # ties share their middle rank
    products = ranks @ ranks.T
    spread = np.sqrt(np.diag(products))
    return np.where(np.eye(size), 1.0, np.clip(products / np.outer(spread, spread), -1, 1)), 1.1 * Z95 / np.sqrt(years)
