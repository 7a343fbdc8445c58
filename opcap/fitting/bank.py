"""Fits all of a bank's cells.

Under a hierarchy there are three steps. Each cell's likelihood is integrated on its own. The bank's shared prior is
learnt from those integrals. Then each cell is fitted as any other is, under the prior that the rest have taught it.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from opcap.aggregate.compound import Compound
from opcap.execution.runner import Runner
from opcap.fitting.cell import FitTask, fit_cell, with_peers
from opcap.fitting.ensemble.bands import ShapePrior
from opcap.fitting.ensemble.fit import INTEGRATION, EnsembleFit, tails_of
from opcap.fitting.ensemble.hierarchy import Evidence, Hierarchy
from opcap.fitting.ensemble.members import Member
from opcap.fitting.ensemble.posterior import Tails
from opcap.fitting.estimation.blend import EXTERNAL
from opcap.fitting.record.history import History
from opcap.fitting.result import CellFit
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats

T = TypeVar("T")
Peer = tuple[History, object]  # another bank's cell, and the members that it was integrated under
_FEWEST_OF_A_PEER = 10  # losses: fewer say next to nothing of a tail's shape
_MOST_PEERS = 24  # cells: each costs a fit, and more would only be tempered
_UNLIKE = 0.8  # the chance of being no ordinary cell from which a cell is named


class CellsFailedError(CalculationError):
    def __init__(self, reasons: Mapping[str, str]) -> None:
        heading = [f"{len(reasons)} cells cannot be fitted:"] if len(reasons) > 1 else []
        super().__init__("\n  ".join([*heading, *(f"Cell '{name}': {why}" for name, why in reasons.items())]))
        self.cells = tuple(reasons)


@dataclass(frozen=True, eq=False)
class _Integrated:
    tails: Tails
    evidence: Evidence


@dataclass(frozen=True, eq=False)
class Borrowing:
    """A cell of the hierarchy with the others and alone, before any weighted sources."""

    with_others: Compound
    alone: Compound
    own_weights: Callable[[Floats], Floats]  # see `EnsembleFit.own_weights`
    unlike_chance: float


@dataclass(frozen=True, eq=False)
class SharedShape:
    member: str
    parameter: str
    fixed: ShapePrior
    learnt: ShapePrior


@dataclass(frozen=True, eq=False)
class BankFit:
    asked: Mapping[str, FitTask]
    tasks: Mapping[str, FitTask]  # the same, each with any prior that it has learnt: a refit starts from these
    fits: Mapping[str, CellFit]
    hierarchy: Hierarchy | None
    learners: Mapping[str, _Integrated]  # the cells of the hierarchy, in its order
    peers: Mapping[Peer, _Integrated]  # the other banks' cells that inform it
    notices: tuple[Notice, ...]

    def borrowing(self, name: str) -> Borrowing | None:
        """Return the cell's fits with the other cells and alone, or None if it is not in the hierarchy."""
        if not self.hierarchy or name not in self.learners:
            return None
        fit = self.fits[name].sources[0]
        assert isinstance(fit, EnsembleFit)
        chance = float(self.hierarchy.unlike_chances[list(self.learners).index(name)])
        return Borrowing(fit.compound, fit.alone.compound, fit.own_weights, chance)

    def shared_priors(self) -> list[SharedShape]:
        """Return each member's fixed prior, and the one that a further cell of this bank would get."""
        assert self.hierarchy
        bands, shapes = self.hierarchy.prior.bands, []
        for member in bands.members:
            fixed, learnt = (bands.of_shape(prior, member) for prior in (bands.fixed_prior, self.hierarchy.learnt[-1]))
            shapes.append(SharedShape(member.name, member.shape.parameter, fixed, learnt))
        return shapes


def fit_bank(asked: Mapping[str, FitTask], runner: Runner, earlier: BankFit | None = None) -> BankFit:
    """Fit every cell, under the hierarchy's learnt prior where it takes part in one.

    Whatever has not changed since an `earlier` fit is taken over from it, as the very same object.
    """
    unchanged = {name for name, task in asked.items() if earlier and task.is_same_as(earlier.asked.get(name))}
    names, notices = _learners(asked)
    known = {name: earlier.learners[name] for name in names if earlier and name in unchanged & earlier.learners.keys()}
    todo = {name: asked[name] for name in names if name not in known}
    wanted = _wanted_peers({name: asked[name] for name in names})
    peers = {key: earlier.peers[key] for key in wanted if earlier and key in earlier.peers}
    further = [key for key in wanted if key not in peers]
    done = runner.map(partial(_attempt, _integrate), [*todo.values(), *map(wanted.__getitem__, further)], "Integrating")
    known |= _succeeded(dict(zip(todo, done, strict=False)))
    peers |= {key: own for key, own in zip(further, done[len(todo) :], strict=True) if isinstance(own, _Integrated)}
    learners, peers = {name: known[name] for name in names}, {key: peers[key] for key in wanted if key in peers}
    lenders = [*learners.items(), *peers.items()]
    same_hierarchy = earlier is not None and [*earlier.learners.items(), *earlier.peers.items()] == lenders
    hierarchy = earlier.hierarchy if earlier and same_hierarchy else _hierarchy(learners, peers)
    tasks = dict(asked)
    for name, prior in zip(learners, hierarchy.learnt if hierarchy else (), strict=False):
        tasks[name] = replace(asked[name], learnt=prior, borrowed=None)
    if earlier and not same_hierarchy:
        unchanged -= {*learners, *earlier.learners}

    todo = {name: task for name, task in tasks.items() if name not in unchanged}
    todo |= {name: replace(todo[name], tails=learners[name].tails) for name in todo.keys() & learners.keys()}
    fitted = _succeeded(
        dict(zip(todo, runner.map(partial(_attempt, fit_cell), list(todo.values()), "Fitting cells"), strict=True))
    )
    fits = {name: earlier.fits[name] if earlier and name in unchanged else fitted[name] for name in asked}
    unlike = _unlike(list(learners), hierarchy) if hierarchy else ()
    return BankFit(asked, tasks, fits, hierarchy, learners, peers, (*notices, *unlike))


def _succeeded(done: Mapping[str, T | CalculationError]) -> dict[str, T]:
    """Return each cell's result, or raise one error that names all the cells that failed."""
    if reasons := {name: str(error) for name, error in done.items() if isinstance(error, CalculationError)}:
        raise CellsFailedError(reasons)
    return {name: result for name, result in done.items() if not isinstance(result, CalculationError)}


def _attempt(step: Callable[[FitTask], T], task: FitTask) -> T | CalculationError:
    try:
        return step(task)
    except CalculationError as error:
        return error


def _learners(tasks: Mapping[str, FitTask]) -> tuple[list[str], list[Notice]]:
    """Return the cells of the hierarchy, and notices of why others are left out.

    They are those that may learn and have the commonest ensemble, if they have anyone to learn from.
    """
    willing = [name for name, task in tasks.items() if task.may_learn]
    with_losses = [name for name in willing if tasks[name].history or tasks[name].borrowed]
    ensembles = {name: members for name in with_losses if (members := _members(tasks[name]))}
    if not ensembles:
        message = (
            "`fitting.hierarchical` has no effect, since no cell that may take part has both losses and "
            "`severity: ensemble`. Give the cells that severity, or remove the key."
        )
        return [], [Notice("hierarchy_not_used", message)] if willing else []
    ((commonest, _),) = Counter(ensembles.values()).most_common(1)
    message = (
        "Its ensemble has other members or priors than the other cells', so it keeps those, and neither borrows nor "
        "lends. Remove them, or write `hierarchical: false` in the cell."
    )
    notices = [Notice("hierarchy_not_used", message, name) for name, own in ensembles.items() if own != commonest]
    names = [name for name, own in ensembles.items() if own == commonest]
    return names if len(names) > 1 or _peers_of(tasks[names[0]]) else [], notices


def _members(task: FitTask) -> tuple[Member, ...]:
    return tuple(task.spec.severity.ensemble.members) if task.spec.severity.ensemble else ()


def _integrate(task: FitTask) -> _Integrated:
    task = with_peers(replace(task, borrowed=None))  # the hierarchy takes the place of other cells' losses
    assert task.history is not None
    tails = tails_of(task.spec, task.history, task.borrowed)
    return _Integrated(tails, Evidence.of(tails))


def _peers_of(task: FitTask) -> list[History]:
    """Return the other banks' histories of the cell, the longest first. Those that it uses itself count only there."""
    if task.spec.severity_weights:
        return []
    return sorted(
        (peer for peer in task.pools.get(EXTERNAL, ()) if len(peer) >= _FEWEST_OF_A_PEER), key=len, reverse=True
    )


def _wanted_peers(tasks: Mapping[str, FitTask]) -> dict[Peer, FitTask]:
    """Return the tasks of up to `_MOST_PEERS` other banks' cells.

    Each of our cells' longest peer is taken, then each one's second, and so on, so that they are mixed as ours are.
    """
    ranked = [(rank, name, peer) for name, task in tasks.items() for rank, peer in enumerate(_peers_of(task))]
    ranked = sorted(ranked, key=lambda item: (item[0], -len(item[2])))[:_MOST_PEERS]
    return {(peer, _members(tasks[name])): FitTask(tasks[name].spec, peer) for _, name, peer in ranked}


def _hierarchy(learners: Mapping[str, _Integrated], peers: Mapping[Peer, _Integrated]) -> Hierarchy | None:
    if not learners:
        return None
    cells = list(learners.values())
    ours, theirs = ([cell.evidence for cell in group] for group in (cells, peers.values()))
    return Hierarchy(cells[0].tails.members, ours, INTEGRATION.rng("hierarchy"), theirs)


def _unlike(names: list[str], hierarchy: Hierarchy) -> Iterator[Notice]:
    for name, chance in zip(names, hierarchy.unlike_chances, strict=True):
        if chance > _UNLIKE:
            message = (
                f"Its losses are unlike those of the bank's other cells (a chance of {min(chance, 0.99):.0%}), so it "
                "borrows little from them, and its tail rests on its own losses. Consider a scenario for it."
            )
            yield Notice("unlike_the_others", message, name)
