"""What `fit.json` says of a hierarchy: the prior that the bank has learnt, and what each cell takes from it."""

from typing import Any

import numpy as np

from opcap.aggregate.grid.on_grid import var_of
from opcap.distributions.tabulated import SCORES
from opcap.fitting.bank import BankFit, Borrowing
from opcap.fitting.ensemble.bands import ShapePrior
from opcap.numeric import special

_TOLERANCE = 1e-3  # of the VaRs that are shown side by side


def described_bank(fit: BankFit) -> dict[str, Any]:
    """Return the JSON of the hierarchy: its cells, and each member's fixed and learnt prior."""
    assert fit.hierarchy
    members = [
        {
            "family": shape.member,
            "parameter": shape.parameter,
            "fixed": _prior(shape.fixed),
            "learnt": _prior(shape.learnt),
        }
        for shape in fit.shared_priors()
    ]
    return {
        "cells": list(fit.learners),
        "members": members,
        "wild_share": fit.hierarchy.wild_share,
        "effective_draws": round(fit.hierarchy.effective_size),
    } | ({"peers": _peers(fit)} if fit.peers else {})


def _peers(fit: BankFit) -> dict[str, float]:
    assert fit.hierarchy
    losses = sum(len(history) for history, _ in fit.peers)
    return {"cells": len(fit.peers), "losses": losses, "alike_chance": fit.hierarchy.alike_chance}


def _prior(prior: ShapePrior) -> dict[str, Any]:
    low, median, high = prior.quantiles(np.array([0.025, 0.5, 0.975]))
    return {"weight": prior.weight, "median": median, "interval": [low, high]}


def described_cell(borrowing: Borrowing, level: float) -> dict[str, Any]:
    """Return the JSON of a cell's VaR and severity quantiles, with the other cells and alone.

    The VaRs are before any multiplier. The table is at the scores of the severity's own, and serves `diff`.
    """
    var, var_alone = (var_of(compound, level, _TOLERANCE) for compound in (borrowing.with_others, borrowing.alone))
    table = {
        "quantiles": borrowing.with_others.severity.at_score(SCORES),
        "quantiles_alone": borrowing.alone.severity.at_score(SCORES),
        "own_weights": borrowing.own_weights(-special.log_ndtr(-SCORES)),
    }
    return {"var": var, "var_alone": var_alone, "unlike_chance": borrowing.unlike_chance, "table": table}
