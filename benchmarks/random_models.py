"""Every published figure of 500 random banks against brute force, and how often its stated error covers the gap.

A difference is over 2.5 half-widths, about five standard errors, on two seeds running. Coverage is of the figures that
are simulated, by the stated half-width joined with the brute force's own.
"""

import os
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from tests.portfolio import doubted_banks, projections
from tests.portfolio.comparison import by_brute_force, differences, distances, published
from tests.portfolio.random_models import random_model

SEEDS = range(*map(int, os.environ.get("SEEDS", "500").split(":")))
YEARS, BRUTE_YEARS, BRUTE_PATHS = 16_384, 400_000, 96_000
NOTABLE_ERROR = 0.5  # of the brute force's: a figure with less is as good as exact, and tests only the brute force


def compared(seed):
    model = random_model(seed)
    theirs, target = by_brute_force(model, BRUTE_YEARS)
    ours = published(model, YEARS, target)
    gaps = distances(ours, theirs)
    differing = differences(model, YEARS, BRUTE_YEARS) if not all(abs(gap) <= 2.5 for gap in gaps.values()) else {}
    covered = [
        (key[0], abs(gap) <= 1)
        for key, gap in gaps.items()
        if ours[key].error > NOTABLE_ERROR * theirs[key].error > 1e-9 * abs(theirs[key].value)
    ]
    return len(gaps), differing, covered


def projected(seed):
    return projections.differences(random_model(seed), YEARS, BRUTE_PATHS)


def projection_rows():
    with ProcessPoolExecutor() as pool:
        differing = {seed: found for seed, found in zip(SEEDS, pool.map(projected, SEEDS), strict=True) if found}
    for seed, found in differing.items():
        key, (ours, theirs) = next(iter(found.items()))
        gap = f"{ours.value:.5g} ± {ours.error:.2g}"
        yield f"Model {seed}: {key}, of {len(found)}", gap, f"{theirs.value:.5g} ± {theirs.error:.2g}"
    yield f"Projections with a difference, of {len(SEEDS)}", str(len(differing)), "0"


def doubted(seed):
    model = random_model(seed)
    gaps = [gap for *_, gap in doubted_banks.gaps(model, BRUTE_PATHS).values()]
    return gaps, max(map(abs, gaps)) > 2.5 and doubted_banks.differences(model, BRUTE_PATHS)


def range_rows():
    seeds = [seed for seed in SEEDS if doubted_banks.can_be_doubted(random_model(seed))]
    with ProcessPoolExecutor() as pool:
        gaps, differing = zip(*pool.map(doubted, seeds), strict=True)
    for seed, found in zip(seeds, differing, strict=True):
        for key, (ours, theirs) in (found or {}).items():
            gap = f"{ours.value:.5g} ± {ours.error:.2g}"
            yield f"Model {seed}: {key}", gap, f"{theirs.value:.5g} ± {theirs.error:.2g}"
    yield f"Ranges with a difference, of {len(seeds)}", str(sum(map(bool, differing))), "0"
    ends = np.abs(np.concatenate(gaps))
    yield f"Coverage of a range's ends, {len(ends):,} figures", f"{np.mean(ends <= 1):.1%}", "at least 92%"


def rows():
    figures, differing, by_kind = 0, 0, defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for seed, (count, found, covered) in zip(SEEDS, pool.map(compared, SEEDS), strict=True):
            figures += count
            differing += bool(found)
            for key, (ours, theirs) in found.items():
                gap = f"{ours.value:.5g} ± {ours.error:.2g}"
                yield f"Model {seed}: {key}", gap, f"{theirs.value:.5g} ± {theirs.error:.2g}"
            for kind, is_covered in covered:
                by_kind[kind].append(is_covered)
    yield f"Models with a difference, of {len(SEEDS)} with {figures:,} figures", str(differing), "0"
    for kind, hits in sorted(by_kind.items()):
        yield f"Coverage of {kind}, {len(hits):,} figures", f"{np.mean(hits):.1%}", "92 to 98%"
    yield from projection_rows()
    yield from range_rows()
