"""The Python interface. Everything here is reached as `opcap.NAME`, and none of it writes or prints."""

import copy
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

from opcap.analysis.basel import run_basel
from opcap.analysis.capital.run import run_capital
from opcap.analysis.fit import run_fit
from opcap.analysis.inputs import Inputs
from opcap.analysis.outcome import Outcome
from opcap.analysis.stress.run import run_stress
from opcap.analysis.study import Study
from opcap.analysis.validate.run import run_validate
from opcap.config.load import Source, load_config
from opcap.errors import DataError
from opcap.execution.choice import running
from opcap.execution.processes import CAN_FORK

if TYPE_CHECKING:
    import pandas as pd

Overrides = Mapping[str, Any] | None


class Result:
    """The immutable answer to one question."""

    __slots__ = ("_data", "_kind", "_rows")
    _kind: str
    _data: dict[str, Any]
    _rows: list[dict[str, Any]]

    def __init__(self, _kind: str, _data: dict[str, Any], _rows: list[dict[str, Any]], /) -> None:
        for name, value in zip(("_kind", "_data", "_rows"), (_kind, _data, _rows), strict=True):
            object.__setattr__(self, name, value)

    def to_dict(self) -> dict[str, Any]:
        """What the command writes as JSON. Each call gives a new copy."""
        return copy.deepcopy(self._data)

    def to_frame(self) -> "pd.DataFrame":
        """What the command writes as its main CSV file."""
        import pandas as pd

        return pd.DataFrame(self._rows)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a result cannot be changed")

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (self._kind, self._data, self._rows)

    def __repr__(self) -> str:
        return f"<opcap {self._kind} result {self._data['run']['id']}, {len(self._data['warnings'])} warnings>"


def _answer(
    question: Callable[[Study], Outcome],
    config: Source,
    losses: "pd.DataFrame | None",
    overrides: Overrides,
    workers: int | None,
    scheduler: str | None,
) -> Result:
    if losses is not None and not hasattr(losses, "iloc"):
        raise DataError(f"losses= takes a pandas DataFrame, not a {type(losses).__name__}. Name a file in the config.")
    inputs = Inputs(load_config(config, {"overrides": overrides or {}}, has_frame=losses is not None), losses)
    # Without fork, workers import the caller's script again, which is safe only if the caller has planned for it.
    with running(1 if workers is None and not CAN_FORK else workers, scheduler) as runner:
        outcome = question(Study(inputs, runner))
    return Result(outcome.kind, outcome.data, next(iter(outcome.tables.values())))


def fit(
    config: Source,
    *,
    losses: "pd.DataFrame | None" = None,
    overrides: Overrides = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Fit each cell, and test the fits.

    `config` is the path of a YAML file, or a dict of the same shape whose paths are relative to the working directory.
    `losses` takes the place of the config's loss file. `overrides` maps dotted keys to values, as --set does. `workers`
    defaults to the cores available on Linux and to 1 elsewhere; `scheduler` is the address of a Dask scheduler.
    """
    return _answer(run_fit, config, losses, overrides, workers, scheduler)


def capital(
    config: Source,
    *,
    losses: "pd.DataFrame | None" = None,
    overrides: Overrides = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Fit, aggregate, and report the capital with its error. The arguments are those of `fit`."""
    return _answer(run_capital, config, losses, overrides, workers, scheduler)


def stress(
    config: Source,
    *,
    losses: "pd.DataFrame | None" = None,
    overrides: Overrides = None,
    reverse: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Run the scenarios and the sensitivities; with `reverse`, find what brings capital to that amount."""
    return _answer(lambda study: run_stress(study, reverse), config, losses, overrides, workers, scheduler)


def validate(
    config: Source,
    *,
    losses: "pd.DataFrame | None" = None,
    overrides: Overrides = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Backtest each cell, and check its stability, its fit and its aggregation. The arguments are those of `fit`."""
    return _answer(run_validate, config, losses, overrides, workers, scheduler)


def basel(config: Source, *, losses: "pd.DataFrame | None" = None, overrides: Overrides = None) -> Result:
    """Work out the regulatory formulas. The arguments are those of `fit`."""
    return _answer(lambda study: run_basel(study.inputs), config, losses, overrides, 1, None)
