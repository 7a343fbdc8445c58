"""What a header says of its column, and which of a file's first rows is the header.

The ranks and the scores are heuristics.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from opcap.config.loss_file import ExternalFile, LossFile
from opcap.config.table_file import NO_COLUMN
from opcap.data.formats.sheet import as_text
from opcap.data.values.currencies import currency_in, is_currency
from opcap.data.values.remarks import without_accents, word_set

HEADER_ROWS = 100  # how far down a header is looked for
FULL_HEADER = 20  # the score of a row that names a date and an amount; any other role adds 1
_MOST_COLUMNS = 1000  # of a row that is looked at
HeaderScore = Callable[[Sequence[str]], int]  # how much a row looks like the header of the kind of file that is read
REQUIRED = ("date", "amount")
MONEY_DATES = ("booked", "valued", "recovery_date")  # the roles that say when a row's money came

# The usual names of each role, without spaces, the likeliest first.
_NAMES = {
    "date": "date eventdate lossdate dateofevent dateofloss occurrencedate dateofoccurrence accountingdate "
    "bookingdate datum fecha schadendatum ereignisdatum buchungsdatum timestamp datetime year lossyear eventyear "
    "accidentyear jahr annee",
    "amount": "grossloss grosslossamount grossamount lossamount amount loss losses totalloss lossvalue grosslosses "
    "lossgross lossamt amt betrag schaden schadenhohe schadenhoehe verlust bruttoverlust bruttoschaden montant perte "
    "importe importo bedrag netloss",
    "business_line": "businessline businesslines bl baselbusinessline lineofbusiness lob businesslinelevel1 "
    "businesslinel1 businesslinename geschaftsfeld baselbusinesslinel1 baselbusinesslinelevel1",
    "event_type": "eventtype eventtypes et baseleventtype losseventtype eventtypelevel1 eventtypel1 eventtypename "
    "eventcategory eventtypecategory ereigniskategorie baseleventtypel1 baseleventtypelevel1 baseleventcategory",
    "event_id": "eventid losseventid eventref eventreference eventno eventnumber incidentid incidentnumber",
    "currency": "currency ccy currencycode losscurrency wahrung waehrung devise",
    "recovery": "recovery recoveries directrecovery directrecoveries recoveryamount recovered amountrecovered "
    "recoveredamount directrecoveryamount noninsurancerecovery noninsurancerecoveries otherrecoveries",
    "insurance_recovery": "insurancerecovery insurancerecoveries insurancerecoveryamount insurancerecovered",
    "censored": "censored iscensored rightcensored",
    "booked": "accountingdate dateofaccounting postingdate dateofposting bookingdate dateofbooking datebooked "
    "bookeddate bookedon booked dateposted posteddate postedon gldate ledgerdate buchungsdatum datecomptable "
    "datedecomptabilisation fechacontable",
    "recovery_date": "recoverydate dateofrecovery daterecovered recovereddate recoveredon",
    "valued": "valuationdate dateofvaluation evaluationdate valuedat valuedon asat asatdate asof asofdate stichtag "
    "bewertungsstichtag",
    "status": "status eventstatus claimstatus casestatus lossstatus incidentstatus openclosed",
    "bank": "bank bankid bankname institution member memberid",
    "size": "size banksize",
}
_YEAR_NAMES = ("year", "lossyear", "eventyear", "accidentyear", "jahr", "annee")
USUAL_NAMES = {role: names.split() for role, names in _NAMES.items()}
_LAST_RESORT = {
    "date": ["booked", "occurred", "day", "when", "time"],
    "amount": ["total", "gross", "value", "cost", "claim", "severity"],
}
_MONEY = re.compile(
    r"amount|loss|cost|penalt|fines?$|fined|claim|damage|settlement|paid|payout|payment|charge|expense|funds|stolen|"
    r"redress|compensation|incurred|indemnit|award|sanction|value$|betrag|schaden|kosten|montant|import[eo]|cout|"
    r"perte|amende|multa|monto|valor|perdida|bedrag|boete|kwota|belop|(geld)?(busse|strafe)|bussgeld"
)
_QUANTITY_WORDS = word_set(
    "barrel barrels bbl bbls gallon gallons litre litres liter liters ton tons tonne tonnes kg mcf mw mwh acres "
    "hectares units shares records hours minutes days weeks percent pct ratio quantity qty volume count deaths "
    "fatalities injuries people persons individuals customers employees lives life duration delay lag schedule "
    "months dauer"
)
_NOT_THE_LOSS = re.compile("recover|insur|threshold")
_BRACKETS = re.compile(r"[(\[].*?[)\]]")
TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt|gesamtsumme|gesamtergebnis|somme)\b", re.I
)


class Rank(NamedTuple):
    """A measure of how well a header names a role, lower being better."""

    is_last_resort: bool  # such a name counts only where no header has a usual one
    place: int


def header_key(header: str) -> str:
    """Return a header without regard to case, spaces or punctuation."""
    return "".join(words(header)) or header.strip()


def words(header: str) -> list[str]:
    plain = without_accents(header[:200])
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", plain).casefold())


def names_money(header: str) -> bool:
    return not names_quantity(header) and (bool(currency_in(header)) or any(map(_MONEY.match, words(header))))


def names_quantity(header: str) -> bool:
    """Return whether a header names a quantity, as `Net Loss (Barrels)` does. A currency in it outweighs that."""
    return not currency_in(header) and ("%" in header or not _QUANTITY_WORDS.isdisjoint(words(header)))


def names_year(header: str) -> bool:
    return _name(header, "date") in _YEAR_NAMES


def _parts(header: str, role: str) -> list[str]:
    parts = words(_BRACKETS.sub(" ", header)) or words(header)
    if role in ("amount", "recovery", "insurance_recovery") and currency_in(header):
        return [word for word in parts if word != "in" and not is_currency(word)]
    return parts


def _name(header: str, role: str) -> str:
    return "".join(_parts(header, role))


def bare_name(header: str) -> str:
    """Return a header without case, spaces, punctuation, a remark in brackets or a currency."""
    return _name(header, "amount")


def rank(role: str, header: str) -> Rank | None:
    """Return how well a header names a role, or None if it does not."""
    parts, name, whole = _parts(header, role), _name(header, role), header_key(header)
    is_insurance = "insur" in whole and "noninsur" not in whole
    net_penalty = 100 if "net" in words(header) else 0
    if (role in REQUIRED and _NOT_THE_LOSS.search(whole)) or (role == "recovery" and is_insurance):
        return None
    if role == "insurance_recovery" and is_insurance and name in USUAL_NAMES["recovery"]:
        return Rank(False, 0)
    if name in USUAL_NAMES[role]:
        return Rank(False, USUAL_NAMES[role].index(name) + net_penalty)
    if role in REQUIRED and role in parts and len(parts) <= 6:
        return Rank(False, 50 + net_penalty)
    return Rank(True, _LAST_RESORT[role].index(name)) if name in _LAST_RESORT.get(role, ()) else None


def candidates(role: str, headers: Mapping[int, str]) -> list[int]:
    """Return the columns whose headers name the role, the likeliest first."""
    ranked = sorted((found, index) for index, header in headers.items() if (found := rank(role, header)))
    return [index for found, index in ranked if found.is_last_resort == ranked[0][0].is_last_resort]


def columns_named(name: str, headers: Sequence[str]) -> list[int]:
    exact = [index for index, header in enumerate(headers) if header == name.strip()]
    return exact or [index for index, header in enumerate(headers) if header and header_key(header) == header_key(name)]


def recognised_roles(settings: LossFile) -> list[str]:
    """Return the roles that are looked for. One that would change nothing under these settings is not."""
    idle = [] if isinstance(settings, ExternalFile) else ["bank", "size"]
    idle += [*(() if settings.develops else ["status"]), *(MONEY_DATES if settings.is_undated else ())]
    return [role for role in USUAL_NAMES if role not in idle]


def loss_file_score(headers: Sequence[str], settings: LossFile) -> int:
    """Score a row as the header of a loss file.

    It gets half of `FULL_HEADER` each for a date and an amount in different columns, and 1 for each other role.
    """
    texts = {index: text for index, text in enumerate(headers) if text and not text[0].isdigit()}
    named = settings.columns.named()
    found = {
        role: columns_named(named[role], headers) if role in named else candidates(role, texts)
        for role in recognised_roles(settings)
        if role not in MONEY_DATES  # whose headers may be the date's too
    }
    if not found["amount"] and "amount" not in named:
        short = {index: text for index, text in texts.items() if len(words(text)) <= 6}  # and so no description
        found["amount"] = [index for index, text in short.items() if index not in found["date"] and names_money(text)]
        if not found["date"] and not settings.is_undated:
            found["amount"] = []  # a row of losses may well have a word such as "damage"
    if named.get("date") == NO_COLUMN:
        found["date"] = [-1] if found["amount"] else []
    half = FULL_HEADER // 2
    score = sum(half if role in REQUIRED else 1 for role, columns in found.items() if columns)
    return min(score, half) if len({*found["date"], *found["amount"]}) < 2 else score


def find_header(rows: Sequence[Sequence[Any]], score_of: HeaderScore) -> tuple[int, int]:
    """Return the index of the header among a file's first rows, and its score. Title rows may stand above it."""

    def header_score(row: Sequence[Any]) -> int:
        return score_of([as_text(value) for value in row[:_MOST_COLUMNS]])

    filled = [[text for value in row if (text := as_text(value))] for row in rows[:HEADER_ROWS]]
    best, best_score = 0, 0
    for index, texts in enumerate(filled):
        if len(texts) > 1 and (score := header_score(rows[index])) > best_score:
            best, best_score = index, score
        # Once rows of figures follow a full header, a later header must not hide them as titles.
        if best_score >= FULL_HEADER and index > best and sum(text[-1].isdigit() for text in texts) >= 2:
            break
    if best_score or not filled:
        return best, best_score
    # The header is then the last row of words above the figures, as with one named column beside row numbers.
    first_figure = next((index for index, texts in enumerate(filled) if any(map(_is_figure, texts))), 0)
    above = [index for index in range(first_figure) if filled[index]]
    if above:
        return above[-1], header_score(rows[above[-1]])
    usual_width = len(filled[len(filled) // 2])
    return max(range(len(filled)), key=lambda index: min(len(filled[index]), usual_width)), 0


def _is_figure(text: str) -> bool:
    return bool(re.fullmatch(r"\W*\d[\d\W]*", text))
