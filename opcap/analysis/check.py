"""`opcap check`: validates the config and the data, and says how the file was read and where each row went."""

from opcap.analysis.dependence import build_dependence
from opcap.analysis.inputs import Inputs
from opcap.analysis.outcome import Outcome
from opcap.analysis.stress.scope import scenario_inputs
from opcap.fitting.selection import FEWEST_LOSSES
from opcap.fitting.spec import AUTO
from opcap.notices import Notice


def run_check(inputs: Inputs) -> Outcome:
    settings, cells, notices = inputs.settings, {}, inputs.notices
    for name, cell in inputs.cells.items():
        history, spec = inputs.history(name), cell.spec(settings.defaults)
        cells[name] = {
            "n": 0 if history is None else len(history),
            "amount": 0.0 if history is None else history.amounts.sum(),
            "threshold": spec.threshold if history is None else history.threshold,
            "frequency": spec.frequency.label,
            "severity": spec.severity.label,
        }
        thin = history is not None and len(history) < FEWEST_LOSSES
        if thin and name in settings.cells and spec.severity.family == AUTO and not cell.combine:
            message = (
                f"It has {cells[name]['n']} losses, too few for `auto`. Pool it, fix a parameter, or give a prior."
            )
            notices.append(Notice("few_losses", message, name))
    if cells:
        notices += build_dependence(inputs).notices
    for name, scenario in settings.stress.items():
        scenario_inputs(inputs, name, scenario)
    return Outcome("check", inputs.result({**inputs.accounts(), "cells": cells}, notices))
