"""Finds the rows of a sheet that are no losses: blanks, totals, subtotals and remarks. The rules are heuristics."""

import re

import numpy as np

from opcap.data.columns.headers import TOTAL, header_key
from opcap.data.formats.sheet import Sheet, as_text, is_blank
from opcap.data.values.amounts import Amounts
from opcap.numeric.arrays import Flags, Floats

FOOT_ROWS = 20
_FEWEST_FOR_A_SUM = 5  # with no dates to tell a total by, one of a few losses may equal the others' sum by chance
_A_CENT = 0.011


def not_losses(sheet: Sheet, roles: dict[str, int], undated: Flags, amount: Amounts) -> tuple[Flags, Flags, Flags]:
    """Flag the blank rows, the totals at the foot, and the notes: repeats of the header and remarks at the foot."""
    blank, totals, notes = (np.zeros(len(sheet), bool) for _ in range(3))
    unpriced = np.isnan(amount.values)
    empty = np.flatnonzero(undated & amount.blank)
    for column in sheet.columns:
        empty = empty[is_blank(column[empty])]
    blank[[row for row in empty.tolist() if not "".join(sheet.ragged.get(row, ())).strip()]] = True
    for row in np.flatnonzero(undated & unpriced & ~blank).tolist():
        notes[row] = all(
            header_key(as_text(sheet.columns[index][row]).lstrip("\ufeff")) == header_key(sheet.headers[index])
            for index in (roles.get("date", roles["amount"]), roles["amount"])
        )
    losses = ~unpriced if "date" not in roles else ~undated & ~unpriced
    for row in np.flatnonzero(~blank)[: -FOOT_ROWS - 1 : -1].tolist():
        texts = [text for text in sheet.texts(row) if text]
        above = amount.values[:row][losses[:row]]
        is_sum = len(above) > 1 and bool(np.isclose(above.sum(), amount.values[row], rtol=1e-9, atol=_A_CENT))
        when = as_text(sheet.columns[roles["date"]][row]) if "date" in roles else ""
        is_labelled = any(TOTAL.match(text) for text in texts[:1])
        if "date" not in roles and not is_labelled and len(above) < _FEWEST_FOR_A_SUM:
            is_sum = False
        if not undated[row]:
            totals[row] = is_sum and any(TOTAL.fullmatch(text) for text in texts)
            break
        if TOTAL.match(when) or ((is_labelled or is_sum) and not re.search(r"\d", when)):
            totals[row] = True
        elif amount.blank[row] and len(texts) == 1 and re.search(r"[^\W\d]{3}", texts[0]):
            notes[row] = not re.search(r"\d[,;\t|].*\d", texts[0])  # not a loss under another delimiter
        if not (totals[row] or notes[row]):
            break
    return blank, totals, notes


def subtotals(sheet: Sheet, undated: Flags, amounts: Floats, is_loss: Flags) -> Flags:
    """Flag the rows with no date whose amount is the sum of the losses since the top, or since an earlier subtotal.

    One that is not labelled as a total must be the sum of at least two.
    """
    found, rows = np.zeros(len(sheet), bool), np.flatnonzero(undated & ~np.isnan(amounts))
    if not len(rows):
        return found
    sums, counts, starts = np.cumsum(np.where(is_loss, amounts, 0)), np.cumsum(is_loss), [(0.0, 0)]
    for row in rows.tolist():
        before, counted = np.transpose(starts)
        is_sum = np.isclose(sums[row] - before, amounts[row], rtol=1e-9, atol=_A_CENT)
        if is_sum.any():
            is_labelled = any(TOTAL.match(word) for text in sheet.texts(row) for word in text.split()[:4])
            found[row] = np.any(is_sum & (counts[row] - counted >= (1 if is_labelled else 2)))
        if found[row]:
            starts.append((sums[row], counts[row]))
    return found
