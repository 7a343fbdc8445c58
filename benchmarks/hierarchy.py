"""The figure and the range of a whole bank against its truth, with the hierarchy and without; and what that costs.

A bank has 8, 16 or 24 cells with 0.5 to 60 losses a year, for ten years. Its laws are of the kinds in `truth`:

    alike   one kind, with parameters that lie within half their range of each other
    mixed   any kind and any parameters in each cell
    wild    mild cells, and one or two whose tails are among the heaviest
"""

import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import stats

import opcap
from benchmarks.truth import KINDS, THRESHOLD, Truth, true_var
from opcap.execution.runner import numerics
from opcap.fitting.ensemble.bands import BEND_BANDS, SCORE_BANDS
from opcap.fitting.ensemble.bank_prior import FIXED_SHARE, BankPrior
from opcap.fitting.ensemble.members import KNOT_RANGE, EnsembleSpec, bend_factor, unbent

BANKS = 18  # of each sort
RANKED_BANKS, RANKED_CELLS = 150, 6
CONFIG = {
    "losses": {"period": [2015, 2024], "threshold": THRESHOLD, "min_losses": 1},
    "split_by": ["cell"],
    "defaults": {"severity": "ensemble"},
    "fitting": {"bootstrap": 0, "hierarchical": True},
}


class Near:
    """Draws a law's parameters within `spread` of given places in their ranges."""

    def __init__(self, rng, places, spread):
        self._rng, self._places, self._spread = rng, iter(places), spread
        self.poisson, self.exponential = rng.poisson, rng.exponential

    def uniform(self, low, high):
        return low + (high - low) * np.clip(next(self._places) + self._spread * self._rng.uniform(-1, 1), 0, 1)


def cells_of(sort, seed):
    rng = np.random.default_rng([2, seed, len(sort), ord(sort[0])])
    rates, places = np.geomspace(0.5, 60, 8 * (1 + seed // 2 % 3)), rng.random(8)
    if sort == "alike":
        cells = [Truth(list(KINDS)[seed % len(KINDS)], rate, Near(rng, places, 0.25)) for rate in rates]
    elif sort == "mixed":
        cells = [Truth(rng.choice(list(KINDS)), rate, rng) for rate in rates]
    else:
        kind, places = ("lognormal", [0.5, 0.15]) if seed % 2 else ("gpd", [0.15, 0.3])
        cells = [Truth(kind, rate, Near(rng, places, 0.15)) for rate in rates]
        for kind in rng.choice(["lognormal", "gpd", "g-and-h", "splice"], rng.integers(1, 3)):
            cells.append(Truth(kind, rng.choice([2, 5, 15]), Near(rng, [0.85] * 8, 0.15)))
    return [cell for cell in cells if (cell.losses.year < 2025).any()]


def losses_of(cells):
    return pd.concat([cell.losses.assign(cell=f"c{index}") for index, cell in enumerate(cells)]).query("year < 2025")


def scored(job):
    """By hierarchy and dependence, the logs of the figure and of its range's ends over the truth."""
    cells, found = cells_of(*job), {}
    truths = {"sum": sum(true_var([cell], 2**13) for cell in cells), "independent": true_var(cells, 2**14)}
    for hierarchical in (False, True):
        overrides = {"fitting.hierarchical": hierarchical}
        summed = opcap.capital(CONFIG, losses=losses_of(cells), overrides=overrides, workers=1)
        independent = opcap.capital(summed, overrides={"dependence.model": "independent"}, workers=1)
        for (model, truth), result in zip(truths.items(), (summed, independent), strict=True):
            found[hierarchical, model] = np.log(np.array([result.capital, *result.capital_interval]) / truth)
    found["named"] = sum(warning.code == "unlike_the_others" for warning in summed.warnings), len(cells)
    return found


def summary(results):
    error, low, high = np.transpose(results)
    score = np.mean(high - low + 40 * (np.maximum(low, 0) - np.minimum(high, 0)))
    return (
        f"error {np.sqrt(np.mean(error**2)):.2f}, factor {np.exp(np.median(high - low)):.0f}, above "
        f"{np.mean(high < 0):.0%}, below {np.mean(low > 0):.0%}, score {score:.1f}"
    )


def drawn_cell(prior, probabilities, rng):
    """Twenty losses of a law from a bank's prior, and the log of its loss at a hazard of 8."""
    members, scores = prior.bands.members, rng.standard_normal((4000, 3))
    band = rng.choice(
        len(probabilities) + 1, p=np.append(probabilities, FIXED_SHARE) / (probabilities.sum(dtype=float) + FIXED_SHARE)
    )
    if band == len(probabilities):
        member, (shape, index, bend) = members[rng.choice(len(members), p=[m.prior_weight for m in members])], scores[0]
    else:
        i, j, slot = np.unravel_index(band, prior.bands.shape)
        member = next(own for own in members if slot < prior.bands.slots_of(own).stop)
        windows = (SCORE_BANDS, i), (SCORE_BANDS, j), (BEND_BANDS, slot - prior.bands.slots_of(member).start)
        grid = np.linspace(-6, 6, 2401)
        masses = [np.interp(grid, centres, np.eye(len(centres))[k]) * stats.norm.pdf(grid) for centres, k in windows]
        shape, index, bend = (rng.choice(grid, p=mass / mass.sum()) for mass in masses)
    hazards = np.append(8, rng.exponential(size=20))
    if member.is_bent:
        hazards = unbent(hazards, rng.uniform(*KNOT_RANGE), bend_factor(bend))
    far, *logs = member.shape.inverse(hazards, *member.parameters(np.array(index), np.array(shape)))
    return THRESHOLD * np.exp(logs), far


def ranks(seed):
    """Of the first cell's true far loss among its draws, and of the cells' mean one among the joint draws."""
    rng, prior = np.random.default_rng([3, seed]), BankPrior(EnsembleSpec().members)
    probabilities = prior.probabilities(rng.standard_normal((1, prior.dimensions)))[0].astype(float)
    amounts, truths = zip(*(drawn_cell(prior, probabilities, rng) for _ in range(RANKED_CELLS)), strict=True)
    parts = [
        pd.DataFrame({"year": 2015 + np.arange(20) % 10, "amount": own, "cell": f"c{i}"})
        for i, own in enumerate(amounts)
    ]
    given_rate = {"defaults.frequency": {"family": "poisson", "rate": 1e-3 * np.exp(8)}}
    study = opcap.fit(CONFIG, losses=pd.concat(parts), overrides=given_rate | {"seed": seed}, workers=1)._outcome.study
    columns = []
    with numerics():
        for name, draws in study.joint_draws.of_cells.items():
            far = [part.severity.isf(np.exp(-8.0)).ravel() for part in draws.compounds(study.plugin.by_name[name])]
            columns.append(np.log(draws.in_joint_order(far) / THRESHOLD))
    return np.mean(columns[0] < truths[0]), np.mean(np.mean(columns, axis=0) < np.mean(truths))


def seconds_to_fit(count, hierarchical):
    rng = np.random.default_rng(count)
    losses = losses_of([Truth("lognormal", rate, rng) for rate in np.geomspace(1, 60, count)])
    started = time.process_time()
    opcap.fit(CONFIG, losses=losses, overrides={"fitting.hierarchical": hierarchical}, workers=1)
    return time.process_time() - started


def cost_rows():
    seconds_to_fit(2, True)
    plain, few, many = seconds_to_fit(56, False), seconds_to_fit(56, True), seconds_to_fit(1000, True)
    yield "A hierarchical fit of 56 cells, over the plain one", f"{few / plain:.2f}", "at most 2"
    yield "The cost of a cell among 1,000, over that among 56", f"{many / 1000 / (few / 56):.2f}", "at most 1"


def rank_rows():
    with ProcessPoolExecutor() as pool:
        found = np.transpose(list(pool.map(ranks, range(RANKED_BANKS))))
    for what, column in zip(("a cell", "the bank"), found, strict=True):
        outside = np.mean(np.abs(column - 0.5) > 0.475)
        measured = f"p = {stats.kstest(column, 'uniform').pvalue:.2f}, {outside:.1%} outside the middle 95%"
        yield f"Uniformity of the ranks of {what} drawn from the prior", measured, "no tiny p"


def truth_rows():
    sorts = ("alike", "mixed", "wild")
    with ProcessPoolExecutor() as pool:
        results = {sort: list(pool.map(scored, [(sort, seed) for seed in range(BANKS)])) for sort in sorts}
    results["all"] = [bank for sort in sorts for bank in results[sort]]
    for sort, banks in results.items():
        for hierarchical, model in list(banks[0])[:-1]:
            label = f"{sort}, `{model}`, {'hierarchical' if hierarchical else 'plain'}"
            yield label, summary([bank[hierarchical, model] for bank in banks]), "2.5% on each side"
        named, cells = np.sum([bank["named"] for bank in banks], axis=0)
        yield f"{sort}: cells named as unlike the others", f"{named} of {cells}", ""


def rows():
    yield from (*truth_rows(), *rank_rows(), *cost_rows())
