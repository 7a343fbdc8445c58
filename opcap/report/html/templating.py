"""Fills a template. All markup is in the templates, and all that goes into them is escaped."""

import math
import re
from functools import cache, partial
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from opcap.report import amounts
from opcap.report.html import words


def fill(kind: str, data: dict[str, Any], parts: dict[str, Any]) -> str:
    return (
        _environment()
        .get_template(f"{kind}.html")
        .render(
            data=data,
            amount=partial(_amount, data["currency"]),
            cautions=words.cautions(data["warnings"]),
            accepted=words.cautions(data["accepted_warnings"]),
            **parts,
        )
    )


def _amount(currency: str | None, value: float | None, digits: int = 3) -> str:
    return amounts.amount(value, currency, digits)


def _name(text: str) -> Markup:
    """A user's name for something: it may break at its joints, and its script cannot turn the line around it."""
    return Markup("<bdi>{}</bdi>").format(Markup("<wbr>").join(re.split(r"(?<=[_/])", text)))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("opcap.report.html"),
        autoescape=True,
        undefined=StrictUndefined,
    )
    environment.filters.update(
        figure=amounts.figure,
        percent=amounts.percent,
        level=amounts.level,
        name=_name,
        spelled=words.spelled,
        counted=words.counted,
        period=amounts.period,
        return_period=amounts.return_period,
        method=words.method,
        test_name=words.name_of_test,
    )
    environment.tests.update(finite=math.isfinite)
    return environment
