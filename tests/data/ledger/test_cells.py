"""From readable rows to histories: events, currencies, cells, thresholds and scaling."""

import numpy as np
import pytest

from opcap.data.cells import CellRule
from opcap.messages.errors import ConfigError, DataError

BANK = """date,amount,Business Line,Event Type,Region
2021-02-01,100,Retail Banking,Internal Fraud,North East
2021-08-01,200,RETAIL BANKING,ET2,northeast
2022-03-01,300,retail_banking,EF,South
2022-09-01,400,Trading & Sales,CPBP,South
2023-12-01,500,Trading and Sales,EDPM,
"""
RETAIL = CellRule("retail", {"business_line": ("retail banking",)})


def cells(data):
    return {name: history.amounts.tolist() for name, history in data.histories.items()}


def test_every_row_has_one_reason(load):
    extra = "2020-01-01,7,RB,IF,\n2021-01-01,-8,RB,IF,\n2021-01-01,0,RB,IF,\nsoon,9,RB,IF,\n"
    data = load(BANK + extra, [RETAIL], threshold=200, bad_rows="skip")
    assert cells(data) == {"retail": [200, 300]}
    assert [data.summary[key] for key in ("rows", "used", "used_amount")] == [9, 2, 500]
    reasons = ["skipped", "outside_period", "zero_or_negative", "in_no_cell", "below_threshold"]
    assert data.summary["left_out"] == dict(zip(reasons, [1, 1, 2, 2, 1], strict=True))
    assert data.summary["left_out_amounts"] == dict(zip(reasons, [9, 7, -8, 900, 100], strict=True))
    assert [notice.code for notice in data.notices] == ["rows_left_out"] * 5


def test_a_cells_own_threshold_is_deliberate(load):
    data = load(BANK, [CellRule("all", "rest", threshold=400)], threshold=100)
    assert (cells(data), data.summary["left_out"], data.notices) == ({"all": [400, 500]}, {"below_threshold": 3}, ())


def test_match_rest_and_labels(load):
    empty = CellRule("empty", {"Event Type": ("DPA",)})
    data = load(BANK, [CellRule("rest", "rest"), CellRule("ne", {"region": ("NORTH EAST",)}), empty])
    assert cells(data) == {"rest": [300, 400, 500], "ne": [100, 200], "empty": []}
    assert data.labels == {
        "rest": {},
        "ne": {"business_line": "retail_banking"},
        "empty": {"event_type": "damage_to_physical_assets"},
    }
    assert data.histories["empty"].counts.tolist() == [0, 0, 0]


def test_faults_of_matching(load, warned):
    with pytest.raises(DataError, match="line 4 is in two cells, 'retail' and 'south'"):
        load(BANK, [RETAIL, CellRule("south", {"region": ("south",)})])
    with pytest.raises(DataError, match="no column 'regoin'"):
        load(BANK, split_by=["regoin"])
    with pytest.raises(ConfigError, match="'pooled'"):
        load(BANK, [CellRule("pooled", RETAIL.match)], ["region"])
    assert (
        "mean 'retail_banking'"
        in warned(BANK, [CellRule("a", {"business_line": ("retial banking",)})])["match_not_found"]
    )
    assert "bare numbers" in warned("date,amount,BL\n2021-01-01,5,3\n", [RETAIL])["match_not_found"]


def test_a_misspelt_basel_name_is_pointed_out(warned):
    rows = "date,amount,event type\n2021-01-01,5,External Fraud\n2021-01-02,6,Internal Fraud\n2021-01-03,7,Other\n"
    slip, rest = rows + "2021-01-04,8,Extrenal Fraud\n", CellRule("rest", "rest")
    rules = [CellRule("a", {"event_type": ("EF",)}), rest]
    assert "line 5 has the event_type 'extrenal_fraud'" in warned(slip, rules)["similar_label"]
    assert "similar_label" not in warned(rows, rules)
    assert "similar_label" not in warned(slip, [CellRule("a", {"event_type": ("EF", "extrenal fraud")}), rest])


def test_split_and_pool(load):
    data = load(BANK, [CellRule("if", {"event_type": ("IF",)})], ["business_line", "event_type"], min_losses=2)
    assert list(cells(data).items()) == [
        ("if", [100]),
        ("retail_banking/external_fraud", [200, 300]),
        ("pooled", [400, 500]),
    ]
    assert data.labels["pooled"] == {"business_line": "trading_and_sales"}
    assert [(notice.code, notice.cell) for notice in data.notices] == [("thin_cells_pooled", "pooled")]
    assert cells(load(BANK, list(data.rules.values()))) == cells(data)
    assert list(load(BANK, split_by=["region"], min_losses=1).histories) == ["north_east", "south", "unspecified"]


def test_a_split_with_nothing_left(load):
    assert list(load(BANK, [CellRule("all", "rest")], ["region"]).histories) == ["all"]


def test_events_add_up_before_the_threshold(load):
    text = "date,amount,Event ID\n2022-01-01,70,A\n2021-01-01,50, A\n2023-01-01,-10,A\n"
    text += "2021-05-05,60,n/a\n2021-05-06,60,n/a\n"
    data = load(text, threshold=100)
    assert (cells(data), data.histories["all"].counts.tolist()) == ({"all": [110]}, [1, 0, 0])
    assert (data.summary["used"], data.summary["losses"], data.summary["left_out"]) == (3, 1, {"below_threshold": 2})
    assert cells(load(text, threshold=70, columns={"event_id": "none"})) == {"all": [70]}


def test_an_event_goes_where_its_largest_row_does(load):
    data = load("date,amount,event_id,BL\n2021-01-01,1,7,RB\n2021-01-01,2,7,CB\n", split_by=["BL"], min_losses=1)
    assert (cells(data), data.notices[0].code) == ({"commercial_banking": [3]}, "event_labels_differ")


def test_recoveries(load):
    text = "date,amount,Recovery,Insurance Recovery\n2021-08-01,100,10,30\n2022-01-01,50,,\n"
    text += "2022-02-01,19,,\n2023-01-01,80,80,\n"
    data = load(text, period=["2021-01-01", "2024-06-30"], threshold=60)
    assert cells(data) == {"all": [90]}
    assert {own.year: own.net for own in data.books.loss_table(20)} == {2021: 60, 2022: 50, 2023: 0}
    with pytest.raises(DataError, match="'-10' is negative"):
        load(text.replace(",10,", ",-10,"))


def test_a_sum_short_only_by_rounding_reaches_the_threshold(amounts):
    assert amounts("date,amount,event_id\n2021-01-01,0.1,a\n2021-01-01,0.7,a\n", threshold=0.8) == [0.8]


@pytest.mark.parametrize(
    "text",
    [
        "date,amount,ccy\n2021-01-01,100,EUR\n2022-01-01,100,usd\n",
        "date,amount\n2021-01-01,€100\n2022-01-01,$100\n",
    ],
)
def test_several_currencies_need_rates(amounts, text):
    assert amounts(text, currency="EUR", rates={"USD": 0.5}) == [100, 50]
    for currency in ("EUR", None):
        with pytest.raises(DataError, match=r"USD \(losses.csv, line 3\).*rates"):
            amounts(text, currency=currency)


def test_one_currency(amounts):
    assert amounts("date,amount\n2021-01-01,$100\n", currency="CAD") == [100]
    assert amounts("date,Amount (GBP)\n2021-01-01,100\n", currency="EUR", rates={"gbp": 2}) == [200]
    with pytest.raises(DataError, match="not in EUR but in GBP"):
        amounts("date,Amount (GBP)\n2021-01-01,100\n", currency="EUR")
    with pytest.raises(DataError, match="already converted"):
        amounts("date,Amount EUR,Currency\n2021-01-01,100,USD\n", currency="EUR", rates={"USD": 2})


def test_spans_follow_years_and_thresholds(load):
    threshold = {"2020": 150, "2022-07-01": 450, "2023-12-02": 50}
    history = load(BANK, period=["2021-07-01", "2023-12-01"], threshold=threshold).histories["all"]
    assert history.spans.year.tolist() == [2021, 2022, 2022, 2023]
    assert history.spans.length * 365 == pytest.approx([184, 181, 184, 335])
    assert history.spans.threshold.tolist() == [150, 150, 450, 450]
    assert (history.amounts.tolist(), history.span.tolist()) == ([200, 300, 500], [0, 1, 3])
    assert (history.thresholds.tolist(), history.threshold) == ([150, 150, 450], 50)
    with pytest.raises(ConfigError, match="applies from 2022-01-01"):
        load(BANK, threshold={"2022": 5})


def test_bare_years(load):
    text = "Year,Loss\n2021,5\n2023,6\n"
    history = load(text, period=["2021-10-01", 2023]).histories["all"]
    assert (history.times.tolist(), history.counts.tolist(), history.dated) == ([2021.5, 2023.5], [1, 0, 1], False)
    with pytest.raises(DataError, match="only by year"):
        load(text, threshold={"2021": 1, "2023-07-01": 2})


def test_thresholds_by_row_only_when_named(load):
    text = "date,amount,threshold\n2021-01-01,50,20\n2022-01-01,50,60\n2023-01-01,50,30\n"
    assert len(load(text).histories["all"]) == 3
    history = load(text, columns={"threshold": "threshold"}).histories["all"]
    assert (history.thresholds.tolist(), history.threshold, history.by_row) == ([20, 30], 20, True)


@pytest.mark.parametrize(
    ("inflation", "factors"),
    [
        ({"rate": 0.1}, [1.331, 1.21, 1.1, 1]),
        ({"rate": 0.1, "to": 2022}, [1.1, 1, 1 / 1.1, 1 / 1.21]),
        ({"index": {"2021": 50, "2022": 80, "2023": 100}}, [2, 1.25, 1, 1]),
        ({"index": {"2021": 50, "2022": 80, "2023": 100, "2024": 200}}, [4, 2.5, 2, 1]),
    ],
)
def test_inflation_scales_amounts_and_thresholds(load, inflation, factors):
    history = load("year,loss\n2021,10\n2022,10\n2023,10\n", threshold=10, inflation=inflation).histories["all"]
    for values in (history.amounts, history.thresholds, history.spans.threshold):
        assert [*values, history.threshold] == pytest.approx(10 * np.array(factors))


def test_exposure(load):
    sizes = {2021: 1, 2022: 2, 2023: 4}
    data = load(BANK, [RETAIL, CellRule("rest", "rest", exposure={**sizes, 2024: 8})], exposure=sizes)
    assert data.histories["retail"].spans.exposure.tolist() == [0.25, 0.5, 1]
    assert data.histories["rest"].spans.exposure.tolist() == [0.125, 0.25, 0.5]
    with pytest.raises(ConfigError, match="no value for 2022, 2023"):
        load(BANK, exposure={2021: 1})


def test_period(load):
    data = load(BANK, period=None)
    assert (data.summary["period"], data.notices[0].code) == (["2021-01-01", "2023-12-31"], "period_assumed")
    with pytest.raises(DataError, match="run from 2021-02-01 to 2023-12-01"):
        load(BANK, period=[2010, 2011])


def test_duplicates_agree_in_every_column(warned):
    assert "line 7 repeats losses.csv, line 6" in warned(BANK + BANK.splitlines()[-1])["duplicate_rows"]
    assert not warned(BANK + BANK.splitlines()[-1] + "West")


def test_gaps_and_undeclared_thresholds(warned):
    rng = np.random.default_rng(1)
    days = np.datetime64("2021-01-01") + rng.integers(1095, size=600).astype("timedelta64[D]")
    losses = list(zip(days, rng.lognormal(9, 1.5, 600), strict=True))
    complete, cut = (
        "date,amount\n" + "".join(f"{day},{amount:.2f}\n" for day, amount in losses if amount >= floor)
        for floor in (0, 10_000)
    )
    assert not warned(complete, threshold=None)
    assert not warned(cut, threshold=0)
    assert "`threshold: 10000`" in warned(cut, threshold=None)["threshold_suspected"]
    assert list(warned(complete, period=[2020, 2024])) == ["data_starts_late", "data_ends_early"]


def test_a_cell_with_no_rows_takes_the_files_usual_row_threshold(load):
    text = "date,amount,unit,floor\n2021-01-01,500,a,100\n2022-01-01,600,a,100\n2023-12-01,700,a,300\n"
    data = load(text, [CellRule("b", {"unit": ("b",)}), CellRule("a", "rest")], columns={"threshold": "floor"})
    assert data.histories["b"].spans.threshold.tolist() == [100, 100, 100]
    assert "threshold_assumed" in {notice.code for notice in data.notices}


def test_one_cell_that_is_cut_off_higher_than_the_file_is_suspected(load):
    rows = [
        f"2022-01-01,{floor * 1.03**step:.2f},{unit}"
        for unit, floor in (("a", 1000), ("b", 20000))
        for step in range(80)
    ]
    data = load("\n".join(["date,amount,unit", *rows]), split_by=["unit"], threshold=1000)
    assert [notice.cell for notice in data.notices if notice.code == "threshold_suspected"] == ["b"]
