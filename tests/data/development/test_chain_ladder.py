"""The chain ladder against the `chainladder` package, against exact patterns, and against finished records."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import opcap
from opcap.report.html import render
from tests.ledgers import Books
from tests.support import capital, codes, fitted

MODEL = {"frequency": "poisson", "severity": "lognormal"}
BOOKS = Books(sigma=0.8)


def config(books=BOOKS, **keys):
    return {"losses": books.losses(**{"development": "chain_ladder"} | keys), "defaults": MODEL}


def by_year(result, figure, cell="all"):
    return [own[figure] for own in result["cells"][cell]["development"].values()]


def to_ultimate(rows, column):
    """The package's factors to ultimate for the origins 2016 to 2025, from incremental rows."""
    import chainladder

    triangle = chainladder.Triangle(rows, origin="Discovered", development="Booked", columns=column, cumulative=False)
    factors = chainladder.Development().fit(triangle.grain("OYDY").incr_to_cum()).cdf_.values.ravel()
    return np.append(factors, np.ones(10 - len(factors)))[::-1]


@pytest.mark.filterwarnings("ignore")
def test_the_factors_are_those_of_the_chainladder_package():
    late, growing = (replace(BOOKS, **off).draw(1)[0] for off in ({"growing": 0}, {"delay": 0}))
    late, growing = (own[own.Discovered >= "2016"] for own in (late, growing))
    shares = 1 / to_ultimate(late.assign(Events=1.0), "Events")
    assert by_year(fitted(config(), late), "known_share") == pytest.approx(shares, rel=1e-9)
    assert by_year(fitted(config(), growing), "growth") == pytest.approx(to_ultimate(growing, "Amount"), rel=1e-9)
    assert shares[-1] < 0.6


def pattern(unit="a", each_year=40, shares=(0.5, 0.3, 0.2), is_late=False):
    """Events of 2016 to 2025 whose money comes in these shares, a year apart. Every second one may come a year late."""
    rows = [
        (f"{unit}{year}-{number}", unit, f"{year}-03-01", f"{year + age + is_late * (number % 2)}-03-01", share * size)
        for year in range(2016, 2026)
        for number, size in enumerate(np.linspace(1000, 3000, each_year))
        for age, share in enumerate(shares)
    ]
    ledger = pd.DataFrame(rows, columns=["Event ID", "unit", "Discovered", "Booked", "Amount"])
    return ledger[ledger.Booked < "2026"]


def test_one_huge_event_does_not_set_the_growth_of_the_others():
    ledger = pattern(each_year=200)
    huge = ledger.iloc[[0]].assign(Booked="2017-05-01", Amount=5e7)
    assert by_year(fitted(config(), pd.concat([ledger, huge])), "growth")[-3:] == pytest.approx([1, 1.25, 2], rel=0.01)


def test_a_thick_cell_has_its_own_pattern_and_a_thin_one_borrows():
    thin = pattern("thin", 12, [1]).query("Discovered > '2025'")
    result = fitted(config() | {"split_by": ["unit"]}, pd.concat([pattern("a"), pattern("b", shares=[1]), thin]))
    assert [by_year(result, "growth", name)[-1] for name in ("a", "b", "thin")] == pytest.approx([2, 1, 2 / 1.5])


def test_only_open_events_grow():
    ledger = pd.concat([pattern("a", shares=(0.2, 0.8)), pattern("b", shares=[1])])
    is_open = (ledger.unit == "a") & (ledger.Discovered > "2025")
    result = fitted(config(), ledger.assign(Status=np.where(is_open, "Re-opened", "Closed - paid")))
    finished = fitted(config(), pattern(shares=[1]))["cells"]["all"]["severity"]["parameters"]
    for name, own in result["cells"]["all"]["severity"]["parameters"].items():
        assert own["value"] == pytest.approx(finished[name]["value"], rel=1e-6)


def test_an_event_with_a_booking_after_as_of_was_open():
    ledger = pattern(shares=(0.2, 0.8)).assign(Status="Closed")
    assert by_year(fitted(config(as_of=2024), ledger), "growth")[-1] == pytest.approx(5)


def test_late_events_from_before_the_period_inform_the_severity_and_not_the_rate():
    cell = fitted(config(period=[2020, 2025]), pattern(shares=[1], is_late=True))["cells"]["all"]
    assert cell["frequency"]["parameters"]["rate"]["value"] == pytest.approx(40)
    assert cell["n"] == 6 * 40


def test_a_part_year_is_not_short_of_the_events_that_had_yet_to_happen():
    books = Books(delay=0, growing=0.5, as_of="2025-06-30")
    assert by_year(fitted(config(books), books.draw(1)[0]), "known_share") == pytest.approx(np.ones(10))


def test_a_finished_record_keeps_its_capital_and_its_range():
    finished = BOOKS.draw(2)[1]
    with_it, without = (capital(config(development=way), losses=finished) for way in ("chain_ladder", "none"))
    assert (with_it["capital"], with_it["capital_interval"]) == (without["capital"], without["capital_interval"])
    assert "recent_years_incomplete" not in codes(without)


@pytest.mark.parametrize("terms", [{}, {"has_status": True, "closes_quietly": 0.5}, {"from_crossing": True}])
def test_the_coming_years_mean_is_that_of_the_finished_record(terms):
    booked, developed = np.mean([Books(threshold=1e4, sigma=1, **terms).ratios(seed) for seed in range(8)], axis=0)
    assert booked < 0.93
    assert developed == pytest.approx(1, abs=0.03)


def test_without_the_key_the_shortfall_is_said():
    def said(ledger):
        warnings = fitted(config(development="none"), ledger)["warnings"]
        return next(own["message"] for own in warnings if own["code"] == "recent_years_incomplete")

    assert "about 50% of those of 2025 are booked, and the period has 5% too few" in said(
        pattern(shares=[1], is_late=True)
    )
    assert "a factor of 2.00 to come, and the period's are 9% too low" in said(pattern())


def test_a_triangle_that_still_moves_at_its_end_is_warned_of():
    assert "short_history" in codes(fitted(config(period=[2023, 2025]), pattern()))
    assert "short_history" not in codes(fitted(config(period=[2022, 2025]), pattern()))


def test_what_the_triangle_leaves_open_widens_the_range():
    """Half of 2024's 40 events came late, so the link has the log variance 1/40, and 2025 has a third of the losses."""
    ledger = pattern(shares=[1], is_late=True).query("Discovered > '2024'")
    certain = {"frequency": {"family": "poisson", "rate": 1e4}, "severity": {"family": "constant", "amount": 1}}
    result = capital(config(period=[2024, 2025]) | {"defaults": certain}, losses=ledger)
    low, high = result["capital_interval"]
    assert np.log(high / low) == pytest.approx(2 * 1.96 * np.sqrt(1 / 40) / 3, rel=0.05)


def test_the_page_shows_the_triangle_and_each_year_before_and_after():
    page = render(opcap.fit(config() | {"fitting": {"bootstrap": 0}}, losses=pattern(is_late=True), workers=1)._outcome)
    assert '<td class="text">2024<td>20<td>40<td>' in page
    assert '<td class="text">2025<td>20<td>40<td>' in page.partition("Each year before and after")[2]


def test_recoveries_on_closed_cases_do_not_shrink_the_open_ones():
    doubling, recovering = pattern("a", 4, (0.5, 0.5)), pattern("b", shares=(1, -0.4))
    recovering = recovering.assign(Recovery=(-recovering.Amount).clip(lower=0), Amount=recovering.Amount.clip(lower=0))
    ledger = pd.concat([doubling, recovering]).fillna(0)
    ledger["Status"] = np.where((ledger.unit == "a") & (ledger.Discovered > "2025"), "open", "closed")
    losses = fitted(config(), ledger.replace({"Amount": {1500: 5e6}}).query("Amount < 5e6 or Discovered > '2025'"))
    assert losses["cells"]["all"]["largest_losses"][0]["indexed_amount"] == pytest.approx(1e7)


def test_a_status_that_closes_events_which_still_grow_is_warned_of():
    assert "status_suspected" in codes(fitted(config(), pattern().assign(Status="Closed")))
    assert "status_suspected" not in codes(fitted(config(), Books(has_status=True).draw(1)[0]))


def test_no_link_is_taken_from_before_the_first_valuation():
    ledger = pattern(is_late=True)
    totals = [
        ledger[ledger.Booked <= day].groupby(["Event ID", "Discovered"], as_index=False).Amount.sum().assign(Valued=day)
        for day in ("2024-12-31", "2025-12-31")
    ]
    stacked = fitted(config(columns={"date": "Discovered", "valued": "Valued"}), pd.concat(totals))
    whole = fitted(config(), ledger)
    for figure in ("known_share", "growth"):
        assert by_year(stacked, figure) == pytest.approx(by_year(whole, figure))


def test_no_link_is_taken_over_a_gap():
    ledger = pattern(is_late=True, shares=[1]).query("not Booked.str.startswith('2021')")
    assert by_year(fitted(config(gaps=[[2021, 2021]]), ledger), "known_share")[-1] == pytest.approx(0.5)


def test_a_part_year_of_bare_years_is_refused():
    ledger = pattern().assign(Discovered=lambda rows: rows.Discovered.str[:4])
    with pytest.raises(opcap.DataError, match="dated only by year"):
        fitted(config(as_of="2025-06-30"), ledger)
