"""Whether the fitted model could have produced the data: its shape, its ends, and the pattern of its counts."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.analysis.validate.subject import PASS, Finding, Subject, by_p_value
from opcap.fitting.diagnostics.count_checks import serial_dependence, trend
from opcap.fitting.diagnostics.goodness import assess


def goodness_of_fit(subject: Subject) -> Iterator[Finding]:
    """Yield a finding on the severity and one on the frequency, from the lowest bootstrap p-value of each.

    The level for a warning, 0.05 / sqrt(tests), is a heuristic.
    """
    goodness = assess(subject.fit, subject.refits, subject.request.streams.child(subject.cell.name))
    for part, what in (("severity", "amounts"), ("frequency", "yearly counts")):
        tests = {
            name: test
            for name, test in getattr(goodness, part).items()
            if test.p_value is not None and test.against is None
        }
        if tests:
            name = min(tests, key=lambda key: (tests[key].p_value, key))
            p = tests[name].p_value
            # The bootstrap cannot give a p-value under one over its replicates: beyond all of them is a failure.
            status = by_p_value(p, fail=max(0.005, 1 / (1 + tests[name].replicates)), warn=0.05 / len(tests) ** 0.5)
            verdict = "look like" if status == PASS else "do not look like"
            message = (
                f"The {what} {verdict} draws from the fitted {part}: the lowest p-value is {p:.2g} "
                f"({name.replace('_', ' ')})."
            )
            yield Finding(f"{part}_fit", status, message, {"tests": {key: asdict(test) for key, test in tests.items()}})


def count_patterns(subject: Subject) -> Iterator[Finding]:
    """Yield the findings on a trend in the yearly counts, and on their correlation from year to year."""
    if drift := trend(subject.fit):
        status = by_p_value(drift.p_value)
        meaning = "which chance explains" if status == PASS else "so the average rate may misstate the coming year"
        yield Finding(
            "trend",
            status,
            f"The counts change by {drift.size:+.1%} a year (p = {drift.p_value:.2g}), {meaning}.",
            asdict(drift),
        )
    if serial := serial_dependence(subject.fit, subject.request.streams.rng("serial", subject.cell.name)):
        status = by_p_value(serial.p_value)
        meaning = (
            "which chance explains" if status == PASS else "so the years are not independent, as the model has them"
        )
        message = (
            f"Each year's count has a correlation of {serial.size:.2f} with the next (p = {serial.p_value:.2g}), "
            f"{meaning}."
        )
        yield Finding("serial_dependence", status, message, asdict(serial))


def extremes(subject: Subject) -> Iterator[Finding]:
    """Yield the findings on whether the largest loss, and the smallest, are too large for the model."""
    history, part, likelihood = subject.task.history, subject.fit.compound, subject.fit.likelihood
    if not history or not part.count:
        return
    joined = Compound(*subject.cell.overlay.laws(part.frequency, part.severity, {}))
    largest, years = float(history.amounts.max()), history.total_exposure
    yearly = joined.chance_of_one_over(np.nextafter(largest, 0))
    p = float(-np.expm1(years * np.log1p(-yearly)))
    status = by_p_value(p)
    period = f"once in {1 / yearly:,.3g} years" if yearly > 1e-12 else "never"
    meaning = (
        f"which suits {years:.3g} years of data"
        if status == PASS
        else f"yet it came within {years:.3g}, so the tail may be too light"
    )
    details = {"largest": largest, "return_period": 1 / yearly if yearly else None, "p_value": p}
    yield Finding(
        "return_period", status, f"The model expects the largest loss, {largest:,.10g}, {period}, {meaning}.", details
    )
    if likelihood.parameterisation.has_density and not likelihood.spec.truncation.fits_excesses:
        smallest = float(history.amounts.min())
        floors = likelihood.conditioned_on(history.thresholds)
        p = float(
            np.exp(
                np.sum(
                    part.severity.logsf_inclusive(np.maximum(floors, smallest)) - part.severity.logsf_inclusive(floors)
                )
            )
        )
        status = by_p_value(p, fail=0.002, warn=0.02)
        meaning = (
            "as the model expects"
            if status == PASS
            else "where the model expects smaller ones: a threshold may have been ignored"
        )
        yield Finding(
            "threshold",
            status,
            f"The losses start at {smallest:,.10g} (p = {p:.2g}), {meaning}.",
            {"smallest": smallest, "p_value": p},
        )
