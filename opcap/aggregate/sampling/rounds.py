"""Runs blocks of simulated years until they are enough.

Blocks have a fixed size and their own random streams, are grouped into tasks by a rule that knows nothing of the
workers, and are merged in order. The stopping rule looks only at whole rounds. So any number of workers gives the
same bytes, and memory does not grow with the years.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from opcap.execution.runner import Runner

T = TypeVar("T")
_TASKS = 16  # in a short round
_TASK_BLOCKS = 12  # in a long one
_MOST_UNMERGED = 6  # results that are held at once: with thousands of cells each takes tens of MB


def run_blocks(
    block: Callable[[int], T], merge: Callable[[Sequence[T]], T], blocks: range, runner: Runner, label: str
) -> T:
    """Run the numbered blocks on the runner, and return their results merged in order."""
    each = min(math.ceil(len(blocks) / _TASKS), _TASK_BLOCKS)
    # The first task is one block: the runner times it to decide whether workers would pay.
    tasks = [blocks[:1], *(blocks[start : start + each] for start in range(1, len(blocks), each))]
    merged: list[T] = []
    for result in runner.each(partial(_task, block, merge), tasks, label):
        merged.append(result)
        if len(merged) > _MOST_UNMERGED:
            merged = [merge(merged)]
    return merge(merged) if len(merged) > 1 else merged[0]


def run_until(
    block: Callable[[int], T],
    merge: Callable[[Sequence[T]], T],
    growth_needed: Callable[[T], float],
    first: int,
    most: int,
    runner: Runner,
    label: str,
) -> tuple[T, int]:
    """Run rounds of blocks until they are enough or `most` have run, and return the merged result and their number.

    `growth_needed` says by what factor the blocks must still grow. The size of each round is a heuristic.
    """
    done = min(first, most)
    result = run_blocks(block, merge, range(done), runner, label)
    while done < most and (factor := growth_needed(result)) > 1:
        # An early estimate of the factor is noisy, so a long way is taken in two steps.
        target = min(math.ceil(done * (min(0.8 * factor, 30) if factor > 3 else 1.08 * factor)), most)
        result = merge([result, run_blocks(block, merge, range(done, target), runner, label)])
        done = target
    return result, done


def _task(block: Callable[[int], T], merge: Callable[[Sequence[T]], T], blocks: range) -> T:
    return merge([block(index) for index in blocks]) if len(blocks) > 1 else block(blocks[0])
