"""The results' codes and keys in words that a reader needs no manual for."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from opcap.basel_names import BUSINESS_LINES, EVENT_TYPES
from opcap.warning_codes import GRAVE, HEADLINES

_METHODS = {
    "fft": "Fourier transform",
    "panjer": "Panjer's recursion",
    "mc": "simulation",
    "integration": "direct integration",
    "sla": "single-loss approximation",
    "sla_corrected": "corrected single-loss approximation",
    "normal": "normal approximation",
    "gamma": "gamma approximation",
}
_TESTS = {
    "chi_square": "chi-square",
    "kolmogorov_smirnov": "Kolmogorov-Smirnov",
    "anderson_darling": "Anderson-Darling",
    "anderson_darling_upper": "upper-tail Anderson-Darling",
}
DEPENDENCE = {
    "sum": "Every cell is taken to have its bad year at the same time, so their figures are added.",
    "independent": "The cells are taken to be unrelated.",
    "annual_loss": "The cells' annual losses tend to rise and fall together.",
    "counts": "The cells' numbers of losses tend to rise and fall together.",
    "arrival_times": "The times at which losses strike the cells are linked.",
    "kth_loss": "The sizes of the cells' losses are linked, first with first and second with second.",
    "levy": "One event can strike several cells, the more likely the larger it is.",
    "common_shock": "Named shocks strike several cells at once.",
    "factor": "Common factors move the number and size of losses in several cells.",
    "profiles": "The cells' risk levels change from year to year, and change together.",
}


@dataclass(frozen=True)
class Caution:
    headline: str
    code: str
    messages: list[tuple[str, list[str]]]  # each with the cells that it was said of

    @property
    def is_grave(self) -> bool:
        return self.code in GRAVE

    @property
    def cells(self) -> list[str]:
        return list(dict.fromkeys(cell for _, cells in self.messages for cell in cells))

    @property
    def count(self) -> int:
        return sum(len(cells) or 1 for _, cells in self.messages)

    @property
    def brief(self) -> list[tuple[str, list[str]]]:
        """As much as the top of a page has room for."""
        return [(message, cells[:6]) for message, cells in self.messages[:2]]

    @property
    def whole(self) -> bool:
        return self.brief == self.messages


def cautions(warnings: Iterable[dict[str, Any]]) -> list[Caution]:
    grouped: dict[str, dict[str, list[str]]] = {}
    for warning in warnings:
        cells = grouped.setdefault(warning["code"], {}).setdefault(warning["message"], [])
        cells += [warning["cell"]] if warning["cell"] else []
    codes = [code for code in HEADLINES | grouped if code in grouped]
    return [
        Caution(HEADLINES.get(code) or spelled(code).capitalize(), code, list(grouped[code].items())) for code in codes
    ]


def spelled(key: str) -> str:
    return key.replace("_", " ")


def label(name: str) -> str:
    """A business line or an event type. One that is not Basel's is the user's text, and is left as it is."""
    return spelled(name).capitalize() if name in BUSINESS_LINES + EVENT_TYPES else name


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def method(name: str) -> str:
    return " and ".join(_METHODS.get(part, spelled(part)) for part in name.split("+"))


def name_of_test(key: str) -> str:
    return _TESTS.get(key, spelled(key))
