"""Each legal entity's capital on its own, beside its part in the bank's."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from opcap.analysis.capital.ranges import prudent
from opcap.analysis.capital.results import CellResult, EntityResult
from opcap.analysis.study import Study
from opcap.config.consistency import SHARE_ROUNDING
from opcap.messages.notices import Notice
from opcap.messages.phrases import listing
from opcap.portfolio.engine.results import Detail
from opcap.portfolio.entities import stand_alone


class StandAlone(NamedTuple):
    """An entity's capital as a bank of its own."""

    capital: float
    error: float | None
    notices: list[Notice]


def stand_alone_capitals(study: Study) -> dict[str, StandAlone]:
    found = {}
    for name, shares in study.inputs.entities.items():
        at_estimates = stand_alone(study.plugin, shares, study.plugin)
        if study.is_predictive:  # whose error comes with the allocation
            total = study.total(stand_alone(study.bank, shares, study.plugin), Detail.CELLS, at_estimates)
        else:
            total = prudent(study, study.total(at_estimates, Detail.TOTAL, at_estimates))
        said = (notice for unit in total.units for notice in unit.net.notices if notice.code != "approximation")
        notices = [replace(notice, message=f"For the entity '{name}': {notice.message}") for notice in said]
        found[name] = StandAlone(total.capital, total.capital_error, notices)
    return found


def entity_results(
    study: Study, cells: Mapping[str, CellResult], alone: Mapping[str, StandAlone]
) -> tuple[dict[str, EntityResult], list[Notice]]:
    """Return each entity's stand-alone capital and its allocation of the bank's, and the warnings."""
    results = {
        name: EntityResult(
            standalone=alone[name].capital,
            standalone_error=alone[name].error,
            allocated=sum(share * cells[cell].allocation for cell, share in shares.items()),
            cells=shares,
        )
        for name, shares in study.inputs.entities.items()
    }
    return results, [*_unassigned(study), *(notice for own in alone.values() for notice in own.notices)]


def _unassigned(study: Study) -> Iterator[Notice]:
    entities = study.inputs.entities.values()
    left = {name: 1 - sum(shares.get(name, 0.0) for shares in entities) for name in study.fits}
    parts = [f"{share:.0%} of {name}" for name, share in left.items() if share > SHARE_ROUNDING]
    if entities and parts:
        message = (
            f"No entity bears {listing(parts, 8)}, so their allocations do not add up to capital. Give those to one "
            "under `entities`."
        )
        yield Notice("entities_incomplete", message)
