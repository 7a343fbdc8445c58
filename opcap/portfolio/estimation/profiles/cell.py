"""A cell with profiles, as a function of its coordinates and of each year's normal scores.

The coordinates are those of the cell's other parameters, and then those of the profiles' own, all on the real line.
Only the half of the cell that a profile can mislead is among them: the counts', the amounts', or both where a
threshold ties the two together.
"""

from collections.abc import Mapping

import numpy as np

from opcap.fitting.bayes.priors import NormalPrior, Prior
from opcap.fitting.bayes.target import VAGUE, Target
from opcap.fitting.estimation.newton import finite_or_ruled_out
from opcap.fitting.models.model import count_domains
from opcap.fitting.record.likelihood import Likelihood
from opcap.fitting.result import CellFit
from opcap.numeric.arrays import Floats, Ints, Values
from opcap.portfolio.estimation.profiles.law import SPREADS, ProfileLaw, centre_of, domain_of, value_at

# A flat prior on the log of a spread is improper at 0. It gets a half-normal of this scale, beside a usual spread of 1.
_WIDE_SPREAD = 2.0
_REACH = 10.0  # of a search, from the start
_LEAST_SPREAD = 0.01  # of the usual: a profile with less is as good as none


class ProfiledCell:
    def __init__(self, fit: CellFit, laws: Mapping[str, ProfileLaw]) -> None:
        """Set up the coordinates. `fit` ignores the profiles, and gives the families and the starting values."""
        self.laws, first = laws, fit.likelihood
        of_counts = count_domains(first.spec.frequency)
        are_tied = not first.sees_all_it_models or bool(first.spec.statements)
        in_counts = are_tied or any(name in of_counts for name in laws)
        in_amounts = are_tied or any(name not in of_counts for name in laws)
        joint = [name for name in first.names if name not in laws and (in_counts if name in of_counts else in_amounts)]
        joint = [name for name in joint if not first.domains[name].whole]
        held = {name: float(fit.values[name]) for name in (*first.names, *laws) if name not in joint}
        spec = first.spec.with_fixed(held)
        self.likelihood = Likelihood(spec, None if spec.counts else first.history, None, first.unit)
        self._of_counts, self._of_amounts = in_counts, not {*joint, *laws} <= of_counts.keys()
        assert self.likelihood.history is not None
        self.years = self.likelihood.history.years
        own = self.likelihood.coordinates({name: fit.values[name] for name in (*first.model.fixed, *first.names)})
        self._target = Target(self.likelihood, own) if len(own) else None
        self.split = len(own)  # the coordinates from here on are the profiles'
        self.open = [(parameter, name) for parameter, law in laws.items() for name in law.open]
        self._domains = [domain_of(laws[parameter].family, name) for parameter, name in self.open]
        starts = {parameter: law.start(held[parameter]) for parameter, law in laws.items() if law.open}
        of_laws = [domain.to_line(starts[p][name]) for domain, (p, name) in zip(self._domains, self.open, strict=True)]
        self.start = np.append(own, of_laws)
        self._usual = [abs(held[p]) if n == "sd" and laws[p].family is not NormalPrior else 1.0 for p, n in self.open]

    @property
    def names(self) -> list[str]:
        """The names of the coordinates."""
        return [*self.likelihood.names, *(f"{parameter}.{name}" for parameter, name in self.open)]

    @property
    def has_beliefs(self) -> bool:
        spec = self.likelihood.spec
        return bool(spec.beliefs or spec.statements or any(any(law.open.values()) for law in self.laws.values()))

    @property
    def box(self) -> tuple[Floats, Floats]:
        low, high = self.start - _REACH, self.start + _REACH
        for index, ((_, name), usual) in enumerate(zip(self.open, self._usual, strict=True), start=self.split):
            if name in SPREADS:
                low[index] = np.log(_LEAST_SPREAD * usual)
        return low, high

    def open_values(self, theta: Floats) -> dict[str, dict[str, Floats]]:
        """Return, by profile, a column of values for each of its open parameters."""
        values: dict[str, dict[str, Floats]] = {parameter: {} for parameter in self.laws}
        for (parameter, name), domain, column in zip(self.open, self._domains, theta.T[self.split :], strict=True):
            values[parameter][name] = domain.from_line(column[:, None])
        return values

    def profiles(self, theta: Floats) -> dict[str, Prior]:
        return {parameter: self.laws[parameter].at(values) for parameter, values in self.open_values(theta).items()}

    def values(self, theta: Floats) -> dict[str, Values]:
        """Return the cell's parameters, with each profiled one at its centre."""
        centres = {parameter: centre_of(law) for parameter, law in self.profiles(theta).items()}
        return self.likelihood.values(theta[:, : self.split], centres)

    def yearly_values(self, theta: Floats, scores: Floats) -> dict[str, Floats]:
        """Return each profiled parameter's value at these normal scores.

        `scores` has a row for each row of `theta`, any number of columns, and a last axis for the profiles.
        """
        profiles = enumerate(self.profiles(theta).items())
        return {parameter: value_at(law, scores[..., index]) for index, (parameter, law) in profiles}

    def log_likelihood(self, theta: Floats, scores: Floats, year: Ints) -> Floats:
        """Return the log-likelihood of the year that each column of `scores` is for, or 0 for a year of -1."""
        shape = scores.shape[:2]
        values = self.values(theta) | self.yearly_values(theta, scores)
        columns = {name: np.broadcast_to(v, shape).reshape(-1, 1) if np.ndim(v) else v for name, v in values.items()}
        year = np.broadcast_to(year, shape)
        logs = self.likelihood.of_years(columns, year.ravel(), self._of_counts, self._of_amounts)
        return np.where(year >= 0, logs.reshape(shape), 0.0)

    def log_prior(self, theta: Floats) -> Floats:
        """Return the log prior density of the coordinates. A parameter with no prior gets a vague one."""
        logs = np.zeros(len(theta))
        if self._target or self.likelihood.spec.statements:
            values = self.values(theta)
            logs += np.ravel(self.likelihood.of_statements(values))
            logs += self._target.log_prior(theta[:, : self.split], values) if self._target else 0.0
        for index, (parameter, name) in enumerate(self.open):
            column, domain = theta[:, self.split + index], self._domains[index]
            value, belief = domain.from_line(column), self.laws[parameter].open[name]
            if belief:
                low, high = belief.support
                logs += np.where((value >= low) & (value <= high), belief.log_opinions(value), -np.inf)
            if belief and belief.prior:
                logs += belief.log_prior(value) + domain.log_slope(column)
            elif name in SPREADS:
                logs += column - (value / (_WIDE_SPREAD * self._usual[index])) ** 2 / 2
            else:
                logs -= ((column - self.start[self.split + index]) / VAGUE) ** 2 / 2
        return finite_or_ruled_out(logs)
