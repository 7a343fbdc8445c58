"""A mean or a quantile of some cells over some years under every joint draw, by the quick formula."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from opcap.aggregate.annual_loss import AnnualLoss
from opcap.aggregate.approximate_var import VarComponents, approximate_total
from opcap.aggregate.compound import Compound
from opcap.numeric.arrays import TINY, Floats, Values
from opcap.portfolio.bank import Bank
from opcap.portfolio.cell import Cell
from opcap.portfolio.engine.calculation import Calculation, Memory
from opcap.portfolio.insurance.per_event import approximate_claims, approximate_net_means, net_by_state
from opcap.portfolio.insurance.policy import Policy
from opcap.portfolio.projection.path_sampler import Term
from opcap.portfolio.ranges.draws import BankDraws

_TIE_BREAK = 1e-6  # of the gross quantile, added to the net one: draws that cover makes alike keep their gross order
_WEIGHTS = np.linspace(0, 1, 41)  # tried between independent cells and those whose VaRs add
# Standard deviations: of the comonotonic weight around 1/2, and of the formula's relative miss at the best weight.
_WEIGHT_DOUBT, _FORMULA_DOUBT = 0.5, 0.05
_RARER = 5.0  # about as far as the doubt about a rare cell's rate reaches

Cover = Callable[[Bank, str], tuple[Policy, ...]]  # the per-event policies to allow for, by year and cell


@dataclass(frozen=True, eq=False)
class Approximations:
    draws: BankDraws
    memory: Memory

    def measure(self, term: Term, level: float | None) -> Floats:
        """Return the term's quantile at the level under each joint draw, or with no level its mean."""

        def compute() -> Floats:
            found = (self._quantile(term, 1 - level) if level else self._mean(term)) + self.unseen(term)
            if np.any(crowded_out := self._crowded_out(term)):
                relief = np.nan_to_num(self.measure(term.gross, level) - found, posinf=0.0)
                found = found + crowded_out * relief
            return np.nan_to_num(found + np.zeros(self.draws.count), nan=np.inf, posinf=np.inf)

        return self.memory.remembered(("approximate", self.draws, term, level), compute)

    def chance(self, term: Term, level: float) -> Floats:
        """Return the sum of the cells' chances of a loss. It orders the draws under which the quantile is 0."""
        return np.asarray(sum(cell.chance for cell in self._cells(term, 1 - level, _no_cover)))

    def unseen(self, term: Term) -> Values:
        """Return the mean loss under the threshold that each draw's laws leave out, to be added to any figure."""
        drawn = {name: own for name in term.names if (own := self.draws.cells.get(name)) and len(own.sources) > 1}
        return sum(own.unseen(bank.by_name[name]) for name, own in drawn.items() for bank in term.banks)

    def parts(self, term: Term, tail: float) -> tuple[Floats, Floats]:
        """Return each cell's own gross VaR, and its part in that of the term, with a row for each cell."""
        cells = self._cells(term, tail, _no_cover)
        own, parts = np.broadcast_arrays(*(cell.var for cell in cells)), self._together(term, cells)
        return np.array(own) + np.zeros(self.draws.count), parts + np.zeros(self.draws.count)

    def _quantile(self, term: Term, tail: float) -> Floats:
        """Return the approximate quantile.

        An aggregate limit is taken as one on each loss, since a bad year is mostly one loss. The relief that this gives
        is then lowered by the aggregate deductibles, and held to what the limits can pay.
        """

        def total(cover: Cover) -> Floats:
            return np.asarray(self._together(term, self._cells(term, tail, cover)).sum(axis=0))

        if not term.is_net:
            return total(_no_cover)
        with_all = total(lambda bank, name: tuple(policy.per_event for policy in _cover(term, bank, [name])))
        if aggregates := [own for bank in term.banks for own in _cover(term, bank, term.names) if own.is_aggregate]:
            without = total(lambda bank, name: tuple(p for p in _cover(term, bank, [name]) if not p.is_aggregate))
            withheld = sum(policy.factor * policy.aggregate_deductible for policy in aggregates)
            least = without - sum(policy.most_in_a_year for policy in aggregates)
            with_all = np.fmin(np.fmax(with_all + withheld, least), without)
        return with_all + _TIE_BREAK * np.nan_to_num(self.measure(term.gross, 1 - tail))

    def _crowded_out(self, term: Term) -> Values:
        """Return the share of the term's relief that is lost because other cells use up its aggregate limits.

        As a heuristic, a limit a pays the share (1 - exp(-m / a)) / (m / a) of claims whose mean is m.
        """
        bank, kept = term.banks[0], [np.ones(self.draws.count)]
        for policy in _cover(term, bank, term.names):
            if policy.aggregate_limit < np.inf and not set(policy.cells) <= set(term.names):
                claims = {
                    name: self._claims(bank.by_name[name], policy) / policy.aggregate_top for name in policy.cells
                }
                own, every = sum(claims.get(name, 0.0) for name in term.names) + TINY, sum(claims.values()) + TINY
                kept.append(np.expm1(-every) / np.expm1(-own) * own / every)
        return np.asarray(1 - np.min(np.broadcast_arrays(*kept), axis=0)) if len(kept) > 1 else 0.0

    def _claims(self, cell: Cell, policy: Policy) -> Floats:
        def of_law(part: Compound) -> Floats:
            return np.ravel(approximate_claims(part, policy, policy.aggregate_top))

        return self._by_draw(cell, of_law, ("claims", policy))

    def _by_draw(self, cell: Cell, of_law: Callable[[Compound], Floats], key: Hashable) -> Floats:
        """Return a figure of the cell's law under each joint draw."""

        def compute() -> Floats:
            return draws.in_joint_order(list(map(of_law, draws.compounds(cell)))) if draws else of_law(cell.compound)

        draws = self.draws.cells.get(cell.name)
        return self.memory.remembered((key, cell, draws), compute)

    def _together(self, term: Term, cells: Sequence[VarComponents]) -> Floats:
        parts = approximate_total(cells, self.draws.comonotonic_weight)
        factors = self.draws.dependence.factors(term.names) if self.draws.dependence else None
        return parts if factors is None else parts * np.resize(factors, self.draws.count)

    def _cells(self, term: Term, tail: float, cover: Cover) -> list[VarComponents]:
        """Return each cell's components over the term's years, which are independent given the draw."""
        found = []
        for name in term.names:
            years = Counter((bank.by_name[name], cover(bank, name)) for bank in term.banks)
            parts = [self._components(cell, policies, tail, count) for (cell, policies), count in years.items()]
            found.append(VarComponents.of_independent(parts))
        return found

    def _components(self, cell: Cell, policies: tuple[Policy, ...], tail: float, years: int) -> VarComponents:
        def of_law(part: Compound) -> VarComponents:
            states = net_by_state(part, policies) if policies else [(1.0, part.severity)]
            streams = (Compound(part.frequency.thinned(chance), severity) for chance, severity in states)
            return VarComponents.of_independent([VarComponents.of(stream, tail, years) for stream in streams])

        def compute() -> VarComponents:
            if not draws:
                return of_law(cell.compound)
            by_source = zip(*map(of_law, draws.compounds(cell)), strict=True)
            return VarComponents._make(draws.in_joint_order(list(column)) for column in by_source)

        draws = self.draws.cells.get(cell.name)
        return self.memory.remembered(("components", cell, draws, policies, tail, years), compute)

    def _mean(self, term: Term) -> Floats:
        """Return the mean of one cell's year. It is exact, but for aggregate terms and for a factor or a profile."""
        (name,), (bank,) = term.names, term.banks
        policies = _cover(term, bank, [name])
        means = self._by_draw(
            bank.by_name[name], lambda part: approximate_net_means(part, policies), ("means", policies)
        )
        factors = self.draws.dependence.factors(term.names) if self.draws.dependence else None
        return means if factors is None else means * np.resize(factors, self.draws.count)


def _no_cover(bank: Bank, name: str) -> tuple[Policy, ...]:
    return ()


def _cover(term: Term, bank: Bank, names: Sequence[str]) -> tuple[Policy, ...]:
    """Return the policies over these cells that the term counts on. Too many that may not pay are taken as sure."""
    policies = bank.programme.without(term.without).over(names) if term.is_net else ()
    if all(map(bank.programme.has_few_states, names)):
        return policies
    return tuple(replace(policy, pay_probability=1.0) for policy in policies)


def comonotonic_weight(calculation: Calculation, gross: AnnualLoss) -> float:
    """Return the weight with which the quick formula best gives the bank's gross VaR at the estimates.

    A cell whose VaR is 0 says nothing of the weight there, though it may make the upper end. So where there is one, a
    rarer VaR is matched as well.
    """
    bank, tail = calculation.bank, calculation.request.tail
    known = {tail: gross.var().value}
    if any(cell.compound.chance_of_loss <= tail for cell in bank.cells):
        rarer = max(tail / _RARER, gross.rarest)
        known[rarer] = float(gross.quantiles(np.array([rarer]))[0])
    misfit = ((_WEIGHTS - 0.5) / _WEIGHT_DOUBT) ** 2
    for at, var in known.items():
        units = [[VarComponents.of(bank.by_name[name].compound, at) for name in names] for names in bank.units]
        totals = sum(approximate_total(cells, _WEIGHTS).sum(axis=0) for cells in units)
        misfit = misfit + (np.nan_to_num(2 * (var - totals) / (var + totals)) / _FORMULA_DOUBT) ** 2
    return float(_WEIGHTS[np.argmin(misfit)])
