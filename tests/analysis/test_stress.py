import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opcap
from tests.portfolio.models import CELLS, MODELS, POLICIES
from tests.support import capital, cell, codes, exponential_var, fitted, frame, one_cell, parameter

UNTIED = {"model": "counts", "copula": {"family": "gaussian", "correlation": 0}}  # independent, but simulated
TWO = {
    "a": cell(2, "exponential", scale=10) | {"event_type": "internal fraud"},
    "b": cell(5, "exponential", scale=1) | {"event_type": "external fraud"},
}


def stress(config, **options):
    return opcap.stress(config, workers=1, **options).to_dict()


def test_multipliers_on_cells_and_labels_and_any_config_change():
    scenarios = {
        "often": {"cells": "a", "frequency": 3},
        "large": {"event_type": "ET2", "severity": 2},
        "level": {"set": {"capital.level": 0.99}},
    }
    found = stress({"cells": TWO, "stress": scenarios})["scenarios"]
    assert found["often"]["change"] == pytest.approx(exponential_var(6, 10) - exponential_var(2, 10), rel=1e-3)
    assert found["large"]["change"] == pytest.approx(exponential_var(5), rel=1e-3)
    assert (found["large"]["cells"]["a"]["change"], found["large"]["cells"]["b"]["var_change"]) == pytest.approx(
        (0, exponential_var(5)), abs=0.01
    )
    assert found["level"]["capital"] == pytest.approx(
        exponential_var(2, 10, 0.99) + exponential_var(5, 1, 0.99), rel=1e-4
    )


def test_severity_is_scaled_before_insurance_and_policies_can_fail():
    policies = {"p": {"cells": "a", "limit": 10}, "q": {"cells": "b", "share": 0.5}}
    scenarios = {
        "large": {"cells": "a", "severity": 2},
        "one": {"insurance": {"without": "q"}},
        "all": {"insurance": "none"},
    }
    found = stress({"cells": TWO, "insurance": {"cap": 1, "policies": policies}, "stress": scenarios})["scenarios"]
    assert found["large"]["capital"] == pytest.approx(
        exponential_var(2 * np.exp(-0.5), 20) + exponential_var(5, 0.5), rel=1e-4
    )
    assert found["one"]["change"] == pytest.approx(exponential_var(5, 0.5), rel=2e-3)
    assert found["all"]["capital"] == pytest.approx(exponential_var(2, 10) + exponential_var(5), rel=1e-4)


def test_simultaneous_losses_come_on_top_and_use_up_the_cover():
    insurance = {"cap": 1, "policies": {"p": {"cells": ["a", "b"], "aggregate_limit": 50}}}
    losses = [{"cell": "a", "amount": 40}, {"cell": "b", "amount": 30}]
    found = stress({"cells": TWO, "insurance": insurance, "stress": {"s": {"simultaneous_losses": losses}}})[
        "scenarios"
    ]["s"]
    assert found["capital"] == pytest.approx(exponential_var(2, 10) + exponential_var(5) + 70 - 50, rel=1e-4)


def test_added_losses_are_refitted_and_tails_shift_by_standard_errors():
    losses, config = frame(1, 5), one_cell(severity="lognormal")
    scenarios = {"more": {"add_losses": [{"cell": "a", "amount": 5e6}]}, "tail": {"tail": 2}}
    found = stress(config | {"stress": scenarios}, losses=losses)["scenarios"]
    logs = np.log(losses.amount.to_numpy())
    more, n = np.append(logs, np.log(5e6)), len(logs)
    refitted = cell((n + 1) / 10, mu=more.mean(), sigma=more.std())
    shifted = cell(n / 10, mu=logs.mean(), sigma=logs.std() * np.exp(2 / np.sqrt(2 * n)))
    for name, own in (("more", refitted), ("tail", shifted)):
        assert found[name]["capital"] == pytest.approx(capital({"cells": {"a": own}})["capital"], rel=2e-4)
    assert parameter(fitted(config, losses), "mu")["value"] == pytest.approx(logs.mean())


@pytest.mark.parametrize("model", ["annual t", "counts"])
def test_common_random_numbers_keep_a_small_change_out_of_the_noise(model):
    scenarios = {
        "nothing": {"frequency": 1, "set": {"name": "x"}},
        "slight": {"severity": 1.01},
        "few more": {"frequency": 1.02},
    }
    terms = {"simulation": {"tolerance": 0.03}}
    result = stress({"cells": CELLS, "dependence": MODELS[model], "stress": scenarios, "capital": terms})
    found = result["scenarios"]
    assert result["base"]["capital_error"] > 0.01 * result["base"]["capital"]
    assert found["nothing"]["change"] == 0
    assert found["slight"]["relative_change"] == pytest.approx(0.01, abs=5e-4)
    assert 0.003 < found["few more"]["relative_change"] < 0.015


def test_with_no_scenarios_there_is_a_standard_set_and_ranked_sensitivities():
    config = {
        "cells": CELLS,
        "dependence": MODELS["annual t"],
        "insurance": {"policies": POLICIES},
        "capital": {"simulation": {"years": 4000}},
    }
    result = stress(config)
    assert {"more-losses", "insurers-fail", "no-diversification"} <= set(result["scenarios"])
    assert result["base"]["capital"] == capital(config)["capital"]
    sizes = [abs(own["change"]) for own in result["sensitivities"]]
    assert sizes == sorted(sizes, reverse=True)
    assert {own["what"] for own in result["sensitivities"]} == {"rate", "scale", "sigma", "dependence", "level"}


def test_reverse_stress():
    base, target = exponential_var(2, 10) + exponential_var(5), exponential_var(8, 10) + exponential_var(20)
    reverse = stress({"cells": TWO}, reverse=target)["reverse"]
    assert (reverse["frequency"], reverse["severity"]) == pytest.approx((4, target / base), rel=3e-4)
    assert reverse["cells"]["b"]["severity"] == pytest.approx(1 + (target - base) / exponential_var(5), rel=1e-3)
    rare = stress({"cells": {"a": TWO["a"]}}, reverse=exponential_var(2, 10, 1 - 1 / 20_000))["reverse"]
    assert rare["return_period"] == pytest.approx(20_000, rel=0.01)


def test_an_amount_out_of_reach_is_said_to_be():
    capped = {
        "frequency": {"family": "binomial", "trials": 3, "probability": 0.5},
        "severity": {"family": "constant", "amount": 1},
    }
    result = stress({"cells": {"a": capped}}, reverse=30)
    assert (result["reverse"]["frequency"], result["reverse"]["severity"], result["reverse"]["return_period"]) == (
        None,
        pytest.approx(10),
        None,
    )
    assert "out_of_reach" in codes(result)


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ({"event_type": "CPBP"}, "no cell has only the event type"),
        ({"set": {"capital.levl": 1}}, "stress.s.set: capital.levl"),
    ],
)
def test_a_scenario_that_would_do_nothing_is_refused(scenario, words):
    with pytest.raises(opcap.ConfigError, match=words):
        stress({"cells": TWO, "stress": {"s": scenario}})


def test_a_mixtures_tail_is_that_of_its_large_losses():
    small, large = (stats.lognorm(sigma, scale=np.exp(mu)) for mu, sigma in ((5, 0.5), (12, 1.5)))
    losses = pd.concat([frame(1, 30, law=small), frame(2, 10, law=large)])
    result = stress(one_cell(severity={"family": "mixture", "components": ["lognormal"] * 2}), losses=losses)
    assert "components.2.sigma" in [own["what"] for own in result["sensitivities"]]
    assert result["scenarios"]["heavier-tails"]["relative_change"] > 0.2


def test_a_tail_shift_moves_only_what_a_profile_leaves_to_the_fit():
    config = one_cell(1e4, severity="lognormal") | {"stress": {"t": {"tail": 2}}}
    config["capital"], losses = {"simulation": {"years": 20_000}}, frame(2, 40, threshold=1e4)

    def under(key, mean):
        dependence = {"model": "profiles", "profiles": {key: {"mean": mean, "sd": 1e-3}}}
        return stress(config | {"dependence": dependence}, losses=losses)

    drawn = under("a.sigma", 1.5)
    assert (drawn["scenarios"]["t"]["change"], "stress_note" in codes(drawn)) == (0, True)
    config["cells"]["a"]["severity"] = {"family": "lognormal", "mu": 9}
    fixed = stress(config, losses=losses)["scenarios"]["t"]["capital"]
    config["cells"]["a"]["severity"] = "lognormal"
    assert under("a.mu", 9)["scenarios"]["t"]["capital"] == pytest.approx(fixed, rel=0.03)


def test_a_return_period_beyond_the_simulated_years_is_not_guessed():
    simulation = {"years": 50_000, "importance_sampling": False}
    config = {"cells": TWO, "dependence": UNTIED, "capital": {"simulation": simulation}, "stress": {"s": {}}}
    assert stress(config, reverse=exponential_var(2, 10, 1 - 1 / 20_000))["reverse"]["return_period"] is None


def test_an_added_loss_reaches_a_cell_that_borrows_its_severity():
    losses = pd.concat([frame(1, 4).assign(unit="busy"), frame(2, 1).head(3).assign(unit="thin")])
    config = {
        "losses": {"period": [2016, 2025], "threshold": 0},
        "split_by": "unit",
        "defaults": {"severity": "lognormal"},
    }
    found = stress(config | {"stress": {"x": {"add_losses": [{"cell": "busy", "amount": 5e7}]}}}, losses=losses)
    longer = pd.concat([losses, pd.DataFrame([{"year": 2025, "amount": 5e7, "unit": "busy"}])])
    assert found["scenarios"]["x"]["capital"] == pytest.approx(capital(config, losses=longer)["capital"], rel=1e-4)


def test_a_frequency_stress_on_a_zero_modified_cell_is_a_changed_rate():
    def config(rate):
        frequency = {"family": "poisson", "rate": rate, "zero": 0.1}
        return {"cells": {"a": {"frequency": frequency, "severity": {"family": "exponential", "scale": 10}}}}

    result = stress(config(0.5) | {"stress": {"twice": {"frequency": 2}}})
    assert result["scenarios"]["twice"]["capital"] == pytest.approx(capital(config(1))["capital"], rel=1e-6)
    assert "stress_note" in codes(result)


def test_a_simulated_return_period_is_within_its_error_of_the_closed_form():
    cells = dict.fromkeys("ab", cell(2, "exponential", scale=10))
    config = {"cells": cells, "dependence": UNTIED, "stress": {"s": {}}}
    config["capital"] = {"level": 0.9, "simulation": {"years": 60_000}}
    reverse = stress(config, reverse=exponential_var(4, 10, 1 - 1 / 700))["reverse"]
    assert abs(reverse["return_period"] - 700) < 1.5 * reverse["return_period_error"] < 70


def test_a_year_that_comes_to_the_target_exactly_reaches_it():
    config = {"cells": {"a": cell(5, "constant", amount=1e5)}, "stress": {"s": {}}}
    assert stress(config, reverse=1.3e6)["reverse"]["return_period"] == pytest.approx(
        1 / stats.poisson.sf(12, 5), rel=0.01
    )


@pytest.mark.parametrize("change", [{"rate": 1e-6}, {"rate": 0.02}, {"hits.a": 0}])
def test_a_scenario_may_make_a_shock_far_rarer(change):
    """Against the same model run on its own, or the FFT where the cells are then as good as independent."""
    shocks = {"s": {"rate": 1.5, "hits": {"a": 1, "b": 1}}}
    config = {"cells": dict.fromkeys("ab", cell(2, "exponential", scale=1))}
    config["dependence"] = {"model": "common_shock", "shocks": shocks, "copula": {"family": "frank", "theta": 8}}
    keys = {f"dependence.shocks.s.{key}": value for key, value in change.items()}
    found = stress(config | {"stress": {"calm": {"set": keys}}})["scenarios"]["calm"]
    expected = capital(config, overrides=keys)["capital"] if change == {"rate": 0.02} else exponential_var(4)
    assert found["capital"] == pytest.approx(expected, rel=0.025)
