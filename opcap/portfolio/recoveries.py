"""What each policy pays in a year: the figures that a buyer negotiates with."""

import math
from dataclasses import dataclass, replace

import numpy as np

from opcap.aggregate.on_grid import by_fft
from opcap.aggregate.request import Request
from opcap.portfolio.bank import Bank
from opcap.portfolio.engine import Engine
from opcap.portfolio.insurance.per_event import paid_by
from opcap.portfolio.insurance.policy import Policy

LEVELS = (0.5, 0.9, 0.99, 0.999)


@dataclass(frozen=True)
class Recovery:
    mean: float
    mean_error: float
    quantiles: tuple[float, ...]  # at LEVELS
    exhaustion: float  # the chance that the aggregate limit runs out or, with none, that a loss goes through the limit
    method: str


def recovery_of(engine: Engine, bank: Bank, policy: Policy, request: Request) -> Recovery:
    if not policy.can_pay:
        return Recovery(0.0, 0.0, (0.0,) * len(LEVELS), 0.0, "none")
    cells = [bank.by_name[name] for name in policy.cells]
    per_event = all(bank.programme.is_per_event(cell.name) and not bank.dependence.changes(cell) for cell in cells)
    parts = tuple(paid_by(cell.compound, bank.programme.over([cell.name]), policy) for cell in cells if per_event)
    if per_event and engine.is_exact(bank, policy.cells, replace(request, method="fft")):
        quantiles = tuple(by_fft(parts, Request(level, tolerance=1e-3))[0].var for level in LEVELS)
        through = [
            policy.expiry * np.exp(cell.compound.severity.log_reach(min(policy.deductible + policy.limit, 1e200)))
            for cell in cells
        ]
        spared = (
            1 + float(c.compound.average(c.compound.frequency.pgf_less_one(-p)))
            for c, p in zip(cells, through, strict=True)
        )
        return Recovery(sum(part.mean for part in parts), 0.0, quantiles, 1 - math.prod(spared), "fft")
    policies, summary, _ = engine.payments(bank, bank.linked_by_policies(policy.cells[0]), request)
    index = policies.index(policy)
    tally = summary.tallies[index]
    mean, error = tally.mean, tally.mean_half_width
    if per_event:
        mean, error = sum(part.mean for part in parts), 0.0
    elif policy.limit == policy.aggregate_limit == math.inf and any(bank.dependence.mean(c) == math.inf for c in cells):
        mean = error = math.inf
    quantiles = tuple(float(own) for own in tally.quantile(1 - np.array(LEVELS)))
    return Recovery(mean, error, quantiles, min(float(summary.means[index]), 1.0), "mc")
