"""A whole bank to 1%, against plain NumPy simulation of every event for as many years as that takes."""

import numpy as np

import opcap
from benchmarks import banks
from benchmarks.timing import best, faster


def plain_year(events):
    """Seconds for one year of plain simulation. The dependence, and any heavier family, are thrown in for nothing."""
    rng, years = np.random.default_rng(0), 2000

    def run():
        for _ in range(56):
            counts = rng.poisson(events / 56, years)
            np.add.reduceat(np.exp(9 + 2 * rng.standard_normal(counts.sum() + 1)), np.cumsum(counts) - counts)

    return best(run)[0] / years


def plain_years(config, losses):
    """For the order-statistic interval to be 1%: from the slope of the quantile, between two levels either side."""
    low, high = (
        opcap.capital(
            config, losses=losses, overrides={"capital.level": level, "capital.simulation.tolerance": 0.02}
        ).to_dict()["total"]["var"]
        for level in (0.997, 1 - 1 / 3000)
    )
    return (1.96 * np.log(high / low) / np.log(9) / 0.01) ** 2 / 0.001


def compare(config, events, losses=None):
    taken, result = best(lambda: opcap.capital(config, losses=losses, workers=2), 2)
    total = result.to_dict()["total"]
    return (
        f"{faster(taken, plain_year(events) * plain_years(config, losses))}, to {total['var_error'] / total['var']:.1%}"
    )


def rows():
    bank = banks.large_bank()
    events = sum(own["frequency"]["rate"] for own in bank["cells"].values())
    yield f"56 cells, {events:,.0f} losses a year, t copula", compare(bank, events), "300x"
    for name, dependence in banks.dependences(bank).items():
        target = "100x" if dependence["model"] == "factor" else "250x"
        yield f"  {name}", compare(bank | {"dependence": dependence}, events), target
    yield "  ten policies, three with shared limits", compare(banks.insured(bank), events), "200x"
    fitted, losses = banks.history(bank, least=20)
    fitted |= {"defaults": {"severity": "lognormal"}, "capital": {"uncertainty": "asymptotic"}}
    yield "  every cell fitted, with parameter uncertainty", compare(fitted, events, losses), "250x"
    others = {
        "one dominant cell": lambda i, own: own["severity"].update(mu=own["severity"]["mu"] + 6 * (i == 0)),
        "infinite means": lambda i, own: own.update(severity={"family": "gpd", "xi": 1 + i / 280, "beta": 1e4}),
        "light tails": lambda i, own: own.update(severity={"family": "exponential", "scale": 1e4}),
    }
    for name, change in others.items():
        yield f"  {name}", compare(banks.with_cells(bank, change), events), ""
