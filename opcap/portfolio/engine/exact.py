"""An annual loss with no joint simulation: a cell's own, or that of independent cells by the product of transforms."""

from collections.abc import Sequence
from functools import partial

from opcap.aggregate.annual import Compound
from opcap.aggregate.curve import Curve
from opcap.aggregate.lattice import Lattice
from opcap.aggregate.on_grid import by_fft
from opcap.arrays import Floats
from opcap.portfolio import allocation
from opcap.portfolio.allocation import Allocation
from opcap.portfolio.bank import Names
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.distribution import ExactDistribution
from opcap.portfolio.engine.results import FURTHEST, Detail, Side
from opcap.portfolio.insurance.policy import Policy
from opcap.portfolio.margins import Margin


def exact_side(calculation: Calculation, names: Names, policies: Sequence[Policy], detail: Detail) -> Side:
    """Net of these per-event policies, which may be none."""
    request = calculation.request
    margins = [calculation.margin(name, policies) for name in names]
    shares, rarest = Allocation.equal(len(names)), request.tail / FURTHEST
    parts = tuple(margin.part for margin in margins)
    distribution = ExactDistribution(parts)
    if len(margins) == 1:
        return Side(margins[0].figures, shares, partial(_quantiles_of_one, margins[0]), distribution, rarest)
    figures, lattice = by_fft(parts, request.for_draws() if any(part.draws.VARY for part in parts) else request)
    if lattice and detail >= Detail.CELLS:
        shares = allocation.from_lattice(parts, lattice, lattice.quantile(request.tail))
    return Side(figures, shares, partial(_quantiles_of_sum, parts, lattice, request.tail), distribution, rarest)


def _quantiles_of_one(margin: Margin, tails: Floats) -> Floats:
    return margin.curve.quantile(tails)


def _quantiles_of_sum(parts: tuple[Compound, ...], lattice: Lattice | None, tail: float, tails: Floats) -> Floats:
    return Curve.of(parts, lattice, tail).quantile(tails)
