"""The annual loss of a set of cells, by whichever route suits it."""

from collections.abc import Sequence
from dataclasses import replace

from opcap.aggregate.annual_loss import AnnualLoss, Restated
from opcap.aggregate.compound import chance_of_any_loss
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid.methods import by_fft
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.portfolio import allocation
from opcap.portfolio.allocation import Allocation
from opcap.portfolio.bank import Names
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.drawn import WithDrawErrors
from opcap.portfolio.engine.means import net_mean
from opcap.portfolio.engine.results import Detail, GrossAndNet
from opcap.portfolio.engine.simulated import Reading, at_level, simulate
from opcap.portfolio.insurance.policy import Policy, PolicyNames

_RARE_YEARS = 8192  # simulated for the shape of a net loss whose VaR is 0
_ROUNDED_DOWN = 1 - 1e-9  # so that rounding cannot put the chance of a loss over the tail
_RAREST_CHANCE = 1e-7  # of any loss, under which that shape is lost to rounding


def year_for(calculation: Calculation, names: Names, detail: Detail = Detail.FULL) -> GrossAndNet:
    """Return the gross and net annual loss of `names`, which is one cell or some cells of one of the bank's units."""
    key, known = calculation.key(names), calculation.memory.annual_losses
    if key not in known or known[key][0] < detail:
        work_out(calculation, companions(calculation, names), detail)
    return known[key][1]


def companions(calculation: Calculation, names: Names) -> tuple[Names, ...]:
    """Return the losses that are read from the same simulated years as this one, with itself.

    Cells that share an aggregate must be simulated together for the sake of any one of them, so one run answers all.
    """
    bank, programme = calculation.bank, calculation.bank.programme
    sharing = programme.sharing_with(names)
    if len(names) > 1 or len(sharing) == 1:
        return (names,)
    alike = [name for name in bank.in_order(sharing) if programme.sharing_with([name]) == sharing]
    # The run is aimed at the bad years of one group, and other groups only follow.
    return tuple((name,) for name in alike if not bank.has_groups or bank.units_of([name]) == bank.units_of(names))


def work_out(
    calculation: Calculation, batch: Sequence[Names], detail: Detail, further: Sequence[Reading] = ()
) -> list[GrossAndNet]:
    """Work out and remember the annual losses of some companions, and answer `further` readings from the same years."""
    routed = [_by_route(calculation, names, detail) for names in batch]
    readings = [*(own for own in routed if isinstance(own, Reading)), *further]
    answers = iter(simulate(calculation, readings, "BadYears"))
    for names, own in zip(batch, routed, strict=True):
        year = next(answers) if isinstance(own, Reading) else own
        year = with_draw_errors(calculation, names, year) if detail >= Detail.CELLS else year
        calculation.memory.annual_losses[calculation.key(names)] = detail, year
    return list(answers)


def _by_route(calculation: Calculation, names: Names, detail: Detail) -> GrossAndNet | Reading:
    """Return the annual loss, or what must be simulated for it."""
    route, policies = calculation.route(names), calculation.bank.programme.over(names)
    withdrawals = withdrawals_of(calculation, names, detail)
    if not route.gross.is_exact:
        return at_level(calculation, names, withdrawals, detail)
    gross = GrossAndNet.uninsured(*_exact(calculation, names, (), detail))
    if not policies:
        return gross
    if route.net.is_exact:
        net, shares = _exact(calculation, names, policies, detail)
        rests = {gone: [policy for policy in policies if policy.name not in gone] for gone in withdrawals}
        without = {gone: _exact(calculation, names, rest, Detail.TOTAL)[0] for gone, rest in rests.items()}
        return replace(gross, net=net, net_shares=shares, without=without)
    chance = chance_of_any_loss(calculation.bank.by_name[name].compound for name in names)
    if gross.gross.var().value == 0 and chance * _ROUNDED_DOWN <= calculation.request.tail:
        return _of_rare_losses(calculation, names, withdrawals, gross, chance * _ROUNDED_DOWN)
    return at_level(calculation, names, withdrawals, detail, gross)


def _exact(
    calculation: Calculation, names: Names, policies: Sequence[Policy], detail: Detail
) -> tuple[AnnualLoss, Allocation]:
    """Return a cell's own loss, or that of independent cells, net of these per-event policies, which may be none."""
    margins, shares = [calculation.margin(name, policies) for name in names], Allocation.equal(len(names))
    if len(names) == 1:
        return calculation.memory.margins.by_method(names[0], margins[0]), shares
    exact = OnGrid(tuple(margin.part for margin in margins), calculation.request)
    if detail >= Detail.CELLS and exact.lattice:
        shares = allocation.from_lattice(exact.parts, exact.lattice, exact.var().value)
    return by_fft(exact), shares


def withdrawals_of(calculation: Calculation, names: Names, detail: Detail) -> list[PolicyNames]:
    """Return the sets of policies that the net VaR is also wanted without. A total always needs the shared limits."""
    if names not in calculation.bank.units:
        return []
    policies = calculation.bank.programme.over(names)
    shared = [policy.name for policy in policies if policy in calculation.bank.shared_limits]
    singly = [policy.name for policy in policies] if detail == Detail.FULL else shared
    together = [frozenset(shared)] if len(shared) > 1 else []
    return [*(frozenset([name]) for name in singly), *together]


def _of_rare_losses(
    calculation: Calculation, names: Names, withdrawals: list[PolicyNames], uninsured: GrossAndNet, chance: float
) -> GrossAndNet:
    """Return the year of cells whose chance of any loss is under the tail, so that the net VaR is 0 too.

    The quantiles beyond come from a run aimed at them, or are the gross ones if a loss is too rare to simulate.
    """
    request, gross, beyond = calculation.request, uninsured.gross, uninsured
    if chance >= _RAREST_CHANCE:
        simulation = replace(request.simulation, years=_RARE_YEARS)
        further = replace(request.for_draws(), level=1 - chance / 3, method="fft", grid=None, simulation=simulation)
        rarer = replace(calculation, request=further)
        (beyond,) = simulate(rarer, [at_level(rarer, names, withdrawals, Detail.TOTAL)], "BadYears")
    mean = net_mean(calculation, names)

    def restated(curve: AnnualLoss) -> AnnualLoss:
        es = Estimate(mean.value / request.tail, mean.error / request.tail)
        return Restated(curve, gross, es=es, mean=mean)

    without = {policies: restated(loss) for policies, loss in beyond.without.items()}
    return replace(uninsured, net=restated(beyond.net), without=without)


def with_draw_errors(calculation: Calculation, names: Names, year: GrossAndNet) -> GrossAndNet:
    """Return the year with the error from the finite number of parameter draws added.

    The loss without a policy lies between gross and net, and is given the larger of their relative errors.
    """
    if not any(calculation.bank.by_name[name].draws.VARY for name in names):
        return year
    margins = [calculation.margin(name) for name in names]
    gross = WithDrawErrors(year.gross, margins, year.gross_shares.shares)
    net = gross if year.net is year.gross else WithDrawErrors(year.net, margins, year.net_shares.shares)
    shares = year.gross_shares if gross.relative_error > net.relative_error else year.net_shares
    without = {policies: WithDrawErrors(loss, margins, shares.shares) for policies, loss in year.without.items()}
    return replace(year, gross=gross, net=net, without=without)
