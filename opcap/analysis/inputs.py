"""All that a run reads: the config, the loss files, and from them each cell's name, settings and history."""

import difflib
import hashlib
import json
import platform
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pydantic
import scipy

from opcap.analysis.joins import overlay_of, rows_by_cell
from opcap.analysis.serialise import plain, warnings_of
from opcap.config.base import Fault, suggest
from opcap.config.basel_names import ROLES, canonical
from opcap.config.cells import CellSettings
from opcap.config.consistency import REST, cell_faults, name_faults
from opcap.config.load import Config
from opcap.config.loss_file import LossFile
from opcap.config.scenario_row import ScenarioRow
from opcap.config.settings import Settings
from opcap.execution import limits
from opcap.fitting.models.overlay import ScenarioOverlay, Within
from opcap.fitting.record.history import History
from opcap.messages.errors import DataError
from opcap.messages.notices import Notice
from opcap.version import RESULT_FORMAT, VERSION

if TYPE_CHECKING:
    import pandas as pd

    from opcap.data.cells import ExternalData, LossData
    from opcap.data.register.reader import Register

_NEAR_NAME = 0.8  # the likeness of two names that differ by a slip
_VERSIONS = {
    "opcap": VERSION,
    "python": platform.python_version(),
    "numpy": np.__version__,
    "scipy": scipy.__version__,
    "pydantic": pydantic.VERSION,
}


@dataclass(frozen=True, eq=False)
class Inputs:
    config: Config
    frame: "pd.DataFrame | None" = None
    started: float = field(default_factory=time.time)
    other_files: dict[str, str] = field(default_factory=dict)  # the digests of correlation files, as they are read
    base_spans_cells: bool = False  # of a scenario: its base run's `events_span_cells`

    @property
    def settings(self) -> Settings:
        return self.config.settings

    @property
    def events_span_cells(self) -> bool:
        """Whether an event's rows in different cells stay apart, as a loss in each."""
        return self.base_spans_cells or self.settings.dependence.learns_from_events

    @cached_property
    def _named(self) -> dict[str, CellSettings]:
        settings = self.settings
        has_losses = settings.losses is not None or self.frame is not None
        # Cells that only adjust a register's rows take no losses, and leave the default as it is.
        named = {name: cell for name, cell in settings.cells.items() if cell.match or name not in self.rows}
        return named if named or settings.split_by or not has_losses else {"all": REST}

    @property
    def _terms(self) -> dict[str, tuple[Any, ...]]:
        """All that the cells say of how their losses are read."""
        terms = {name: (own.match or {}, own.threshold, own.exposure, own.gaps) for name, own in self._named.items()}
        return {name: own for name, own in terms.items() if own != ({}, None, None, None)}

    @cached_property
    def register(self) -> "Register | None":
        if self.settings.register is None:
            return None
        from opcap.data.register.reader import read_register

        return read_register(self.settings.register, self.config.folder, self.settings.currency)

    @cached_property
    def all_rows(self) -> Mapping[str, ScenarioRow]:
        """The register's rows by name, each with the cell that the config, or else the file, says that it joins."""
        if not (self.register and self.settings.register):
            return {}
        rows, joins = self.register.rows, self.settings.register.joins or {}
        cures = {name: suggest(name, rows) for name in joins if name not in rows}
        self.config.refuse(
            [(("register", "joins", name), f"the register has no such row. {cures[name]}") for name in cures]
        )
        return {name: replace(row, joins=joins.get(name, row.joins)) for name, row in rows.items()}

    @cached_property
    def rows(self) -> Mapping[str, ScenarioRow]:
        """The register's rows that are cells of their own."""
        return {name: row for name, row in self.all_rows.items() if not row.joins or row.stands_apart}

    @cached_property
    def joined_rows(self) -> Mapping[str, list[ScenarioRow]]:
        """The register's rows that join a cell, by that cell."""
        return rows_by_cell(self)

    @cached_property
    def overlays(self) -> Mapping[str, ScenarioOverlay]:
        """The scenarios and the doubt that the register adds to each cell, and the doubt that its development does."""
        found = {name: overlay_of(self, name) for name in self.cells}
        for name, own in self.data.developments.items() if self.data else ():
            found[name] = replace(found[name], development=Within.of_deviations(*own.doubt))
        return found

    @cached_property
    def data(self) -> "LossData | None":
        settings = self.settings
        if settings.losses is None and self.frame is None:
            return None
        from opcap.data.cells import CellRule, load_cells  # pandas is slow to import, and a config may need none

        rules = {name: CellRule(name, *terms) for name, terms in self._terms.items()}
        return load_cells(
            settings.losses or LossFile(),
            [rule for rule in rules.values() if rule.match],
            settings.split_by or (),
            folder=self.config.folder,
            currency=settings.currency,
            frame=self.frame,
            events_span_cells=self.events_span_cells,
            adjusted={name: rule for name, rule in rules.items() if not rule.match},
        )

    @cached_property
    def external(self) -> "ExternalData | None":
        settings = self.settings
        if settings.external is None or self.data is None:
            return None
        from opcap.data.cells import load_external

        return load_external(
            settings.external,
            self.data.rules,
            folder=self.config.folder,
            currency=settings.currency,
            our_money=self.data.money_year,
        )

    @cached_property
    def cells(self) -> dict[str, CellSettings]:
        """The named cells in the config's order, then those of `split_by`, and then the register's."""
        cells, settings, faults = dict(self._named), self.settings, list[Fault]()
        for name in self.data.histories if self.data else ():
            cell = cells.setdefault(name, REST)
            if cell.match is None:  # named only to adjust a cell that `split_by` makes
                cells[name] = cell.model_copy(update={"match": "rest"})
        for name, row in self.rows.items():
            if cells.pop(name, None) and name not in self._named.keys() & settings.cells.keys():
                faults.append((("register",), f"'{name}' at {row.place} is also a cell of the losses. Rename the row"))
            cells[name] = row.cell(settings.cells.get(name))
        if len(cells) > limits.CELLS:
            raise DataError(
                f"The losses, the register and the config make {len(cells):,} cells, and opcap takes "
                f"{limits.CELLS:,}. Merge some."
            )
        if settings.split_by or settings.register or not settings.cells:
            late = {name: cells[name] for name, cell in settings.cells.items() if settings.register or not cell.match}
            faults += self._mistyped_rows(list(cell_faults(settings, late)))
            self.config.refuse([*faults, *name_faults(settings, cells)])
        return cells

    def _mistyped_rows(self, faults: list[Fault]) -> list[Fault]:
        """Return the faults, with a hint wherever a cell's name suggests a row of the register.

        A faulty cell whose name is nearly a row's was probably meant to adjust that row.
        """
        found = []
        for key, text in faults:
            name = str(key[1])
            if name in self.all_rows.keys() - self.rows.keys():
                text = (
                    f"the register's row of this name joins '{self.all_rows[name].joins}', and is no cell. Adjust "
                    "that one"
                )
            elif name not in self.rows and (
                close := difflib.get_close_matches(name, self.rows, n=1, cutoff=_NEAR_NAME)
            ):
                text += f". If it is to adjust a row of the register, did you mean '{close[0]}'?"
            found.append((key, text))
        return found

    def unadjusted_row(self, name: str) -> ScenarioRow | None:
        """Return the register's row, if the cell's frequency and severity are still those that it states."""
        adjusted = self.settings.cells.get(name)
        return None if adjusted and (adjusted.frequency or adjusted.severity) else self.rows.get(name)

    @cached_property
    def entities(self) -> dict[str, dict[str, float]]:
        """Each entity's share of each cell. Where the config divides a cell, the register's entity is ignored."""
        entities = {name: dict(shares) for name, shares in (self.settings.entities or {}).items()}
        divided = {cell for shares in entities.values() for cell in shares}
        spelling = {name.casefold(): name for name in entities}
        for name, row in self.rows.items():
            if row.entity and name not in divided:
                entities.setdefault(spelling.get(row.entity.casefold(), row.entity), {})[name] = 1.0
        if len(entities) > limits.ENTITIES:
            raise DataError(
                f"The register names {len(entities):,} entities, and opcap takes {limits.ENTITIES:,}. Check that its "
                "column is the legal entity, or set `register.columns.entity: none`."
            )
        return entities

    def history(self, name: str) -> History | None:
        return self.data.histories.get(name) if self.data else None

    def labels(self, name: str) -> dict[str, str | None]:
        found = self.data.labels.get(name, {}) if self.data else {}
        given = {role: getattr(self.cells[name], role) for role in ROLES}
        return {role: canonical(role, text) if text else found.get(role) for role, text in given.items()}

    @property
    def notices(self) -> list[Notice]:
        return [notice for source in self._sources for notice in source.notices]

    @property
    def _sources(self) -> "list[LossData | ExternalData | Register]":
        return [source for source in (self.data, self.external, self.register) if source]

    def accounts(self) -> dict[str, Any]:
        """Return the summary of each input file, which says where its rows went."""
        accounts: dict[str, Any] = {"data": self.data.summary if self.data else None}
        if self.data:
            accounts["coming_year"] = tuple(self.data.selection.period.coming_year.as_texts())
        others = {"external": self.external, "register": self.register}
        accounts |= {key: source.summary for key, source in others.items() if source}
        if self.settings.register and self.settings.register.within:
            accounts["register"]["within"] = dict(self.settings.register.within)
        if self.register and self.joined_rows:
            accounts["register"]["joined"] = {row.name: name for name, rows in self.joined_rows.items() for row in rows}
        return accounts

    def varied(self, config: Config, started: float | None = None, is_scenario: bool = False) -> "Inputs":
        """Return the inputs under a changed config. Files are read again only if the change bears on them.

        A scenario that changes the dependence keeps the base's losses, so that nothing else moves its capital.
        """
        spans_cells = is_scenario and self.events_span_cells
        inputs = Inputs(config, self.frame, started or self.started, dict(self.other_files), spans_cells)
        if (config.settings.register, config.settings.currency) == (self.settings.register, self.settings.currency):
            inputs.__dict__.update(register=self.register)
        if inputs._reading() == self._reading():
            inputs.__dict__.update(data=self.data, external=self.external)
        return inputs

    def _reading(self) -> Any:
        settings = self.settings
        files = settings.losses, settings.external
        return files, settings.split_by, settings.currency, list(self._terms.items()), self.events_span_cells

    def result(self, body: object, notices: Iterable[Notice]) -> dict[str, Any]:
        """Return the JSON of a mapping or a dataclass, with the heading, warnings and run that every result has."""
        settings = self.settings
        head = {"format": RESULT_FORMAT, "name": settings.name, "currency": settings.currency}
        standing, accepted = list[Notice](), list[Notice]()
        for notice in notices:
            (accepted if any(entry.covers(notice) for entry in settings.accept) else standing).append(notice)
        warnings = {"warnings": warnings_of(standing), "accepted_warnings": warnings_of(accepted)}
        return {**head, **plain(body), **warnings, "run": self._run()}

    def _run(self) -> dict[str, Any]:
        digests = {name: digest for source in self._sources for name, digest in source.digests.items()}
        digests |= self.other_files
        resolved = self.settings.model_dump(mode="json", exclude_none=True, warnings=False)
        identity = json.dumps([VERSION, digests, resolved])
        return {
            "id": hashlib.sha256(identity.encode()).hexdigest()[:16],
            "versions": dict(_VERSIONS),
            "seed": self.settings.seed,
            "inputs": ({"config": self.config.digest} if self.config.digest else {}) | digests,
            "config": resolved,
            "time": datetime.fromtimestamp(self.started, UTC).isoformat(timespec="seconds"),
            "seconds": round(time.time() - self.started, 3),
        }
