"""From the config's `dependence` section to a model, estimating its copula from the losses where that is asked."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from opcap.analysis.inputs import Inputs
from opcap.analysis.matrices import made_valid, read_correlation
from opcap.arrays import Flags, Floats, Ints, Values
from opcap.config.beliefs import PriorSettings
from opcap.config.consistency import split_profile
from opcap.config.dependence import CopulaSettings
from opcap.fitting.bayes.priors import GammaPrior, NormalPrior
from opcap.fitting.history import History
from opcap.notices import Notice
from opcap.portfolio.copulas import COPULAS
from opcap.portfolio.copulas.archimedean import RANK_CORRELATIONS
from opcap.portfolio.copulas.base import Copula
from opcap.portfolio.correlation import FEWEST_PERIODS, estimate_kendall
from opcap.portfolio.dependence import MODELS
from opcap.portfolio.dependence.base import Dependence

_GAUSSIAN = Notice(
    "gaussian_dependence",
    "Gaussian dependence has no tail dependence: it treats extreme years in different cells as unrelated. EU "
    "Regulation 2018/959, article 34, rules it out. Consider a t copula.",
)
_MONTHS = {"month": 1, "quarter": 3, "year": 12}


@dataclass(eq=False)
class DependenceFit:
    """A dependence model, and what there is to report of how it came about."""

    model: Dependence
    copula: dict[str, Any] | None = None  # its family and parameters
    estimate: dict[str, Any] | None = None  # what lies behind `fit`
    notices: list[Notice] = field(default_factory=list)


def by_name(matrix: Floats, names: Sequence[str]) -> dict[str, dict[str, float]]:
    return {name: dict(zip(names, row, strict=True)) for name, row in zip(names, matrix.tolist(), strict=True)}


def build_dependence(inputs: Inputs) -> DependenceFit:
    """A number in the config goes to the model as it is, and a mapping of sections with each one `built`."""
    settings, names = inputs.settings.dependence, list(inputs.cells)
    family, fit = MODELS[settings.model], DependenceFit(Dependence())
    keys = {key: value for key, value in settings.given.items() if key in family.NEEDS + family.MAY_HAVE}
    tied = list(keys[family.TIES]) if family.TIES else names
    arguments = {key: _argument(key, value, inputs) for key, value in keys.items()}
    if "correlation" in family.MAY_HAVE:
        with _placed(inputs, "correlation"):
            given = read_correlation(keys.get("correlation", 0.0), tied, inputs)
            valid, _ = made_valid(given, tied, repair=False, converted=False)
            arguments["correlation"] = np.where(np.eye(len(tied)), 1.0, valid)
    if "copula" in keys:
        with _placed(inputs, "copula", keys["copula"].strength):
            arguments["copula"] = _copula(keys["copula"], tied, family, inputs, fit)
    fit.model = family(**arguments)
    inputs.config.refuse((("dependence", key), message) for key, message in fit.model.faults(names))
    if fit.model.is_gaussian:
        fit.notices.append(_GAUSSIAN)
    return fit


def _argument(key: str, value: Any, inputs: Inputs) -> Any:
    if not isinstance(value, dict):
        return value
    built = {}
    for name, section in value.items():
        with _placed(inputs, key, name):
            if isinstance(section, PriorSettings):  # of a CELL.PARAMETER
                usual_family = NormalPrior if name.endswith((".mu", ".xi")) else GammaPrior
                built[split_profile(name, inputs.cells)] = section.to_prior(usual_family)
            else:
                built[name] = section.built()
    return built


@contextmanager
def _placed(inputs: Inputs, *key: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        inputs.config.refuse([(("dependence", *key), str(error))])


def _copula(
    settings: CopulaSettings, names: list[str], model: type[Dependence], inputs: Inputs, fit: DependenceFit
) -> Copula:
    family, strength = COPULAS[settings.family], settings.strength
    given, others = getattr(settings, strength), {key: getattr(settings, key) for key in family.OTHERS}
    is_fitted = given == "fit"
    value: Values
    if is_fitted:
        value, strength = _estimated(settings.period, names, model, inputs, fit), "kendall"
        if family.PARAMETER == "theta":
            value = float(np.clip(value[_tied_pairs(names, inputs)].mean(), *RANK_CORRELATIONS))
    else:
        value = read_correlation(given, names, inputs)
    if strength != family.PARAMETER:
        value = family.from_kendall(value) if strength == "kendall" else family.from_spearman(value, **others)
    value = value if np.ndim(value) else float(value)
    if family.PARAMETER == "correlation":
        value, said = made_valid(value, names, repair=settings.repair or is_fitted, converted=strength != "correlation")
        fit.notices += said
    shown = by_name(value, names) if isinstance(value, np.ndarray) else value
    fit.copula = {"family": family.NAME, **others, family.PARAMETER: shown}
    return family(value, **others)


def _tied_pairs(names: list[str], inputs: Inputs) -> Flags:
    """The pairs of cells that the copula acts on: with groups, those inside one."""
    distinct = ~np.eye(len(names), dtype=bool)
    members = np.array([np.isin(names, group) for group in inputs.settings.dependence.groups or [names]])
    inside = (members.T @ members) & distinct
    return np.asarray(inside if inside.any() else distinct)


def _estimated(period: str, names: list[str], model: type[Dependence], inputs: Inputs, fit: DependenceFit) -> Floats:
    """The matrix of Kendall's tau, shrunk."""
    if model.FITS_TO is None:
        raise ValueError(f"the copula of {model.NAME} cannot be estimated from periodic totals. Give its value")
    histories = {name: history for name in names if (history := inputs.history(name))}
    if len(histories) < 2:
        raise ValueError("`fit` needs two or more cells with losses. Give a value")
    dated = all(history.dated for history in histories.values())
    periods = [name for name, months in _MONTHS.items() if dated and _MONTHS[period] <= months < 12]
    period = next((name for name in periods if _is_even(histories.values(), _MONTHS[name])), "year")
    series = {name: _by_period(history, _MONTHS[period], model.FITS_TO) for name, history in histories.items()}
    count = len(next(iter(series.values())))
    found = (
        estimate_kendall(np.array([series.get(name, np.zeros(count)) for name in names]))
        if count >= FEWEST_PERIODS
        else None
    )
    if found is None:
        raise ValueError(
            f"`fit` needs {FEWEST_PERIODS} or more whole {period}s whose losses vary, and there are {count}. Give a "
            "value"
        )
    fit.estimate = {
        "of": model.FITS_TO,
        "period": period,
        "periods": count,
        "shrinkage": found.shrinkage,
        "target": found.target,
        **{
            key: by_name(taus, names)
            for key, taus in (("kendall", found.raw), ("low", found.low), ("high", found.high))
        },
    }
    message = (
        f"The dependence is estimated from {model.FITS_TO} in {count} {period}s. Each pair's Kendall's tau is moved "
        f"{found.shrinkage:.0%} of the way to {found.target:.2f}, because so few periods leave it noisy."
    )
    if blank := [name for index, name in enumerate(names) if np.isnan(found.raw[index, index])]:
        message += f" Cells with no data ({', '.join(blank)}) get the average."
    fit.notices.append(Notice("correlation_estimated", message))
    return found.shrunk


def _is_even(histories: Iterable[History], months: int) -> bool:
    """Losses that are booked at quarter or year ends leave the same periods empty in every cell."""
    counts, seasons = np.sum([_by_period(history, months, "counts") for history in histories], axis=0), 12 // months
    means = [np.mean(counts[season::seasons]) + 1 for season in range(min(seasons, len(counts)))]
    return bool(max(means, default=1) <= 3 * min(means, default=1))


def _month(times: Floats) -> Ints:
    """The calendar month, counted from a January, of times such as 2021.5."""
    year = (np.floor(times) - 1970).astype(np.int64).astype("datetime64[Y]")
    first, after = year.astype("datetime64[D]"), (year + np.timedelta64(1, "Y")).astype("datetime64[D]")
    days = (times % 1 * (after - first).astype(int)).astype(np.int64).astype("timedelta64[D]")
    return np.asarray((first + days).astype("datetime64[M]").astype(np.int64))


def _by_period(history: History, months: int, of: str) -> Floats:
    """Whole periods, under one threshold and exposure: a change in either would move all the cells at once."""
    history = history.above(float(max(history.spans.threshold.max(), history.thresholds.max())))
    start, lengths = history.start or history.years[0], history.lengths
    before, end = _month(np.array([start - 1e-3, start + lengths.sum() + 1e-3])) // months  # the days either side
    first = before + 1
    index = _month(history.times) // months - first
    weights = (history.amounts if of == "totals" else np.ones(len(history))) / history.spans.exposure[history.span]
    inside = (index >= 0) & (index < end - first)
    return np.bincount(index[inside], weights[inside], max(end - first, 0)).astype(float)
