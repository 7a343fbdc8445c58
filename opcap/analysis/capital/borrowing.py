"""The cells to which the hierarchy lends a lighter tail than their own, and capital without that.

A wild cell whose large losses have not come yet looks like the others, and this is what its borrowing may hide.
"""

from dataclasses import dataclass, replace

from opcap.analysis.study import Study
from opcap.portfolio.engine.annual import year_for
from opcap.portfolio.engine.results import Detail

_LIGHTER = 1.1  # times a cell's VaR: with its own tail over this, the one that it borrows is lighter to speak of


@dataclass(frozen=True)
class LighterTails:
    """Both are at the estimates."""

    vars: dict[str, float]  # of those cells, each under the fixed priors
    capital: float | None

    @classmethod
    def of(cls, study: Study) -> "LighterTails":
        bank = study.plugin
        alone = {name: study.cell_of(name, study.fits[name].alone) for name in study.bank_fit.learners}
        all_alone = replace(bank, cells=tuple(alone.get(cell.name, cell) for cell in bank.cells))

        def var_in(name: str, is_alone: bool) -> float:
            calculation = study.calculation((all_alone if is_alone else bank).uninsured)
            return year_for(calculation, (name,), Detail.TOTAL).gross.var().value

        lighter = {name: var for name in alone if (var := var_in(name, True)) > _LIGHTER * var_in(name, False)}
        if not lighter:
            return cls({}, None)
        without = replace(bank, cells=tuple(alone[cell.name] if cell.name in lighter else cell for cell in bank.cells))
        return cls(lighter, study.total(without, Detail.TOTAL, without).capital)
