from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import opcap
from opcap.aggregate.compound import Compound
from opcap.distributions.empirical import Empirical
from opcap.distributions.frequency import Poisson
from opcap.numeric.streams import Streams
from opcap.portfolio.events import Events
from opcap.portfolio.insurance.claims import settle
from opcap.portfolio.insurance.per_event import net_of, paid_by
from opcap.portfolio.insurance.policy import Policy
from opcap.portfolio.shared_limits import ExcessRelief
from tests.support import capital, cell, codes, exponential_var, frame, one_cell

pytestmark = pytest.mark.usefixtures("rough_ranks")

amounts, shares = st.integers(0, 60).map(float), st.integers(0, 10).map(lambda tenths: tenths / 10)
limits = st.one_of(st.just(np.inf), amounts)
PER_EVENT = {"deductible": amounts, "limit": limits, "share": shares, "haircut": shares}


def programmes(**terms):
    each = st.lists(st.fixed_dictionaries(PER_EVENT | terms), min_size=1, max_size=4)
    return each.map(lambda found: [Policy(str(index), ("a",), **own) for index, own in enumerate(found)])


def settled(policies, losses, years, days=None):
    events = Events(
        np.array(years),
        np.array(losses, dtype=float),
        np.linspace(0.1, 0.9, len(losses)) if days is None else np.array(days),
    )
    return settle(policies, ["a"], {0: [events]}, np.ones(1), max(years) + 1, Streams(1))


@given(
    programmes(aggregate_deductible=amounts, aggregate_limit=limits, pay_probability=shares),
    st.lists(amounts, min_size=1, max_size=8),
)
def test_recoveries_lie_between_nothing_and_the_loss_and_grow_with_cover(policies, losses):
    years = [index % 2 for index in range(len(losses))]
    all_of_them, fewer = settled(policies, losses, years), settled(policies[:-1], losses, years)
    assert np.all(all_of_them.by_policy >= 0)
    assert np.all(all_of_them.by_cell[0] <= np.bincount(years, losses) + 1e-9)
    assert all_of_them.by_policy.sum(axis=0) == pytest.approx(all_of_them.by_cell[0])
    assert all_of_them.by_cell[0] - fewer.by_cell[0] == pytest.approx(
        all_of_them.lost_without(frozenset([policies[-1].name]), slice(None)), abs=1e-9
    )
    assert np.all(all_of_them.lost_without(frozenset(policy.name for policy in policies), slice(None)) >= -1e-9)


@given(programmes())
def test_the_transformed_severity_is_the_settlement_loss_by_loss(policies):
    losses = np.arange(0.5, 400, 3.7)
    part, settlement = Compound(Poisson(1), Empirical.of(losses)), settled(policies, losses, range(len(losses)))
    net, law = losses - settlement.by_cell[0], net_of(part, policies).severity
    assert law.limited_mean(np.array([5.0, 50])) == pytest.approx(
        [np.minimum(net, x).mean() for x in (5, 50)], abs=1e-9
    )
    assert [paid_by(part, policies, own).mean for own in policies] == pytest.approx(
        settlement.by_policy.mean(axis=1), abs=1e-9
    )


def test_terms_apply_in_order_by_hand():
    policy = Policy("p", ("a",), 10, 50, aggregate_deductible=20, aggregate_limit=70, share=0.5, haircut=0.2)
    # The layers are 50, 5 and 50. The first 20 are kept, 70 of the other 85 are let through, and 40% of that is paid.
    assert settled([policy], [100, 15, 80], [0, 0, 0]).by_policy.item() == pytest.approx(28)
    short = Policy("p", ("a",), term="event_time", term_days=200)
    assert settled([short], [3, 4], [0, 0], days=[199 / 365, 201 / 365]).by_policy.item() == 3


def insured(rate=3, cap=0.2, **terms):
    return {
        "cells": {"a": cell(rate, "exponential", scale=1)},
        "insurance": {"cap": cap, "policies": {"p": {"cells": "a", **terms}}},
    }


@pytest.mark.parametrize(
    ("terms", "rate", "scale"),
    [
        ({"share": 0.25}, 3, 0.75),
        ({"haircut": 0.4}, 3, 0.4),
        ({"term_days": 200}, 3, 0.6),
        ({"pay_probability": 0.7}, 0.9, 1),
        ({"term_days": 146, "term": "event_time"}, 1.8, 1),
        ({"limit": 2}, 3 * np.exp(-2), 1),  # what is left of an exponential loss is exponential
        ({"term_days": 90, "term": "event_time"}, 3, 1),
    ],
)
def test_per_event_covers_stay_on_the_fft_path(terms, rate, scale):
    result = capital(insured(**terms))
    net = result["total"]["net"]
    assert net["method"] == "fft"
    assert abs(net["var"] - exponential_var(rate, scale)) <= net["var_error"] <= 1e-4 * net["var"]
    assert result["insurance"]["policies"]["p"]["mean_recovery"] == pytest.approx(3 - rate * scale, abs=1e-9)
    assert ("policy_void" in codes(result)) == (terms.get("term_days") == 90)


def test_a_stop_loss_takes_its_limit_off_the_var():
    result = capital(insured(cap=1, aggregate_deductible=6, aggregate_limit=2, premium=1))
    policy, n = result["insurance"]["policies"]["p"], np.arange(1, 60)
    assert abs(result["capital"] - (exponential_var(3) - 2)) <= result["capital_error"]
    assert policy["capital_saved"] == pytest.approx(2, rel=0.02)
    assert policy["exhaustion_probability"] == pytest.approx(stats.poisson(3).pmf(n) @ stats.gamma(n).sf(8), rel=0.03)
    assert policy["recovery_quantiles"]["0.99"] == pytest.approx(2)
    assert policy["cost_of_capital_saved"] == pytest.approx((1 - policy["mean_recovery"]) / policy["capital_saved"])


def test_a_layers_figures_for_the_buyer():
    policy = capital(insured(deductible=1, limit=1.5))["insurance"]["policies"]["p"]
    assert policy["mean_recovery"] == pytest.approx(3 * (np.exp(-1) - np.exp(-2.5)))
    assert policy["exhaustion_probability"] == pytest.approx(1 - np.exp(-3 * np.exp(-2.5)))


@settings(max_examples=12)
@given(st.floats(0, 4), st.floats(0.1, 5), st.floats(0, 1), st.booleans())
def test_more_cover_never_raises_capital_and_relief_never_passes_the_cap(deductible, limit, cap, aggregate):
    key = "aggregate_limit" if aggregate else "limit"
    less, more = (capital(insured(cap=cap, deductible=deductible, **{key: own})) for own in (limit, 2 * limit))
    assert more["capital"] <= less["capital"] + less["capital_error"] + more["capital_error"]
    for own in (less, more):
        assert 0 <= own["insurance"]["relief"] <= cap * own["total"]["var"] * (1 + 1e-12)
        assert own["insurance"]["cap_binds"] == (own["total"]["net"]["var"] < (1 - cap) * own["total"]["var"])


def test_the_expected_loss_comes_off_gross_and_net_before_the_cap():
    result = capital(insured(share=0.1) | {"capital": {"deduct_expected_loss": True}})
    assert result["capital"] == pytest.approx(0.9 * (exponential_var(3) - 3), rel=2e-4)
    assert result["expected_loss_deducted"] == pytest.approx(2.7)


@pytest.mark.parametrize("limit", [1e8, 1e9])
def test_borrowed_events_give_the_exact_net_figures_when_cover_takes_most_of_the_tail(limit):
    cells = {"a": cell(20, mu=9, sigma=2), "b": cell(3, mu=10, sigma=2)}
    config = {
        "cells": cells,
        "insurance": {"cap": 1, "policies": {"p": {"cells": ["a", "b"], "deductible": 1e6, "limit": limit}}},
    }
    untied = {"model": "annual_loss", "copula": {"family": "gaussian", "correlation": 0}}
    exact, own = (
        capital(config | {"dependence": terms})["total"]["net"] for terms in ({"model": "independent"}, untied)
    )
    assert abs(own["var"] - exact["var"]) <= 1.7 * own["var_error"]
    assert own["es"] == pytest.approx(exact["es"], rel=0.02)


def test_capital_saved_is_what_removing_the_policy_adds_also_after_the_expected_loss():
    layer = {"cells": "a", "deductible": 1e4, "limit": 1e5}
    config = {"cells": {"a": cell(50, mu=10, sigma=1)}, "capital": {"deduct_expected_loss": True}}
    both, one = (
        capital(config | {"insurance": {"cap": 1, "policies": dict.fromkeys(own, layer)}}) for own in ("pq", "q")
    )
    saved = both["insurance"]["policies"]["p"]["capital_saved"]
    assert saved == pytest.approx(one["capital"] - both["capital"], rel=1e-3)


def test_groups_meet_at_a_shared_limit_in_their_bad_years_however_they_are_cut_into_cells():
    def relief(cells, **dependence):
        policy = {"cells": list(cells), "aggregate_limit": 3e7}
        insurance = {"cap": 1, "policies": {"p": policy}}
        result = capital(
            {
                "cells": cells,
                "insurance": insurance,
                "dependence": dependence,
                "capital": {"simulation": {"tolerance": 0.02}},
            }
        )
        return result["insurance"]["relief"], result["capital_error"]

    added, error = relief(dict.fromkeys("ab", cell(40, mu=10, sigma=2)))
    grouped, other = relief(
        dict.fromkeys("abcd", cell(20, mu=10, sigma=2)), model="independent", groups=[["a", "b"], ["c", "d"]]
    )
    assert grouped == pytest.approx(added, abs=1.5 * (error + other))
    assert grouped < 3e7


def test_added_vars_show_no_more_relief_than_a_shared_limit_can_pay():
    policy = {"cells": ["a", "b"], "deductible": 3e7, "aggregate_limit": 1e7}
    config = {"cells": dict.fromkeys("ab", cell(10, mu=10, sigma=2)), "insurance": {"policies": {"p": policy}}}
    result = capital(config)
    shown = sum(figures["var"] - figures["net"]["var"] for figures in result["cells"].values())
    assert shown - result["insurance"]["excess_relief"] == pytest.approx(1e7, rel=1e-3)
    assert result["insurance"]["relief"] == pytest.approx(1e7, rel=1e-3)
    assert result["insurance"]["policies"]["p"]["capital_saved"] == pytest.approx(1e7, rel=1e-3)
    assert "relief_over_limit" in codes(result)
    scenarios = {
        "bare": {"insurance": "none"},
        "worse": {"severity": 1.2},
        "both": {"severity": 1.2, "insurance": "none"},
    }
    stressed = opcap.stress(config | {"stress": scenarios}).to_dict()["scenarios"]
    assert stressed["bare"]["change"] == pytest.approx(1e7, rel=1e-3)
    assert stressed["both"]["capital"] - stressed["worse"]["capital"] <= 1.001e7


def test_overlapping_shared_limits_are_held_to_their_sum():
    """In each of two units, either policy steps in for most of the other, and the two together give 7 of relief."""
    policies = tuple(Policy(name, ("a", "b"), aggregate_limit=5) for name in "pq")
    unit = SimpleNamespace(net=10, without={frozenset(names): var for names, var in (("p", 12), ("q", 12), ("pq", 17))})
    excess = ExcessRelief.of_year(SimpleNamespace(shared_limits=policies, units=[("a",), ("b",)]), [unit, unit], float)
    assert (excess.by_policy["p"], excess.total) == (0, 2 * 7 - 2 * 5)


def test_a_simulated_net_figure_carries_the_error_of_the_gross_one_that_corrects_it():
    config = {"cells": {"a": cell(100, mu=10, sigma=1.5)}}
    config["insurance"] = {"policies": {"p": {"cells": "a", "deductible": 1e6, "aggregate_limit": 3e6}}}
    fine, coarse, rough = (
        capital(config | {"capital": terms})
        for terms in ({}, {"grid": {"step": 2e4, "discretization": "lower"}}, {"method": "sla"})
    )
    assert (
        10 * fine["capital_error"]
        < abs(coarse["capital"] - fine["capital"])
        < coarse["capital_error"] + fine["capital_error"]
    )
    assert rough["capital_error"] is None


def test_the_interval_of_capital_loses_no_more_than_the_limit_at_its_far_end():
    config = one_cell(severity="lognormal")
    config["insurance"] = {"cap": 1, "policies": {"p": {"cells": "a", "deductible": 1e6, "aggregate_limit": 2e7}}}
    result = capital(config, losses=frame(3, 10, law=stats.lognorm(2, scale=np.exp(10))))
    assert result["total"]["var_interval"][1] - result["capital_interval"][1] == pytest.approx(2e7, rel=0.05)


def test_the_deduction_is_reported_as_what_it_takes_off_capital_when_it_makes_the_cap_bind():
    config = {"cells": {"a": cell(300, mu=10, sigma=1.5)}}
    config["insurance"] = {"policies": {"p": {"cells": "a", "deductible": 2e6, "limit": 6e6}}}
    plain, deducted = capital(config), capital(config | {"capital": {"deduct_expected_loss": True}})
    assert (plain["insurance"]["cap_binds"], deducted["insurance"]["cap_binds"]) == (False, True)
    assert deducted["expected_loss_deducted"] == pytest.approx(plain["capital"] - deducted["capital"])


def test_resampled_years_invent_no_claims_where_losses_bunch():
    cells = dict.fromkeys("ab", cell(5, "constant", amount=100))
    policies = {
        "never": {"cells": ["a", "b"], "deductible": 120, "aggregate_limit": 1000},
        "always": {"cells": ["a", "b"], "deductible": 50, "limit": 50},
    }
    config = {"cells": cells, "insurance": {"policies": policies}, "capital": {"simulation": {"years": 20_000}}}
    never, always = capital(config)["insurance"]["policies"].values()
    assert (never["mean_recovery"], never["capital_saved"]) == (0, 0)
    assert always["exhaustion_probability"] == pytest.approx(1 - np.exp(-5), abs=0.02)


def test_full_cover_leaves_exactly_nothing():
    dependence = {"model": "annual_loss", "copula": {"family": "gaussian", "correlation": 0.3}}
    insurance = {"cap": 1, "policies": {"p": {"cells": ["a", "b"]}}}
    cells = dict.fromkeys("ab", cell(5, mu=10, sigma=2))
    assert capital({"cells": cells, "dependence": dependence, "insurance": insurance})["capital"] == 0


@pytest.mark.parametrize("terms", [{"method": "gamma"}, {"grid": {"step": 1e9}}])
def test_net_es_is_the_models_whatever_the_method_does_to_the_gross_var(terms):
    config = {"cells": {"a": cell(5, mu=10, sigma=2)}, "capital": terms | {"simulation": {"years": 20_000}}}
    config["insurance"] = {"policies": {"p": {"cells": "a", "aggregate_deductible": 5e6}}}
    assert capital(config)["total"]["net"]["es"] == pytest.approx(5e6, rel=1e-3)
