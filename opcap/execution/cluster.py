"""Tasks on a Dask distributed cluster."""

import logging
import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from opcap.errors import CalculationError, ConfigError
from opcap.execution.runner import A, B, Progress, Runner, numerics
from opcap.version import VERSION

_PATIENCE = 10  # seconds to wait for the scheduler, and for a worker


class ClusterRunner(Runner):
    def __init__(self, address: str, progress: Progress | None = None) -> None:
        super().__init__(progress)
        try:
            import distributed
        except ImportError:
            raise ConfigError(
                "--scheduler needs Dask. Install opcap with its extra: pip install '.[cluster]'"
            ) from None
        self._address = address
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        try:
            self._client: Any = distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
        except ValueError as error:
            raise ConfigError(f"--scheduler {address}: {error}. An address looks like tcp://host:8786.") from None
        except OSError:
            raise CalculationError(
                f"No Dask scheduler answers at {address}. Start one, or leave out --scheduler to work on this machine."
            ) from None
        try:
            self._check_workers()
        except CalculationError:
            self.close()
            raise

    def _check_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=_PATIENCE)
        except (TimeoutError, OSError):
            raise CalculationError(f"The Dask scheduler at {self._address} has no workers. Start some.") from None

    def _results(self, function: Callable[[A], B], items: Sequence[A]) -> Iterator[B]:
        if len(items) < 2:
            yield from map(function, items)
            return
        from distributed import KilledWorker

        # The function is sent once, as the result of a task, so the scheduler can rebuild it if its worker dies.
        job = self._client.submit(bytes, pickle.dumps(function), key=f"opcap-job-{uuid.uuid4().hex}")
        futures = [self._client.submit(_run_task, job, pickle.dumps(item), VERSION, pure=False) for item in items]
        try:
            for future in futures:
                yield self._wait_for(future)
        except (KilledWorker, CancelledError, OSError, ImportError) as error:
            raise CalculationError(
                f"The Dask cluster at {self._address} could not finish ({type(error).__name__}: {error}). Check that "
                "its workers are up and have opcap installed, or leave out --scheduler."
            ) from None
        finally:
            for future in futures:
                future.release()

    def _wait_for(self, future: Any) -> Any:
        while True:
            try:
                return future.result(timeout=5)
            except TimeoutError:
                self._check_workers()

    def close(self) -> None:
        self._client.close()


def _run_task(function: bytes, item: bytes, version: str) -> Any:
    if version != VERSION:
        raise CalculationError(
            f"A Dask worker has opcap {VERSION} and this machine {version}. Install the same on both."
        )
    with numerics():
        return pickle.loads(function)(pickle.loads(item))
