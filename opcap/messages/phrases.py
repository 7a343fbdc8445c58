"""Pieces of messages that every layer needs: lists that say when they are cut, and words for a shell."""

import re
import shlex
import sys
from collections.abc import Iterable


def listing(items: Iterable[str], most: int) -> str:
    """The first `most`, and how many more there are."""
    every = list(items)
    more = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(every[:most]) + more


def shell_word(text: str) -> str:
    """As one argument of a suggested command. cmd.exe knows only double quotes, and a backslash is plain there."""
    if sys.platform != "win32":
        return shlex.quote(text)
    return text if re.fullmatch(r"[\w\\/:.+-]+", text) else '"' + text.replace('"', '""') + '"'
