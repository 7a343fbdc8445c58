"""The log-posterior of a cell: its likelihood, times its priors, times its experts' opinions."""

from typing import cast

import numpy as np

from opcap.execution import limits
from opcap.fitting.estimation.newton import maximise
from opcap.fitting.estimation.search import severity_starts, with_count_start
from opcap.fitting.models.parameterisation import Named
from opcap.fitting.record.likelihood import Likelihood
from opcap.numeric.arrays import Floats, Values

# A flat prior is improper along the ridges of truncated likelihoods. A parameter with no prior gets a normal one of
# this standard deviation in its coordinate: a factor of 150 either way for a positive parameter.
VAGUE = 5.0
_FURTHEST_CENTRE = 8  # of that prior from the start: a mode that has run further is on an endless ridge
_MARGIN = 3e-3  # inside a bound: three of the search's longest differences


class Target:
    def __init__(self, likelihood: Likelihood, theta: Floats | None = None) -> None:
        """Find the posterior's mode, unless `theta` gives the estimate of a cell that has been fitted already."""
        self.likelihood, self._beliefs = likelihood, likelihood.spec.beliefs
        self._vague = np.array([not getattr(self._beliefs.get(name), "prior", None) for name in likelihood.names])
        starts = self._starts() if theta is None else theta[None]
        self.low, self.high = self._box(starts[0])
        self.start = starts[0]
        if theta is None:
            peak = maximise(self.at_mode, starts, *self.inner_box, tries=3)
            self.feasible, self.mode = peak.value > -np.inf, peak.at
        else:
            self.feasible, self.mode = True, theta
        self._centre = np.clip(self.mode, starts[0] - _FURTHEST_CENTRE, starts[0] + _FURTHEST_CENTRE)

    def _starts(self) -> Floats:
        likelihood = self.likelihood
        starts = severity_starts(likelihood)
        low, high = self._box(starts[0])
        starts = np.clip(starts, low[: likelihood.split] + 0.01, high[: likelihood.split] - 0.01)
        return np.array([with_count_start(likelihood, row) for row in starts])

    def _box(self, start: Floats) -> tuple[Floats, Floats]:
        likelihood = self.likelihood
        low, high = likelihood.box(start)
        for name, belief in self._beliefs.items():
            if name != "rate":  # its coordinate is the seen rate, so its bounds are no box
                index, ends = likelihood.names.index(name), likelihood.to_line(name, np.array(belief.support))
                low[index], high[index] = np.where(np.isfinite(ends), ends, (low[index], high[index]))
        return low, high

    @property
    def inner_box(self) -> tuple[Floats, Floats]:
        """The coordinates' bounds, moved inwards to leave room for finite differences."""
        margin = np.minimum(_MARGIN, (self.high - self.low) / 4)
        return self.low + margin, self.high - margin

    def values(self, coordinates: slice, rows: Floats) -> dict[str, Values]:
        """Return the named parameters for rows of some of the coordinates, with the others at the mode."""
        whole = np.tile(self.mode, (len(rows), 1))
        whole[:, coordinates] = rows
        return self.likelihood.values(whole)

    def allowed(self, coordinates: slice, rows: Floats) -> Floats:
        """Return the rows that lie within every bound. If at most 1% do, return all, moved into the box."""
        low, high = self.low[coordinates], self.high[coordinates]
        inside = np.all((rows >= low) & (rows <= high), axis=1)
        if "rate" in self._beliefs and "rate" in self.likelihood.names[coordinates]:
            rate, (least, most) = np.ravel(self.values(coordinates, rows)["rate"]), self._beliefs["rate"].support
            inside &= (rate >= least) & (rate <= most)
        return rows[inside] if inside.sum() > len(rows) // 100 else np.clip(rows, low, high)

    def _log_beliefs(self, values: Named, in_coordinates: bool = True) -> Values:
        total: Values = np.where(values.get("rate", 0) <= limits.RATE, 0.0, -np.inf)
        for name, belief in self._beliefs.items():
            x, (low, high) = values[name], belief.support
            log_density = belief.log_prior(x, values.get(name.removesuffix("mu") + "sigma")) + belief.log_opinions(x)
            if belief.prior and in_coordinates:
                log_density = log_density + belief.domain.log_slope(belief.domain.to_line(x))
            total = total + np.where((x >= low) & (x <= high), log_density, -np.inf)
        return total

    def at_mode(self, theta: Floats) -> Floats:
        """Return the log-posterior as a density of the parameters themselves, without the vague priors.

        Its maximum is the posterior mode that is reported.
        """
        return self.likelihood.total(theta, lambda values: self._log_beliefs(values, in_coordinates=False))

    def log_prior(self, theta: Floats, values: Named) -> Floats:
        """Return the log-prior of the coordinates, with the experts' opinions. `values` are their parameters."""
        return cast(Floats, np.ravel(self._log_beliefs(values)) + self._log_vague(theta))

    def _log_vague(self, theta: Floats) -> Floats:
        inside = np.all((theta >= self.low) & (theta <= self.high), axis=1)
        return np.where(inside, -np.square((theta - self._centre)[:, self._vague] / VAGUE).sum(axis=1) / 2, -np.inf)

    def __call__(self, theta: Floats) -> Floats:
        """Return the log-posterior as a density of the coordinates, up to a constant."""
        return self.likelihood.total(theta, self._log_beliefs) + self._log_vague(theta)
