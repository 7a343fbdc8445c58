"""The account of every row: used, or left out for a reason."""

from dataclasses import dataclass, field
from typing import Any

from opcap.messages.notices import Notice
from opcap.messages.phrases import counted, money

REASONS = {
    "skipped": "unreadable, and skipped",
    "totals_row": "a total or a subtotal",
    "not_a_loss": "a repeated header, a remark at the foot, or the rest of a merged amount",
    "zero_count": "given a count of 0",
    "no_amount": "without an amount",
    "after_as_of": "booked after `as_of`",
    "outside_period": "outside the period",
    "zero_or_negative": "zero or negative after direct recoveries",
    "in_no_cell": "in no cell",
    "in_gap": "dated in one of the `gaps`",
    "below_threshold": "below the threshold",
}


@dataclass
class Ledger:
    """The tally of the rows that are left out, and the warnings, filled in as the rows pass from file to cell.

    Amounts are in the config's currency, and not scaled.
    """

    rows: int = 0
    counts: dict[str, int] = field(default_factory=dict)
    amounts: dict[str, float] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)

    def leave_out(self, reason: str, rows: int, amount: float, warning: str | None = None) -> None:
        """Record that so many rows, worth `amount`, are left out for a reason.

        `warning` says where to look or what to do; without one the rows are only counted.
        """
        if not rows and not amount:  # a recovery with a day of its own is money, and no row
            return
        self.counts[reason] = self.counts.get(reason, 0) + rows
        self.amounts[reason] = self.amounts.get(reason, 0.0) + amount
        if warning is not None and rows:
            worth = f", worth {money(amount)}," if amount else ""
            verb = "is" if rows == 1 else "are"
            self.warn("rows_left_out", f"{counted(rows, 'row')}{worth} {verb} {REASONS[reason]}. {warning}")

    def warn(self, code: str, message: str, cell: str | None = None) -> None:
        self.notices.append(Notice(code, message, cell))

    def summary(self, used: int, losses: int, amount: float) -> dict[str, Any]:
        if used + sum(self.counts.values()) != self.rows:
            raise AssertionError(f"{used} rows used and {self.counts} left out do not add up to {self.rows}")
        reasons = [reason for reason in REASONS if reason in self.counts]
        return {
            "rows": self.rows,
            "used": used,
            "losses": losses,
            "used_amount": amount,
            "left_out": {reason: self.counts[reason] for reason in reasons},
            "left_out_amounts": {reason: self.amounts[reason] for reason in reasons},
        }
