"""Tasks on a Dask distributed cluster."""

import importlib.util
import logging
import pickle
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from opcap.execution.runner import A, B, Progress, Runner, numerics
from opcap.messages.errors import CalculationError, ConfigError, OpcapError
from opcap.messages.phrases import listing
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
            self._check_installed()
        except CalculationError:
            self.close()
            raise

    def _check_workers(self) -> None:
        with self._explained():
            try:
                self._client.wait_for_workers(1, timeout=_PATIENCE)
            except TimeoutError:
                raise CalculationError(f"The Dask scheduler at {self._address} has no workers. Start some.") from None

    def _check_installed(self) -> None:
        """Raise a CalculationError if a worker lacks opcap.

        The workers run a function that every Python has, since one without opcap could not load one of ours.
        """
        with self._explained():
            found = self._client.run(importlib.util.find_spec, "opcap", on_error="ignore")
        if lacking := [address for address, spec in found.items() if spec is None]:
            raise CalculationError(
                f"opcap is not installed on the Dask worker {listing(sorted(lacking), 3)}. Install opcap {VERSION} "
                "there and on the scheduler, with pip install '.[cluster]', or leave out --scheduler."
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn a lost connection or a failed worker into a CalculationError that gives the cure.

        Dask has many exceptions for a scheduler that has gone. The client's state tells them from a task's own.
        """
        from distributed import KilledWorker

        try:
            yield
        except OpcapError:
            raise
        except Exception as error:
            if self._client.status != "running" or isinstance(error, OSError | CancelledError):
                raise CalculationError(
                    f"The connection to the Dask scheduler at {self._address} was lost ({type(error).__name__}). Check "
                    "that it is up and has opcap installed, or leave out --scheduler."
                ) from None
            if isinstance(error, KilledWorker | ImportError) or "deserialization" in str(error):
                raise CalculationError(
                    f"The Dask cluster at {self._address} could not finish ({type(error).__name__}). Check that its "
                    "scheduler and workers have opcap installed and enough memory, or leave out --scheduler."
                ) from None
            raise

    def _results(self, function: Callable[[A], B], items: Sequence[A], are_long: bool) -> Iterator[B]:
        if len(items) < 2:
            yield from map(function, items)
            return
        futures = []
        try:
            with self._explained(), warnings.catch_warnings():
                # The function is sent once, as a task's result, so the scheduler can rebuild it if its worker dies.
                warnings.filterwarnings("ignore", "Sending large graph")
                job = self._client.submit(bytes, pickle.dumps(function), key=f"opcap-job-{uuid.uuid4().hex}")
                futures = [
                    self._client.submit(_run_task, job, pickle.dumps(item), VERSION, pure=False) for item in items
                ]
            for future in futures:
                yield self._wait_for(future)
        finally:
            for future in futures:
                future.release()

    def _wait_for(self, future: Any) -> Any:
        while True:
            with self._explained(), suppress(TimeoutError):
                return future.result(timeout=5)
            self._check_workers()

    def close(self) -> None:
        with suppress(OSError, TimeoutError):  # there may be nothing left to say goodbye to
            self._client.close(timeout=_PATIENCE)


def _run_task(function: bytes, item: bytes, version: str) -> Any:
    if version != VERSION:
        raise CalculationError(
            f"A Dask worker has opcap {VERSION} and this machine {version}. Install the same on both."
        )
    with numerics():
        return pickle.loads(function)(pickle.loads(item))
