"""A copula from its settings: given, believed, or estimated from the cells' periods."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from opcap.analysis.dependence.findings import Both, Findings, require_beliefs, unknown_of
from opcap.analysis.dependence.matrices import by_name, made_valid, read_correlation
from opcap.arrays import Flags, Floats, Values
from opcap.config.beliefs import FIT, BeliefSettings
from opcap.config.dependence import CopulaSettings
from opcap.distributions.domains import between
from opcap.notices import Notice
from opcap.portfolio.copulas import COPULAS
from opcap.portfolio.copulas.archimedean import MOST_THETA, RANK_CORRELATIONS
from opcap.portfolio.copulas.base import Copula
from opcap.portfolio.copulas.drawn import DrawnCopula
from opcap.portfolio.correlation import clipped_to_valid
from opcap.portfolio.estimation.degrees_of_freedom import DF_SCALE, log_likelihood_of_df
from opcap.portfolio.estimation.kendall import Kendall, fisher
from opcap.portfolio.estimation.periods import FEWEST_PERIODS, Periods
from opcap.portfolio.estimation.unknowns import Estimated, LogLikelihood, Unknown, posterior
from opcap.portfolio.yearly import DRAWS

_TABLE = 60  # values at which one measure of strength is converted into another
_MATRIX_ENTRIES, _FEWEST_MATRICES, _MOST_MATRICES = 2**18, 8, 256  # of the draws of a whole matrix
_MOST_LISTED = 20  # cells whose pairs are reported one by one


@dataclass(frozen=True, eq=False)
class CopulaTerms:
    """A copula's settings, for the coordinates that it ties."""

    settings: CopulaSettings
    names: list[str]

    @property
    def family(self) -> type[Copula]:
        return COPULAS[self.settings.family]

    @property
    def given(self) -> Any:
        return getattr(self.settings, self.settings.strength)

    @property
    def is_open(self) -> bool:
        return self.given == FIT or isinstance(self.given, BeliefSettings)

    @property
    def has_open_df(self) -> bool:
        return not isinstance(self.settings.df, float | None)

    @property
    def others(self) -> dict[str, float]:
        """With a usual value for one that is open: it matters little to a conversion."""
        return {"df": self.settings.df if isinstance(self.settings.df, float) else 4.0} if self.family.OTHERS else {}

    def to_parameter(self, value: Values) -> Values:
        """From the measure that the config uses."""
        strength = self.settings.strength
        if strength == self.family.PARAMETER:
            return value
        return (
            self.family.from_kendall(value)
            if strength == "kendall"
            else self.family.from_spearman(value, **self.others)
        )

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Floats]:
        """Kendall's tau, the parameter and the config's measure, over all that one number for every pair can be."""
        family, strength = self.family, self.settings.strength
        least = RANK_CORRELATIONS[0]
        if family.PARAMETER == "correlation":
            least = 2 / np.pi * np.arcsin(-1 / max(len(self.names) - 1, 1))
        taus = np.linspace(least, 1 if family.PARAMETER == "correlation" else RANK_CORRELATIONS[1], 4 * _TABLE)
        parameters = np.array([float(family.from_kendall(tau)) for tau in taus])
        if strength != "spearman":
            return taus, parameters, taus if strength == "kendall" else parameters
        rhos = np.linspace(-1, 1, 2 * _TABLE) if least < 0 else np.linspace(*RANK_CORRELATIONS, _TABLE)
        converted = self.to_parameter(rhos) if least < 0 else [self.to_parameter(rho) for rho in rhos]
        return taus, parameters, np.interp(parameters, np.array(converted), rhos)

    @property
    def unknown(self) -> Unknown:
        measures = self._table[2]
        is_theta = self.settings.strength == "theta"
        domain = between(self.family.LEAST, MOST_THETA) if is_theta else between(measures[0], measures[-1])
        return unknown_of(self.settings.strength, self.given, measures, domain)

    def tau_at(self, measure: Floats) -> Floats:
        return np.interp(measure, self._table[2], self._table[0])

    def parameter_at(self, measure: Values) -> Values:
        if self.settings.strength == self.family.PARAMETER:
            return measure
        return np.interp(measure, self._table[2], self._table[1])

    @property
    def df_unknown(self) -> Unknown:
        return unknown_of("df", self.settings.df, DF_SCALE, between(1, 1e6))

    def fixed(self, findings: Findings) -> Values:
        """The parameter, where the config gives the strength."""
        value = self.to_parameter(read_correlation(self.given, self.names, findings.inputs))
        if self.family.PARAMETER != "correlation":
            return float(value)
        value = value if np.ndim(value) else float(value)
        value, notices = made_valid(value, self.names, self.settings.repair, self.settings.strength != "correlation")
        findings.notices += notices
        return value

    def built(self, parameter: Both[Values], findings: Findings) -> Both[Copula]:
        """Any open `df` has been estimated by now."""
        terms = {self.family.PARAMETER: parameter}
        terms |= {key: findings.both(key, getattr(self.settings, key)) for key in self.family.OTHERS}
        values = {key: term.plugin if np.ndim(term.plugin) else float(term.plugin) for key, term in terms.items()}
        shown = {key: by_name(v, self.names) if isinstance(v, np.ndarray) else v for key, v in reversed(values.items())}
        findings.copula = {"family": self.family.NAME, **shown}
        centre = self.family(**values)
        draws = {key: np.asarray(term.drawn) for key, term in terms.items() if term.drawn is not term.plugin}
        return Both(centre, DrawnCopula(centre, draws) if draws else centre)


def build_copula(terms: CopulaTerms, fits_to: str | None, findings: Findings) -> Both[Copula]:
    """`fits_to` is what the model's copula can be estimated from, if anything."""
    periods, lack = _periods(terms, fits_to, findings) if terms.is_open or terms.has_open_df else (None, "")
    with findings.placed("copula", terms.settings.strength):
        if not terms.is_open:
            value = terms.fixed(findings)
            parameter = Both(value, value)
        elif periods and terms.given == FIT and terms.family.PARAMETER == "correlation":
            parameter = _matrix(terms, _kendall(terms, periods, fits_to, findings), findings)
        else:
            if not periods:
                require_beliefs([terms.unknown], lack)
            parameter = _one_number(terms, _kendall(terms, periods, fits_to, findings) if periods else None, findings)
    if terms.has_open_df:
        with findings.placed("copula", "df"):
            if not periods:
                require_beliefs([terms.df_unknown], lack)
            rng = findings.rng("df")
            log_likelihood = log_likelihood_of_df(periods, parameter.plugin, rng) if periods else None
            findings.add(posterior([terms.df_unknown], log_likelihood, rng), "the t copula")
    return terms.built(parameter, findings)


def _periods(terms: CopulaTerms, fits_to: str | None, findings: Findings) -> tuple[Periods | None, str]:
    """If there are none to go by, what is lacking."""
    if fits_to is None:
        return None, "periodic totals, and this copula cannot be estimated from those"
    histories = [findings.inputs.history(name) for name in terms.names]
    if sum(map(bool, histories)) < 2:
        return None, "two or more cells with losses"
    periods = Periods.of(histories, terms.settings.period, fits_to)
    if periods.count < FEWEST_PERIODS or len(periods.varies) < 2:
        return None, f"{FEWEST_PERIODS} or more whole {periods.unit}s whose losses vary, and there are {periods.count}"
    return periods, ""


def _kendall(terms: CopulaTerms, periods: Periods, of: str | None, findings: Findings) -> Kendall:
    kendall, names = Kendall.of(periods), terms.names
    taus = {"kendall": kendall.raw, "low": kendall.end(-1), "high": kendall.end(1)}
    findings.estimate = {
        "of": of,
        "period": periods.unit,
        "periods": periods.count,
        "seasonal": periods.is_seasonal,
        "shrinkage": kendall.shrinkage,
        "target": kendall.average,
        **{key: by_name(matrix, names) for key, matrix in taus.items()},
    }
    message = f"The dependence is estimated from {of} in {periods.count} {periods.unit}s"
    message += ", with the seasons that the cells share taken out." if periods.is_seasonal else "."
    if kendall.shrinkage:
        message += (
            f" Each pair's Kendall's tau is moved {kendall.shrinkage:.0%} of the way to their average, "
            f"{kendall.average:.2f}, because so few periods leave it noisy."
        )
    if blank := [name for index, name in enumerate(names) if np.isnan(kendall.raw[index, index])]:
        message += f" Cells with no data ({', '.join(blank)}) get the average."
    findings.notices.append(Notice("correlation_estimated", message))
    return kendall


def _tied_pairs(names: list[str], findings: Findings) -> Flags:
    """The pairs of cells that the copula acts on: with groups, those inside one."""
    distinct = ~np.eye(len(names), dtype=bool)
    members = np.array([np.isin(names, group) for group in findings.inputs.settings.dependence.groups or [names]])
    inside = (members.T @ members) & distinct
    return inside if inside.any() else distinct


def _matrix(terms: CopulaTerms, kendall: Kendall, findings: Findings) -> Both[Values]:
    """A correlation for each pair."""
    names, size = terms.names, len(terms.names)
    matrix, notices = made_valid(terms.family.from_kendall(kendall.shrunk), names, repair=True, converted=True)
    count = 2 ** int(np.log2(np.clip(_MATRIX_ENTRIES / size**2, _FEWEST_MATRICES, _MOST_MATRICES)))
    stack = clipped_to_valid(np.asarray(terms.family.from_kendall(kendall.drawn(count, findings.rng("matrices")))))
    matrix, rows, tied = np.asarray(matrix), np.arange(DRAWS) % count, _tied_pairs(names, findings)
    average = Estimated.of(Unknown("correlation", np.array([-1.0, 1.0])), stack[:, tied].mean(axis=1)[rows])
    findings.add(
        ({"correlation": Estimated(matrix[tied].mean(), average.draws, average.is_told)}, notices), "the copula"
    )
    if 2 < size <= _MOST_LISTED:
        for i, j in zip(*np.nonzero(np.triu(tied)), strict=True):
            findings.derived[f"correlation.{names[i]}.{names[j]}"] = Estimated(matrix[i, j], stack[:, i, j])
    return Both(matrix, stack)


def _one_number(terms: CopulaTerms, kendall: Kendall | None, findings: Findings) -> Both[Values]:
    """For all pairs. The data speaks through their mean tau, whose Fisher transform is about normal."""
    unknown, log_likelihood, tau = terms.unknown, None, np.nan
    if kendall:
        tied = _tied_pairs(terms.names, findings)
        tied = tied if np.isfinite(kendall.raw[tied]).any() else ~np.eye(len(tied), dtype=bool)
        tau = float(kendall.shrunk[tied].mean())
        log_likelihood = _normal_in_tau(terms, tau, kendall.average_error(tied))
    found = posterior([unknown], log_likelihood, findings.rng("strength"))[0][unknown.name]
    parameter = terms.parameter_at(found.value)
    if terms.given == FIT:
        allowed = float(np.clip(tau, *RANK_CORRELATIONS))
        parameter = float(terms.family.from_kendall(allowed))
        measure = np.interp(allowed, terms.tau_at(unknown.scale), unknown.scale)
        found = Estimated(parameter if unknown.name == "theta" else float(measure), found.draws, found.is_told)
        if allowed != tau:
            message = (
                f"Kendall's tau between the cells is {tau:.2f}, which a {terms.family.NAME} copula cannot have, so its "
                f"{unknown.name} lies on the edge of its range. For opposed cells, use a t copula."
            )
            findings.notices.append(Notice("on_boundary", message))
    findings.add(({unknown.name: found}, ()), f"the {terms.family.NAME} copula")
    return Both(parameter, terms.parameter_at(found.draws))


def _normal_in_tau(terms: CopulaTerms, tau: float, error: float) -> LogLikelihood:
    return lambda rows: -(((fisher(terms.tau_at(rows[:, 0])) - fisher(tau)) / error) ** 2) / 2
