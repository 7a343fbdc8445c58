"""Poisson(100)-lognormal(0, 2) to 1e-4, against other libraries on grids picked by hand to get there."""

import logging
import warnings

import opcap
from benchmarks import banks
from benchmarks.timing import best, faster

TRUE_VAR = 5853.0601  # by the method `integration`, to 2e-7


def with_gemact():
    import twiggy
    from gemact import Frequency, LossModel, Severity

    twiggy.emitters.clear()  # its log
    model = LossModel(
        severity=Severity(dist="lognormal", par={"scale": 1, "shape": 2}),
        frequency=Frequency(dist="poisson", par={"mu": 100}),
        aggr_loss_dist_method="fft",
        n_aggr_dist_nodes=2**14,
        n_sev_discr_nodes=2**14,
        sev_discr_step=1,
        sev_discr_method="localmoments",
        tilt=True,
    )
    return float(model.ppf(0.999))


def with_aggregate():
    from aggregate import Aggregate

    model = Aggregate("a", exp_en=100, sev_name="lognorm", sev_a=2, sev_scale=1, freq_name="poisson")
    model.update(log2=15, bs=0.25, padding=2, normalize=False)
    return float(model.q(0.999))


def rows():
    config = {"cells": {"a": banks.cell(100, family="lognormal", mu=0, sigma=2)}}
    ours, var = best(lambda: opcap.capital(config).to_dict()["capital"], 300)
    assert abs(var / TRUE_VAR - 1) < 1e-4
    logging.disable(logging.CRITICAL)
    for name, peer, target in (("gemact", with_gemact, "15x"), ("aggregate", with_aggregate, "")):
        with warnings.catch_warnings(action="ignore"):
            theirs, their_var = best(peer, 20)
        yield (
            f"One cell, against {name} (whose error is {abs(their_var / TRUE_VAR - 1):.0e})",
            faster(ours, theirs),
            target,
        )
