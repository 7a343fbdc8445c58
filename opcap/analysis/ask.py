"""The one call by which the command line and the Python functions reach an analysis.

Each analysis is imported only when it is asked for, so that `check` does not wait for the rest.
"""

from typing import Any, Literal

from opcap.analysis.inputs import Inputs
from opcap.analysis.outcome import Outcome
from opcap.execution.runner import Runner

Command = Literal["check", "basel", "fit", "capital", "stress", "validate", "project"]


def ask(
    command: Command,
    inputs: Inputs,
    runner: Runner,
    earlier: Outcome[Any] | None = None,
    reverse: float | None = None,
    for_files: bool = False,
) -> Outcome[Any]:
    """Run the analysis that the command names, and return its outcome.

    The fits of an `earlier` outcome are used again where the inputs allow. `reverse` is for `stress`, and
    `for_files` for `capital`.
    """
    if command == "check":
        from opcap.analysis.check import run_check

        return run_check(inputs)
    if command == "basel":
        from opcap.analysis.basel import run_basel

        return run_basel(inputs)
    from opcap.analysis.study import Study

    study = Study(inputs, runner, parent=earlier.study if earlier else None)
    if command == "fit":
        from opcap.analysis.fit import run_fit

        return run_fit(study)
    if command == "capital":
        from opcap.analysis.capital.run import run_capital

        return run_capital(study, for_files)
    if command == "stress":
        from opcap.analysis.stress.run import run_stress

        return run_stress(study, reverse)
    if command == "project":
        from opcap.analysis.projection.run import run_project

        return run_project(study)
    from opcap.analysis.validate.run import run_validate

    return run_validate(study)
