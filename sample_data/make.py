"""Writes the synthetic bank and its synthetic consortium: `python sample_data/make.py [FOLDER]`."""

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


def write(path: Path, header: list[str], rows: list[tuple[str, ...]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *sorted(rows)])


def main(folder: Path) -> None:
    own, others = np.random.default_rng(SEED).spawn(2)
    header = ["date", "amount", "business_line", "event_type"]
    write(folder / "losses.csv", header, draw_bank(own, BANK, THRESHOLD))
    write(folder / "consortium.csv", [*header, "bank", "size"], draw_consortium(others))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
