"""A copula whose parameters are uncertain: the mixture of a family over their draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from opcap.numeric.arrays import Floats, Ints, Values
from opcap.portfolio.copulas.base import Copula, Forced
from opcap.portfolio.copulas.elliptical import Matrices


@dataclass(frozen=True, eq=False)
class DrawnCopula(Copula):
    """A mixture of copulas over parameter draws, on the positions of `centre`, the copula at the estimates."""

    centre: Copula
    draws: Mapping[str, Floats]  # by parameter. A stack of matrices may be shorter, and is then gone through again
    picked: Ints | None = None

    def restricted(self, coordinates: Sequence[int]) -> Self:
        places = np.array(coordinates, dtype=int)
        draws = {
            name: values[:, places[:, None], places] if values.ndim == 3 else values
            for name, values in self.draws.items()
        }
        return replace(self, centre=self.centre.restricted(coordinates), draws=draws)

    def given(self, picked: Ints) -> Copula:
        bound = replace(self, picked=picked)
        bound.__dict__.update(latents=self.latents, _log_tails=self._log_tails, _roots=self._roots)
        return bound

    def under_draw(self, draw: int) -> Copula:
        values = {name: draws[draw % len(draws)] for name, draws in self.draws.items()}
        return cast(Copula, replace(cast(Any, self.centre), **values))

    @cached_property
    def _roots(self) -> dict[str, Floats]:
        return {name: Matrices.roots_of(values) for name, values in self.draws.items() if values.ndim == 3}

    @cached_property
    def _log_tails(self) -> Floats:
        return self.centre._log_tails

    def _latent(self, tail: Values) -> Floats:
        return self.centre._latent(tail)

    def _draw(self, rng: np.random.Generator, size: int, draws: int, forced: Forced) -> Floats:
        assert self.picked is not None, "a sampler says which draw each year lives under"
        parameters = {
            name: Matrices(values, self._roots[name], self.picked % len(values))
            if name in self._roots
            else values[self.picked]
            for name, values in self.draws.items()
        }
        each: Copula = replace(cast(Any, self.centre), **parameters)
        latents = each._draw(rng, size, draws, forced)
        if self.draws.keys().isdisjoint(self.centre.OTHERS):
            return latents
        return self.latent(self.position(np.exp(each._log_tail(latents))).clip(0, len(self.latents)))  # other margins
