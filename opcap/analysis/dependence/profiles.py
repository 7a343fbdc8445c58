"""Risk profiles from their settings, fitted together with the cells that have data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from opcap.analysis.dependence.findings import Both, Findings
from opcap.analysis.dependence.profile_copula import ProfileCopula
from opcap.analysis.inputs import Inputs
from opcap.config.consistency import split_profile
from opcap.fitting.bayes.priors import Prior
from opcap.fitting.cell import FitTask, fit_cell
from opcap.fitting.result import CellFit
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats
from opcap.portfolio.dependence.profiles import Profiles
from opcap.portfolio.estimation.profiles.cell import ProfiledCell
from opcap.portfolio.estimation.profiles.fit import ProfiledFit, fit_profiles
from opcap.portfolio.estimation.profiles.law import ProfileLaw, centre_of
from opcap.portfolio.estimation.unknowns import Estimated, Unknown, posterior

Laws = dict[tuple[str, str], ProfileLaw]  # by cell and parameter, in the order of the copula
_OPINION_SCALE = np.linspace(0.01, 4, 400)  # times the experts' view, where they alone speak


def laws_of(inputs: Inputs) -> Laws:
    """Return the law of each profile in the config, by cell and parameter."""
    settings, laws = inputs.settings.dependence, {}
    for key, profile in (settings.profiles or {}).items() if settings.model == Profiles.NAME else ():
        place = split_profile(key, inputs.cells)
        assert place
        with Findings(inputs).placed("profiles", key):
            laws[place] = law = profile.to_law(place[1])
            cell = inputs.cells[place[0]]
            if law.believed is None and not (cell.match or (cell.frequency and cell.frequency.counts)):
                raise ValueError(
                    f"this leaves {', '.join(law.open)} open, and the cell has no rows. Give values or priors"
                )
    return laws


def first_centres(laws: Laws, name: str) -> dict[str, float]:
    """Return the values at which a cell's profiled parameters are held while its families are chosen, where known."""
    believed = {parameter: (law, law.believed) for (cell, parameter), law in laws.items() if cell == name}
    return {parameter: float(centre_of(law.at(at))) for parameter, (law, at) in believed.items() if at is not None}


def build_profiles(fits: Mapping[str, CellFit], findings: Findings) -> Both[Profiles]:
    """Build the profiles, fitting them with the cells that have data. `fits` take no account of the profiles."""
    laws, settings = laws_of(findings.inputs), findings.inputs.settings.dependence
    keys = list(laws)
    cells = {}
    for name in dict.fromkeys(cell for cell, _ in laws):
        of_cell = {parameter: law for (cell, parameter), law in laws.items() if cell == name}
        if _can_be_integrated(name, fits[name], of_cell, findings):
            cells[name] = ProfiledCell(fits[name], of_cell)
    tied = [keys.index((name, parameter)) for name, cell in cells.items() for parameter in cell.laws]
    copula = settings.copula and ProfileCopula.of(settings.copula, list(settings.profiles or ()), tied, findings)
    if cells:
        places = {
            name: np.array([tied.index(keys.index((name, p))) for p in cell.laws]) for name, cell in cells.items()
        }
        fit = fit_profiles(cells, places, copula.among_fitted if copula else None, findings.rng("profiles"))
        findings.profiled = fit.cells
        findings.add((fit.copula, fit.notices), "the profiles")
    both = {key: _law(key, law, findings) for key, law in laws.items()}
    copulas = copula.built(findings) if copula else Both(None, None)
    offsets = {name: _offsets(name, found, fits[name], findings) for name, found in findings.profiled.items()}
    return Both(
        Profiles({key: law.plugin for key, law in both.items()}, copulas.plugin),
        Profiles({key: law.drawn for key, law in both.items()}, copulas.drawn, {n: o for n, o in offsets.items() if o}),
    )


def _can_be_integrated(name: str, fit: CellFit, laws: Mapping[str, ProfileLaw], findings: Findings) -> bool:
    """Return whether the cell has years of data that its profiles can be integrated over."""
    likelihood, domains = fit.likelihood, fit.model.domains()
    for parameter, law in laws.items():
        with findings.placed("profiles", f"{name}.{parameter}"):
            if fault := Profiles.fault_of(parameter, law.support, domains):
                raise ValueError(fault)
    history = likelihood.history
    obstacles = {
        "its sources are combined by weights": fit not in fit.sources,
        "it borrows losses": likelihood.borrowed and likelihood.split,
        "its losses have no dates": history is not None and not history.yearly,
        f"its estimator is {likelihood.spec.estimator}": likelihood.spec.estimator != "likelihood",
    }
    obstacle = next((text for text, holds in obstacles.items() if holds), None)
    if history is not None and not obstacle:
        has_amounts = bool(len(history)) or all(p in ("rate", "size", "probability", "zero") for p in laws)
        if has_amounts or all(law.believed is not None for law in laws.values()):
            return True
        obstacle = "it has no amounts"
    for parameter, law in laws.items():
        with findings.placed("profiles", f"{name}.{parameter}"):
            if law.believed is None:
                raise ValueError(f"this cannot be fitted, since {obstacle}. Give values or priors")
    if obstacle and len(fit.theta):
        message = (
            f"Since {obstacle}, its parameters are fitted with its profiles held at their means. The variation between "
            "years then counts twice, and capital is too high."
        )
        findings.notices.append(Notice("profile_counted_twice", message, name))
    return False


def _law(key: tuple[str, str], law: ProfileLaw, findings: Findings) -> Both[Prior]:
    name, parameter = key
    if name in findings.profiled:
        found = findings.profiled[name].profiles[parameter]
    else:
        unknowns = [Unknown(own, np.sort(b.centre * _OPINION_SCALE), b) for own, b in law.open.items() if b]
        found, _ = posterior(unknowns, None, findings.rng(".".join(key))) if unknowns else ({}, [])
    prefix = ".".join(key)
    findings.add(({f"{prefix}.{own}": estimate for own, estimate in found.items()}, ()), f"the profile {prefix}")
    plugin = law.at({own: estimate.value for own, estimate in found.items()})
    drawn = law.at({own: estimate.draws for own, estimate in found.items()})
    for own in plugin.DOMAINS.keys() - {*law.open, *law.fixed} if found else ():
        findings.derived[f"{prefix}.{own}"] = Estimated(float(getattr(plugin, own)), np.ravel(getattr(drawn, own)))
    findings.derived = dict(sorted(findings.derived.items()))
    return Both(plugin, drawn)


def _offsets(name: str, found: ProfiledFit, fit: CellFit, findings: Findings) -> dict[str, Floats]:
    domains = fit.model.domains()
    varying = {parameter: estimate for parameter, estimate in found.parameters.items() if parameter in domains}
    findings.add(({f"{name}.{parameter}": estimate for parameter, estimate in varying.items()}, ()), f"the cell {name}")
    return {p: domains[p].to_line(e.draws) - domains[p].to_line(e.value) for p, e in varying.items()}


def with_profiles(first: CellFit, task: FitTask, found: ProfiledFit, centres: Mapping[str, float]) -> CellFit:
    """Refit the cell with its profiles held at `centres`, and what was fitted beside them at those estimates."""
    values = {name: estimate.value for name, estimate in found.parameters.items()} | dict(centres)
    fit = fit_cell(replace(task, spec=first.spec_to_refit(task.spec, values), held={}))
    details: dict[str, Any] = {name: {**e.described(), "fixed": False} for name, e in found.parameters.items()}
    notices = [notice for notice in first.notices if notice.code != "counts_conflict"]
    return replace(
        fit,
        method=found.method,
        notices=tuple(notices),
        candidates=first.candidates,
        details={**fit.details, **details},
        extras={**first.extras, **fit.extras, "profiles": found.yearly},
    )
