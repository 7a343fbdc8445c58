"""The ends of a random bank's range against brute force.

One cell's amounts get a lognormal doubt, and nothing else has any. A gross VaR rises with that one factor, so each end
of its range is the VaR of the bank whose factor is at that end. So is a net one's, where it rises too.
"""

import copy

import numpy as np
from scipy import stats

import opcap
from tests.portfolio.comparison import Figure, _at_medians, by_brute_force, known_laws
from tests.portfolio.random_models import RandomModel

DEVIATION = 0.3  # of the log of the factor
SCORES = stats.norm.ppf([0.025, 0.975])


def with_severity(model, mu):
    """The model at its estimates, with a lognormal in its first cell."""
    config = copy.deepcopy(known_laws(model)[1] if model.losses is None and not model.rows else model.config)
    config.pop("losses", None)
    config["cells"]["a"] = {"frequency": config["cells"]["a"]["frequency"]}
    config["cells"]["a"]["severity"] = {"family": "lognormal", "mu": mu, "sigma": 1.0}
    config["dependence"] = _at_medians(config["dependence"])
    config["capital"] = {key: config["capital"][key] for key in ("level", "deduct_expected_loss")}
    return RandomModel(config, None, model.is_heavy, [])


def can_be_doubted(model):
    return not model.rows and model.config["dependence"]["model"] != "profiles"


def published(model, seed):
    config = with_severity(model, {"prior": {"family": "normal", "mean": 1.0, "sd": DEVIATION}}).config
    result = opcap.capital(config | {"seed": seed}, workers=1).to_dict()
    ranges = {("var", "total"): (result["total"], "var"), ("var", "a"): (result["cells"]["a"], "var")}
    return {
        (*key, end): Figure(own[f"{name}_interval"][end], own[f"{name}_interval_error"][end])
        for key, (own, name) in (ranges | {("capital", "total"): (result, "capital")}).items()
        if own[f"{name}_interval"]
        for end in (0, 1)
    }


def gaps(model, brute_years, seed=0):
    """For each end, ours and brute force's, and their difference as a multiple of its 95% half-width."""
    ends = [by_brute_force(with_severity(model, 1.0 + DEVIATION * z), brute_years, seed)[0] for z in SCORES]
    found = {}
    for (*key, end), ours in published(model, model.config["seed"] + 1000 * seed).items():
        theirs = sorted((own[tuple(key)] for own in ends), key=lambda figure: figure.value)[end]
        rounding = 1e-4 * ends[1]["var", "total"].value
        found[*key, end] = ours, theirs, (ours.value - theirs.value) / (np.hypot(ours.error, theirs.error) + rounding)
    return found


def differences(model, brute_years, most=2.5):
    """The ends that differ by over `most` half-widths, about five standard errors, on two seeds running."""
    far = {key for key, (*_, gap) in gaps(model, brute_years).items() if not abs(gap) <= most}
    again = gaps(model, brute_years, seed=1) if far else {}
    return {key: again[key][:2] for key in far if not abs(again[key][2]) <= most}
