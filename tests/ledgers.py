"""Synthetic ledgers whose final amounts are known: events that are booked late, and in parts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from tests.support import fitted

YEAR = 365.25


@dataclass(frozen=True)
class Books:
    """How a bank books its losses, which are lognormal(9.5, `sigma`) when final."""

    rate: float = 150
    sigma: float = 1.3
    delay: float = 0.6  # the mean years from an event to its first booking
    growing: float = 0.4  # the share of events that are first booked at a part of their amount
    has_status: bool = False
    closes_quietly: float = 0.0  # the share of the others that stay open for a while, and close with no change
    threshold: float = 0.0
    from_crossing: bool = False  # an event enters the file only when it passes the threshold, with its sum so far
    as_of: str = "2025-12-31"
    first_year: int = 2016  # of the period

    def losses(self, **keys):
        columns = {"date": "Discovered", "booked": "Booked"}
        return {
            "period": [self.first_year, 2025],
            "threshold": self.threshold,
            "as_of": self.as_of,
            "columns": columns,
        } | keys

    def draw(self, seed):
        """The ledger as it stood on `as_of`, and the finished record of the same events."""
        rng, start, end = np.random.default_rng(seed), pd.Timestamp("2012-01-01"), pd.Timestamp(self.as_of)
        span = (end - start).days + 1
        count = rng.poisson(self.rate * span / YEAR)
        found, final = rng.integers(span, size=count), rng.lognormal(9.5, self.sigma, count)
        first = found + np.minimum(rng.exponential(self.delay * YEAR, count), 4 * YEAR).astype(int)
        grows = rng.random(count) < self.growing
        steps = np.cumsum(np.minimum(rng.exponential(YEAR, (count, 2)), 2.5 * YEAR), axis=1).astype(int)
        shares = np.where(grows[:, None], np.sort(rng.uniform(0.1, 1, (count, 2)), axis=1), 1.0)
        totals = final[:, None] * np.column_stack([shares, np.ones(count)])
        days = first[:, None] + np.column_stack([np.zeros(count, int), steps])
        if self.from_crossing:
            totals = np.where(totals >= self.threshold, totals, 0)
        is_open = (days[:, -1] >= span) & (grows | (rng.random(count) < self.closes_quietly))
        ledger = pd.DataFrame(
            {
                "Event ID": np.repeat([f"E{number}" for number in range(count)], 3),
                "Discovered": start + pd.to_timedelta(np.repeat(found, 3), "D"),
                "Booked": start + pd.to_timedelta(days.ravel(), "D"),
                "Amount": np.diff(totals, prepend=0).ravel(),
                "Status": np.repeat(np.where(is_open, "Open", "Closed"), 3),
            }
        )
        is_kept = np.repeat(np.max(totals * (days < span), axis=1) >= self.threshold, 3)
        ledger = ledger[is_kept & (ledger.Amount > 0) & ledger.Booked.between("2016-01-01", end)]
        finished = pd.DataFrame({"Discovered": start + pd.to_timedelta(found, "D"), "Amount": final})
        finished = finished.assign(Booked=finished.Discovered)[finished.Discovered >= "2016-01-01"]
        return ledger.drop(columns=[] if self.has_status else ["Status"]), finished[finished.Amount >= self.threshold]

    def mean(self, losses, **keys):
        """The coming year's mean of the losses over the threshold, under a Poisson and a lognormal."""
        model = {"frequency": "poisson", "severity": "lognormal"}
        cell = fitted({"losses": self.losses(**keys), "defaults": model}, losses)["cells"]["all"]
        mu, sigma = (cell["severity"]["parameters"][name]["value"] for name in ("mu", "sigma"))
        over = stats.norm.sf(np.log(self.threshold), mu + sigma**2, sigma) if self.threshold else 1.0
        return cell["frequency"]["parameters"]["rate"]["value"] * np.exp(mu + sigma**2 / 2) * over

    def ratios(self, seed):
        """The mean as booked and that with the chain ladder, each over the finished record's."""
        ledger, finished = self.draw(seed)
        truth = self.mean(finished)
        own_years = ledger[ledger.Discovered.dt.year >= self.first_year]
        return self.mean(own_years) / truth, self.mean(ledger, development="chain_ladder") / truth
