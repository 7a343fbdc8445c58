"""Losses, scenarios and peers in one model."""

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import special, stats

import opcap
from tests.support import capital, cell, codes, fitted, frame, run

Z90 = 2 * special.ndtri(0.95)
OWN = cell(10, mu=10, sigma=1.3)
ROW = {"name": "s", "joins": "a", "rate": 0.1, "low": 1e6, "high": 4e7}
RECORDED = {"losses": {"period": [2016, 2025], "threshold": 1e4}, "defaults": {"severity": "ensemble"}}


@pytest.fixture
def register(tmp_path):
    def write(*rows, **keys):
        file = tmp_path / f"register{len(list(tmp_path.iterdir()))}.csv"
        pd.DataFrame(rows).to_csv(file, index=False)
        return {"register": {"file": str(file), **keys}}

    return write


def law_of(row):
    return stats.lognorm(np.log(row["high"] / row["low"]) / Z90, scale=np.sqrt(row["low"] * row["high"]))


def var_from(rates, top, level=0.999, nodes=2**18):
    """Of a compound Poisson with `rates(x)` losses a year over x, by rounding and a damped FFT."""
    step, damping = top / nodes, np.exp(-20 * np.arange(nodes) / nodes)
    masses = -np.diff(rates(step * (np.arange(nodes) + 0.5)), prepend=rates(0.0))
    cdf = np.cumsum(np.fft.irfft(np.exp(np.fft.rfft(masses * damping) - rates(0.0))) / damping)
    return step * np.argmax(cdf >= level)


def own_rates(x):
    return 10 * stats.lognorm(1.3, scale=np.exp(10)).sf(x)


def labelled(seed=1, **labels):
    return frame(seed, 40, threshold=1e4).assign(**(labels or {"event_type": "External Fraud"}))


def test_a_floor_and_its_sources(register):
    config = {"cells": {"a": OWN | {"multiplier": 2}}} | register(ROW)
    own = capital(config)["cells"]["a"]
    floor = var_from(lambda x: np.maximum(own_rates(x), 0.1 * law_of(ROW).sf(x)), 3e8)
    assert own["var"] == pytest.approx(2 * floor, rel=5e-4)
    assert own["sources"]["losses"]["var"] == pytest.approx(2 * var_from(own_rates, 1e7), rel=5e-4)
    assert own["sources"]["scenarios"]["var"] == pytest.approx(
        2 * var_from(lambda x: 0.1 * law_of(ROW).sf(x), 3e8), rel=5e-4
    )
    assert "s" not in capital(config)["cells"]


def test_each_source_has_its_share_of_the_bad_years(register):
    rows = ROW | {"rate": 0.3, "low": 1e5, "high": 1.5e6}, ROW | {"name": "t", "rate": 0.02, "low": 1e6, "high": 3e6}
    result = capital({"cells": {"a": OWN | {"join": "add"}}, "capital": {"level": 0.99}} | register(*rows))
    rng, years, var = np.random.default_rng(0), 1_000_000, result["capital"]
    parts = []
    for rate, law in ((10, stats.lognorm(1.3, scale=np.exp(10))), *((row["rate"], law_of(row)) for row in rows)):
        year = np.repeat(np.arange(years), rng.poisson(rate, years))
        amounts = law.rvs(len(year), random_state=rng)
        parts.append([np.bincount(year, own, years) for own in (amounts, np.minimum(amounts, var))])
    whole, counted = np.transpose(parts, (1, 0, 2))
    in_bad_years = counted[:, whole.sum(axis=0) > var].sum(axis=1)
    sources = result["cells"]["a"]["sources"]
    shares = [sources["losses"]["share"], *(row["share"] for row in sources["rows"].values())]
    assert shares == pytest.approx(in_bad_years / in_bad_years.sum(), abs=0.015)


def test_a_negative_binomial_keeps_its_size(register):
    frequency = {"family": "negative_binomial", "rate": 2, "size": 3}
    own = {
        "frequency": frequency,
        "severity": {"family": "lognormal", "mu": float(np.log(law_of(ROW).median())), "sigma": law_of(ROW).args[0]},
    }
    joined = capital({"cells": {"a": own | {"join": "add"}}} | register(ROW | {"rate": 1.5}))
    assert joined["capital"] == pytest.approx(
        capital({"cells": {"a": own | {"frequency": frequency | {"rate": 3.5}}}})["capital"], rel=3e-4
    )


def test_a_cell_with_no_losses_is_its_scenarios(register):
    result = capital({"cells": {"a": cell(0, mu=10, sigma=1)}} | register(ROW))
    assert result["capital"] == pytest.approx(var_from(lambda x: 0.1 * law_of(ROW).sf(x), 3e8), rel=5e-4)


def test_a_binomial_that_cannot_hold_its_scenarios_is_refused(register):
    own = OWN | {"frequency": {"family": "binomial", "trials": 1, "probability": 0.95}, "join": "add"}
    with pytest.raises(opcap.ConfigError, match="more losses a year than this law allows"):
        capital({"cells": {"a": own}} | register(ROW))


@pytest.mark.parametrize(
    ("rows", "keys", "error", "said"),
    [
        ([ROW | {"joins": "aa"}], {}, opcap.DataError, "line 2: there is no cell 'aa' to join. Did you mean 'a'"),
        ([ROW | {"joins": ""}, ROW | {"name": "t", "joins": "s"}], {}, opcap.DataError, "is a row of the register"),
        ([ROW], {"joins": {"s": "b"}}, opcap.ConfigError, "register.joins.s: there is no cell 'b'"),
        ([ROW], {"joins": {"t": "a"}}, opcap.ConfigError, "the register has no such row"),
        ([ROW], {"within": {"rate": 0.5}}, opcap.ConfigError, "within.rate"),
    ],
)
def test_a_join_that_cannot_be_made_is_refused(register, rows, keys, error, said):
    with pytest.raises(error, match=said):
        opcap.check({"cells": {"a": OWN}} | register(*rows, **keys))


def test_a_joined_row_cannot_be_adjusted_as_a_cell(register):
    with pytest.raises(opcap.ConfigError, match="joins 'a', and is no cell"):
        opcap.check({"cells": {"a": OWN, "s": {"multiplier": 2}}} | register(ROW))


def test_a_row_names_a_split_cell_in_any_spelling(register):
    config = RECORDED | {"split_by": "event_type"} | register(ROW | {"joins": "EF"})
    assert opcap.check(config, losses=labelled()).register.joined == {"s": "external_fraud"}


@pytest.mark.parametrize("cap", [None, 5e7])
def test_doubt_about_the_amounts_scales_the_var_and_the_rows_own_cap(register, cap):
    result = capital(register(ROW | {"joins": "", "maximum_loss": cap}, within={"amount": 3}))
    assert result["capital"] == capital(register(ROW | {"joins": "", "maximum_loss": cap}))["capital"]
    assert result["capital_interval"] == pytest.approx([result["capital"] / 3, result["capital"] * 3], rel=0.01)


def test_a_cap_from_the_config_is_not_in_doubt(register):
    row = ROW | {"joins": "", "rate": None, "probability": 0.1}
    result = capital({"cells": {"s": {"maximum_loss": 5e7}}} | register(row, within={"amount": 3}))
    assert result["capital_interval"] == pytest.approx([law_of(ROW).isf(0.01) / 3, 5e7], rel=0.02)


def test_doubt_about_a_joined_rate_gives_the_range(register):
    result = capital({"cells": {"a": OWN}} | register(ROW, within={"rate": 2}))
    ends = [var_from(lambda x, r=rate: np.maximum(own_rates(x), r * law_of(ROW).sf(x)), 4e8) for rate in (0.05, 0.2)]
    assert result["capital_interval"] == pytest.approx(ends, rel=0.01)
    assert result["share_taken_as_certain"] == pytest.approx(result["cells"]["a"]["sources"]["losses"]["share"])


def test_the_predictive_var_averages_over_the_factors(register):
    """A year has at most one event, so its loss is the lognormal with the factor's variance added."""
    row = ROW | {"joins": "", "rate": None, "probability": 0.1}
    result = capital({"capital": {"uncertainty": "posterior"}} | register(row, within={"rate": 2, "amount": 3}))
    chance = 0.1 * np.exp((np.log(2) / 1.96) ** 2 / 2)
    wider = stats.lognorm(np.hypot(law_of(ROW).args[0], np.log(3) / 1.96), scale=law_of(ROW).median())
    assert result["capital"] == pytest.approx(wider.isf(0.001 / chance), abs=1.5 * result["capital_error"])


def test_a_joined_cell_is_insured_under_draws(register):
    """With an aggregate limit that is never reached, the simulation must give what the grid gives for the layer."""
    base = {"cells": {"a": OWN}, "capital": {"uncertainty": "posterior", "level": 0.99}}
    base |= register(ROW, ROW | {"name": "t", "low": 3e6, "maximum_loss": 6e7}, within={"rate": 2, "amount": 2})
    policy = {"cells": ["a"], "deductible": 2e6, "limit": 1e7}
    exact, simulated = (
        capital(base | {"insurance": {"policies": {"p": policy | terms}}})["total"]["net"]
        for terms in ({}, {"aggregate_limit": 1e12})
    )
    assert (exact["method"], simulated["method"]) == ("fft", "mc")
    assert simulated["var"] == pytest.approx(exact["var"], abs=1.5 * simulated["var_error"])


def test_the_share_taken_as_certain_is_said(register, tmp_path):
    labelled().to_csv(tmp_path / "l.csv", index=False)
    config = RECORDED | {"losses": RECORDED["losses"] | {"file": "l.csv"}} | register(ROW | {"joins": "none"})
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(config))
    result = opcap.capital(tmp_path / "c.yaml", workers=1)
    share = result.cells["s"].allocation / result.capital
    assert result.share_taken_as_certain == pytest.approx(share)
    assert f"takes {share:.1%} of capital as certain (s)" in run("capital", "c.yaml", cwd=tmp_path).stdout


def test_a_row_with_the_labels_of_losses_overlaps_unless_it_is_placed(register):
    def said(**row):
        return codes(opcap.check(RECORDED | register(ROW | {"joins": ""} | row), losses=labelled()).to_dict())

    assert "scenarios_overlap" in said(event_type="EF")
    for placed in ({"event_type": "EF", "joins": "none"}, {"event_type": "EF", "joins": "all"}, {"event_type": "DPA"}):
        assert "scenarios_overlap" not in said(**placed)


def test_scenarios_are_tested_against_the_record(register):
    losses = labelled()
    row = ROW | {"joins": "all", "rate": 0.6, "low": 3e7, "high": 9e7}
    assert law_of(row).sf(losses.amount.max()) > 0.9999
    validation = opcap.validate(RECORDED | {"fitting": {"bootstrap": 0}} | register(row), losses=losses, workers=1)
    (check,) = (check for check in validation.checks if check.check == "scenario_backtest")
    assert (check.status, check.details.p_value) == ("fail", pytest.approx(np.exp(-6) / 0.75, rel=0.01))
    assert "scenarios_against_history" in codes(validation.to_dict())
    assert "scenarios_against_history" not in codes(
        opcap.check(RECORDED | register(row | {"rate": 0.4}), losses=losses).to_dict()
    )


def test_true_scenarios_seldom_contradict_the_record(register):
    row = ROW | {"joins": "all", "rate": 3}
    config, warned = RECORDED | register(row), 0
    for seed in range(200):
        warned += "scenarios_against_history" in codes(
            opcap.check(config, losses=frame(seed, 3, law=law_of(row))).to_dict()
        )
    assert warned <= 4


def test_a_lighter_tail_from_scenarios_is_said(register):
    def said(row):
        config = RECORDED | {"cells": {"a": {"match": "rest", "join": {"above": 1e5}}}} | register(row)
        return codes(capital(config, losses=labelled()))

    assert "scenarios_below_losses" in said(ROW | {"low": 1e4, "high": 2e5})
    assert "scenarios_below_losses" not in said(ROW)


@pytest.mark.parametrize("sigma", [3.0, 3.6])
def test_a_mean_from_beyond_the_var_is_said(sigma):
    result = capital({"cells": {"a": cell(1, mu=0, sigma=sigma)}})
    beyond = stats.norm.sf(np.log(result["capital"]) / sigma - sigma)
    assert ("mean_from_far_tail" in codes(result)) == (beyond > 0.5) == (sigma > 3.3)


def test_capital_rolls_up_by_the_recorded_amounts_and_the_rows_labels(register):
    losses = labelled()
    losses["business_line"] = np.where(losses.index % 3, "Retail Banking", "Asset Management")
    config = RECORDED | {"capital": {"allocate_by": "losses"}} | register(ROW | {"joins": "all", "business_line": "TS"})
    result = capital(config, losses=losses)
    by_line, of_row = result["allocation"]["business_line"], result["cells"]["all"]["sources"]["rows"]["s"]
    assert by_line["trading_and_sales"] == pytest.approx(of_row["allocation"])
    recorded = losses.groupby("business_line").amount.sum()
    assert by_line["retail_banking"] / by_line["asset_management"] == pytest.approx(
        recorded["Retail Banking"] / recorded["Asset Management"]
    )
    assert result["allocation"]["event_type"] == {"external_fraud": pytest.approx(result["capital"])}


def test_stress_and_diff_see_the_rows(register):
    config = {"cells": {"a": OWN}} | register(ROW)
    moves = {(move.cell, move.what): move for move in opcap.stress(config, workers=1).sensitivities}
    changed = opcap.capital({"cells": {"a": OWN}} | register(ROW | {"high": 4.4e7}), workers=1)
    assert moves["s", "high"].capital == pytest.approx(changed.capital, rel=3e-4)
    difference = opcap.diff(opcap.capital(config, workers=1), changed)
    assert difference.cells["a"].from_scenarios == pytest.approx(difference.change, rel=0.02)
    assert abs(difference.cells["a"].other) < 0.01 * difference.change


def test_diff_crosses_counts_and_sizes_before_the_join(register):
    before = opcap.capital({"cells": {"a": OWN}} | register(ROW), workers=1)
    for changed in (
        {"cells": {"a": cell(20, mu=10, sigma=1.3)}} | register(ROW),
        {"cells": {"a": OWN}} | register(ROW | {"rate": 0.2}),
    ):
        difference = opcap.diff(before, opcap.capital(changed, workers=1))
        assert difference.causes["frequency"].change == pytest.approx(difference.change, rel=0.02)


def test_the_losses_alone_keep_their_profile_and_their_share(register):
    profiled = {
        "cells": {"a": OWN},
        "dependence": {"model": "profiles", "profiles": {"a.mu": {"family": "normal", "mean": 10, "sd": 2}}},
    }
    alone, joined = capital(profiled), capital(profiled | register(ROW, within={"amount": 2}))
    losses = joined["cells"]["a"]["sources"]["losses"]
    assert losses["var"] == pytest.approx(alone["capital"], abs=losses["var_error"] + alone["capital_error"])
    assert losses["share"] > 0.75
    doubled = capital(profiled | register(ROW | {"low": 2 * ROW["low"], "high": 2 * ROW["high"]}))
    error = joined["capital_interval_error"][1] + doubled["capital_error"]
    assert joined["capital_interval"][1] == pytest.approx(doubled["capital"], abs=error)


def test_the_losses_alone_keep_their_uncertainty_and_their_share(register):
    config, losses = (
        RECORDED | {"capital": {"uncertainty": "posterior"}},
        frame(3, 2.5, threshold=1e4, law=stats.genpareto(0.6, 1e4, 3e4)),
    )
    alone = capital(config, losses=losses)
    joined = capital(config | register(ROW | {"joins": "all", "rate": 0.05, "low": 5e5, "high": 3e6}), losses=losses)
    own = joined["cells"]["all"]["sources"]["losses"]
    assert own["var"] == pytest.approx(alone["capital"], abs=own["var_error"] + alone["capital_error"])
    assert own["share"] > 0.75


def test_a_stress_says_that_it_misses_a_joined_row(register):
    config = {
        "cells": {"a": OWN, "b": OWN | {"event_type": "EF"}},
        "stress": {"fraud": {"event_type": "EF", "severity": 2}},
    }
    (warning,) = opcap.stress(config | register(ROW | {"event_type": "EF"}), workers=1).warnings
    assert "The row 's' has these labels, and is not stressed" in warning.message


def test_a_row_may_name_a_label_that_was_pooled(register):
    losses = pd.concat([labelled(), labelled(2, event_type="DPA").head(6), labelled(3, event_type="IF").head(6)])
    config = RECORDED | {"split_by": "event_type"} | register(ROW | {"joins": "DPA"})
    assert opcap.check(config, losses=losses).register.joined == {"s": "pooled"}


def peers_file(tmp_path, law):
    pd.concat(
        [frame(seed, 25, threshold=1e4, law=law).assign(bank=seed, kind=seed % 4) for seed in range(10, 16)]
    ).to_csv(tmp_path / "p.csv", index=False)
    return {"external": {"file": str(tmp_path / "p.csv"), **RECORDED["losses"]}}


def test_peers_inform_a_thin_bank_only_under_a_hierarchy(tmp_path):
    light, heavy = stats.lognorm(0.8, scale=2e4), stats.genpareto(0.9, 1e4, 2e4)
    losses, hierarchy = (
        frame(3, 1, law=stats.lognorm(1.2, scale=3e4), threshold=1e4),
        {"fitting": {"hierarchical": True}},
    )
    unused = capital(RECORDED | peers_file(tmp_path, light), losses=losses)
    assert "external_not_used" in codes(unused) and unused["capital"] == capital(RECORDED, losses=losses)["capital"]
    lighter, heavier = (
        capital(RECORDED | hierarchy | peers_file(tmp_path, law), losses=losses) for law in (light, heavy)
    )
    assert lighter["capital"] < heavier["capital"]
    assert "external_not_used" not in codes(lighter)


def test_peers_that_the_losses_contradict_fall_away(tmp_path):
    losses = pd.concat(
        [frame(seed, 30, law=stats.lognorm(0.7, scale=2e4), threshold=1e4).assign(kind=seed) for seed in range(4)]
    )
    config = RECORDED | {"split_by": "kind", "fitting": {"hierarchical": True, "bootstrap": 0}}
    like, unlike = (
        fitted(config | peers_file(tmp_path, law), losses)["hierarchy"]["peers"]["alike_chance"]
        for law in (stats.lognorm(0.7, scale=2e4), stats.genpareto(0.9, 1e4, 5e4))
    )
    assert like > 0.8 and unlike < 0.05


def test_the_banks_totals_are_backtested_under_its_dependence(monkeypatch):
    """Each cell's last year is bad and not extreme. That is ordinary if bad years coincide, and not if they do not."""
    cells = [frame(seed, 30, law=stats.expon(scale=1.0)).assign(kind=seed) for seed in range(9)]
    usual = pd.concat([own[own.year < 2025] for own in cells])
    last = pd.DataFrame({"year": 2025, "amount": 1.1, "kind": np.repeat(range(9), 38)})
    config = {
        "losses": {"period": [2016, 2025], "threshold": 0},
        "split_by": "kind",
        "defaults": {"severity": "exponential"},
        "fitting": {"bootstrap": 0},
    }
    statuses = {}
    monkeypatch.setattr("opcap.analysis.validate.run._CHECKS", ())
    for model in ("sum", "independent"):
        checks = opcap.validate(
            config | {"dependence": {"model": model}}, losses=pd.concat([usual, last]), workers=1
        ).checks
        (check,) = (check for check in checks if check.check == "backtest" and check.cell is None)
        statuses[model] = check.status
    assert check.details.years[-1].total.observed == pytest.approx(last.amount.sum())
    assert statuses == {"sum": "pass", "independent": "fail"}


def test_arithmetic_that_holds_is_no_pass_of_the_model():
    validation = opcap.validate({"cells": {"a": OWN}}, workers=1)
    assert [(check.of, check.status) for check in validation.checks] == [("arithmetic", "pass")]
    assert validation.summary == {"pass": 0, "warn": 0, "fail": 0}


def test_init_joins_rows_by_their_labels_and_takes_peers(tmp_path, register):
    own = pd.concat([labelled(1), labelled(2, event_type="CPBP")])
    own.to_csv(tmp_path / "l.csv", index=False)
    pd.concat([labelled(3), labelled(4, event_type="CPBP")]).assign(bank="b", size=7).to_csv(
        tmp_path / "p.csv", index=False
    )
    rows = [ROW | {"joins": "", "name": name, "event_type": kind} for name, kind in (("cards", "EF"), ("flood", "DPA"))]
    done = run(
        "init",
        "l.csv",
        "--register",
        register(*rows)["register"]["file"],
        "--external",
        "p.csv",
        "-o",
        "new/c.yaml",
        cwd=tmp_path,
    )
    assert "cards joins external_fraud as a floor" in done.stdout and "flood is a cell of its own" in done.stdout
    result = opcap.capital(tmp_path / "new" / "c.yaml", workers=1)
    assert list(result.cells["external_fraud"].sources.rows) == ["cards"] and result.cells["flood"].var_interval
    assert not {"scenarios_overlap", "external_not_used"} & codes(result.to_dict())


def test_a_join_above_every_scenario_is_warned_of(register):
    config = RECORDED | {"cells": {"a": {"match": "rest", "join": {"above": 5e6}}}}
    config |= register({"name": "s", "joins": "a", "rate": 0.1, "minimum": 1e5, "mode": 5e5, "maximum": 3e6})
    result = capital(config, losses=frame(1, 25, threshold=1e4))
    assert result["capital"] < 0.95 * result["cells"]["a"]["sources"]["losses"]["var"]
    assert "scenarios_below_losses" in codes(result)


@pytest.mark.parametrize(
    "tie",
    [
        {"dependence": {"model": "annual_loss", "copula": {"family": "t", "df": 4, "correlation": 0.3}}},
        {"insurance": {"policies": {"p": {"cells": ["a", "b"], "aggregate_limit": 1}}}},
    ],
)
def test_a_business_can_be_closed_under_draws(register, tie):
    rows = [{"name": name, "rate": 2, "low": 1e4, "high": 1e6} for name in "ab"]
    common = {"capital": {"uncertainty": "posterior"}}
    closing = {"stress": {"exit": {"frequency": 0, "cells": ["a"]}}}
    closed = opcap.stress(register(*rows, within={"amount": 2}) | common | closing | tie, workers=1).scenarios["exit"]
    assert closed.capital == pytest.approx(
        capital(register(rows[1], within={"amount": 2}) | common)["capital"], rel=0.03
    )
