"""Other banks' losses as they are sold: under their own thresholds and periods. And the bootstrap of the losses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opcap
from opcap.messages.errors import CalculationError, DataError
from tests.support import codes, fitted, frame, one_cell, parameter


def with_peers(folder, config, peers, **keys):
    pd.concat([losses.assign(bank=name) for name, losses in peers.items()]).to_csv(folder / "peers.csv", index=False)
    return config | {"external": {"file": str(folder / "peers.csv"), "period": [2016, 2025], "threshold": 0, **keys}}


def test_peers_that_differ_in_mu_do_not_widen_sigma(tmp_path):
    mus = 9 + stats.norm.ppf((np.arange(12) + 0.5) / 12)
    peers = {f"b{i}": frame(i, 15, law=stats.lognorm(1, scale=np.exp(mu))) for i, mu in enumerate(mus)}
    severity = {"family": "lognormal", "mu": {"prior": "external"}, "sigma": {"prior": "external"}}
    result = fitted(with_peers(tmp_path, one_cell(severity=severity), peers), frame(99, 1))
    mu, sigma = (parameter(result, name)["prior"] for name in ("mu", "sigma"))
    assert sigma["mean"] == pytest.approx(1, abs=0.05)  # about their pooled mu it is 1.4
    assert (mu["mean"], mu["sd"]) == pytest.approx((9, np.std(mus) * np.sqrt(1 + 1 / 12)), abs=0.08)


def test_peers_above_the_splice_point_inform_the_tail_alone(tmp_path):
    law = stats.genpareto(0.6, loc=2e4, scale=3e4)
    peers = {f"b{i}": frame(i, 150, threshold=1e5, law=law) for i in range(6)}
    tail = {"family": "gpd", "xi": {"prior": "external"}}
    terms = {
        "truncation": "above_threshold",
        "severity": {"family": "splice", "at": 2e4, "body": "empirical", "tail": tail},
    }
    config = with_peers(tmp_path, one_cell(1000, **terms), peers, threshold=1e5)
    assert parameter(fitted(config, frame(9, 10, threshold=1000)), "tail.xi")["prior"]["mean"] == pytest.approx(
        0.6, abs=0.1
    )
    config["cells"]["a"]["frequency"] = {"family": "poisson", "rate": {"prior": "external"}}
    with pytest.raises(CalculationError, match="inform the tail alone"):
        fitted(config, frame(9, 10, threshold=1000))


def test_pooled_losses_keep_their_own_lower_threshold(tmp_path):
    law = stats.expon(scale=1e4)
    ours, theirs = frame(1, 10, threshold=2e4, law=law), frame(2, 30, threshold=1e3, law=law)
    config = one_cell(2e4, severity="exponential", combine={"severity": "pooled"})
    result = fitted(with_peers(tmp_path, config, {"b": theirs}, threshold=1e3), ours)
    excesses = np.append(ours.amount - 2e4, theirs.amount - 1e3)
    assert parameter(result, "scale")["value"] == pytest.approx(excesses.mean(), rel=1e-5)


def test_a_peer_counts_only_for_the_years_that_it_reported(tmp_path):
    peers = {"whole": frame(1, 40), "late": frame(2, 40).query("year >= 2023")}
    config = with_peers(
        tmp_path, one_cell(severity="lognormal", combine={"rate": {"internal": 0.5, "external": 0.5}}), peers
    )
    assert "dates_suspected" in codes(fitted(config, frame(3, 10)))
    config["external"]["periods"] = {"late": [2023, 2025]}
    result = fitted(config, frame(3, 10))
    assert "dates_suspected" not in codes(result)
    assert parameter(result, "external.rate_above_threshold")["value"] == pytest.approx(
        sum(map(len, peers.values())) / 13
    )
    config["external"]["periods"] = {"late": [2024, 2025]}
    with pytest.raises(DataError, match="outside the period of 'late'"):
        fitted(config, frame(3, 10))


def test_resampled_losses_show_the_error_that_a_wrong_family_hides():
    losses = frame(1, 30, law=stats.lognorm(1.2))
    config = one_cell(severity="exponential") | {"fitting": {"bootstrap": 400, "resample": "losses"}}
    scale = parameter(fitted(config, losses), "scale")
    assert scale["bootstrap_se"] == pytest.approx(stats.sem(losses.amount), rel=0.12)
    assert scale["bootstrap_se"] > 1.3 * scale["se"]


def test_an_added_loss_is_in_the_money_of_the_year_that_it_joins():
    losses, config = frame(1, 5), one_cell(severity="lognormal")
    config["losses"]["inflation"] = {"rate": 0.2, "to": 2028}
    stress = {"stress": {"more": {"add_losses": [{"cell": "a", "amount": 1e6}]}}}
    stressed = opcap.stress(config | stress, losses=losses, workers=1).to_dict()["scenarios"]["more"]["capital"]
    longer = pd.concat([losses, pd.DataFrame({"year": [2025], "amount": [1e6]})])
    assert stressed == pytest.approx(opcap.capital(config, losses=longer, workers=1).to_dict()["capital"], rel=1e-3)
