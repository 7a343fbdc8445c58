"""One small bank, under every dependence model."""

from tests.support import cell

CELLS = {"a": cell(2, mu=1, sigma=1.5), "b": cell(4, mu=0.5, sigma=1.3), "c": cell(0.7, mu=2, sigma=1.2)}
GAUSSIAN, T = {"family": "gaussian", "correlation": 0.7}, {"family": "t", "df": 2, "correlation": 0.4}
MATRIX = T | {"correlation": [[1, 0.7, -0.2], [0.7, 1, 0.1], [-0.2, 0.1, 1]]}
GUMBEL, CLAYTON = {"family": "gumbel", "theta": 2}, {"family": "clayton", "theta": 3}
SHOCKS = {"outage": {"rate": 1.2, "hits": {"a": 1.0, "b": 0.8}}}
FACTORS = {
    "x": {"frequency": {"a": 0.7, "b": 0.6}, "severity": {"a": 0.5, "b": 0.4}},
    "y": {"frequency": {"c": 0.5}, "severity": {"b": -0.3}},
}
PROFILES = {
    "a.rate": {"family": "gamma", "shape": 4, "scale": 0.5},
    "a.mu": {"family": "normal", "mean": 1, "sd": 0.6},
    "b.mu": {"family": "normal", "mean": 0.5, "sd": 0.6},
}
MODELS = {
    "independent": {"model": "independent"},
    "annual gaussian": {"model": "annual_loss", "copula": GAUSSIAN},
    "annual t": {"model": "annual_loss", "copula": MATRIX},
    "annual gumbel": {"model": "annual_loss", "copula": GUMBEL},
    "annual clayton": {"model": "annual_loss", "copula": CLAYTON},
    "counts": {"model": "counts", "copula": T},
    "arrival times": {"model": "arrival_times", "copula": CLAYTON},
    "kth loss": {"model": "kth_loss", "copula": GUMBEL},
    "levy": {"model": "levy", "theta": 2},
    "shock": {"model": "common_shock", "shocks": SHOCKS},
    "shock with copula": {"model": "common_shock", "shocks": SHOCKS, "copula": GAUSSIAN},
    "factor": {"model": "factor", "factors": FACTORS},
    "profiles": {"model": "profiles", "profiles": PROFILES, "copula": GAUSSIAN},
}
POLICIES = {
    "shared": {
        "cells": ["a", "b"],
        "deductible": 10,
        "limit": 60,
        "aggregate_deductible": 5,
        "aggregate_limit": 70,
        "pay_probability": 0.9,
    },
    "short": {"cells": ["b", "c"], "deductible": 5, "limit": 40, "share": 0.7, "term": "event_time", "term_days": 250},
}

NO_TIE = {"family": "gaussian", "correlation": 0}
INDEPENDENT_LIMITS = {
    **{model: {"model": model, "copula": NO_TIE} for model in ("annual_loss", "counts", "arrival_times", "kth_loss")},
    "gumbel": {"model": "annual_loss", "copula": {"family": "gumbel", "theta": 1}},
    "levy": {"model": "levy", "theta": 0.01},
    "common_shock": {"model": "common_shock", "shocks": {"s": {"rate": 1, "hits": {"a": 1}}}, "copula": T},
    "factor": {"model": "factor", "factors": {"x": {"frequency": {"a": 0.8}}}},
    "profiles": {"model": "profiles", "profiles": {"a.mu": {"family": "normal", "mean": 1, "sd": 1e-6}}},
}
