"""A factor on the record reaches every estimator, none of which knows of it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from opcap.distributions.domains import NON_NEGATIVE
from opcap.fitting.bayes.beliefs import Belief
from opcap.fitting.bayes.priors import GammaPrior
from opcap.fitting.diagnostics.count_checks import trend
from opcap.fitting.diagnostics.experience import Experience
from opcap.fitting.ensemble.members import EnsembleSpec
from opcap.fitting.estimation.bootstrap import synthetic
from opcap.fitting.models.spec import CellSpec, DistributionSpec
from opcap.fitting.record.censoring import CensoringIntervals
from opcap.fitting.record.history import History, Spans
from opcap.fitting.record.likelihood import Likelihood
from opcap.fitting.record.together import yearly_totals
from opcap.fitting.record.truncation import Truncation
from opcap.portfolio.estimation.loadings import Series, log_likelihood_of_loadings
from opcap.portfolio.estimation.occasions import Occasions
from opcap.portfolio.estimation.periods import Periods
from opcap.portfolio.estimation.profiles.cell import ProfiledCell
from opcap.portfolio.estimation.profiles.law import ProfileLaw
from tests.support import draw_losses, fit

THRESHOLD = 2000.0
AMOUNTS, YEAR_OF_LOSS = draw_losses(0, 30, 8, THRESHOLD)
WHOLE = History.of_years(AMOUNTS, YEAR_OF_LOSS, 2016, 2023, THRESHOLD)
RECORD = WHOLE.with_completeness({2018: 0, 2019: 0.5, 2023: 0.8}).with_exposure({2016: 0.5, 2019: 3, 2022: 1.25})

YEARS = np.array([2016, 2017, 2019, 2020, 2021, 2022, 2023])
OBSERVED = np.array([1, 1, 0.5, 1, 1, 1, 0.8])
EFFECTIVE = np.array([0.5, 1, 1.5, 1, 1, 1.25, 0.8])
COUNTS = np.array([np.sum(year == YEAR_OF_LOSS) for year in YEARS])
RATE = COUNTS.sum() / EFFECTIVE.sum()
ABOVE = {"truncation": Truncation.ABOVE_THRESHOLD}


def test_the_record_says_how_much_was_observed_and_drops_a_gap():
    assert (RECORD.years.tolist(), RECORD.counts.tolist()) == (YEARS.tolist(), COUNTS.tolist())
    assert RECORD.lengths == pytest.approx(OBSERVED)
    assert RECORD.effective_exposures == pytest.approx(EFFECTIVE)
    assert RECORD.total_exposure == pytest.approx(7.05)
    assert RECORD.before(2020).total_exposure == pytest.approx(3)
    assert RECORD.with_exposure({2016: 3}).total_exposure == pytest.approx(8.05)
    one = RECORD.as_one_observation()
    assert (one.total_exposure, *one.lengths) == pytest.approx((7.05, 6.3))


@pytest.mark.parametrize(
    ("apply", "words"),
    [
        (lambda: WHOLE.with_completeness({2016: -1}), "at least 0"),
        (lambda: WHOLE.with_completeness(np.zeros(8)), "leave something observed"),
        (lambda: WHOLE.with_exposure({2016: 0}), "above 0"),
        (lambda: WHOLE.with_exposure({2016: np.nan}), "finite"),
        (lambda: WHOLE.as_one_observation().with_exposure({2016: 2}), "before the years"),
    ],
)
def test_a_factor_that_means_nothing_is_refused(apply, words):
    with pytest.raises(ValueError, match=words):
        apply()


@pytest.mark.parametrize("severity", ["lognormal", DistributionSpec("ensemble", ensemble=EnsembleSpec())])
def test_the_rate_is_the_count_over_the_effective_exposure(severity):
    found = fit(RECORD, severity, **ABOVE)
    assert found.values["rate"] == pytest.approx(RATE, rel=1e-6)
    assert found.errors["rate"] == pytest.approx(RATE / np.sqrt(COUNTS.sum()), rel=1e-3)


def test_the_conjugate_posterior():
    frequency = DistributionSpec("poisson", beliefs={"rate": Belief(NON_NEGATIVE, GammaPrior(4, 5))})
    found = fit(RECORD, frequency=frequency, **ABOVE)
    assert found.details["rate"]["value"] == pytest.approx((4 + COUNTS.sum()) / (1 / 5 + EFFECTIVE.sum()))


def test_the_bootstrap_draws_each_year_at_its_effective_exposure():
    found, rng = fit(RECORD, **ABOVE), np.random.default_rng(0)
    counts = np.array([synthetic(found, rng).counts for _ in range(400)])
    assert np.abs(counts.mean(axis=0) - RATE * EFFECTIVE).max() < 4 * np.sqrt(RATE * EFFECTIVE.max() / 400)


def test_only_completeness_thins_a_negative_binomials_size():
    law = DistributionSpec("negative_binomial", {"rate": 20, "size": 3})
    found, means, sizes = fit(RECORD, frequency=law, **ABOVE), 20 * EFFECTIVE, 3 * OBSERVED
    variances = means + means**2 / sizes
    assert found.likelihood.yearly_counts(found.values).variance == pytest.approx(variances)
    assert [year.model.frequency.variance for year in Experience(found, RECORD).years] == pytest.approx(variances)


def test_no_trend_is_left_where_the_factor_is_the_counts_themselves():
    assert trend(fit(RECORD.with_exposure(COUNTS / EFFECTIVE), **ABOVE)).size == pytest.approx(0, abs=1e-12)


def test_the_likelihood_of_a_profile():
    cell = ProfiledCell(fit(RECORD, **ABOVE), {"rate": ProfileLaw.given(GammaPrior(4, 5))})
    scores = np.linspace(-1, 1, len(YEARS))
    rates = stats.gamma.ppf(stats.norm.cdf(scores), 4, scale=5)
    found = cell.log_likelihood(cell.start[None], scores[None, :, None], np.arange(len(YEARS)))
    assert found[0] == pytest.approx(stats.poisson.logpmf(COUNTS, rates * EFFECTIVE), rel=1e-5)


@pytest.mark.parametrize("by_row", [False, True])
def test_each_year_has_the_likelihood_of_its_own_parameters(by_row):
    """Exact, rounded and censored losses, under a threshold that rises in the middle of each year."""
    own = halves(0).with_completeness({2018: 0, 2019: 0.5}).with_exposure({2017: 2})
    levels = np.where(own.spans.start % 1, 3000.0, 1000.0)
    own = replace(own, spans=replace(own.spans, threshold=levels), thresholds=levels[own.span], by_row=by_row)
    own = own.take(np.flatnonzero(own.amounts >= own.thresholds))
    place = np.arange(len(own))
    steps, caps = np.where(place % 3, 0, 500.0), np.full(len(own), np.inf)
    inexact = CensoringIntervals.of(own.amounts, own.thresholds, steps, caps, place % 7 == 0)
    spec = CellSpec(DistributionSpec("poisson"), DistributionSpec("lognormal"))
    year, mus, rates = np.array([2, 0, 1, 2]), np.array([8.5, 9, 9.5, 10]), np.array([40.0, 50, 60, 70])

    def expected(index, mu, rate):
        law, exposure = stats.lognorm(1.5, scale=np.exp(mu)), (1, 2, 0.5)[index]
        mine = np.floor(own.times) == (2016, 2017, 2019)[index]
        low, high, seen = inexact.low[mine], inexact.high[mine], law.sf(own.thresholds[mine])
        of_amounts = np.log(np.where(low == high, law.pdf(low), law.sf(low) - law.sf(high)) / seen).sum()
        share = stats.hmean(seen) if by_row else law.sf([1000, 3000]).mean()
        of_halves = 0 if by_row else np.log(seen / (2 * share)).sum()
        return of_amounts + of_halves + stats.poisson.logpmf(mine.sum(), rate * exposure * share)

    values = {"mu": mus[:, None], "sigma": 1.5, "rate": rates[:, None]}
    found = Likelihood(spec, replace(own, inexact=inexact)).of_years(values, year)
    assert found == pytest.approx(list(map(expected, year, mus, rates)), rel=1e-10)


def halves(seed):
    """Dated losses from 2016 to 2021, with a span for each half of a year."""
    rng, start, ones = np.random.default_rng(seed), 2016 + np.arange(12) / 2, np.ones(12)
    times = rng.uniform(2016, 2022, 600)
    spans = Spans(start.astype(int), start, ones / 2, ones, ones, 0 * ones)
    return History(rng.lognormal(9, 1.5, 600), np.zeros(600), times, (2 * (times - 2016)).astype(int), spans, 0.0)


def test_cells_are_compared_only_while_all_were_observed():
    first = halves(1).with_completeness({2018: 0, 2021: 0.5}).with_exposure({2016: 2})
    second = halves(2).with_completeness(np.arange(12) != 7)  # the second half of 2019
    years, factors = [2016, 2017, 2020, 2021], [2, 1, 1, 0.5]
    counts = [np.sum(np.floor(first.times) == year) / factor for year, factor in zip(years, factors, strict=True)]
    assert Periods.of([first, second], "year", "counts").values[0] == pytest.approx(counts)

    shared = [np.sum((np.floor(own.times) != 2018) & (own.times // 0.5 != 4039)) for own in (first, second)]
    for events in (None, [np.arange(len(first)), np.arange(len(second))]):
        occasions = Occasions.of([first, second], events)
        assert occasions.times @ occasions.counts == pytest.approx(shared)
        assert occasions.years == pytest.approx(2 + 1 + 0.5 + 1 + 0.5, rel=1e-3)


def test_cells_with_different_gaps_are_lined_up_by_year():
    other = WHOLE.with_completeness({2020: 0})
    years, totals = yearly_totals([RECORD, other])
    assert totals == pytest.approx([AMOUNTS[y == YEAR_OF_LOSS].sum() * (2 - (y in (2018, 2020))) for y in years])

    series = [Series.of_counts(own, is_poisson=True) for own in (RECORD, other)]
    centred = [dict(zip(one.years, one.scores - one.scores.mean(), strict=True)) for one in series]
    pairs = np.array([[own[year] for own in centred] for year in years if year not in (2018, 2020)])
    distance = (
        np.sum(pairs @ np.linalg.inv([[1, 0.3], [0.3, 1]]) * pairs) + centred[0][2020] ** 2 + centred[1][2018] ** 2
    )
    found = log_likelihood_of_loadings(series, np.array([[[0.6], [0.5]]]), np.eye(1))
    assert found == pytest.approx(-(distance + 6 * np.log(1 - 0.3**2) * 7 / 8) / 2)
