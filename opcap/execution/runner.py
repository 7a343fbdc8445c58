"""The interface through which all parallel work goes, and its plain serial form."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

A = TypeVar("A")
B = TypeVar("B")
Progress = Callable[[str, int, int], None]  # what is being done, tasks finished, tasks in all


class Runner:
    """A way to apply a function to items, with the results in order. Tasks must be picklable and share no state."""

    def __init__(self, progress: Progress | None = None) -> None:
        self._progress = progress
        self._owner = os.getpid()  # a forked copy must not draw on its parent's terminal

    def map(self, function: Callable[[A], B], items: Sequence[A], label: str = "", are_long: bool = False) -> list[B]:
        """Return the function's result for each item, in order.

        Tasks that `are_long` are worth a worker without being timed first.
        """
        return list(self.each(function, items, label, are_long))

    def each(
        self, function: Callable[[A], B], items: Sequence[A], label: str = "", are_long: bool = False
    ) -> Iterator[B]:
        """Yield the results of `map` one at a time, and report the progress under `label`."""
        for done, result in enumerate(self._results(function, items, are_long), start=1):
            if self._progress and label and os.getpid() == self._owner:
                self._progress(label, done, len(items))
            yield result

    @contextmanager
    def beside(self, function: Callable[[], B], is_long: bool = True) -> Iterator[Callable[[], B]]:
        """Start on the function, and yield the call that waits for its result.

        It may run in another process while the block goes on, so it sees things as they are now, and the block must not
        count on what it changes.
        """
        result = function()
        yield lambda: result

    def _results(self, function: Callable[[A], B], items: Sequence[A], are_long: bool) -> Iterator[B]:
        return map(function, items)

    def close(self) -> None:
        """Release whatever the runner holds."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle any runner as a serial one, so that a task that holds a runner starts no tasks of its own."""
        return Runner, ()


@cache
def _native_libraries() -> Any:
    import scipy.special  # noqa: F401  (loads SciPy's own BLAS, so that it is found)

    return ThreadpoolController()


@contextmanager
def numerics() -> Iterator[None]:
    """Set the conditions that the numerical core runs under.

    Infinities are ordinary values there (log 0, an infinite mean) and results are checked where they leave it, so
    floating-point warnings are off. BLAS has one thread, which keeps workers from crowding each other and keeps the
    order of sums, and so the last digits, the same everywhere.
    """
    with np.errstate(all="ignore"), _native_libraries().limit(limits=1, user_api="blas"):
        yield
