"""`scipy.special`, imported at its first use. That takes a sixth of a second, which `check` and `init` are spared."""

from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):  # Python's own questions about this module
        raise AttributeError(name)
    import scipy.special

    globals()[name] = function = getattr(scipy.special, name)
    return function
