"""Writes the synthetic bank, its ledger and its synthetic consortium: `python sample_data/make.py [FOLDER]`."""

import csv
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

SEED = 2016
THRESHOLD, CONSORTIUM_THRESHOLD = 10_000, 20_000
OWN_SIZE = 1000
QUARTERS = np.arange("2016-01", "2026-02", 3, dtype="datetime64[M]").astype("datetime64[D]")
CLIMATE = 0.12  # sd of the log of a quarterly factor on every cell's rate
TAIL_FROM, TAIL_SHAPE, TAIL_SCALE = 250_000, 0.6, 220_000
CLOSED_ON = np.datetime64("2025-12-31")
DELAY, STEP = 90, 300  # mean days from discovery to the first booking, and from each booking to the next
IN_PARTS, IN_PARTS_IF_CONDUCT, RECOVERED_IF_FRAUD = 0.1, 0.5, 0.2  # shares of the events

IF, EF = "Internal Fraud", "External Fraud"
EPWS = "Employment Practices & Workplace Safety"
CPBP = "Clients, Products & Business Practices"
DPA = "Damage to Physical Assets"
BDSF = "Business Disruption & System Failures"
EDPM = "Execution, Delivery & Process Management"


class Cell(NamedTuple):
    line: str
    event: str
    rate: float  # recorded losses a year
    mu: float
    sigma: float
    gpd_tail: bool = False
    size: float | None = None  # of the negative binomial, for over-dispersed counts
    count: int | None = None  # thin cells have a set number of losses


BANK = [
    Cell("Retail Banking", IF, 14, 10.0, 1.7),
    Cell("Retail Banking", EF, 75, 9.3, 1.3, size=10),
    Cell("Retail Banking", CPBP, 32, 10.2, 1.7, gpd_tail=True),
    Cell("Retail Banking", EDPM, 48, 9.5, 1.4),
    Cell("Retail Banking", EPWS, 13, 9.9, 1.3),
    Cell("Commercial Banking", EF, 24, 10.4, 1.8),
    Cell("Commercial Banking", CPBP, 12, 10.5, 1.9),
    Cell("Commercial Banking", EDPM, 22, 9.9, 1.6),
    Cell("Trading & Sales", EDPM, 30, 10.3, 1.7, gpd_tail=True),
    Cell("Trading & Sales", IF, 1.5, 10.5, 2.1, count=15),
    Cell("Payment & Settlement", BDSF, 18, 9.7, 1.5, size=5),
    Cell("Asset Management", EDPM, 11, 10.0, 1.5),
    Cell("Retail Banking", DPA, 0.8, 9.6, 1.4, count=8),
    Cell("Corporate Finance", CPBP, 0.5, 10.5, 1.8, count=5),
    Cell("Agency Services", EDPM, 0.6, 9.8, 1.5, count=6),
]
SHARED = [BANK[0], BANK[6], BANK[9], BANK[12], BANK[13]]
SIZES = [250, 400, 500, 650, 800, 900, 1000, 1200, 1400, 1700, 2000, 2600]


def draw_days(rng: np.random.Generator, cell: Cell, climate: np.ndarray) -> np.ndarray:
    intensity = cell.rate / 4 * climate
    if cell.size:
        intensity = intensity * np.repeat(rng.gamma(cell.size, 1 / cell.size, len(climate) // 4), 4)
    counts = rng.multinomial(cell.count, intensity / intensity.sum()) if cell.count else rng.poisson(intensity)
    lengths = np.diff(QUARTERS).astype(int)
    return np.repeat(QUARTERS[:-1], counts) + rng.integers(np.repeat(lengths, counts)).astype("timedelta64[D]")


def draw_amounts(rng: np.random.Generator, cell: Cell, count: int) -> np.ndarray:
    amounts = np.zeros(count)
    while (unseen := amounts < THRESHOLD).any():
        amounts[unseen] = rng.lognormal(cell.mu, cell.sigma, unseen.sum())
    if cell.gpd_tail:
        tail = amounts > TAIL_FROM
        amounts[tail] = TAIL_FROM + TAIL_SCALE * rng.pareto(1 / TAIL_SHAPE, tail.sum()) / TAIL_SHAPE
    return amounts


def draw_bank(rng: np.random.Generator, cells: list[Cell], threshold: float) -> list[tuple[str, ...]]:
    climate = rng.lognormal(-(CLIMATE**2) / 2, CLIMATE, len(QUARTERS) - 1)
    rows = []
    for cell in cells:
        days = draw_days(rng, cell, climate)
        losses = zip(days, draw_amounts(rng, cell, len(days)), strict=True)
        rows += [(str(day), f"{amount:.2f}", cell.line, cell.event) for day, amount in losses if amount >= threshold]
    return rows


def draw_consortium(rng: np.random.Generator) -> list[tuple[str, ...]]:
    rows = []
    for number, size in enumerate(SIZES, 1):
        cells = [
            cell._replace(
                rate=cell.rate * size / OWN_SIZE * rng.gamma(6, 1 / 6), mu=rng.normal(cell.mu, 0.3), count=None
            )
            for cell in SHARED
        ]
        rows += [(*row, f"bank-{number:02}", str(size)) for row in draw_bank(rng, cells, CONSORTIUM_THRESHOLD)]
    return rows


def draw_ledger(rng: np.random.Generator, losses: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Return the bookings up to `CLOSED_ON` of events whose final net amounts are those of the losses."""
    rows = []
    for number, (found, text, line, event) in enumerate(sorted(losses), 1):
        parts = rng.integers(2, 4) if rng.random() < (IN_PARTS_IF_CONDUCT if event == CPBP else IN_PARTS) else 1
        recovery = float(text) * rng.uniform(0.1, 1) * (event in (IF, EF) and rng.random() < RECOVERED_IF_FRAUD)
        amounts = np.diff([0, *np.sort(rng.uniform(0.2, 1, parts - 1)), 1]) * (float(text) + recovery)
        days = np.datetime64(found) + np.cumsum(rng.exponential([DELAY] + [STEP] * parts)).astype("timedelta64[D]")
        status = "Open" if days[parts - (not recovery)] > CLOSED_ON else "Closed"
        if amounts[days[:-1] <= CLOSED_ON].sum() < THRESHOLD:
            continue
        for part in np.flatnonzero(days[:-1] <= CLOSED_ON):
            recovers = recovery and part == parts - 1 and days[-1] <= CLOSED_ON
            recovered = (f"{recovery:.2f}", str(days[-1])) if recovers else ("", "")
            booking = str(days[part]), f"{amounts[part]:.2f}"
            rows.append((f"EV-{number:04}", found, *booking, *recovered, status, line, event))
    return rows


def write(path: Path, header: list[str], rows: list[tuple[str, ...]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *sorted(rows)])


def main(folder: Path) -> None:
    own, others, books = np.random.default_rng(SEED).spawn(3)
    header, losses = ["date", "amount", "business_line", "event_type"], draw_bank(own, BANK, THRESHOLD)
    write(folder / "losses.csv", header, losses)
    bookings = ["event_id", "discovery_date", "accounting_date", "amount", "recovery", "recovery_date", "status"]
    write(folder / "ledger.csv", [*bookings, *header[2:]], draw_ledger(books, losses))
    write(folder / "consortium.csv", [*header, "bank", "size"], draw_consortium(others))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
