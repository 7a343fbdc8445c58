"""The simulation of what policies pay, for cells that are linked by them."""

from dataclasses import dataclass

import numpy as np

from opcap.aggregate.estimate import Estimate
from opcap.aggregate.on_grid import by_fft
from opcap.aggregate.request import Request
from opcap.portfolio.bank import Names
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.route import has_exact_marginal
from opcap.portfolio.engine.simulators import ask, simulator_for
from opcap.portfolio.insurance.per_event import far_shares
from opcap.portfolio.insurance.policy import Policy
from opcap.portfolio.simulation.payments import Payments, PaymentSample

_MOST_CONTROLS = 32  # cells: the regression costs their square, and each explains less
_CUT_OFF = Request(level=1 - 1e-4, tolerance=1e-2)  # where a control is cut off: a sample sees all that is under it
_LIGHT_TAIL = 4  # E[X^2] / E[X]^2 under which a sample sees the whole of a loss's mean


@dataclass(frozen=True, eq=False)
class SimulatedPayments:
    names: Names  # of the cells, in the order of the sample
    policies: tuple[Policy, ...]
    question: Payments
    sample: PaymentSample


def payments_around(calculation: Calculation, name: str) -> SimulatedPayments:
    """For all the cells that policies link to this one."""
    names = calculation.bank.linked_by_policies(name)
    return calculation.memory.remembered(("payments", calculation.key(names)), lambda: _simulate(calculation, names))


def model_mean(calculation: Calculation, name: str) -> Estimate:
    """The cell's gross mean under the dependence model, given any draws of its parameters."""
    cell, model = calculation.bank.by_name[name], calculation.bank.dependence
    return calculation.memory.remembered(("mean", cell, model), lambda: model.mean(cell))


def _simulate(calculation: Calculation, linked: Names) -> SimulatedPayments:
    programme, simulator = (
        calculation.bank.programme,
        simulator_for(calculation, linked, "Payments", keeps_totals=False),
    )
    names, policies = tuple(simulator.names), programme.over(linked)
    shares = np.zeros((len(policies), len(names)))
    for index, name in enumerate(names):
        covering = programme.over([name])
        # With a light tail the payments themselves are steadier to average, where no control sees to that.
        if len(names) <= _MOST_CONTROLS or not _is_light(calculation, name):
            shares[[policies.index(policy) for policy in covering], index] = far_shares(covering)
    candidates = [_control(calculation, name) for name in names] if len(names) <= _MOST_CONTROLS else []
    controls = {index: control for index, control in enumerate(candidates) if control}
    question = Payments(
        tolerance=calculation.request.simulation.tolerance / 2,  # since a deduction adds this error to the VaR's
        policies=tuple(policy.name for policy in policies),
        far_shares=shares,
        gross_means=np.array([model_mean(calculation, name).value for name in names]),
        controlling=np.array(list(controls), dtype=np.int64),
        cut_offs=np.array([control.cut_off for control in controls.values()]),
        limited_means=np.array([control.limited_mean for control in controls.values()]),
    )
    sample = ask(calculation, simulator, question, "Simulating recoveries").summary
    return SimulatedPayments(names, policies, question, sample)


@dataclass(frozen=True)
class _Control:
    cut_off: float
    limited_mean: float  # E[min(Z, cut-off)]


def _control(calculation: Calculation, name: str) -> _Control | None:
    if not has_exact_marginal(calculation.bank, name):  # then only its whole mean is known
        mean = model_mean(calculation, name).value
        return _Control(np.inf, mean) if mean < np.inf and _is_light(calculation, name) else None
    cell = calculation.bank.by_name[name]

    def by_grid() -> _Control | None:
        figures, lattice = by_fft((cell.compound,), _CUT_OFF)
        return _Control(figures.var, lattice.limited_mean(figures.var)) if lattice else None

    return calculation.memory.remembered(("control", cell), by_grid)


def _is_light(calculation: Calculation, name: str) -> bool:
    severity = calculation.bank.by_name[name].compound.severity
    return bool(np.all(severity.moment(2) < _LIGHT_TAIL * severity.mean**2))
