"""The losses, the scenarios and the peers set against each other, as far as that takes no fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from opcap.analysis.inputs import Inputs
from opcap.analysis.joins import homes_of
from opcap.config.cells import CellSettings, Defaults
from opcap.fitting.models.overlay import ScenarioOverlay, even_scores
from opcap.fitting.record.history import History
from opcap.messages.notices import Notice
from opcap.messages.phrases import listing, money
from opcap.numeric import special
from opcap.numeric.streams import Streams

UNLIKELY = 0.01  # the p-value under which scenarios contradict the history
# The test looks at the k-th largest loss for each of these k, and shares its size out among them. The largest loss
# has most of it, since a workshop speaks of large losses.
_RANKS = np.array([1, 2, 4, 8, 16, 32, 64])
_SHARES = np.array([0.75, *[0.25 / 6] * 6])
_FREE_TESTS = 2  # of a bank: more share their size, so that a true model is warned of in at most 2% of histories
_DRAWS = 256  # of the factors of `within`


@dataclass(frozen=True)
class Shortfall:
    """The amount at which the recorded losses fall furthest short of what some scenarios make due, with its test."""

    p_value: float
    amount: float
    due: float  # losses over that amount
    recorded: int

    def __str__(self) -> str:
        came = f"{self.recorded:,} came" if self.recorded else "none came"
        p_value = f"p = {self.p_value:.2g}" if self.p_value > 1e-6 else "p under 0.000001"
        return f"{self.due:,.3g} losses over {money(self.amount)} due in the recorded years, and {came} ({p_value})"


def shortfall(overlay: ScenarioOverlay, histories: Sequence[History]) -> Shortfall:
    """Test whether losses came at least as often as the scenarios say, at every size.

    Let D(x) be the number over x that they make due. Were they true and complete, D at the k-th largest loss would be
    Gamma(k), and further losses only lower it. The p-value is the least P(Gamma(k) > D) over its share of the test's
    size, averaged over the factors of `within`. Only sizes that every year would have recorded are compared.

    Sharing the size is a weighted Bonferroni correction. The ranks and their shares are heuristics.
    """
    floor = max(
        overlay.point or 0.0, *(max(own.spans.threshold.max(), own.thresholds.max(initial=0)) for own in histories)
    )
    amounts = np.concatenate([np.where(own.recording.is_censored, np.inf, own.amounts) for own in histories])
    amounts = np.sort(amounts[amounts > floor])[::-1]
    sizes = np.append(amounts, floor)[np.minimum(_RANKS - 1, len(amounts))]
    recorded = np.minimum(_RANKS - 1, len(amounts))
    years = min(own.total_exposure for own in histories)
    scores = even_scores(_DRAWS, len(overlay.deviations), Streams(0).rng("within"))
    drawn = years * overlay.flow(overlay.factors_at(scores)).over(sizes)
    p_values = np.atleast_2d(special.gammaincc(recorded + 1, drawn)).mean(axis=0) / _SHARES
    worst = int(p_values.argmin())
    due = years * float(overlay.flow({}).over(sizes[worst]))
    return Shortfall(min(float(p_values[worst]), 1.0), float(sizes[worst]), due, int(recorded[worst]))


def shortfalls(inputs: Inputs) -> dict[str | None, Shortfall]:
    """Return the shortfall of each joined cell with a history.

    Under the key None, the rows that are cells of their own are tested together against the whole file.
    """
    found: dict[str | None, Shortfall] = {
        name: shortfall(inputs.overlays[name], [history])
        for name in inputs.joined_rows
        if (history := inputs.history(name)) is not None
    }
    own_cells = [name for name in inputs.rows if inputs.unadjusted_row(name) and not inputs.rows[name].stands_apart]
    if own_cells and inputs.data and inputs.data.histories:
        together = ScenarioOverlay(
            tuple(inputs.rows[name].scenario for name in own_cells), within=inputs.overlays[own_cells[0]].within
        )
        found[None] = shortfall(together, list(inputs.data.histories.values()))
    return found


def source_notices(inputs: Inputs) -> Iterator[Notice]:
    """Yield the warnings about scenarios that contradict the history, overlap the losses or are joined wrongly."""
    yield from _against_history(inputs)
    yield from _of_rows(inputs)
    for name, cell in inputs.cells.items():
        if cell.join and name not in inputs.joined_rows:
            message = (
                "It has a `join`, and no row of a register joins it. Name it in their column `joins`, or remove that."
            )
            yield Notice("join_not_used", message, name)


def _against_history(inputs: Inputs) -> Iterator[Notice]:
    found = shortfalls(inputs)
    for name, short in found.items():
        if short.p_value * max(len(found) / _FREE_TESTS, 1) >= UNLIKELY:
            continue
        if name:
            cure = "Check their rates and units with those who stated them, and that the file holds such losses."
            yield Notice("scenarios_against_history", f"Its scenarios make {short}. {cure}", name)
        else:
            cure = (
                "Check their rates and units. If the loss file cannot hold a row's risk, give that row `joins: none`."
            )
            yield Notice("scenarios_against_history", f"The scenarios that are cells of their own make {short}. {cure}")


def _of_rows(inputs: Inputs) -> Iterator[Notice]:
    for name, row in inputs.rows.items():
        if not row.stands_apart and (homes := homes_of(inputs, row)):
            message = (
                f"This row of the register has the labels of losses in {listing(homes, 3)}, so that risk is counted "
                f"twice. Write {homes[0]} in its column `joins`, or `none` if it is another risk."
            )
            yield Notice("scenarios_overlap", message, name)
    for name, rows in inputs.joined_rows.items():
        owners = {entity.casefold() for entity, shares in inputs.entities.items() if name in shares}
        for row in rows:
            if row.entity and owners != {row.entity.casefold()}:
                message = (
                    f"The row '{row.name}' names the entity '{row.entity}', which is not used: a joined cell is "
                    "divided as a whole. Give the cell its owners under `entities`, or the row `joins: none`."
                )
                yield Notice("entities_incomplete", message, name)


def draws_on_peers(cell: CellSettings, defaults: Defaults) -> bool:
    """Return whether the cell pools with the external file, weights it or takes a prior from it."""
    spec = cell.spec(defaults)
    weighs_all = "minimum_variance" in (spec.rate_weights, spec.severity_weights)
    has_prior = any(belief.pool == "external" for belief in spec.beliefs.values())
    return weighs_all or has_prior or bool(cell.combine and "external" in cell.combine.sources())


def unused_peers(inputs: Inputs, teach_priors: bool) -> Iterator[Notice]:
    """Warn if nothing uses the external file. `teach_priors` says whether the hierarchy learns from the peers."""
    settings = inputs.settings
    if not settings.external or teach_priors:
        return
    if not any(draws_on_peers(cell, settings.defaults) for cell in inputs.cells.values() if cell.match):
        message = (
            "No cell pools with the external file or takes a prior from it, so it plays no part in the figure. With "
            "`severity: ensemble` and `fitting: {hierarchical: true}`, peers with enough losses in our cells inform "
            "the priors."
        )
        yield Notice("external_not_used", message)
