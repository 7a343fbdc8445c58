"""One line of progress on a terminal, and nothing anywhere else. It needs no thread, so forking stays safe."""

import time
from contextlib import suppress
from typing import Self, TextIO

_PATIENCE, _PAUSE, _BAR = 0.7, 0.1, 24  # seconds before the line first shows, and between redraws; its width


class ProgressLine:
    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream if stream and stream.isatty() else None
        self._due, self._width = time.monotonic() + _PATIENCE, 0

    def __call__(self, label: str, done: int, total: int) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _PAUSE
            self._draw(f"{label} [{'#' * (_BAR * done // total):<{_BAR}}] {done}/{total}")

    def _draw(self, text: str) -> None:
        if self._stream and (text or self._width):
            with suppress(OSError):
                self._stream.write(f"\r{text:<{self._width}}\r")
                self._stream.flush()
            self._width = len(text)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._draw("")
