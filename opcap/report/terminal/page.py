"""Text and tables on a stream. Everything passes through here as plain text, so no name can act as markup."""

import io
import os
import shutil
from collections.abc import Collection, Iterable, Sequence
from typing import TextIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from opcap.report.amounts import printable

_RULED = box.Box("    \n    \n -- \n    \n -- \n    \n    \n    \n", ascii=True)
_LOG_WIDTH = 200  # a log has no width, and is best searched with each row on one line


class Page:
    def __init__(self, stream: TextIO, verbose: bool = False) -> None:
        self.verbose, terminal = verbose, stream.isatty()
        self._buffer = io.StringIO()
        self._console = Console(
            file=self._buffer,
            width=shutil.get_terminal_size().columns if terminal else _LOG_WIDTH,
            force_terminal=terminal,
            color_system="standard"
            if terminal and "NO_COLOR" not in os.environ and os.environ.get("TERM") != "dumb"
            else None,
        )
        self._wraps = terminal

    def line(self, text: str = "", style: str = "") -> None:
        self._console.print(Text(printable(text), style), soft_wrap=not self._wraps)

    def table(
        self,
        headers: Sequence[str],
        rows: Iterable[Sequence[str]],
        text: Collection[int] = (0,),
        foot: Sequence[str] = (),
    ) -> None:
        """The columns in `text` are aligned left and may wrap; the others hold numbers, which never do."""
        table = Table(box=_RULED, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1), header_style="bold")
        for index, header in enumerate(headers):
            table.add_column(
                Text(header), justify="left" if index in text else "right", overflow="fold", no_wrap=index not in text
            )
        for row in rows:
            table.add_row(*(Text(printable(field), _STYLES.get(field, "")) for field in row))
        if foot:
            table.add_section()
            table.add_row(*(Text(field, "bold") for field in foot))
        self._console.print(table)
        self.line()

    @property
    def text(self) -> str:
        return "\n".join(line.rstrip() for line in self._buffer.getvalue().strip("\n").splitlines()) + "\n"


_STYLES = {"pass": "green", "warn": "yellow", "fail": "red"}
