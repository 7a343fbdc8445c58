"""The simulation of what policies pay, for cells that are linked by them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.aggregate.request import Request
from opcap.portfolio.bank import Names
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.route import has_exact_marginal
from opcap.portfolio.engine.simulators import ask, simulator_for
from opcap.portfolio.insurance.per_event import far_shares
from opcap.portfolio.insurance.policy import Policy
from opcap.portfolio.simulation.payments import Layer, Payments, PaymentSample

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
    """Return the simulated payments for all the cells that policies link to this one."""
    names = calculation.bank.linked_by_policies(name)
    return calculation.memory.remembered(("payments", calculation.key(names)), lambda: _simulate(calculation, names))


def model_mean(calculation: Calculation, name: str) -> Estimate:
    """Return the cell's gross mean under the dependence model, given any draws of its parameters."""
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
            shares[[policies.index(policy) for policy in covering], index] = far_shares(covering) * [
                _is_within_reach(calculation.bank.by_name[name].compound, policy) for policy in covering
            ]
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
        layers=tuple(_layers(calculation, names, policies)),
    )
    sample, _ = ask(calculation, simulator, question, "Simulating recoveries")
    return SimulatedPayments(names, policies, question, sample)


def _layers(calculation: Calculation, names: Names, policies: tuple[Policy, ...]) -> Iterator[Layer]:
    """Yield the layers that serve as controls, for the policies that have a limit.

    Each policy has one for each of its cells or, where that would be too many, one for all.
    """
    bank = calculation.bank
    limited = [policy for policy in policies if policy.top_for_one_loss < np.inf]
    is_by_cell = sum(len(policy.cells) for policy in limited) <= _MOST_CONTROLS
    for policy in limited[:_MOST_CONTROLS]:
        known = [name for name in policy.cells if has_exact_marginal(bank, name)]
        for group in [[name] for name in known] if is_by_cell else [known]:
            mean = sum(_layer_mean(bank.by_name[name].compound, policy) for name in group)
            cells = np.array([names.index(name) for name in group], dtype=np.int64)
            yield Layer(cells, policy.deductible, policy.top_for_one_loss - policy.deductible, mean)


def _layer_mean(part: Compound, policy: Policy) -> float:
    of_one_loss = part.severity.layer_mean(policy.deductible, policy.top_for_one_loss)
    return float(part.average(part.frequency.mean * of_one_loss))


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
        loss = OnGrid((cell.compound,), _CUT_OFF)
        return _Control(loss.var().value, loss.lattice.limited_mean(loss.var().value)) if loss.lattice else None

    return calculation.memory.remembered(("control", cell), by_grid)


def _is_within_reach(part: Compound, policy: Policy) -> bool:
    """Return whether one loss can pass the deductibles. If not, the payments are averaged as they are."""
    return bool(np.any(part.severity.sf(policy.deductible + policy.aggregate_deductible) > 0))


def _is_light(calculation: Calculation, name: str) -> bool:
    severity = calculation.bank.by_name[name].compound.severity
    return bool(np.all(severity.moment(2) < _LIGHT_TAIL * severity.mean**2))
