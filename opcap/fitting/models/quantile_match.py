"""A family's parameters from quantiles that a workshop states, one for each parameter that is left open."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from opcap.distributions.severity import Family, Sample
from opcap.fitting.estimation.newton import finite_or_ruled_out, maximise
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Values

_SHARPNESS = 1e6  # multiplies the squared log ratios, so that the search's absolute tolerances are fine enough
_MATCHED = 1e-5  # the relative miss within which a quantile is met
_REACH = 60  # how far a coordinate may run from 0
_GUIDE_SCORES = np.linspace(-2.5, 2.5, 101)


def open_parameters(family: type[Family], given: Mapping[str, float]) -> list[str]:
    implied = {name for name, value in family.implied(0.0, False).items() if family.DOMAINS[name].holds(value)}
    return [name for name in family.DOMAINS if name not in given and name not in implied]


def match_quantiles(
    family: type[Family], given: Mapping[str, float], quantiles: Mapping[float, float]
) -> dict[str, float]:
    """Return the open parameters' values that give these quantiles, or raise a ValueError that says why none do."""
    names = open_parameters(family, given)
    levels, amounts = np.array(sorted(quantiles.items())).T
    if np.any(np.diff(amounts) <= 0):
        raise ValueError("the amounts of `quantiles` must rise with their probabilities. Check their order")
    if len(names) != len(levels):
        wanted = f"{len(names)} for {', '.join(names)}" if names else "none, as every parameter is given"
        raise ValueError(f"{len(levels)} `quantiles` are stated, and this {family.NAME} takes {wanted}")
    known = {**family.implied(0.0, False), **given}
    unit = float(np.median(amounts))
    units = [unit if family.DOMAINS[name].in_money else 1.0 for name in names]

    def values_at(rows: Floats) -> dict[str, Values]:
        columns = zip(names, units, rows.T, strict=True)
        return {name: scale * family.DOMAINS[name].from_line(column[:, None]) for name, scale, column in columns}

    def misses(rows: Floats) -> Floats:
        return cast(Floats, np.log(family(**{**known, **values_at(rows)}).isf(1 - levels) / amounts))

    def objective(rows: Floats) -> Floats:
        return finite_or_ruled_out(-_SHARPNESS * np.sum(misses(rows) ** 2, axis=1))

    with np.errstate(all="ignore"):
        starts = [
            [
                family.DOMAINS[name].to_line(start.get(name, np.nan) / scale)
                for name, scale in zip(names, units, strict=True)
            ]
            for start in family.starts(_guide(levels, amounts), given)
        ]
        reach = np.full(len(names), _REACH + abs(np.log(unit)))
        best = maximise(objective, np.nan_to_num(np.array(starts, dtype=float)), -reach, reach, tries=4).at[None]
        if not np.all(np.abs(misses(best)) < _MATCHED):
            raise ValueError(f"no {family.NAME} has these `quantiles`. Check them, or name another family")
    return {name: float(np.ravel(value)[0]) for name, value in values_at(best).items()}


def _guide(levels: Floats, amounts: Floats) -> Sample:
    """Return losses from a lognormal that is like the statements, for the family to take its starts from."""
    scores, logs = special.ndtri(levels), np.log(amounts)
    slope = (logs[-1] - logs[0]) / (scores[-1] - scores[0]) if len(levels) > 1 else 1.0
    return Sample(np.exp(logs[0] + slope * (_GUIDE_SCORES - scores[0])))
