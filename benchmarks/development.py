"""The chain ladder on synthetic ledgers, against the finished record of the same events."""

from dataclasses import replace

import numpy as np

from tests.ledgers import Books

LEDGERS = 100
BOTH = Books(threshold=10_000)
KINDS = {
    "Late events": Books(growing=0),
    "Growth": Books(delay=0),
    "Both, over a threshold": BOTH,
    "… with a status": replace(BOTH, has_status=True),
    "… and cases that close with no change": replace(BOTH, has_status=True, closes_quietly=0.5),
    "… entered only once over the threshold": replace(BOTH, from_crossing=True),
    "… closed on 30 June": replace(BOTH, as_of="2025-06-30"),
    "… with 9 losses a year": replace(BOTH, rate=15),
    "… with σ = 2, and all events growing": replace(BOTH, sigma=2, growing=1),
    "… with a period of five years": replace(BOTH, first_year=2021),
    "A finished record": replace(BOTH, delay=0, growing=0),
}


def rows():
    for name, books in KINDS.items():
        booked, developed = np.transpose([books.ratios(seed) for seed in range(LEDGERS)])
        error = 1.96 * developed.std() / np.sqrt(LEDGERS)
        yield name, f"{booked.mean():.3f} as booked, {developed.mean():.3f} ± {error:.3f} developed", "0.95 to 1.05"
