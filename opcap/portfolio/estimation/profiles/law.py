"""A profile's law from year to year, with its own parameters given, believed or open."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from opcap import special
from opcap.arrays import Floats, Values
from opcap.distributions.domains import POSITIVE, REAL, SHARE, Domain
from opcap.fitting.bayes.beliefs import Belief
from opcap.fitting.bayes.priors import BetaPrior, NormalPrior, Prior

SPREADS = ("sd", "cv", "sigma")
_USUAL_SPREAD = 0.3  # to start a search from
_MOST_SCORE = 8.0  # beyond it a probability is lost to rounding


def domain_of(family: type[Prior], name: str) -> Domain:
    """Of one of the family's own parameters, or of its `mean`, `sd` or `cv`."""
    if name == "mean":
        return REAL if family is NormalPrior else SHARE if family is BetaPrior else POSITIVE
    return family.DOMAINS.get(name, POSITIVE)


@dataclass(frozen=True, eq=False)
class ProfileLaw:
    family: type[Prior]
    fixed: Mapping[str, float] = field(default_factory=dict)
    open: Mapping[str, Belief | None] = field(default_factory=dict)  # with the fixed: its own, or a mean and a spread
    known: Prior | None = None  # where nothing is open

    @classmethod
    def given(cls, law: Prior) -> "ProfileLaw":
        return cls(type(law), known=law)

    def at(self, values: Mapping[str, Values]) -> Prior:
        """`values` has the open parameters."""
        if self.known:
            return self.known
        every = {**self.fixed, **values}
        if every.keys() == self.family.DOMAINS.keys():
            return self.family(**every)
        mean = every["mean"]
        return self.family.from_moments(mean, every["sd"] if "sd" in every else every["cv"] * np.abs(mean))

    @property
    def support(self) -> tuple[float, float]:
        return self.at(dict.fromkeys(self.open, np.float64(0.25))).support  # which is the family's, whatever the values

    @property
    def believed(self) -> dict[str, float] | None:
        """The centres of the beliefs; None if some parameter has only the data to go by."""
        informed = {name: b.centre for name, b in self.open.items() if b and (b.prior or b.opinions)}
        return informed if len(informed) == len(self.open) else None

    def start(self, centre: float) -> dict[str, float]:
        """For a search, if the profiled parameter is usually about `centre`."""
        sd = _USUAL_SPREAD * (1.0 if self.family is NormalPrior else centre)
        if self.family is BetaPrior:
            sd *= 1 - centre
        guesses = {"mean": centre, "sd": sd, "cv": sd / max(abs(centre), _USUAL_SPREAD * sd)}
        if not self.open.keys() <= guesses.keys():
            like = self.family.from_moments(centre, sd)
            guesses |= {name: float(getattr(like, name)) for name in self.family.DOMAINS}
        return {name: belief.inside(guesses[name]) if belief else guesses[name] for name, belief in self.open.items()}


def centre_of(law: Prior) -> Values:
    """Its mean, or its median if it has none."""
    mean, _ = law.moments
    return mean if np.all(mean < np.inf) else law.isf(0.5)


def value_at(law: Prior, scores: Floats) -> Floats:
    """The profile's value in a year with this normal score."""
    if isinstance(law, NormalPrior):
        return law.mean + law.sd * scores
    return law.isf(special.ndtr(-np.clip(scores, -_MOST_SCORE, _MOST_SCORE)))


def score_of(law: Prior, values: Floats) -> Floats:
    if isinstance(law, NormalPrior):
        return (values - law.mean) / law.sd
    return special.ndtri(law.cdf(values))
