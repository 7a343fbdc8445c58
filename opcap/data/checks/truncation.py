"""Warns of losses that seem cut off at a threshold that the config lacks."""

from opcap.config.loss_file import LossFile
from opcap.data.checks.screening import apparent_threshold
from opcap.data.ledger.account import Ledger
from opcap.messages.phrases import money
from opcap.numeric.arrays import Floats


def warn_of_truncation(amounts: Floats, settings: LossFile, ledger: Ledger, cell: str | None = None) -> bool:
    """Warn if the losses seem cut off at a threshold that the config lacks, and return whether they do.

    That is where no threshold is given, or one so far under the losses that it may be a slip. An outright 0 is
    believed.
    """
    given = settings.threshold
    lowest = min(given.values()) if isinstance(given, dict) else given
    stated = "threshold" in settings.model_fields_set
    if (stated and not lowest) or (threshold := apparent_threshold(amounts)) is None or threshold < 3 * lowest:
        return False
    cure = " in this cell, or give it the file's to confirm that" if cell else ", or `threshold: 0` if none applied"
    ledger.warn(
        "threshold_suspected",
        f"{f'The threshold is given as {money(lowest)}' if stated else 'No `threshold` is given'}, but the losses "
        f"seem cut off at {money(threshold)}. Fitting them as if they were complete biases the result. Set "
        f"`threshold: {threshold:.12g}`{cure}.",
        cell,
    )
    return True
