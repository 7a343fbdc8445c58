"""Currency codes and signs, and the factor that brings each into the config's currency."""

import re
from collections.abc import Collection, Mapping
from typing import TypeVar

from opcap.messages.errors import DataError
from opcap.messages.phrases import listing

Rate = TypeVar("Rate")  # a number, or one for each year

_CODES = """AED ARS ATS AUD BAM BDT BEF BGN BHD BMD BOB BRL BWP BYN CAD CHF CLP CNH CNY COP CRC CZK DEM DKK DOP DZD EGP
ESP ETB EUR FIM FRF GBP GEL GHS GTQ HKD HRK HUF IDR IEP ILS INR IQD IRR ISK ITL JMD JOD JPY KES KRW KWD KYD KZT LBP LKR
MAD MDL MKD MUR MXN MYR NGN NLG NOK NPR NZD OMR PEN PHP PKR PLN PTE PYG QAR RON RSD RUB SAR SEK SGD THB TND TRY TTD TWD
TZS UAH UGX USD UYU UZS VND XAF XOF ZAR ZMW"""
CODES = frozenset(_CODES.split())

# A sign stands for the config's currency if that is among its meanings, and otherwise for the first of them.
_SIGNS = {
    "€": "EUR",
    "EURO": "EUR",
    "EUROS": "EUR",
    "£": "GBP",
    "$": "USD CAD AUD NZD SGD HKD MXN ARS CLP COP TWD",
    "US$": "USD",
    "A$": "AUD",
    "C$": "CAD",
    "CA$": "CAD",
    "HK$": "HKD",
    "NZ$": "NZD",
    "S$": "SGD",
    "R$": "BRL",
    "R": "ZAR",
    "¥": "JPY CNY",
    "RMB": "CNY",
    "₹": "INR",
    "RS": "INR PKR LKR NPR",
    "₩": "KRW",
    "₽": "RUB",
    "₺": "TRY",
    "₪": "ILS",
    "₦": "NGN",
    "KR": "SEK NOK DKK ISK",
    "FR": "CHF",
    "SFR": "CHF",
    "ZŁ": "PLN",
    "KČ": "CZK",
    "FT": "HUF",
}
_SIGNS |= dict.fromkeys(("DOLLAR", "DOLLARS"), _SIGNS["$"])


def is_currency(text: str) -> bool:
    mark = text.upper().removesuffix(".")
    return mark in CODES or mark in _SIGNS


def currency_in(text: str) -> str:
    """Return the currency that a header such as `Loss (EUR)` names, or an empty text."""
    words: list[str] = re.findall(r"[A-Z]{0,2}\$|[€£¥₹]|[A-Z]+", text.upper())
    return next((word for word in words if len(word) > 2 or not word.isalpha() if is_currency(word)), "")


def meanings(mark: str) -> list[str]:
    """Return the currency codes that a sign or a code may stand for, the likeliest first."""
    text = mark.strip().upper().removesuffix(".")
    return _SIGNS.get(text, text).split() or [""]


def resolve(mark: str, home: str | None, rates: Collection[str]) -> str:
    """Return the code that a sign stands for, preferring the config's currency and then those that have a rate."""
    options = meanings(mark)
    preferred = [home_code(home), *(meanings(key)[0] for key in rates)]
    return next((code for code in preferred if code in options), options[0])


def home_code(home: str | None) -> str | None:
    return meanings(currency_in(home) or home)[0] if home else None


def conversion(found: Mapping[str, str], home: str | None, rates: Mapping[str, Rate]) -> dict[str, Rate | float]:
    """Return the factor for each currency in `found`, which maps a code to the place where it first occurs."""
    home_currency = home_code(home)
    known: dict[str, Rate | float] = {resolve(mark, home, {}): rate for mark, rate in rates.items()}
    if (
        home_currency is not None
        and known.setdefault(home_currency, 1.0) != 1.0
        and home_code(home) == meanings(home or "")[0]
    ):
        raise DataError(f"`rates` gives a rate for {home_currency}, which is the config's own currency. Remove it.")
    if home_currency is None and len(found) == 1:
        known.setdefault(next(iter(found)), 1.0)
    if missing := [code for code in found if code not in known]:
        raise DataError(_no_rate(found, missing, home))
    return {code: known[code] for code in found}


def _no_rate(found: Mapping[str, str], missing: Collection[str], home: str | None) -> str:
    places = listing((f"{code} ({found[code]})" for code in missing), 8)
    example = listing((f"{code}: ..." for code in missing), 8)
    if home is None:
        return (
            f"The losses are in several currencies, with no rate for {places}. "
            "Set `currency`, and give `rates` from each of the others into it."
        )
    return f"Some losses are not in {home} but in {places}. Give what one unit is worth in {home}: rates: {{{example}}}"
