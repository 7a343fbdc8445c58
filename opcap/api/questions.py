"""The public functions: one for each command that answers a question."""

import os
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from opcap.analysis.ask import Command, ask
from opcap.analysis.diff.run import run_diff
from opcap.analysis.diff.stored import Stored
from opcap.analysis.fit import run_fit
from opcap.analysis.inputs import Inputs
from opcap.analysis.outcome import Outcome
from opcap.api.results import Basel, Capital, Check, Diff, Fit, Projected, Result, Stress, Validation
from opcap.config.load import Source, load_config
from opcap.execution.choice import running
from opcap.execution.processes import CAN_FORK
from opcap.execution.runner import Runner, numerics
from opcap.messages.errors import ConfigError, DataError

if TYPE_CHECKING:
    import pandas as pd

Overrides = Mapping[str, Any] | None


def _answer(
    command: Command,
    config: Source | Result,
    losses: "pd.DataFrame | None",
    overrides: Overrides,
    workers: int | None = 1,
    scheduler: str | None = None,
    reverse: float | None = None,
) -> Outcome[Any]:
    if losses is not None and not hasattr(losses, "iloc"):
        raise DataError(f"losses= takes a pandas DataFrame, not a {type(losses).__name__}. Name a file in the config.")
    losses = None if losses is None else losses.copy()  # a result must not change when the caller edits the frame
    earlier = config._outcome if isinstance(config, Result) else None
    if isinstance(config, Result):
        inputs = _carried_on(config, losses, overrides)
    else:
        inputs = Inputs(load_config(config, {"overrides": overrides or {}}, has_frame=losses is not None), losses)
    # Without fork, workers import the caller's script again, which is safe only if the caller has planned for it.
    with running(1 if workers is None and not CAN_FORK else workers, scheduler) as runner:
        outcome = ask(command, inputs, runner, earlier, reverse)
    if outcome.study:
        outcome.study.hand_over(Runner())  # what is asked of the result later must not need the workers
    return outcome


def _carried_on(result: Result, losses: "pd.DataFrame | None", overrides: Overrides) -> Inputs:
    """Return the earlier inputs with the changes."""
    outcome = result._outcome
    inputs = outcome.study.inputs if outcome.study else outcome.inputs
    if inputs is None:
        raise ConfigError("A result of `diff` has no config. Pass a config, or a result of `fit` or `capital`.")
    config = inputs.config.with_changes(overrides or {}, "overrides")
    if losses is None:
        return inputs.varied(config, started=time.time())
    return Inputs(replace(config, has_frame=True), losses)


def check(
    config: Source | Result,
    *,
    losses: "pd.DataFrame | None" = None,
    overrides: Overrides = None,
) -> Check:
    """Validate a config and its data, and account for every row. The arguments are those of `fit`.

    >>> import opcap, pandas
    >>> losses = pandas.DataFrame({"year": [2023, 2023, 2024, 2025, 2025, 2025], "amount": [10, 40, 20, 5, 15, 30]})
    >>> config = {"losses": {"period": [2023, 2025], "threshold": 0}, "defaults": {"severity": "exponential"}}
    >>> opcap.check(config, losses=losses).cells["all"].amount
    120.0
    """
    return Check(_answer("check", config, losses, overrides))


def fit(
    config: Source | Result,
    *,
    losses: "pd.DataFrame | None" = None,
    overrides: Overrides = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Fit:
    """Fit each cell, and test the fits.

    `config` is the path of a YAML file, or a dict of the same shape whose paths are relative to the working directory.
    Or it is an earlier result, whose data and fits are used again wherever `overrides` leave them as they were.
    `losses` takes the place of the config's loss file. `overrides` maps dotted keys to values, as --set does. `workers`
    defaults to the cores available on Linux and to 1 elsewhere; `scheduler` is the address of a Dask scheduler.

    >>> import opcap, pandas
    >>> losses = pandas.DataFrame({"year": [2023, 2023, 2024, 2025, 2025, 2025], "amount": [10, 40, 20, 5, 15, 30]})
    >>> config = {"losses": {"period": [2023, 2025], "threshold": 0}, "defaults": {"severity": "exponential"}}
    >>> cell = opcap.fit(config, losses=losses).cells["all"]
    >>> cell.frequency, cell.severity
    (poisson(rate=2), exponential(scale=20))
    >>> round(cell.severity.sf(20), 4)
    0.3679
    """
    return Fit(_answer("fit", config, losses, overrides, workers, scheduler))


def capital(
    config: Source | Result,
    *,
    losses: "pd.DataFrame | None" = None,
    overrides: Overrides = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Capital:
    """Fit, aggregate, and report the capital with its error. The arguments are those of `fit`.

    >>> import opcap
    >>> severity = {"family": "lognormal", "mu": 0, "sigma": 2}
    >>> config = {"cells": {"fraud": {"frequency": {"family": "poisson", "rate": 100}, "severity": severity}}}
    >>> result = opcap.capital(config)
    >>> round(result.capital), round(result.cells["fraud"].mean)
    (5853, 739)
    """
    return Capital(_answer("capital", config, losses, overrides, workers, scheduler))


def stress(
    config: Source | Result,
    *,
    losses: "pd.DataFrame | None" = None,
    overrides: Overrides = None,
    reverse: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Stress:
    """Run the scenarios and the sensitivities; with `reverse`, find what brings capital to that amount.

    The other arguments are those of `fit`.

    >>> import opcap
    >>> severity = {"family": "lognormal", "mu": 0, "sigma": 2}
    >>> config = {"cells": {"fraud": {"frequency": {"family": "poisson", "rate": 100}, "severity": severity}}}
    >>> result = opcap.stress(config, overrides={"stress.twice.severity": 2})
    >>> round(result.scenarios["twice"].relative_change, 3)
    1.0
    """
    return Stress(_answer("stress", config, losses, overrides, workers, scheduler, reverse))


def project(
    config: Source | Result,
    *,
    losses: "pd.DataFrame | None" = None,
    overrides: Overrides = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Projected:
    """Project each year's loss and their sum, under the base and every stress. The arguments are those of `fit`.

    >>> import opcap
    >>> severity = {"family": "exponential", "scale": 1}
    >>> config = {"cells": {"fraud": {"frequency": {"family": "poisson", "rate": 2}, "severity": severity}}}
    >>> three_years = opcap.project(config).base.total.cumulative
    >>> three_years.mean, round(three_years.levels["0.9"].var, 2)
    (6.0, 10.67)
    """
    return Projected(_answer("project", config, losses, overrides, workers, scheduler))


def validate(
    config: Source | Result,
    *,
    losses: "pd.DataFrame | None" = None,
    overrides: Overrides = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Validation:
    """Backtest each cell, and check its stability, its fit and its aggregation. The arguments are those of `fit`.

    >>> import opcap
    >>> severity = {"family": "lognormal", "mu": 0, "sigma": 2}
    >>> config = {"cells": {"fraud": {"frequency": {"family": "poisson", "rate": 100}, "severity": severity}}}
    >>> [(finding.check, finding.status) for finding in opcap.validate(config).checks]
    [('methods', 'pass')]
    """
    return Validation(_answer("validate", config, losses, overrides, workers, scheduler))


def basel(
    config: Source | Result,
    *,
    losses: "pd.DataFrame | None" = None,
    overrides: Overrides = None,
) -> Basel:
    """Work out the regulatory formulas. The arguments are those of `fit`.

    >>> import opcap
    >>> round(opcap.basel({"basel": {"gross_income": [900, 1000, 1100]}}).bia)
    150
    """
    return Basel(_answer("basel", config, losses, overrides))


def diff(old: str | os.PathLike[str] | Result, new: str | os.PathLike[str] | Result) -> Diff:
    """Explain the change in capital. Each is a result of `capital`, or a folder that the command has written.

    >>> import opcap
    >>> severity = {"family": "lognormal", "mu": 0, "sigma": 2}
    >>> config = {"cells": {"fraud": {"frequency": {"family": "poisson", "rate": 100}, "severity": severity}}}
    >>> before = opcap.capital(config)
    >>> after = opcap.capital(before, overrides={"cells.fraud.multiplier": 2})
    >>> opcap.diff(before, after).main_cause
    {'cause': 'severity', 'cell': 'fraud'}
    """
    with numerics():
        return Diff(run_diff(_stored(old), _stored(new)))


def _stored(given: object) -> Stored:
    if isinstance(given, str | os.PathLike):
        return Stored.read(Path(given))
    if not isinstance(given, Capital):
        raise DataError(f"diff takes results of `capital` or their folders, not a {type(given).__name__}.")
    outcome = given._outcome
    assert outcome.study
    data = outcome.study.inputs.data
    return Stored(
        "a result", outcome.data, run_fit(outcome.study, tested=False).data, data.event_fates() if data else None
    )
