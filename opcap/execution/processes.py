"""Tasks on this machine's cores."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

from opcap.execution.runner import A, B, Progress, Runner, numerics
from opcap.execution.signals import uninterrupted
from opcap.messages.errors import CalculationError

# A forked worker inherits the task and its tables for nothing. Elsewhere a worker must import NumPy first.
CAN_FORK = sys.platform == "linux"
_WORTH_A_POOL = 0.4 if CAN_FORK else 4.0  # seconds of work: even a fork costs 0.15 s in copied pages
_LONG_TASK = 0.15  # seconds, as a long task is taken to last until one has been timed

_MOST_ON_WINDOWS = 61  # a process there can wait for no more, and a larger pool is refused

_job: list[Any] = []  # in a worker: the function, the items, and the cores that it may use itself


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ProcessRunner(Runner):
    """A runner that starts on the tasks itself, and calls in workers once the rest looks long enough to pay."""

    def __init__(self, workers: int, progress: Progress | None = None) -> None:
        super().__init__(progress)
        self._workers = workers
        self._lent: dict[Future[Any], int] = {}  # cores, to work that runs beside this process

    @property
    def _cores(self) -> int:
        return int(_job[2]) if _job else self._workers - sum(n for work, n in self._lent.items() if not work.done())

    @contextmanager
    def beside(self, function: Callable[[], B], is_long: bool = True) -> Iterator[Callable[[], B]]:
        """Give half of the cores to the function. One fork for a long stretch of work costs less than one each step."""
        if not (is_long and CAN_FORK and self._cores > 1):
            with super().beside(function) as result:
                yield result
            return
        lent = self._cores // 2
        with _pool(lambda _: function(), [None], [range(1)], workers=1, cores_each=lent) as (work,):
            self._lent[work] = lent
            try:
                yield lambda: work.result()[0]
            finally:
                del self._lent[work]

    def _results(self, function: Callable[[A], B], items: Sequence[A], are_long: bool) -> Iterator[B]:
        started = time.perf_counter()
        for done, item in enumerate(items):
            pace = (time.perf_counter() - started) / done if done else _LONG_TASK * are_long
            left = len(items) - done
            if left > 1 and self._cores > 1 and pace * left > _WORTH_A_POOL:
                yield from self._in_pool(function, items[done:], pace)
                return
            yield function(item)

    def _in_pool(self, function: Callable[[A], B], items: Sequence[A], pace: float) -> Iterator[B]:
        workers = min(self._cores, len(items), _MOST_ON_WINDOWS if sys.platform == "win32" else len(items))
        size, every = max(1, min(int(0.01 / pace), len(items) // (4 * workers))), range(len(items))
        with _pool(function, items, [every[start : start + size] for start in every[::size]], workers) as waiting:
            while waiting:
                yield from waiting.popleft().result()


@contextmanager
def _pool(
    function: Callable[[Any], B], items: Sequence[Any], tasks: Sequence[range], workers: int, cores_each: int = 1
) -> Iterator[deque[Future[list[B]]]]:
    """Start workers on these ranges of the items, and yield their futures. Any error in the block stops them."""
    context = multiprocessing.get_context("fork" if CAN_FORK else "spawn")
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, context, _start_worker, (function, items, cores_each))
    try:
        # A pool that is interrupted while it starts cannot be shut down.
        with uninterrupted(), warnings.catch_warnings():
            # Workers only compute, and take no lock that another thread of this process could hold.
            warnings.filterwarnings("ignore", ".*multi-threaded.*", DeprecationWarning)
            # Not `pool.map`: it cancels on the way out, which Python 3.11 trips over when workers are killed.
            waiting = deque(pool.submit(_run_tasks, task) for task in tasks)
        yield waiting
    except BaseException as error:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        if isinstance(error, BrokenProcessPool):
            raise CalculationError(
                "A worker process was killed, perhaps for lack of memory. Run again with fewer --workers."
            ) from None
        raise
    finally:
        pool.shutdown()


def _start_worker(function: Callable[[Any], Any], items: Sequence[Any], cores: int) -> None:
    _job[:] = function, items, cores
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops its workers
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_die_with_parent, args=(os.getppid(),), daemon=True).start()


def _die_with_parent(parent: int) -> None:
    process = multiprocessing.parent_process()
    while os.getppid() == parent and process is not None and process.is_alive():
        time.sleep(0.1)
    os._exit(1)


def _run_tasks(indices: range) -> list[Any]:
    function, items, _ = _job
    with numerics():
        return [function(items[index]) for index in indices]
