"""The commands on a ledger: the regulator's loss table, the fate of each row, the quarterly roll, and `init`."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import yaml

import opcap
from opcap.data.checks.screening import threshold_over_strays
from opcap.messages.errors import OutputError
from tests.ledgers import Books
from tests.support import codes, run

HEADERS = ["Event ID", "Accounting Date", "Amount", "Recovery", "Recovery Date"]
EVERY_YEAR = [(f"Y{year}", f"{year}-09-15", 5e4, 0, None) for year in range(2016, 2026)]


def basel(rows, losses=None, **keys):
    config = {
        "currency": "EUR",
        "losses": {"period": [2016, 2025], "threshold": 0} | (losses or {}),
        "basel": {"business_indicator": 2e9} | keys,
    }
    return opcap.basel(config, losses=pd.DataFrame([*EVERY_YEAR, *rows], columns=HEADERS)).to_dict()


def column(result, name, threshold="20000"):
    return {year["year"]: year[name] for year in result["loss_table"][threshold]}


def test_the_threshold_is_on_the_net_loss_over_the_whole_window():
    rows = [
        ("small", "2020-05-01", 1e5, 88_000, None),
        ("parts", "2020-05-01", 12_000, 0, None),
        ("parts", "2021-05-01", 12_000, 0, None),
        ("old", "2015-05-01", 1e6, 0, None),
        ("old", "2016-05-01", 5000, 0, None),
        ("large", "2020-06-01", 5e5, 2e5, "2022-02-01"),
        ("later", "2025-06-01", 2e5, 1.9e5, "2026-02-01"),
    ]
    result = basel(rows)
    moved = {2020: 562_000, 2021: 62_000, 2022: -150_000, 2025: 250_000}
    assert column(result, "net") == dict.fromkeys(range(2016, 2026), 50_000) | moved
    assert {year: net for year, net in column(result, "net", "100000").items() if net} == {
        2020: 5e5,
        2022: -2e5,
        2025: 2e5,
    }
    assert (column(result, "events")[2020], column(result, "recovered")[2022]) == (3, 2e5)
    assert result["standardised"]["loss_component"] == pytest.approx(1.5 * (6 * 50_000 + sum(moved.values())))


@pytest.mark.parametrize("year_end", [{}, {"year_end": "03-31"}])
def test_years_from_april_keep_their_last_quarter(year_end):
    result = basel([("big", "2026-03-10", 4e8, 0, None)], {"period": ["2016-04-01", "2026-03-31"]} | year_end)
    assert column(result, "net") == dict.fromkeys(range(2017, 2026), 5e4) | {2026: 4e8 + 5e4}


def test_a_part_year_that_is_left_out_is_said():
    result = basel([("big", "2026-03-10", 4e8, 0, None)], {"period": [2016, "2026-03-31"]})
    assert "400,000,000 were booked after 2025-12-31" in result["warnings"][0]["message"]


def test_a_year_with_a_gap_is_not_averaged_as_a_good_one():
    result = basel([], {"gaps": [["2019-01-01", "2019-06-30"]]})
    assert 2019 not in column(result, "net")
    assert "leaves out 2019" in result["warnings"][0]["message"]


def test_an_exclusion_is_shown_apart_and_must_name_an_event():
    rows = [("BIG", "2021-03-10", 4e8, 1e8, None)]
    result = basel(rows, exclude=["BIG"])
    figures = [column(result, name)[2021] for name in ("net", "excluded_events", "excluded", "after_exclusions")]
    assert (figures, result["standardised"]["loss_component"]) == ([3e8 + 5e4, 1, 3e8, 5e4], 15 * 5e4)
    with pytest.raises(opcap.ConfigError, match="no event 'BGI'"):
        basel(rows, exclude=["BGI"])


def test_basel_says_of_no_row_that_it_counts_that_it_was_left_out():
    result = basel([("back", "2015-05-01", 9e4, 0, None), ("back", "2021-05-01", 3e4, 0, None)], {"threshold": 2e4})
    assert not codes(result)


@pytest.fixture
def books(tmp_path):
    """Writes a ledger with recoveries and a formula for an id, and returns a function that writes a config."""
    ledger = Books(rate=30, has_status=True, as_of="2026-03-31").draw(3)[0].reset_index(drop=True)
    ledger["Event ID"] = ledger["Event ID"].replace({ledger["Event ID"].iloc[100]: "=1+1"})
    recovers = ledger.index % 7 == 0
    ledger["Recovery"] = np.where(recovers, 0.3 * ledger.Amount, 0)
    ledger["Recovery Date"] = (ledger.Booked + pd.Timedelta(days=500)).where(recovers)
    ledger["Currency"] = np.where(ledger.index % 3, "EUR", "USD")
    ledger.to_csv(tmp_path / "ledger.csv", index=False)

    def write(name="bank.yaml", **keys):
        losses = Books(threshold=5000).losses(file="ledger.csv", rates={"USD": 0.9}, **keys)
        config = {"currency": "EUR", "losses": losses, "basel": {"business_indicator": 2e9}}
        config["defaults"] = {"frequency": "poisson", "severity": "lognormal"}
        (tmp_path / name).write_text(json.dumps(config))

    return write


def test_the_rows_add_up_to_the_result(books, tmp_path):
    books(development="chain_ladder", inflation={"rate": 0.03}, gaps=[["2019-02-01", "2019-04-30"]])
    result = json.loads(run("check", "bank.yaml", "--rows", "rows.csv", "--json", cwd=tmp_path).stdout)
    rows, data = pd.read_csv(tmp_path / "rows.csv"), result["data"]
    assert rows.line[rows.rows == 1].tolist() == list(range(2, data["rows"] + 2))
    assert rows.groupby("left_out").rows.sum().to_dict() == data["left_out"]
    assert rows.groupby("left_out").converted.sum().to_dict() == pytest.approx(data["left_out_amounts"])
    assert set(data["left_out"]) >= {"after_as_of", "in_gap", "below_threshold"}
    used = rows[rows.cell == "all"]
    assert (used.converted.sum(), used.developed.sum()) == pytest.approx(
        (data["used_amount"], result["cells"]["all"]["amount"])
    )
    plain = used[used.recovery == 0]
    by_hand = (
        plain.amount * np.where(plain.currency == "USD", 0.9, 1) * 1.03 ** (2026 - pd.to_datetime(plain.booked).dt.year)
    )
    assert plain.indexed.to_numpy() == pytest.approx(by_hand)
    assert "'=1+1" in set(rows.event_id)


def test_the_rows_are_not_written_over_the_ledger(books, tmp_path):
    books()
    before, done = (
        (tmp_path / "ledger.csv").read_bytes(),
        run("check", "bank.yaml", "--rows", "ledger.csv", cwd=tmp_path),
    )
    assert (done.returncode, (tmp_path / "ledger.csv").read_bytes()) == (OutputError.exit_code, before)


def test_the_loss_table_goes_to_every_format(books, tmp_path):
    books()
    assert "Losses from EUR 20,000" in run("basel", "bank.yaml", "-o", "out", "--xlsx", cwd=tmp_path).stdout
    table = json.loads((tmp_path / "out/basel.json").read_text())["loss_table"]
    nets = [year["net"] for years in table.values() for year in years]
    assert pd.read_csv(tmp_path / "out/loss_table.csv").net.tolist() == pytest.approx(nets)
    assert pd.read_excel(tmp_path / "out/basel.xlsx", "loss_table", engine="openpyxl").net.tolist() == pytest.approx(
        nets
    )
    assert "Losses from EUR 100,000" in (tmp_path / "out/basel.html").read_text()


def test_the_roll_tells_new_events_growth_and_the_window_apart(tmp_path):
    steady = [(f"=S{number}", f"{2017 + number % 8}-06-01", 1000 + 37 * number) for number in range(60)]
    rows = [
        ("OLD", "2016-02-01", 9000),
        ("LONG", "2016-03-01", 400),
        ("LONG", "2020-03-01", 700),
        ("GROWS", "2022-02-01", 50),
        ("GROWS", "2026-02-01", 80_000),
        ("NEW", "2026-03-01", 7000),
    ]
    pd.DataFrame([*steady, *rows], columns=["Event ID", "Date", "Amount"]).to_csv(tmp_path / "ledger.csv", index=False)
    for name, period in {"old": ["2016-01-01", "2025-12-31"], "new": ["2016-04-01", "2026-03-31"]}.items():
        losses = {"file": "ledger.csv", "period": period, "as_of": period[1], "threshold": 100}
        (tmp_path / f"{name}.yaml").write_text(json.dumps({"losses": losses, "defaults": {"severity": "lognormal"}}))
        run("capital", f"{name}.yaml", "-o", name, "--no-html", cwd=tmp_path)
    result = opcap.diff(tmp_path / "old", opcap.capital(tmp_path / "new.yaml", workers=1)).to_dict()
    steps = {cause: tuple(own.values()) for cause, own in result["roll"]["steps"].items() if own["events"]}
    assert steps == {"new": (1, 7000), "growth": (1, 80_050), "window": (2, -9400)}
    grown = result["losses"][0]
    assert (grown["cause"], grown["old"]["amount"], grown["new"]["amount"]) == ("growth", 50, 80_050)
    shown = run("diff", "old", "new", "-o", "moved", cwd=tmp_path).stdout
    assert "left the window" in shown and "Growth of known events" in (tmp_path / "moved/diff.html").read_text()


def drafted(ledger, folder):
    ledger.to_csv(folder / "ledger.csv", index=False)
    assert run("init", "ledger.csv", cwd=folder).returncode == 0
    return yaml.safe_load(next(folder.glob("*.yaml")).read_text())["losses"]


def test_init_takes_the_accounting_date_and_sees_growth(tmp_path):
    ledger = Books(growing=0.8, has_status=True).draw(1)[0].rename(columns={"Booked": "Accounting Date"})
    losses = drafted(ledger.rename(columns={"Discovered": "Discovery Date"}), tmp_path)
    assert losses["columns"] == {"date": "Accounting Date"}
    assert (str(losses["as_of"]), losses["development"]) == ("2025-12-31", "chain_ladder")


def test_init_takes_an_earlier_date_if_the_file_began_with_it(tmp_path):
    ledger = replace(Books(), growing=0).draw(1)[0].query("Discovered >= '2016'")
    losses = drafted(ledger.rename(columns={"Booked": "Accounting Date", "Discovered": "Discovery Date"}), tmp_path)
    assert (losses["columns"], losses["development"]) == ({"date": "Discovery Date"}, "chain_ladder")


def test_init_sees_a_financial_year_and_no_ledger_in_a_plain_file(tmp_path):
    days = pd.date_range("2019-04-01", "2025-03-31", periods=300)
    losses = drafted(
        pd.DataFrame({"Date": days.date, "Amount": np.random.default_rng(0).lognormal(9, 1, 300)}), tmp_path
    )
    assert losses["year_end"] == "03-31"
    assert not losses.keys() & {"as_of", "development"}


@pytest.mark.parametrize("count", [200, 5000])
def test_a_few_small_rows_do_not_move_an_evident_threshold(count):
    found, false_alarms = [], []
    for rng in map(np.random.default_rng, range(100)):
        amounts = rng.lognormal(9, 1.8, 4 * count)
        strays = rng.uniform(200, 9000, count // 50)
        found.append(threshold_over_strays(np.append(amounts[amounts >= 1e4][:count], strays)))
        false_alarms.append(threshold_over_strays(amounts[:count]))
    assert found.count(1e4) >= 90
    assert false_alarms.count(None) >= 98
