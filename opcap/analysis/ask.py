"""The one call by which the command line and the Python functions reach an analysis.

Each analysis is imported only when it is asked for, so that `check` does not wait for the rest.
"""

from dataclasses import replace
from typing import Literal

from opcap.analysis.inputs import Inputs
from opcap.analysis.outcome import Outcome
from opcap.execution.runner import Runner

Command = Literal["check", "basel", "fit", "capital", "stress", "validate"]


def ask(
    command: Command, inputs: Inputs, runner: Runner, earlier: Outcome | None = None, reverse: float | None = None
) -> Outcome:
    """The fits of an `earlier` outcome are used again where the inputs allow. `reverse` is for `stress`."""
    if command == "check":
        from opcap.analysis.check import run_check

        return replace(run_check(inputs), inputs=inputs)
    if command == "basel":
        from opcap.analysis.basel import run_basel

        return replace(run_basel(inputs), inputs=inputs)
    from opcap.analysis.study import Study

    study = Study(inputs, runner, parent=earlier.study if earlier else None)
    if command == "fit":
        from opcap.analysis.fit import run_fit

        return replace(run_fit(study), inputs=inputs)
    if command == "capital":
        from opcap.analysis.capital.run import run_capital

        return replace(run_capital(study), inputs=inputs)
    if command == "stress":
        from opcap.analysis.stress.run import run_stress

        return replace(run_stress(study, reverse), inputs=inputs)
    from opcap.analysis.validate.run import run_validate

    return replace(run_validate(study), inputs=inputs)
