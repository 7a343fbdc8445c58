"""A bank under study: its inputs, its fitted cells, and the model of its year that every question is put to."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from opcap.aggregate.grid.lattice import Grid
from opcap.aggregate.request import Request, Simulation
from opcap.analysis.dependence.build import DependenceFit, build_dependence
from opcap.analysis.dependence.profiles import first_centres, laws_of, with_profiles
from opcap.analysis.draws import JointDraws, Uncertain
from opcap.analysis.inputs import Inputs
from opcap.analysis.sources import source_notices, unused_peers
from opcap.distributions.frequency import Poisson
from opcap.execution.runner import Runner
from opcap.fitting.bank import BankFit, CellsFailedError, fit_bank
from opcap.fitting.cell import FitTask, Pool
from opcap.fitting.estimation.selection import FEWEST_LOSSES
from opcap.fitting.models.spec import AUTO, DistributionSpec
from opcap.fitting.record.history import History
from opcap.fitting.result import CellFit
from opcap.fitting.uncertainty.overlaid_fit import with_overlay
from opcap.fitting.uncertainty.source import DrawSettings
from opcap.messages.errors import CalculationError, ConfigError
from opcap.messages.notices import Notice
from opcap.numeric.streams import Streams
from opcap.portfolio.bank import Bank
from opcap.portfolio.cell import Cell
from opcap.portfolio.dependence.base import Coupling
from opcap.portfolio.dependence.profiles import Profiles
from opcap.portfolio.engine.calculation import Calculation, Memory
from opcap.portfolio.engine.results import Detail
from opcap.portfolio.estimation.profiles.law import centre_of
from opcap.portfolio.predictive import Predictive
from opcap.portfolio.ranges.approximate import comonotonic_weight
from opcap.portfolio.ranges.dependence import dependence_draws
from opcap.portfolio.ranges.draws import BankDraws
from opcap.portfolio.ranges.finder import RangeFinder
from opcap.portfolio.total import Total


@dataclass(eq=False)
class Study:
    inputs: Inputs
    runner: Runner
    memory: Memory = field(default_factory=Memory)
    parent: "Study | None" = None  # whose fits and cells are taken over wherever nothing has changed
    histories: Mapping[str, History] = field(default_factory=dict)  # in place of those in the data
    uplift: float = 1.0  # of every capital, by `upper_bound`
    kept_apart: frozenset[str] = frozenset()  # cells that stay out of the hierarchy, whatever the config says

    def varied(self, inputs: Inputs, histories: Mapping[str, History] | None = None) -> "Study":
        """Return a study of changed inputs or histories, which reuses whatever of this one is unchanged."""
        return Study(inputs, self.runner, self.memory.branch(), self, histories or {}, self.uplift)

    def apart(self) -> "Study":
        """Return the same study with a memory of its own, so that what it works out reaches no other answer."""
        twin = copy.copy(self)
        twin.memory = self.memory.branch()
        return twin

    def without_learning(self, names: Iterable[str]) -> "Study":
        """Return the study with these cells kept out of the hierarchy."""
        return replace(self.varied(self.inputs, self.histories), kept_apart=frozenset(names))

    def hand_over(self, runner: Runner) -> None:
        """Give the study a new runner, for work that is asked of it after its own has been closed."""
        self.runner = runner
        vars(self).pop("request", None)
        if "joint_draws" in vars(self):
            self.joint_draws.request = self.request

    @cached_property
    def request(self) -> Request:
        settings = self.inputs.settings
        capital = settings.capital
        return Request(
            capital.level,
            "fft" if capital.method == "auto" else capital.method,
            capital.tolerance,
            Grid(capital.grid.step, 0, capital.grid.discretization) if capital.grid else None,
            Simulation(**dict(capital.simulation)),
            Streams(settings.seed),
            self.runner,
        )

    def history(self, name: str) -> History | None:
        return self.histories[name] if name in self.histories else self.inputs.history(name)

    @cached_property
    def _asked(self) -> dict[str, FitTask]:
        inputs, settings = self.inputs, self.inputs.settings
        if not inputs.cells:
            raise ConfigError(
                f"{inputs.config.name}: there are no cells. Add `losses`, `register` or `cells`, or run `opcap basel`."
            )
        _ = inputs.overlays  # so that a row that joins no cell is refused before the fits
        tasks, profiles = {}, laws_of(inputs)
        for name, cell in inputs.cells.items():
            spec, history = cell.spec(settings.defaults), self.history(name)
            if (name, "rate") in profiles and spec.frequency.family == AUTO:  # the profile makes the counts vary more
                spec = replace(spec, frequency=DistributionSpec(Poisson.NAME))
            pools: dict[Pool, tuple[History, ...]] = {
                belief.pool: tuple(
                    peer for other in belief.pool if other != name and (peer := self.history(other)) is not None
                )
                for belief in spec.beliefs.values()
                if isinstance(belief.pool, tuple)
            }
            if inputs.external and name in inputs.external.histories:
                pools["external"] = tuple(inputs.external.histories[name].values())
            streams = Streams(settings.seed, ("fit", name))
            held = first_centres(profiles, name)
            may_learn = bool(settings.fitting.hierarchical) and cell.hierarchical is not False
            level, sampler = settings.capital.level, settings.fitting.sampler
            tasks[name] = FitTask(
                spec,
                history,
                pools,
                self._borrowed(name),
                level,
                sampler,
                streams,
                held,
                settings.fitting.resample == "losses",
                may_learn=may_learn and name not in self.kept_apart,
            )
        return tasks

    @property
    def tasks(self) -> Mapping[str, FitTask]:
        """The task that each cell was fitted by, from which a refit starts."""
        return self.bank_fit.tasks

    def _borrowed(self, name: str) -> History | None:
        """Return the other cells' losses for a cell that is too thin even when pooled, or else None.

        Only a cell that the config does not name borrows, since one that `split_by` made must not stop the run.
        """
        history, named = self.history(name), self.inputs.settings.cells
        if name in named or history is None or len(history) >= FEWEST_LOSSES:
            return None
        peers = [peer for other in self.inputs.cells if other != name and (peer := self.history(other))]
        if not peers:
            return None
        return History.joined([peer.above(history.lowest_threshold) for peer in peers], history.threshold)

    @cached_property
    def fits(self) -> Mapping[str, CellFit]:
        if self.inputs.settings.dependence.model != Profiles.NAME:
            return self.bank_fit.fits
        model, parent, fits = self.dependence.model, self.parent, dict(self.bank_fit.fits)
        assert isinstance(model, Profiles)
        for name, found in self.dependence.findings.profiled.items():
            if parent and parent.dependence is self.dependence:
                fits[name] = parent.fits[name]
            else:
                centres = {own: float(centre_of(model.profiles[name, own])) for own in model.places_of(name)}
                fits[name] = with_profiles(fits[name], self.tasks[name], found, centres)
        return fits

    @cached_property
    def bank_fit(self) -> BankFit:
        """The fits of the cells as if all their years were alike, before any profiles are fitted."""
        try:
            return fit_bank(self._asked, self.runner, self.parent.bank_fit if self.parent else None)
        except CellsFailedError as error:
            clues = [notice.message for notice in self.inputs.notices if notice.cell in error.cells]
            raise CalculationError("\n  ".join([str(error), *clues])) from None

    @cached_property
    def _source_notices(self) -> list[Notice]:
        if self.parent and self.parent.inputs is self.inputs:
            return self.parent._source_notices
        return [*source_notices(self.inputs), *unused_peers(self.inputs, bool(self.bank_fit.peers))]

    def notices(self) -> Iterator[Notice]:
        """Yield the warnings about the data and the fits."""
        yield from self.inputs.notices
        yield from self._source_notices
        yield from self.bank_fit.notices
        for name, fit in self.fits.items():
            if self.tasks[name].borrowed:
                message = "Its own losses are too few for a severity, so that is fitted to all the bank's losses."
                yield Notice("severity_borrowed", message, name)
            answered = ("few_losses",) if name in self.inputs.joined_rows else ()  # the cure is to add scenarios
            yield from (notice.about(name) for notice in fit.notices if notice.code not in answered)

    @cached_property
    def dependence(self) -> DependenceFit:
        def fits(study: Study) -> dict[str, CellFit]:
            return {name: study.bank_fit.fits[name] for name, _ in laws_of(study.inputs)}

        def basis(study: Study) -> object:
            return study.inputs.settings.dependence, list(study.inputs.cells), study.inputs.data, fits(study)

        if self.parent and basis(self) == basis(self.parent):
            return self.parent.dependence
        return build_dependence(self.inputs, fits(self))

    def fit_alone(self, name: str) -> CellFit:
        """Fit one cell without fitting the others."""
        return fit_bank({name: self._asked[name]}, Runner()).fits[name]

    def cell_of(self, name: str, fit: CellFit) -> Cell:
        settings = self.inputs.cells[name]
        overlay = self.inputs.overlays[name]
        cell = Cell(name, fit.model, fit.values, scale=settings.multiplier, maximum=settings.maximum, overlay=overlay)
        cell.check()
        return cell

    @cached_property
    def plugin(self) -> Bank:
        """The bank with every parameter at its estimate."""
        settings, cells = self.inputs.settings, []
        model = self.dependence.model  # before the fits, so that a fault in the config is not kept waiting
        for name, fit in self.fits.items():
            cell, parent = self.cell_of(name, fit), self.parent
            before = parent.plugin.by_name[name] if parent and parent.fits.get(name) is fit else None
            # If nothing has changed, the very same object, whose figures are remembered.
            is_same = all(getattr(before, key, None) == getattr(cell, key) for key in ("scale", "maximum", "overlay"))
            cells.append(before if before and is_same else cell)
        model.check(cells)
        return Bank(tuple(cells), model, settings.insurance.programme(), settings.dependence.groups)

    @cached_property
    def joint_draws(self) -> JointDraws:
        """The draws of every cell that has anything estimated or in doubt."""
        capital, fitting, uncertain = self.inputs.settings.capital, self.inputs.settings.fitting, {}
        for cell in self.plugin.cells:
            fit = with_overlay(self.fits[cell.name], cell.overlay)
            if len(fit.theta) and cell.compound.count:
                uncertain[cell.name] = Uncertain(cell, self.tasks[cell.name], fit)
        drawing = DrawSettings(capital.uncertainty, fitting.sampler, fitting.bootstrap, fitting.resample == "losses")
        drawing = DrawSettings() if capital.uncertainty == "none" else drawing
        earlier = vars(self.parent).get("joint_draws") if self.parent else None
        return JointDraws(uncertain, self.plugin.cells, self.bank_fit.hierarchy, drawing, self.request, earlier)

    @cached_property
    def draws(self) -> BankDraws:
        """The joint draws of the whole bank's model, with those of its dependence."""
        cells, fit, calculation = self.joint_draws.of_cells, self.dependence, self.calculation(self.plugin)
        parameters = [estimate.draws for estimate in fit.findings.estimates.values()]
        dependence = dependence_draws(calculation, fit.drawn, parameters) if fit.drawn else None
        is_tied = bool(cells) and fit.model.COUPLING is Coupling.GENERAL
        weight = comonotonic_weight(calculation, self.total(self.plugin, Detail.TOTAL).gross) if is_tied else 0.0
        return BankDraws(self.joint_draws.count, cells, dependence, weight)

    def range_finder(self) -> RangeFinder:
        return RangeFinder(self.calculation(self.plugin), self.draws)

    @cached_property
    def predictives(self) -> dict[str, Predictive]:
        """The predictive law of each cell that has uncertain parameters, if uncertainty is asked for."""
        if self.inputs.settings.capital.uncertainty == "none":
            return {}
        for own in self.joint_draws.predictives.values():
            self.memory.margins.on_grid[own.cell, (), self.request] = own.margin
        return self.joint_draws.predictives

    @cached_property
    def bank(self) -> Bank:
        """The bank that capital is for: with uncertainty, its cells are predictive, and its dependence is drawn."""
        drawn = self.dependence.drawn if self.inputs.settings.capital.uncertainty != "none" else None
        if not self.predictives and not drawn:
            return self.plugin
        cells = (self.predictives[c.name].cell if c.name in self.predictives else c for c in self.plugin.cells)
        return replace(self.plugin, cells=tuple(cells), dependence=drawn or self.plugin.dependence, has_draws=True)

    @property
    def is_predictive(self) -> bool:
        return self.bank is not self.plugin

    def calculation(self, bank: Bank) -> Calculation:
        return Calculation(bank, self.request, self.memory)

    def total(self, bank: Bank, detail: Detail, plugin: Bank | None = None) -> Total:
        """Return the bank's total and its capital, in the given detail.

        The expected loss, where it is deducted, is that of `plugin`, because a predictive mean is often infinite.
        """
        expected = (plugin or self.plugin) if self.inputs.settings.capital.deduct_expected_loss else None
        return replace(Total.of(self.calculation(bank), detail, expected), uplift=self.uplift)
