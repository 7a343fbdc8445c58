"""Amounts that cannot all be exact: rounded ones, a pile on one value, and a pile at the top.

Losses from a continuous law never tie, so these are signs of how the file was kept. None can arise by chance in exact
data. What they cost is in the likelihood, which takes every amount at its word unless the config says otherwise.

The limits from which ties are warned of are heuristics.
"""

import math
from collections.abc import Iterator

import numpy as np

from opcap.config.loss_file import LossFile
from opcap.data.ledger.table import Table
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Flags, Floats, Ints

_FEWEST_TIES = 5  # a few equal amounts are usual, and move no fit
_PILE_SHARE = 0.03  # of a cell's losses on one value
_PILE_HEIGHT = 3  # times the count on the values next to it, which rounding alone would make about as high
_FEWEST_CAPPED = 3  # the two largest may be one event booked twice
_COARSE = 0.1  # a rounding step under this share of the median loss moves no fit
_ROUNDED_SHARE = 1 / 3  # of the amounts on multiples of a step: people round many amounts, if not all
_NEARLY_ALL = 0.95


def recording_notices(table: Table, losses: Ints, settings: LossFile) -> Iterator[Notice]:
    """Yield the warnings of capped, rounded or tied amounts among one cell's `losses`, which are places in the table.

    What the config declares is not warned of.
    """
    if table.has("count"):  # a row that stands for several losses is no tie
        losses = losses[table.rows[losses] > 0]
    amounts = table.gross[losses]
    declared = table.censored[losses] | (amounts >= (settings.censored_at or np.inf))
    values, counts = np.unique(amounts[~declared], return_counts=True)
    if not len(values) or counts.max() == 1:
        return
    if len(values) > 1 and counts[-1] >= max(_FEWEST_CAPPED, _PILE_HEIGHT * counts[-2]):
        yield Notice(
            "capped_amounts",
            f"The {counts[-1]} largest losses are all exactly {values[-1]:,.10g}, which looks like a cap or a policy "
            "limit. Taken as exact they make the tail far too light. If they mean 'at least that much', set "
            f"`censored_at: {values[-1]:.12g}`.",
        )
        values, counts = values[:-1], counts[:-1]
    step = _rounding_step(values, counts)
    if step > (settings.rounded_to or 0):
        yield Notice(
            "tied_amounts",
            f"{counts[_on_grid(values, step)].sum():,} of {counts.sum():,} amounts are multiples of {step:,.10g}, "
            f"{counts.max():,} of them {values[counts.argmax()]:,.10g}, and are fitted as exact. If they were rounded, "
            f"set `rounded_to: {step:.12g}`.",
        )
    elif (pile := _pile(counts, is_rounded=bool(settings.rounded_to))) is not None:
        yield Notice(
            "tied_amounts",
            f"{counts[pile]:,} of {counts.sum():,} losses are exactly {values[pile]:,.10g}, which bends a fitted "
            "family. If they are placeholders, correct them or raise the threshold past them. If they are a fixed "
            "charge, give them a cell of their own.",
        )


def _on_grid(values: Floats, step: float) -> Flags:
    return np.asarray(np.abs(values / step - np.rint(values / step)) < 1e-9)


def _rounding_step(values: Floats, counts: Ints) -> float:
    """Return the coarse step, such as 10,000 or 2,500, of which many amounts are multiples, or 0 if there is none.

    The commonest amount is left out of the count, since one pile on a round number is no rounding.
    """
    median = float(values[np.searchsorted(np.cumsum(counts), counts.sum() / 2)])
    others = np.where(np.arange(len(counts)) == counts.argmax(), 0, counts)
    if others[others > 1].sum() < _FEWEST_TIES:
        return 0.0
    decade = 10.0 ** math.floor(math.log10(median))
    steps = [
        decade * factor for factor in (10, 5, 2.5, 2, 1, 0.5, 0.25, 0.2, 0.1) if decade * factor >= _COARSE * median
    ]
    shares = [others[_on_grid(values, step)].sum() / others.sum() for step in steps]
    if max(shares) < _ROUNDED_SHARE:
        return 0.0
    return next(step for step, share in zip(steps, shares, strict=True) if share >= _NEARLY_ALL * max(shares))


def _pile(counts: Ints, is_rounded: bool) -> int | None:
    """Return the index of the commonest amount, if it holds a share of the losses that rounding does not explain."""
    top = int(counts.argmax())
    if counts[top] < max(_FEWEST_TIES, _PILE_SHARE * counts.sum()):
        return None
    if not is_rounded:
        return top
    # The lowest interval of a falling density may well hold several times the next.
    beside = counts[max(top - 1, 0) : top + 2].sum() - counts[top]
    return top if top > 0 and counts[top] >= _PILE_HEIGHT * beside else None
