"""A random bank's projection under a random stress, beside the same figures from brute force."""

import copy
from functools import partial

import numpy as np
from scipy import stats

import opcap
from tests.portfolio import brute
from tests.portfolio.comparison import BATCHES, Figure, known_laws, quantile
from tests.portfolio.random_models import Dice

LEVELS = (0.6, 0.9)


def with_projection(model):
    """Its config with a horizon, a group and a path. Rates change only where brute force can simply multiply them."""
    config, d = copy.deepcopy(model.config), Dice(model.config["seed"], stream=18)
    counts = [cell["frequency"] for cell in config["cells"].values()]
    is_plain = all(isinstance(count.get("rate"), float) and "zero" not in count for count in counts)
    is_plain &= config["dependence"]["model"] not in ("common_shock", "profiles")
    years = d.pick(2, 3, 1.25 if is_plain else 2)
    path = {"severity": [d.between(0.8, 1.6) for _ in range(int(np.ceil(years)))]}
    path |= {"frequency": [d.between(0.8, 2) for _ in path["severity"]]} if is_plain else {}
    groups = {"some": d.some(list(config["cells"]))}
    return config | {"projection": {"years": years, "levels": LEVELS, "groups": groups}, "stress": {"path": path}}


def published(config, losses, paths):
    """By (whose, period, side, figure), under the stress."""
    config = config | {"capital": config["capital"] | {"simulation": {"years": paths}}}
    outlook, found = opcap.project(config, losses=losses, workers=1).to_dict()["scenarios"]["path"], {}
    for whose, own in {"total": outlook["total"], **outlook["groups"], **outlook["cells"]}.items():
        for period, loss in [*enumerate(own["years"]), ("all", own["cumulative"])]:
            for side, figures in (("gross", loss), ("net", loss["net"])):
                if figures["mean"] is not None:
                    found[whose, period, side, "mean"] = Figure(figures["mean"], figures["mean_error"])
                for level, point in figures["levels"].items():
                    found[whose, period, side, float(level)] = Figure(point["var"], point["var_error"])
    return found


def _groups_share_an_aggregate(config):
    return "groups" in config["dependence"] and any(
        sum(bool(set(unit) & set(policy["cells"])) for unit in brute.units_of(config)) > 1
        for policy in config.get("insurance", {}).get("policies", {}).values()
        if policy.keys() & {"aggregate_limit", "aggregate_deductible"}
    )


def _totals(samples, side, units, config):
    """The units' sums, then those without each shared limit and without all, and the most that those limits pay."""
    limits, held = brute.shared_limits(config), [unit for unit in units if unit]
    are_whole = all(len(unit) in (0, len(whole)) for unit, whole in zip(units, brute.units_of(config), strict=True))
    limits = limits if side == "net" and len(held) > 1 and are_whole else {}
    most = limits | ({tuple(limits): sum(limits.values())} if limits else {})
    cases = [sum(getattr(own, side) for own in samples), *(sum(own.net_without[k] for own in samples) for k in most)]
    totals = np.array([[cells[unit].sum(axis=0) for unit in units] for cells in cases])
    return totals, [len(samples) * amount for amount in most.values()]


def _added(level, most, totals):
    """The units' quantiles added, with the relief beyond each shared limit, or beyond them all, added back."""
    added, *without = quantile(totals, level).sum(axis=1)
    *singly, together = [np.maximum(own - added - limit, 0) for own, limit in zip(without, most, strict=True)] or [0]
    return added + np.maximum(sum(singly), together)


def by_brute_force(model, config, paths, seed):
    known, path, samples = known_laws(model)[0], config["stress"]["path"], []
    is_uncertain = config["capital"].get("uncertainty") == "posterior"
    for year, severity in enumerate(path["severity"]):
        of_year, length = copy.deepcopy(known), min(config["projection"]["years"] - year, 1)
        for cell in of_year["cells"].values():
            cell["multiplier"] = severity * cell.get("multiplier", 1)
            if "frequency" in path:
                cell["frequency"]["rate"] *= path["frequency"][year] * length
        for policy in of_year.get("insurance", {}).get("policies", {}).values():
            if policy.get("term") == "event_time":
                policy["term_days"] /= length  # brute force takes the part year for a whole one
        samples.append(brute.simulate(of_year, paths, [seed, year], [seed, 99] if is_uncertain else None))
    names, found = list(known["cells"]), {}
    owners = {"total": names, **config["projection"]["groups"], **{name: [name] for name in names}}
    # Brute force cannot both keep a path's parameters and line up the groups' years, which shared aggregates feel.
    for side in ("gross",) if is_uncertain and _groups_share_an_aggregate(known) else ("gross", "net"):
        for period, chosen in [*((year, [own]) for year, own in enumerate(samples)), ("all", samples)]:
            for whose, members in owners.items():
                units = [[names.index(name) for name in unit if name in members] for unit in brute.units_of(known)]
                totals, most = _totals(chosen, side, units, known)
                figures = {level: partial(_added, level, most) for level in LEVELS}
                figures |= {} if model.is_heavy else {"mean": lambda z: z[0].mean(axis=-1).sum(axis=0)}
                for what, of in figures.items():
                    spread = np.std(of(totals.reshape(len(totals), len(units), BATCHES, -1)), ddof=1)
                    error = stats.t.ppf(0.975, BATCHES - 1) * spread / np.sqrt(BATCHES)
                    found[whose, period, side, what] = Figure(float(of(totals)), float(error))
    return found


def differences(model, paths, brute_paths, most=2.5):
    """The figures that differ by over `most` half-widths, about five standard errors, on two seeds running."""
    config, found = with_projection(model), None
    for seed in (0, 1):
        theirs = by_brute_force(model, config, brute_paths, seed)
        ours = published(config | {"seed": config["seed"] + 1000 * seed}, model.losses, paths)
        rounding = 1e-4 * theirs["total", "all", "gross", LEVELS[-1]].value + 1e-9  # of brute force's tabled laws
        far = {
            key: (ours[key], figure)
            for key, figure in theirs.items()
            if not abs(ours[key].value - figure.value) <= most * (np.hypot(ours[key].error, figure.error) + rounding)
        }
        found = far if found is None else {key: far[key] for key in far.keys() & found.keys()}
        if not found:
            break
    return found
