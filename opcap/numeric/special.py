"""`scipy.special`, imported at its first use. That takes a sixth of a second, which `check` and `init` are spared."""

from typing import Protocol, cast

from numpy.typing import ArrayLike

from opcap.numeric.arrays import Floats


class _Function(Protocol):
    """A ufunc. For plain numbers it gives a NumPy scalar, which behaves as an array with no axes."""

    def __call__(self, *arguments: ArrayLike, axis: int = ...) -> Floats: ...


def __getattr__(name: str) -> _Function:
    if name.startswith("__"):  # Python's own questions about this module
        raise AttributeError(name)
    import scipy.special

    globals()[name] = function = getattr(scipy.special, name)
    return cast(_Function, function)
