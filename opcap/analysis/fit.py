"""`opcap fit`: each cell's estimates with their errors, the candidates behind `auto`, and the tests of fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from opcap.analysis.hierarchy import described_bank, described_cell
from opcap.analysis.outcome import Outcome, Rows
from opcap.analysis.serialise import inline, optional, plain
from opcap.analysis.study import Study
from opcap.config.settings import FittingSettings
from opcap.distributions.maximum import MaximumLoss
from opcap.distributions.severity import Severity
from opcap.distributions.tabulated import SCORES
from opcap.fitting.bayes.block import joint_draws
from opcap.fitting.diagnostics.cautions import cure_for
from opcap.fitting.diagnostics.goodness import Goodness, Test, assess
from opcap.fitting.estimation.mle import seen_share
from opcap.fitting.result import Candidate, CellFit
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats, Values
from opcap.numeric.streams import Streams

if TYPE_CHECKING:  # a config with no loss file is spared the import of pandas
    from opcap.data.development.triangle import Triangle
    from opcap.data.ledger.collection import YearDevelopment
    from opcap.data.ledger.largest import LargeLoss

_SAVED_DRAWS = 4000
_NAMED_LOSSES = 25  # of a cell: enough to hold those that move its tail, and few enough to keep a result small


@dataclass(frozen=True, kw_only=True)
class FittedLaw:
    family: str
    make_up: Mapping[str, Any] = inline()  # such as an ensemble's members, or a splice's point
    parameters: dict[str, dict[str, Any]]
    loglik: float
    aic: float
    bic: float
    tests: Mapping[str, Test] | None = optional()
    table: dict[str, Floats] | None = optional()  # of a severity's quantiles

    @property
    def label(self) -> str:
        """The name of the law's family, with those of its pieces."""
        pieces = [self.make_up[key] for key in ("body", "tail") if key in self.make_up]
        pieces += self.make_up.get("components", self.make_up.get("parts", []))
        return f"{self.family} of {' and '.join(pieces)}" if pieces else self.family


@dataclass(frozen=True, kw_only=True)
class FittedCell:
    n: int
    years: float
    counts: dict[str, int]  # by year
    largest_losses: "list[LargeLoss]"
    development: "dict[str, YearDevelopment] | None" = optional()  # by year
    labels: Mapping[str, str | None] = inline()
    threshold: float
    truncation: str
    seen_share: float | None
    multiplier: float
    maximum_loss: MaximumLoss | None = optional()
    joined: dict[str, Any] | None = optional()  # the register's rows, which the laws below are without
    method: str
    frequency: FittedLaw
    severity: FittedLaw
    covariance: dict[str, Any]
    candidates: Sequence[Candidate]
    hierarchy: dict[str, Any] | None = optional()
    extras: Mapping[str, Any] = inline()


@dataclass(frozen=True, kw_only=True)
class FitResult:
    accounts: dict[str, Any] = inline()
    cells: dict[str, FittedCell]
    hierarchy: dict[str, Any] | None = optional()
    dependence: dict[str, dict[str, Any]] | None = optional()
    triangle: "Triangle | None" = optional()


def goodness_of(study: Study) -> dict[str, Goodness]:
    """Return the bootstrap tests of fit of each cell that was not fitted with profiles."""
    settings = study.inputs.settings
    task = partial(_assess, settings.fitting, Streams(settings.seed))
    # The tests take all years to be alike, which a profile denies.
    fits = {name: fit for name, fit in study.fits.items() if "profiles" not in fit.extras}
    return dict(zip(fits, study.runner.map(task, list(fits.items()), "Testing fits", are_long=True), strict=True))


def _assess(settings: FittingSettings, streams: Streams, item: tuple[str, CellFit]) -> Goodness:
    return assess(item[1], settings.bootstrap, streams.child(item[0]), settings.resample == "losses")


def run_fit(study: Study, tested: bool = True) -> Outcome[FitResult]:
    """Fit every cell, and return the estimates and their tables.

    The bootstrap runs only if `tested`, so that it never slows `capital`.
    """
    goodness = goodness_of(study) if tested else {}
    largest = study.inputs.data.largest(_NAMED_LOSSES) if study.inputs.data else {}
    cells = {
        name: _cell(study, name, fit, goodness.get(name), largest.get(name, [])) for name, fit in study.fits.items()
    }
    notices = [
        *study.notices(),
        *(n for name, fit in study.fits.items() for n in _cautions(name, study, goodness.get(name))),
    ]
    hierarchy = described_bank(study.bank_fit) if study.bank_fit.hierarchy else None
    estimated = study.dependence.described or None
    triangle = study.inputs.data.triangle if study.inputs.data else None
    result = FitResult(
        accounts=study.inputs.accounts(), cells=cells, hierarchy=hierarchy, dependence=estimated, triangle=triangle
    )
    data = study.inputs.result(result, [*notices, *(study.dependence.notices if estimated else ())])
    tables = {"parameters": list(_parameter_rows(data["cells"])), "candidates": _candidate_rows(data["cells"])}
    if study.inputs.settings.fitting.save_draws:
        tables["draws"] = plain(list(_draw_rows(study)))
    return Outcome("fit", result, data, tables, study)


def infinite_mean(name: str) -> Notice:
    message = "The tail is so heavy that the mean loss is infinite. The VaR stands, but there is no mean or ES."
    return Notice("infinite_mean", message, name)


def _cautions(name: str, study: Study, goodness: Goodness | None) -> Iterator[Notice]:
    if study.fits[name].compound.mean == np.inf and study.inputs.overlays[name].keeps_tail:
        yield infinite_mean(name)
    for part, tests in (("frequency", goodness.frequency), ("severity", goodness.severity)) if goodness else ():
        failed = [test.replace("_", " ") for test, found in tests.items() if found.against is None and found.rejects]
        if failed:
            message = f"The {part} fits the data badly ({', '.join(failed)}: p at most 0.01). "
            yield Notice("poor_fit", message + cure_for(part, study.tasks[name].spec), name)


def _cell(study: Study, name: str, fit: CellFit, goodness: Goodness | None, largest: "list[LargeLoss]") -> FittedCell:
    likelihood, history = fit.likelihood, study.history(name)
    spec, (frequency, severity) = likelihood.spec, fit.reported
    theta, free = fit.theta[None, : len(likelihood.names)], len(likelihood.model.count_free)
    years = likelihood.history.years.tolist() if likelihood.history is not None else []
    labels = [str(year) for year in years] if history is None or history.yearly else ["undated"]
    of_counts = float(likelihood.count_part(theta)[0]) if years else np.nan
    has_density = len(likelihood.sample) and likelihood.parameterisation.has_density
    of_amounts = float(likelihood.severity_part(theta)[0]) if has_density else np.nan
    borrowing = study.bank_fit.borrowing(name)
    development = study.inputs.data.developments.get(name) if study.inputs.data else None
    names, covariance = fit.reported_covariance
    known = np.array([fit.errors.get(parameter) is not None for parameter in names], dtype=bool)
    of_sizes = _law(fit, "severity", severity, of_amounts, likelihood.split, len(likelihood.sample), goodness)
    return FittedCell(
        n=0 if history is None else len(history),
        years=0 if likelihood.history is None else likelihood.history.lengths.sum(),
        counts=dict(zip(labels, likelihood.counts.tolist(), strict=True)),
        largest_losses=largest,
        development={str(year): own for year, own in development.years.items()} if development else None,
        labels=study.inputs.labels(name),
        threshold=likelihood.threshold,
        truncation=spec.truncation.value,
        seen_share=seen_share(fit),
        multiplier=study.inputs.cells[name].multiplier,
        maximum_loss=study.inputs.cells[name].maximum,
        joined=study.inputs.overlays[name].described(),
        method=fit.method,
        frequency=_law(fit, "frequency", frequency, of_counts, free, len(years), goodness),
        severity=replace(of_sizes, make_up=fit.make_up(study.request.level), table=_table(fit.compound.severity)),
        covariance={"parameters": names, "matrix": np.where(np.outer(known, known), covariance, np.nan)},
        candidates=fit.candidates,
        hierarchy=described_cell(borrowing, study.request.level) if borrowing else None,
        extras=fit.extras,
    )


def _table(severity: Severity) -> dict[str, Floats]:
    """Return the severity's quantiles at normal scores, as far as a floating-point number can hold them."""
    quantiles = severity.at_score(SCORES)
    return {"scores": SCORES[np.isfinite(quantiles)], "quantiles": quantiles[np.isfinite(quantiles)]}


def _law(
    fit: CellFit,
    part: str,
    values: Mapping[str, Values],
    loglik: float,
    size: int,
    observations: int,
    goodness: Goodness | None,
) -> FittedLaw:
    parameters: dict[str, dict[str, Any]] = {}
    for name, value in values.items():
        if part == "frequency" and name in fit.reported[1]:  # a PERT rate's, and the severity's namesake has the error
            parameters[name] = {"value": float(value), "se": None, "fixed": True}
            continue
        entry = {"value": float(value), "se": fit.errors.get(name), "fixed": name not in fit.errors}
        if goodness and name in goodness.errors:
            entry["bootstrap_se"] = goodness.errors[name]
        parameters[name] = entry | dict(fit.details_of(part).get(name, {}))
    return FittedLaw(
        family=getattr(fit.likelihood.spec, part).family,
        parameters=parameters,
        loglik=loglik,
        aic=2 * size - 2 * loglik,
        bic=size * np.log(max(observations, 1)) - 2 * loglik,
        tests=getattr(goodness, part) if goodness else None,
    )


def _parameter_rows(cells: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for name, cell in cells.items():
        for part in ("frequency", "severity"):
            labels = {"cell": name, "part": part, "family": cell[part]["family"]}
            for parameter, found in (cell[part]["parameters"] or {None: {}}).items():
                figures = {key: found.get(key) for key in ("value", "se", "bootstrap_se", "fixed", "credibility")}
                yield {**labels, "parameter": parameter, **figures}


def _candidate_rows(cells: dict[str, Any]) -> Rows:
    """Return a CSV row for each candidate family of each cell.

    A cell whose families were named has just those, so that every cell is in the table.
    """
    rows = []
    for name, cell in cells.items():
        for part in ("frequency", "severity"):
            law = cell[part]
            named = Candidate(
                part,
                law["family"],
                None,
                law["loglik"],
                law["aic"],
                law["bic"],
                chosen=True,
                note="named in the config",
            )
            rows += [
                {"cell": name, **candidate}
                for candidate in [c for c in cell["candidates"] if c["part"] == part] or [asdict(named)]
            ]
    return rows


def _draw_rows(study: Study) -> Iterator[dict[str, Any]]:
    for name, fit in study.fits.items():
        if blocks := fit.reported_posterior:
            thetas, _ = joint_draws(fit.theta, blocks, _SAVED_DRAWS, study.request.streams.rng("draws", name))
            frequency, severity = fit.model.report(fit.values_at(thetas[:: max(len(thetas) // _SAVED_DRAWS, 1)]))
            for parameter, column in (frequency | severity).items():
                if parameter in fit.details:
                    yield from (
                        {"cell": name, "draw": i, "parameter": parameter, "value": v}
                        for i, v in enumerate(np.ravel(column), 1)
                    )
