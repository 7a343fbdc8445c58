"""Capital and the Basel figures on a terminal."""

from typing import Any

from opcap.report import caveats
from opcap.report.amounts import MISSING, Money, amount, figure, level, percent
from opcap.report.bridge import basel_capitals, bridge
from opcap.report.terminal.page import Page
from opcap.warning_codes import GRAVE


def in_units(title: str, money: Money) -> str:
    return f"{title} ({money.unit})" if money.unit else title


def error_of(figures: dict[str, Any]) -> str:
    if figures["var_error"] is None:
        return "unknown"
    return percent(figures["var_error"] / figures["var"]) if figures["var_error"] and figures["var"] else "0"


def show_capital(page: Page, data: dict[str, Any]) -> None:
    total, cells, currency = data["total"], data["cells"], data["currency"]
    money = Money.suiting([total["var"], total["sum_of_cells"], total["es"] if not total["var"] else 0], currency)
    insured = bool(data["insurance"]["policies"])

    def row(name: str, own: dict[str, Any], allocated: float) -> list[str]:
        ends = own["var_interval"]
        interval = " to ".join(figure(end and end / money.divisor, 2) for end in ends) if ends else MISSING
        figures = {
            "Mean": money.number(own["mean"]),
            "VaR": money.number(own["var"]),
            "Error": error_of(own),
            "Method": own["method"],
            "Plug-in": money.number(own.get("var_plugin")),
            "95% range": interval,
            "ES": money.number(own["es"]),
            "Net VaR": money.number(own["net"]["var"]),
            "Capital": money.number(allocated),
        }
        return [
            name + (f" (x {own['multiplier']:g})" if own.get("multiplier", 1) != 1 else ""),
            *(figures[key] for key in shown),
        ]

    optional = {"Plug-in": "var_plugin" in total, "95% range": total["var_interval"], "Net VaR": insured}
    shown = [
        key
        for key in ("Mean", "VaR", "Error", "Method", "Plug-in", "95% range", "ES", "Net VaR", "Capital")
        if optional.get(key, True)
    ]
    page.line(
        in_units(f"{data['name'] + ': one' if data['name'] else 'One'}-year loss at {level(data['level'])}", money),
        "bold",
    )
    rows = [
        row(name, own, own["allocation"])
        for name, own in sorted(cells.items(), key=lambda item: -item[1]["allocation"])
    ]
    page.table(
        ["Cell", *shown],
        rows,
        foot=row("Total", total, data["capital"]) if len(cells) > 1 else (),
        spare=("Method", "Mean", "Plug-in", "ES"),
    )
    if insured:
        _policies(page, data, money)
    steps = bridge(data)
    if len(steps) > 1:
        page.table(
            [in_units("From the cells to capital", money), ""],
            [(text, money.number(value)) for text, value in steps],
            foot=("Capital", money.number(data["capital"])),
        )
    if data.get("basel"):
        page.line(
            "Beside it: "
            + "; ".join(f"{name} {amount(value, currency)}" for name, value in basel_capitals(data["basel"]))
            + "."
        )
    page.line(f"Capital: {amount(data['capital'], currency)}", "bold")
    _grave_warnings(page, data)
    error = data["capital_error"]
    kind = "95% half-width of the simulation" if "mc" in total["net"]["method"] or "var_plugin" in total else "a bound"
    page.line(
        "The numerical error is unknown."
        if error is None
        else f"Numerical error: {amount(error, currency, 2)} ({kind})."
    )
    if ends := data["capital_interval"]:
        page.line(
            f"The parameters are estimates: the evidence supports {amount(ends[0], currency, 2)} to "
            f"{amount(ends[1], currency, 2)} (95%)."
        )
        page.line(caveats.range_scope(data))
    if "capital_plugin" in data:
        page.line(
            f"Capital counts that uncertainty. Without it, it would be {amount(data['capital_plugin'], currency)}."
        )
    for sentence in filter(None, (caveats.worst_year(data), caveats.unseen_losses(data))):
        page.line(sentence)


def _grave_warnings(page: Page, data: dict[str, Any]) -> None:
    """Standard error may be out of sight, so what undermines the figure is said under it too."""
    for code, headline in GRAVE.items():
        if warnings := [warning for warning in data["warnings"] if warning["code"] == code]:
            cells = list(dict.fromkeys(warning["cell"] for warning in warnings if warning["cell"]))
            where = f" ({caveats.listed(cells)})" if cells and len(data["cells"]) > 1 else ""
            page.line(f"Caution: {headline}{where}. [{code}]", "red")


def _policies(page: Page, data: dict[str, Any], money: Money) -> None:
    rows = [
        (
            name,
            money.number(own["mean_recovery"]),
            money.number(own["recovery_quantiles"]["0.99"]),
            percent(own["exhaustion_probability"]),
            money.number(own["capital_saved"]),
            money.number(own["premium"]),
            percent(own.get("cost_of_capital_saved")),
        )
        for name, own in data["insurance"]["policies"].items()
    ]
    page.table(
        [
            "Policy",
            "Pays on\naverage",
            "Pays once in\n100 years",
            "Chance of\nexhaustion",
            "Capital\nsaved",
            "Premium",
            "Net cost of\nthat capital",
        ],
        rows,
    )


def show_basel(page: Page, data: dict[str, Any]) -> None:
    capitals = basel_capitals(data)
    money = Money.suiting([value for _, value in capitals], data["currency"])
    page.table([in_units("Approach", money), "Capital"], [(name, money.number(value)) for name, value in capitals])
    if own := data["standardised"]:
        rows = [
            (f"Business indicator (bucket {own['bucket']})", money.number(own["business_indicator"])),
            ("Business indicator component", money.number(own["bic"])),
            (f"Loss component ({len(own['annual_losses'])} years)", money.number(own["loss_component"])),
            (f"Internal loss multiplier ({own['ilm_basis']})", f"{own['ilm']:.4f}"),
            ("Capital", money.number(own["capital"])),
            ("Risk-weighted assets", money.number(own["rwa"])),
        ]
        page.table([in_units("Basel III standardised", money), ""], rows)
