"""Capital and the Basel figures on a terminal."""

from opcap.analysis.basel import BaselResult
from opcap.analysis.capital.results import CapitalResult, CellResult, Measures, RouteResult, TotalResult
from opcap.analysis.outcome import CapitalOutcome, Outcome
from opcap.report import caveats
from opcap.report.amounts import Money, amount, level, percent, relative_error
from opcap.report.basel import loss_rows, standardised_rows
from opcap.report.bridge import basel_capitals, bridge
from opcap.report.cautions import cautions
from opcap.report.terminal.beside_capital import show_curve, show_entities, show_maxima, show_sources
from opcap.report.terminal.page import Page, in_units


def show_capital(page: Page, outcome: CapitalOutcome) -> None:
    result, currency = outcome.result, outcome.currency
    total, name = result.total, outcome.data["name"]
    money = Money.suiting([total.var, total.sum_of_cells, 0 if total.var else total.es], currency)
    page.line(in_units(f"{name + ': one' if name else 'One'}-year loss at {level(result.level)}", money), "bold")
    _cells(page, result, money)
    if page.verbose:
        _routes(page, result.route)
    if result.insurance.policies:
        _policies(page, result, money)
    show_sources(page, result, money)
    show_maxima(page, result, money)
    show_curve(page, result, money)
    show_entities(page, result, money)
    steps = bridge(result)
    if len(steps) > 1:
        page.table(
            [in_units("From the cells to capital", money), ""],
            [(text, money.number(value)) for text, value in steps],
            foot=("Capital", money.number(result.capital)),
        )
    if result.basel:
        formulas = (f"{formula} {amount(value, currency)}" for formula, value in basel_capitals(result.basel))
        page.line(f"Beside it: {'; '.join(formulas)}.")
    if coming := outcome.data.get("coming_year"):
        page.line(f"The year that is modelled runs from {coming[0]} to {coming[1]}.")
    page.line(f"Capital: {amount(result.capital, currency)}", "bold")
    _grave_warnings(page, outcome)
    _how_sure(page, result, currency)


def _cells(page: Page, result: CapitalResult, money: Money) -> None:
    range_heading = f"{level(result.interval)} range"

    def columns(figures: CellResult | TotalResult, allocated: float) -> dict[str, str]:
        every = {
            "Mean": money.number(figures.mean),
            "VaR": money.number(figures.var),
            "Error": _relative_error(figures),
            "Method": figures.method,
            "Plug-in": money.number(figures.var_plugin),
            range_heading: money.span(figures.var_interval),
            "ES": money.number(figures.es),
            "Net VaR": money.number(figures.net.var),
            "Capital": money.number(allocated),
        }
        return {heading: text for heading, text in every.items() if applies.get(heading, True)}

    applies = {
        "Plug-in": result.capital_plugin is not None,
        range_heading: result.total.var_interval is not None,
        "Net VaR": bool(result.insurance.policies),
    }
    rows = []
    for name, cell in sorted(result.cells.items(), key=lambda item: -item[1].allocation):
        label = name if cell.multiplier == 1 else f"{name} (x {cell.multiplier:g})"
        rows.append([label, *columns(cell, cell.allocation).values()])
    total = columns(result.total, result.capital)
    foot = ["Total", *total.values()] if len(rows) > 1 else []
    page.table(["Cell", *total], rows, foot=foot, spare=("Method", "Mean", "Plug-in", "ES"))


def _relative_error(figures: Measures) -> str:
    if figures.var_error is None:
        return "unknown"
    return relative_error(figures.var_error / figures.var if figures.var else 0)


def _routes(page: Page, routes: tuple[RouteResult, ...]) -> None:
    """Print the method of each route, and the reason for it. Single cells that take the same route share a row."""
    alike: dict[object, list[RouteResult]] = {}
    for route in routes:
        alike.setdefault(route.cells if len(route.cells) > 1 else (route.gross, route.net), []).append(route)
    rows = []
    for first, *others in alike.values():
        names = caveats.listed([name for route in (first, *others) for name in route.cells])
        scope = f"{names} together" if len(first.cells) > 1 else names
        rows.append((scope, "gross", first.gross.method, first.gross.reason))
        rows.append(("", "net", first.net.method, first.net.reason))
    page.table(["Route", "", "Method", "Why"], rows, text=(0, 1, 2, 3))


def _how_sure(page: Page, result: CapitalResult, currency: str | None) -> None:
    if result.capital_error is None:
        page.line("The numerical error is unknown.")
    else:
        kind = caveats.ERROR_KINDS[result.capital_error_kind]
        page.line(f"Numerical error: {amount(result.capital_error, currency, 2)} ({kind}).")
    if result.capital_interval:
        supported = caveats.capital_range(result, currency)
        page.line(f"The parameters are estimates: the evidence supports {supported} ({level(result.interval)}).")
        for sentence in filter(None, (caveats.range_causes(result), caveats.range_error(result))):
            page.line(sentence)
        page.line(caveats.range_scope(result))
    if certain := caveats.taken_as_certain(result):
        page.line(certain)
    if result.capital_plugin is not None:
        page.line(
            f"Capital counts that uncertainty. Without it, it would be {amount(result.capital_plugin, currency)}."
        )
    sentences = [
        say(result, currency)
        for say in (caveats.without_maxima, caveats.without_borrowing, caveats.bounds, caveats.worst_year)
    ]
    for sentence in filter(None, [*sentences, caveats.unseen_losses(result), caveats.over_own_var(result)]):
        page.line(sentence)


def _grave_warnings(page: Page, outcome: CapitalOutcome) -> None:
    """Print the warnings that undermine the figure under it, since standard error may be out of sight."""
    for caution in cautions(outcome.data["warnings"]):
        if caution.is_grave:
            where = f" ({caveats.listed(caution.cells)})" if caution.cells and len(outcome.result.cells) > 1 else ""
            page.line(f"Caution: {caution.headline}{where}. [{caution.code}]", "red")


def _policies(page: Page, result: CapitalResult, money: Money) -> None:
    rows = [
        (
            name,
            money.number(policy.mean_recovery),
            money.number(policy.recovery_quantiles["0.99"]),
            percent(policy.exhaustion_probability),
            money.number(policy.capital_saved),
            money.number(policy.capital_saved_error),
            money.number(policy.premium),
            percent(policy.cost_of_capital_saved),
        )
        for name, policy in result.insurance.policies.items()
    ]
    page.table(
        [
            "Policy",
            "Pays on\naverage",
            "Pays once in\n100 years",
            "Chance of\nexhaustion",
            "Capital\nsaved",
            "Error,\nat most",
            "Premium",
            "Net cost of\nthat capital",
        ],
        rows,
    )


def show_basel(page: Page, outcome: Outcome[BaselResult]) -> None:
    capitals = basel_capitals(outcome.data)
    money = Money.suiting([value for _, value in capitals], outcome.currency)
    page.table([in_units("Approach", money), "Capital"], [(name, money.number(value)) for name, value in capitals])
    if standard := outcome.result.standardised:
        page.table([in_units("Basel III standardised", money), ""], standardised_rows(standard, money))
    tables = list((outcome.result.loss_table or {}).items())
    for threshold, years in (own for own in (tables if page.verbose else tables[:1]) if own[1]):
        unit, headings, rows = loss_rows(years, outcome.currency)
        page.table([in_units(f"Losses from EUR {float(threshold):,.0f}", unit), *headings[1:]], rows)
