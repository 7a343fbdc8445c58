"""Runs every check on every cell."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from opcap.analysis.outcome import Outcome
from opcap.analysis.study import Study
from opcap.analysis.validate.backtest import backtest
from opcap.analysis.validate.fit_checks import count_patterns, extremes, goodness_of_fit
from opcap.analysis.validate.hierarchy import hierarchy
from opcap.analysis.validate.methods import cross_check
from opcap.analysis.validate.stability import sources, stability
from opcap.analysis.validate.subject import FAIL, MODEL, PASS, WARN, Finding, Subject
from opcap.analysis.validate.whole_bank import bank_backtest, scenario_backtests
from opcap.messages.notices import Notice

_Check = Callable[[Subject], Iterator[Finding]]

_CHECKS = stability, goodness_of_fit, count_patterns, extremes, sources, cross_check


@dataclass(frozen=True)
class ValidationResult:
    level: float
    status: str  # the worst of the checks
    summary: dict[str, int]  # how many have each status. A pass of the arithmetic is not counted
    checks: list[Finding]


def run_validate(study: Study) -> Outcome[ValidationResult]:
    """Run every check on every cell and on the bank, leaving out those that have no meaning or too little data."""
    refits = study.inputs.settings.fitting.bootstrap
    subjects = [
        Subject(c, study.tasks[c.name], study.fits[c.name], study.request, refits, study.joint_draws)
        for c in study.plugin.cells
    ]
    jobs = [(subject, check) for subject in subjects for check in _checks_of(subject)]
    findings = study.runner.map(_findings, jobs, "Validating cells", are_long=True)
    steady = {subject.cell.name: subject for subject in subjects if _checks_of(subject) is _CHECKS}
    backtests = dict(
        zip(steady, study.runner.map(backtest, list(steady.values()), "Backtesting", are_long=True), strict=True)
    )
    checks = [replace(finding, cell=name) for name, own in backtests.items() for finding in own.findings]
    checks += [*scenario_backtests(study), *(finding for of_job in findings for finding in of_job)]
    checks += [*bank_backtest(study, backtests), *hierarchy(study)]
    checks.sort(key=lambda check: study.plugin.places.get(check.cell or "", len(subjects)))
    counted = [check for check in checks if check.of == MODEL or check.status != PASS]
    summary = {status: sum(check.status == status for check in counted) for status in (PASS, WARN, FAIL)}
    failed = [Notice("validation_failed", check.message, check.cell) for check in checks if check.status == FAIL]
    status = next((worst for worst in (FAIL, WARN) if summary[worst]), PASS)
    result = ValidationResult(study.request.level, status, summary, checks)
    data = study.inputs.result(result, [*study.notices(), *failed])
    rows = [{key: check[key] for key in ("cell", "check", "status", "message")} for check in data["checks"]]
    return Outcome("validate", result, data, {"validate": rows}, study)


def _checks_of(subject: Subject) -> tuple[_Check, ...]:
    return (cross_check,) if "profiles" in subject.fit.extras else _CHECKS  # the others take all years to be alike


def _findings(job: tuple[Subject, _Check]) -> list[Finding]:
    subject, check = job
    return [replace(finding, cell=subject.cell.name) for finding in check(subject)]
