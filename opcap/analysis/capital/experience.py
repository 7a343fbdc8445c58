"""The check of every capital run against the history: what is reported of it, and when that is a warning."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from opcap.aggregate.annual_loss import AnnualLoss
from opcap.aggregate.compound import Compound
from opcap.analysis.capital.results import CellRecord, Record, WorstYear
from opcap.analysis.study import Study
from opcap.fitting.cell import FitTask
from opcap.fitting.diagnostics.cautions import cure_for
from opcap.fitting.diagnostics.experience import Experience
from opcap.fitting.models.overlay import ScenarioOverlay
from opcap.fitting.record.history import History
from opcap.fitting.record.together import average_year, side_by_side, yearly_totals
from opcap.fitting.result import CellFit
from opcap.messages.notices import Notice
from opcap.messages.phrases import money
from opcap.numeric.arrays import Floats, Ints
from opcap.numeric.streams import Streams
from opcap.portfolio.engine.results import GrossAndNet
from opcap.portfolio.engine.route import has_exact_marginal
from opcap.portfolio.total import Total

# Each code has two tests. Their sizes add up to under 2%, the most that a true model may be warned of.
_RARE_YEAR, _RARE_IN_PERIOD = 1e-3, 0.012  # a year's total: the chance in one year, and at most in all of them
_RARE_LOSS = 0.005
_RARE_TOTAL = 0.004  # on each side
_POOR_FIT = 0.005
# With thousands of losses a test finds misfits that move no figure. Smaller ratios than these are let pass.
_MATERIAL_MEAN = 1.2
_MATERIAL_COUNT = 1.2
_MOSTLY_UNSEEN = 0.5  # of the mean


@dataclass(frozen=True)
class Checked:
    """The result's `experience` fields for the cells and the total, and the warnings from the comparison."""

    cells: dict[str, CellRecord]
    total: Record | None
    notices: list[Notice]


def check_experience(study: Study, total: Total, annuals: Mapping[str, GrossAndNet]) -> Checked:
    """Compare each cell's recorded years, and the bank's, with the model."""
    bank = study.bank
    histories = {name: history for name in study.fits if (history := study.history(name)) is not None}
    if not histories:
        return Checked({}, None, [])
    # A factor or a profile makes a cell's years vary more than its fit does, so only its simulated years can judge it.
    altered = {name for name in histories if not has_exact_marginal(bank, name)}
    jobs = [
        (name, study.tasks[name], study.fits[name], bank.by_name[name].overlay, name in altered) for name in histories
    ]
    results = study.runner.map(partial(_check_cell, study.request.streams), jobs, "Checking against experience")

    cells, notices, comparable = dict[str, CellRecord](), list[Notice](), []
    for (name, history), (covered, said) in zip(histories.items(), results, strict=True):
        record, scaled = _record([history]), bank.by_name[name].scale * covered
        largest = float(history.amounts.max()) if len(history) else None
        cells[name] = CellRecord(record.worst_year, record.average_year, largest, _unseen_share(study, name))
        if name in altered and history.yearly:
            said += _beyond_simulated(annuals[name].gross, history.years, scaled)
        notices += [notice.about(name) for notice in (*said, *_mostly_unseen(cells[name].unseen_share_of_mean))]
        comparable.append(scaled)
    records = list(histories.values())
    if len(bank.cells) > 1 and records[0].yearly and not any(notice.code == "below_experience" for notice in notices):
        years, totals = side_by_side([own.years for own in records], comparable)
        notices += _beyond_simulated(total.gross, years, totals.sum(axis=0))
    return Checked(cells, _record(records), notices)


def _record(histories: Sequence[History]) -> Record:
    """Return the worst and the average recorded year of these cells together.

    Where only parts of years were recorded, the worst can cost less than an average year, and is left out.
    """
    years, totals = yearly_totals(histories)
    worst, average = WorstYear(int(years[totals.argmax()]), float(totals.max())), average_year(histories)
    return Record(worst if histories[0].yearly and worst.amount >= average * (1 - 1e-9) else None, average)


def _check_cell(
    streams: Streams, job: tuple[str, FitTask, CellFit, ScenarioOverlay, bool]
) -> tuple[Floats, list[Notice]]:
    """Test one cell against its history, and return its yearly totals and the warnings.

    The totals are of the losses that the model covers, at no more than the coming year's exposure.
    """
    name, task, fit, overlay, is_altered = job
    history = task.history
    assert history is not None
    experience, rng = Experience(fit, history, overlay), streams.rng("experience", name)
    covered = (history.amounts >= experience.floor) / np.maximum(history.spans.exposure[history.span], 1)
    notices = list[Notice]()
    if not is_altered and experience.is_comparable:
        notices += _below_experience(experience, history.yearly)
        notices += _mean_mismatch(experience, history.lengths.sum(), bool(history.recording.is_censored.any()))
        notices += [*_poor_counts(experience, task, rng), *_poor_tail(experience, task, rng)]
    return history.totals(history.amounts * covered), notices


def _mostly_unseen(share: float) -> Iterator[Notice]:
    if share > _MOSTLY_UNSEEN:
        message = (
            f"{share:.0%} of the mean comes from losses under the threshold, of which there is no record. The mean, "
            "and any deduction of it, rest on the family's shape there. Consider `truncation: above_threshold`."
        )
        yield Notice("mostly_unseen", message)


def _unseen_share(study: Study, name: str) -> float:
    fit, overlay = study.fits[name], study.inputs.overlays[name]
    compound, likelihood = Compound(*overlay.laws(*fit.laws_at(fit.theta), {})), fit.likelihood
    if not likelihood.spec.truncation.counts_unseen or not likelihood.threshold or not 0 < compound.mean < np.inf:
        return 0.0
    return compound.mean_under(likelihood.threshold) / compound.mean


def _rare_year(years: int) -> float:
    return min(_RARE_YEAR, _RARE_IN_PERIOD / years)


def _once_in(chance: float) -> str:
    return f"once in {float(f'{1 / chance:.2g}'):,.0f}" if chance > 1e-8 else "less than once in 100,000,000"


def _below_experience(experience: Experience, yearly: bool) -> Iterator[Notice]:
    cure = "The capital is probably too low."
    year, loss = experience.most_surprising_year(), experience.largest_loss()
    if loss and loss.chance < _RARE_LOSS:
        when = f" in {loss.year}" if yearly else ""
        yield Notice(
            "below_experience",
            f"A loss of {money(loss.amount)} was recorded{when}, and the model expects one so large "
            f"{_once_in(loss.chance)} such histories. {cure} Check that loss; if it is real, the tail is too light.",
        )
    elif yearly and year.chance < _rare_year(len(experience.years)):
        yield Notice(
            "below_experience",
            f"The losses of {year.year} came to {money(year.amount)}, and the model expects such a year "
            f"{_once_in(year.chance)} years. {cure} Look at that year's counts and largest losses.",
        )


def _beyond_simulated(loss: AnnualLoss, years: Ints, totals: Floats) -> Iterator[Notice]:
    """Warn if the worst recorded year exceeds a far quantile of the annual loss that capital is read from."""
    chance = max(_rare_year(len(totals)), loss.rarest)
    if chance > _RARE_YEAR:
        return  # the run has not looked that far out
    bound = loss.quantiles(np.array([chance])).item()
    year, worst = years[totals.argmax()], totals.max()
    if worst > bound:
        yield Notice(
            "below_experience",
            f"The losses of {year} came to {money(worst)}, more than the {money(bound)} that the model expects "
            f"{_once_in(chance)} years. The capital is probably too low. Look at that year, and at the dependence.",
        )


def _mean_mismatch(experience: Experience, years: float, is_censored: bool) -> Iterator[Notice]:
    recorded, typical, chance_of_more = experience.period_total()
    too_low = chance_of_more < _RARE_TOTAL and recorded > _MATERIAL_MEAN * typical
    # Censored amounts understate their losses, so a low total says nothing.
    too_high = 1 - chance_of_more < _RARE_TOTAL and typical > _MATERIAL_MEAN * recorded and not is_censored
    if too_low or too_high:
        yield Notice(
            "mean_mismatch",
            f"The recorded years cost {money(recorded / years)} on average, and like for like the model expects about "
            f"{money(typical / years)}. Chance does not explain so much {'more' if too_low else 'less'}. Check the "
            "given parameters, the priors and the period.",
        )


def _poor_counts(experience: Experience, task: FitTask, rng: np.random.Generator) -> Iterator[Notice]:
    ratio, p_value = experience.dispersion(rng) or (1.0, 1.0)
    if p_value < _POOR_FIT:
        yield Notice(
            "poor_fit",
            f"The yearly counts vary {ratio:.1f} times as much as the frequency allows (p under {_POOR_FIT}). "
            + cure_for("frequency", task.spec),
        )


def _poor_tail(experience: Experience, task: FitTask, rng: np.random.Generator) -> Iterator[Notice]:
    misfit = experience.tail_fit(rng)
    if not misfit or misfit.p_value >= _POOR_FIT:
        return
    if not 1 / _MATERIAL_COUNT < misfit.recorded / misfit.expected < _MATERIAL_COUNT:
        yield Notice(
            "poor_fit",
            f"The severity misses the tail: {misfit.recorded:,} losses lie above about {money(misfit.amount)}, where "
            f"it expects {misfit.expected:,.0f} (p under {_POOR_FIT}). " + cure_for("severity", task.spec),
        )
