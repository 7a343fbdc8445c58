"""One truncated fit against lossmodels, and the automatic choice for a whole bank."""

from functools import partial

import numpy as np

import opcap
from benchmarks import banks
from benchmarks.timing import best, cost, faster, seconds
from opcap.execution.runner import numerics
from opcap.fitting.cell import FitTask, fit_cell
from opcap.fitting.ensemble.members import EnsembleSpec
from opcap.fitting.models.spec import CellSpec, DistributionSpec
from opcap.fitting.record.history import History
from opcap.fitting.record.truncation import Truncation

THRESHOLD = 1.2e6


def sample(count=371):
    amounts = np.random.default_rng(1).lognormal(14.3, 0.5, 3 * count)
    return amounts[amounts >= THRESHOLD][:count]


def rows():
    from lossmodels import fit_lognormal

    amounts = sample()

    def ours():
        history = History.of_years(amounts, np.arange(371) % 14, 0, 13, THRESHOLD)
        with numerics():
            fit = fit_cell(FitTask(CellSpec(DistributionSpec("poisson"), DistributionSpec("lognormal")), history))
            return fit.values["mu"], fit.errors

    (taken, (mu, _)), (theirs, law) = (
        best(ours, 100),
        best(lambda: fit_lognormal(amounts, truncation=THRESHOLD), 20),
    )
    assert abs(mu - law.mu) < 1e-3
    yield "371 truncated losses with errors, against lossmodels", faster(taken, theirs), "10x"

    for count in (30, 100, 1000, 10_000):
        amounts = 1e4 * np.exp(np.abs(np.random.default_rng(count).normal(0, 2, count)))
        history = History.of_years(amounts, np.arange(count) % 10, 0, 9, 1e4)

        def fitted(severity, history=history):
            with numerics():
                spec = CellSpec(DistributionSpec("auto"), severity, Truncation.ABOVE_THRESHOLD)
                return fit_cell(FitTask(spec, history))

        ensemble, auto = (
            best(partial(fitted, law), 5)[0]
            for law in (DistributionSpec("ensemble", ensemble=EnsembleSpec()), DistributionSpec("auto"))
        )
        yield f"An ensemble against `auto`, {count:,} losses", cost(ensemble, auto), "at most 2x"

    bank, losses = banks.history(banks.large_bank(), threshold=1e4, least=20)
    config = {"losses": bank["losses"], "cells": bank["cells"]}
    for what, terms, target in (("", {"bootstrap": 0}, "under 15 s"), (", with bootstrap tests", {}, "")):
        taken = best(lambda terms=terms: opcap.fit(config | {"fitting": terms}, losses=losses, workers=2), 1)[0]
        yield f"`auto` on 56 cells and {len(losses):,} losses{what}", seconds(taken), target
