"""The aggregation methods against each other, with the closed-form approximations beside them."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

from opcap.aggregate.estimate import ErrorKind, Estimate
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.aggregate.methods import METHODS
from opcap.aggregate.request import Simulation
from opcap.analysis.validate.subject import ARITHMETIC, FAIL, PASS, WARN, Finding, Subject
from opcap.messages.errors import CalculationError

_MOST_EVENTS = 1.5e8
_TAIL_YEARS = 400
_SAMPLING_ROOM = 1.8  # half-widths of 95%: a true simulation strays further once in 2,000 runs


def cross_check(subject: Subject) -> Iterator[Finding]:
    """Yield the finding on whether the exact methods' VaRs agree within the sum of their errors."""
    part, tail = subject.cell.compound, subject.request.tail
    years = int(min(_TAIL_YEARS / tail, _MOST_EVENTS / (1 + part.count)))
    request = replace(
        subject.request,
        grid=None,
        simulation=Simulation(years=years),
        streams=subject.request.streams.child(subject.cell.name),
    )
    exact, found = OnGrid((part,), request), dict[str, Estimate]()
    skipped = {"mc": "too many losses a year for a quick run"} if years * tail < 50 else {}
    for name, method in METHODS.items():
        try:
            if name not in skipped:
                found[name] = method(exact).var()
        except CalculationError as error:
            skipped[name] = str(error)
    errors = {
        name: answer.error * (_SAMPLING_ROOM if answer.kind is ErrorKind.HALF_WIDTH else 1)
        for name, answer in found.items()
        if answer.kind is not ErrorKind.UNKNOWN
    }
    apart = [
        f"{a} and {b}"
        for a, b in itertools.combinations(errors, 2)
        if abs(found[a].value - found[b].value) > errors[a] + errors[b] + 1e-12 * found[a].value
    ]
    if apart:
        status, message = FAIL, f"These methods differ by more than their stated errors: {'; '.join(apart)}."
    elif len(errors) < 2:
        status, message = WARN, "Only one exact method can handle this cell, so nothing checks it."
    else:
        status, message = PASS, f"The methods {', '.join(errors)} agree within their stated errors."
    figures = {name: {"var": answer.value, "var_error": answer.stated_error} for name, answer in found.items()}
    yield Finding("methods", status, message, {"methods": figures, "skipped": skipped}, of=ARITHMETIC)
