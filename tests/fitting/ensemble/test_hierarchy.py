"""`fitting.hierarchical`: against Bayes' rule by brute force, and as a user meets it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opcap
from opcap.fitting.ensemble.bands import BEND_BANDS, SCORE_BANDS
from opcap.fitting.ensemble.bank_prior import FIXED_SHARE, BankPrior
from opcap.fitting.ensemble.members import EnsembleSpec
from opcap.report.caveats import without_borrowing
from tests.fitting.ensemble.stated_ensemble import WEIGHTS, Laws
from tests.support import capital, cell, codes, fitted, frame

pytestmark = pytest.mark.usefixtures("rough_ranks")

THRESHOLD = 1e4
PLAIN = {
    "losses": {"period": [2016, 2025], "threshold": THRESHOLD, "min_losses": 1},
    "split_by": ["unit"],
    "defaults": {"severity": "ensemble"},
}
BANK = PLAIN | {"fitting": {"hierarchical": True, "bootstrap": 0}}
MILD, WILD = stats.lognorm(1.2, scale=2e4), stats.genpareto(1.0, scale=1e5)


def losses_of(**cells):
    """Each cell is a law and a yearly rate of all its losses, of which those over the threshold are recorded."""
    parts = [
        frame(seed, rate, threshold=THRESHOLD, law=law).assign(unit=name)
        for seed, (name, (law, rate)) in enumerate(cells.items())
    ]
    return pd.concat(parts, ignore_index=True)


LOSSES = losses_of(a=(MILD, 25), b=(MILD, 8), c=(MILD, 3), d=(MILD, 1))


@pytest.fixture(scope="module")
def result():
    return opcap.capital(BANK, losses=LOSSES, workers=1)


def test_the_central_laws_against_bayes_rule_on_draws_from_the_prior():
    """No cell has over 30 losses, so each has one start. Its likelihood is SciPy's, on Sobol points of the prior."""
    losses = losses_of(
        a=(stats.pareto(1.5, scale=THRESHOLD), 2),
        b=(stats.pareto(2, scale=THRESHOLD), 1.5),
        c=(stats.pareto(1, scale=THRESHOLD), 1.2),
    )
    scores = stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random(2**15))

    def windows(values, centres):
        heights = np.maximum(
            1 - np.abs(values.clip(centres[0], centres[-1])[:, None] - centres) / np.diff(centres)[0], 0
        )
        return heights / heights.sum(axis=0)

    def by_band(of_points):
        """The mean over each band's law, and then over the fixed prior, of something given for each member's points."""
        slots = []
        for member, values in of_points.items():
            shape = windows(-scores[:, 1] if member == "weibull" else scores[:, 1], SCORE_BANDS)
            bend = (
                windows(-scores[:, 3], BEND_BANDS) if "bent" in member else np.full((len(scores), 1), 1 / len(scores))
            )
            index = windows(scores[:, 0], SCORE_BANDS) * values[:, None] * len(scores) ** 2
            slots += [(shape * column[:, None]).T @ index for column in bend.T]
        return np.append(
            np.stack(slots, axis=-1), sum(WEIGHTS[name] * values.mean() for name, values in of_points.items())
        )

    prior = BankPrior(EnsembleSpec().members)
    banks = prior.probabilities(stats.norm.ppf(stats.qmc.Sobol(prior.dimensions, seed=1).random(2**13)))
    banks, laws = np.column_stack([banks, np.full(len(banks), FIXED_SHARE)]), {m: Laws(m, scores) for m in WEIGHTS}
    assert banks.sum(axis=1) == pytest.approx(1, abs=1e-5)
    marginals, means = {}, {}
    for name, own in losses.groupby("unit"):
        likelihoods = {
            member: np.exp(law.log_likelihood(own.amount.to_numpy() / THRESHOLD) + 11 * len(own))
            for member, law in laws.items()
        }
        marginals[name] = banks @ by_band(likelihoods)
        means[name] = (
            banks @ by_band({m: likelihoods[m] * laws[m].log_quantile(np.log(1e3)) for m in laws}) / marginals[name]
        )
    posterior = np.prod(list(marginals.values()), axis=0)
    cells = opcap.fit(BANK, losses=losses, workers=1).cells
    assert [tail["from"] for own in cells.values() for tail in own.severity.tails] == [THRESHOLD] * 3
    found = {name: np.log(cells[name].severity.isf(1e-3) / THRESHOLD) for name in means}
    assert found == pytest.approx({name: np.average(means[name], weights=posterior) for name in means}, abs=0.02)


def test_like_cells_narrow_each_others_ranges_and_come_nearer_the_truth(result):
    plain = capital(PLAIN, losses=LOSSES)
    truth = capital({"cells": {"d": cell(1, mu=np.log(2e4), sigma=1.2)}})["capital"]
    ours, theirs = result.cells["d"], plain["cells"]["d"]
    assert abs(np.log(ours.var / truth)) < abs(np.log(theirs["var"] / truth))
    assert np.ptp(np.log(ours.var_interval)) < np.ptp(np.log(theirs["var_interval"]))
    assert sum(own.interval_share for own in result.cells.values()) == pytest.approx(1)
    assert "unlike_the_others" not in codes(result.to_dict())


def test_a_cent_moves_no_figure_and_the_seed_no_estimate(result):
    def figures(answer):
        return [
            end for own in (answer["total"], *answer["cells"].values()) for end in (own["var"], *own["var_interval"])
        ]

    richer = LOSSES.assign(amount=LOSSES.amount + 0.01 * (LOSSES.index == 3))
    assert figures(capital(BANK, losses=richer)) == pytest.approx(figures(result.to_dict()), rel=0.01)
    reseeded = capital(BANK | {"seed": 5}, losses=LOSSES)
    assert reseeded["capital"] == result.capital
    assert np.all(
        np.abs(np.subtract(reseeded["capital_interval"], result.capital_interval))
        < np.sqrt(2) * np.array(result.capital_interval_error)
    )


def test_a_wild_cell_is_named_and_is_no_lighter_than_alone():
    result = fitted(BANK, losses_of(a=(MILD, 25), b=(MILD, 15), c=(MILD, 10), d=(MILD, 6), conduct=(WILD, 8)))
    assert [own["cell"] for own in result["warnings"] if own["code"] == "unlike_the_others"] == ["conduct"]
    conduct = result["cells"]["conduct"]["hierarchy"]
    assert conduct["var"] > conduct["var_alone"]


def test_one_cell_and_a_cell_that_stays_out_get_the_plain_ensemble_and_lend_nothing():
    def tables(config, losses):
        return {name: own["severity"]["table"] for name, own in fitted(config, losses)["cells"].items()}

    one, others = LOSSES[LOSSES.unit == "b"], LOSSES[LOSSES.unit != "b"]
    assert tables(BANK, one) == tables(PLAIN, one)
    assert tables(BANK | {"cells": {"b": {"hierarchical": False}}}, LOSSES) == tables(PLAIN, one) | tables(BANK, others)


def test_other_cells_stand_beside_the_hierarchy_and_one_with_its_own_priors_is_named():
    own_priors = {"family": "ensemble", "xi": {"prior": {"mean": 0.5, "cv": 0.1}}}
    cells = {"a": {"severity": "lognormal"}, "b": {"severity": own_priors}, "given": cell(1, mu=10, sigma=1)}
    result = fitted(BANK | {"cells": cells}, LOSSES)
    assert result["hierarchy"]["cells"] == ["c", "d"]
    assert [own["cell"] for own in result["warnings"] if own["code"] == "hierarchy_not_used"] == ["b"]
    assert "hierarchy_not_used" in codes(fitted(BANK | {"defaults": {"severity": "lognormal"}}, LOSSES))
    with pytest.raises(opcap.ConfigError, match="can only stay out"):
        fitted(PLAIN | {"cells": {"b": {"hierarchical": True}}}, LOSSES)


def test_it_works_with_scenarios_weights_a_maximum_insurance_and_uncertainty():
    scenarios = ["1m once in 10 years", "10m once in 200 years"]
    cells = {
        "a": {"maximum_loss": 5e6},
        "b": {"scenarios": scenarios},
        "c": {"combine": {"rate": {"internal": 1}}},
    }
    config = BANK | {"cells": cells, "insurance": {"policies": {"p": {"cells": ["d"], "deductible": 1e5}}}}
    result = capital(
        config | {"capital": {"uncertainty": "posterior", "simulation": {"tolerance": 0.1}}}, losses=LOSSES
    )
    for own in (result["cells"][name] for name in "abd"):
        assert own["var_interval"][0] < own["var_plugin"] < own["var"] < own["var_interval"][1]


def test_validate_gives_the_capitals_of_the_configs_without_the_hierarchy_and_without_a_cell(result, monkeypatch):
    monkeypatch.setattr("opcap.analysis.validate.run._CHECKS", ())
    (check,) = (own for own in opcap.validate(result, workers=1).checks if own.check == "hierarchy")
    points = {point.left_out: point.var for point in check.details.points}
    assert list(points) == [None, *"abcd"]
    assert points[None] == pytest.approx(capital(PLAIN, losses=LOSSES)["capital"])
    assert points["a"] == pytest.approx(
        capital(BANK | {"cells": {"a": {"hierarchical": False}}}, losses=LOSSES)["capital"]
    )


def test_diff_tells_a_cells_own_losses_from_its_neighbours(result):
    def with_losses(**amounts):
        new = pd.DataFrame({"year": 2025, "amount": amounts.values(), "unit": amounts.keys()})
        return opcap.capital(BANK, losses=pd.concat([LOSSES, new]), workers=1)

    only_a, both = with_losses(a=2e7), with_losses(a=2e7, b=4e6)
    cells = opcap.diff(result, only_a).cells
    assert cells["a"].severity_from_neighbours == 0 < cells["a"].severity
    assert cells["b"].severity_from_neighbours == cells["b"].severity > 0
    # With both changed, the exact part depends on the order of the changes, so the two orders are averaged.
    first, last = cells["b"].severity, opcap.diff(with_losses(b=4e6), both).cells["b"].severity
    assert opcap.diff(result, both).cells["b"].severity_from_neighbours == pytest.approx((first + last) / 2, rel=0.1)


def test_the_charts_show_the_learnt_prior_and_each_tail_alone(result):
    charts = opcap.fit(result, workers=1).charts
    assert "Learnt from the bank" in charts["The prior of the gpd tail"].html
    assert "The cell alone" in charts["d: The tail"].html


def test_the_report_names_the_cells_that_borrow_a_lighter_tail_and_gives_capital_without_that(result):
    alone = opcap.capital(PLAIN, losses=LOSSES, workers=1).cells
    lighter = {name for name, own in result.cells.items() if own.var_without_borrowing}
    assert lighter == {name for name, own in result.cells.items() if alone[name].var > 1.1 * own.var} != set()
    added = sum(alone[name].var if name in lighter else own.var for name, own in result.cells.items())
    assert result.capital_without_borrowing == pytest.approx(added, rel=1e-3)
    assert "lend a lighter tail to" in without_borrowing(result._outcome.result, None)
