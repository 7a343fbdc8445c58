"""Which way of joining a bank's losses, its scenarios and its peers comes nearest the truth?

A bank has four cells of the kinds in `truth`, with 1.5 to 30 losses a year for ten years, and its VaRs are added. For
each cell a workshop states the losses that come once in 10 and once in 100 years. As a register's row those are the
typical and the severe one of events that come once in 5 years. It gets the rate and the size right to within a factor,
19 times in 20, and the config says so. There are three sorts of bank:

    any tail    the truth goes on beyond those statements in its own way, and not as the row's lognormal does
    row's tail  over the loss that comes once in 10 years the truth is the row's lognormal, so the workshop is unbiased
    blind       the history lacks a rare kind of large loss, which the truth and the workshop have
"""

import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import opcap
from benchmarks.hierarchy import CONFIG, Near, losses_of, summary
from benchmarks.truth import KINDS, THRESHOLD, Truth, X, lognormal, true_var

BANKS = int(os.environ.get("BANKS", 36))  # for each workshop
RATES = (1.5, 4, 10, 30)
STATED_RATE = 0.2
WORKSHOPS = [("any tail", 2), ("any tail", 4), ("row's tail", 1), ("row's tail", 2), ("blind", 2)]
NEW_WARNINGS = ("scenarios_against_history", "scenarios_below_losses", "scenarios_overlap", "mean_from_far_tail")
THIN_RATES, PEERS = (1.5, 2, 3, 4), 4  # of the thin bank's cells, and how many other banks there are
PEERS_SIZE = 6  # times the thin bank's


def with_unseen_kind(cell, rng):
    """Adds to its truth, and not to its history, losses that come once in 50 years and are far larger."""
    median = cell.at(np.log(100 * cell.rate)) * rng.uniform(1, 5) / THRESHOLD
    rates = cell.rate * np.exp(-cell.hazard) + 0.02 * lognormal(median, 1.0, X)
    cell.rate, cell.hazard = rates[0], -np.log(np.maximum(rates / rates[0], 1e-300))


def once_in(cell):
    """Returns the losses that come once in 10 and once in 100 years."""
    return cell.at(np.log(cell.rate * np.array([10, 100])))


def with_rows_tail(cell, rng):
    """Gives it the row's lognormal over the typical loss, and draws its history again."""
    typical, severe = once_in(cell) / THRESHOLD
    of_row = STATED_RATE / cell.rate * lognormal(typical, np.log(severe / typical) / special.ndtri(0.95))
    cell.hazard = np.where(typical < X, -np.log(np.maximum(of_row, 1e-300)), cell.hazard)
    cell.losses["amount"] = cell.at(rng.exponential(size=len(cell.losses)))


def stated(cell, within, rng):
    """Returns the workshop's view as a row, and as two statements."""
    of_rate, of_amount = np.exp(rng.normal(0, np.log(within) / 1.96, 2))
    typical, severe = of_amount * once_in(cell)
    statements = [{"amount": typical, "once_in": 10 / of_rate}, {"amount": severe, "once_in": 100 / of_rate}]
    return {"rate": STATED_RATE * of_rate, "typical": typical, "severe": severe, "severe_one_in": 20}, statements


def scored(job):
    """By way of joining: the logs of the figure and its range over the truth, and the new warnings that were given."""
    (sort, within), seed = job
    rng = np.random.default_rng([4, seed])
    cells = [Truth(rng.choice(list(KINDS)), rate, rng) for rate in RATES]
    for cell in cells if sort != "any tail" else ():
        (with_unseen_kind if sort == "blind" else with_rows_tail)(cell, rng)
    truth, names = sum(true_var([cell], 2**13) for cell in cells), [f"c{index}" for index in range(len(cells))]
    rows, statements = zip(*(stated(cell, within, rng) for cell in cells), strict=True)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "register.csv")
        pd.DataFrame(rows).assign(name=[f"of {name}" for name in names]).to_csv(file, index=False)
        beside = {"register": {"file": str(file), "within": {"rate": within, "amount": within}}}
        joined = {"register": beside["register"] | {"joins": {f"of {name}": name for name in names}}}
        ways = {
            "a register beside the losses": beside,
            "`scenarios` inside the cells": {
                f"cells.{n}.scenarios": own for n, own in zip(names, statements, strict=True)
            },
            "`floor`": joined,
            "`add`": joined | {f"cells.{name}.join": "add" for name in names},
            "`above`": joined
            | {f"cells.{name}.join": {"above": row["typical"]} for name, row in zip(names, rows, strict=True)},
        }
        alone = opcap.capital(CONFIG, losses=losses_of(cells), workers=1)
        results = {"losses alone": alone, "scenarios alone": opcap.capital(beside, workers=1)}
        results |= {way: opcap.capital(alone, overrides=changes, workers=1) for way, changes in ways.items()}
    return {
        way: (
            np.log(np.array([own.capital, *(own.capital_interval or [own.capital] * 2)]) / truth),
            {w.code for w in own.warnings},
        )
        for way, own in results.items()
    }


def with_peers(seed):
    """The logs of a thin bank's figure and range over its truth: alone, with like peers, and with unlike ones.

    Also whether the unlike ones have the larger losses.
    """
    rng = np.random.default_rng([5, seed])
    kind, places = list(KINDS)[seed % len(KINDS)], rng.random(8)
    cells = [Truth(kind, rate, Near(rng, places, 0.15)) for rate in THIN_RATES]
    truth = sum(true_var([cell], 2**13) for cell in cells)
    # Unlike peers have another kind of law, with each parameter half its range away.
    laws = {
        "like peers": (kind, places),
        "unlike peers": (rng.choice([k for k in KINDS if k != kind]), (places + 0.5) % 1),
    }
    results = {"alone": opcap.capital(CONFIG, losses=losses_of(cells), workers=1)}
    for name, (of_peers, near) in laws.items():
        banks = (
            [Truth(of_peers, PEERS_SIZE * rate, Near(rng, near, 0.15)) for rate in THIN_RATES] for _ in range(PEERS)
        )
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "peers.csv")
            pd.concat([losses_of(own).assign(bank=f"b{i}") for i, own in enumerate(banks)]).to_csv(file, index=False)
            external = {"file": str(file), "period": CONFIG["losses"]["period"], "threshold": THRESHOLD}
            results[name] = opcap.capital(CONFIG | {"external": external}, losses=losses_of(cells), workers=1)
    of_unlike = sum(
        true_var([Truth(laws["unlike peers"][0], rate, Near(rng, laws["unlike peers"][1], 0))], 2**13)
        for rate in THIN_RATES
    )
    logs = {name: np.log(np.array([own.capital, *own.capital_interval]) / truth) for name, own in results.items()}
    return logs, of_unlike > truth


def with_median(logs):
    return f"median ratio {np.exp(np.median(np.array(logs)[:, 0])):.2f}, {summary(logs)}"


def join_rows():
    true_models = []
    for overlay in WORKSHOPS:
        with ProcessPoolExecutor() as pool:
            banks = list(pool.map(scored, [(overlay, seed) for seed in range(BANKS)]))
        label = "{}, within {}".format(*overlay)
        for way in banks[0]:
            yield f"{label}: {way}", with_median([bank[way][0] for bank in banks]), ""
        raised = np.exp([bank["`floor`"][0][0] - bank["losses alone"][0][0] for bank in banks])
        yield (
            f"{label}: `floor` over the losses alone",
            f"median {np.median(raised):.2f}, 90% under {np.quantile(raised, 0.9):.2f}",
            "",
        )
        true_models += banks if overlay[0] == "row's tail" else []
    for code in NEW_WARNINGS:
        shares = (
            f"{way} {np.mean([code in bank[way][1] for bank in true_models]):.1%}" for way in ("`floor`", "`above`")
        )
        yield f"`{code}` in {len(true_models)} true banks", ", ".join(shares), "at most 2%"


def peer_rows():
    with ProcessPoolExecutor() as pool:
        banks = list(pool.map(with_peers, range(5 * BANKS)))
    for name in banks[0][0]:
        yield f"A thin bank, {name}", with_median([logs[name] for logs, _ in banks]), ""
    for is_heavier, word in ((True, "heavier"), (False, "lighter")):
        some = [logs for logs, heavier in banks if heavier == is_heavier]
        for name in ("alone", "unlike peers"):
            yield (
                f"The {len(some)} whose unlike peers are {word}: {name}",
                with_median([logs[name] for logs in some]),
                "",
            )


def rows():
    yield from join_rows()
    yield from peer_rows()
