"""Every dependence model and insurance term, simulated event by event from its definition, sharing no code with opcap.

Cells are Poisson-lognormal. Years are rows, and a cell's losses are a padded matrix in order of time.
"""

import numpy as np
from scipy import special, stats

WIDTH = 26


def copula(terms, rng, shape):
    """Uniforms, with the coordinates along the first axis."""
    family, rest = terms["family"], shape[1:]
    if family in ("gaussian", "t"):
        rho = terms["correlation"]
        matrix = np.where(np.eye(shape[0]), 1, rho) if np.isscalar(rho) else np.array(rho)
        x = np.tensordot(np.linalg.cholesky(matrix), rng.standard_normal(shape), 1)
        if family == "gaussian":
            return special.ndtr(x)
        assert terms["df"] == 2
        t = x / np.sqrt(rng.chisquare(2, rest) / 2)
        return 0.5 + t / (2 * np.sqrt(2 + t * t))
    theta, e = terms["theta"], rng.exponential(size=shape)
    if family == "clayton":
        return (1 + e / rng.gamma(1 / theta, size=rest)) ** (-1 / theta)
    assert theta == 2  # the stable law of index 1/2 is one over twice a squared normal
    return np.exp(-np.sqrt(e * 2 * rng.standard_normal(rest) ** 2))


def poisson_at(u, rate):
    return np.searchsorted(stats.poisson(rate).cdf(np.arange(100)), u)


def simulate(config, years, seed=0):
    """Gross and net annual losses (cells x years), and each policy's annual payments."""
    rng, names = np.random.default_rng(seed), list(config["cells"])
    rates = np.array([own["frequency"]["rate"] for own in config["cells"].values()], dtype=float)
    mu, sigma = (
        np.array([own["severity"][key] for own in config["cells"].values()], dtype=float)[:, None, None]
        for key in ("mu", "sigma")
    )
    terms, size = config["dependence"], len(names)
    model, shape = terms["model"], (size, years, WIDTH)
    counts, z, days = rng.poisson(rates[:, None], (size, years)), rng.standard_normal(shape), None
    if model == "counts":
        counts = np.array(
            [poisson_at(u, rate) for u, rate in zip(copula(terms["copula"], rng, (size, years)), rates, strict=True)]
        )
    elif model == "arrival_times":
        days = np.cumsum(-np.log1p(-copula(terms["copula"], rng, shape)), axis=2) / rates[:, None, None]
        counts = (days < 1).sum(axis=2)
    elif model == "kth_loss":
        z = special.ndtri(copula(terms["copula"], rng, shape))
    elif model == "factor":
        factors = rng.standard_normal((len(terms["factors"]), years))
        for j, name in enumerate(names):
            a, b = (
                np.array([own.get(key, {}).get(name, 0) for own in terms["factors"].values()])
                for key in ("frequency", "severity")
            )
            counts[j] = poisson_at(
                special.ndtr(a @ factors + np.sqrt(1 - a @ a) * rng.standard_normal(years)), rates[j]
            )
            z[j] = (b @ factors)[:, None] + np.sqrt(1 - b @ b) * z[j]
    elif model == "profiles":
        mu = mu * np.ones((size, years, 1))
        for (key, law), u in zip(
            terms["profiles"].items(), copula(terms["copula"], rng, (len(terms["profiles"]), years)), strict=True
        ):
            j = names.index(key.split(".")[0])
            if key.endswith("rate"):
                counts[j] = rng.poisson(stats.gamma(law["shape"], scale=law["scale"]).ppf(u))
            else:
                mu[j, :, 0] = stats.norm(law["mean"], law["sd"]).ppf(u)
    real = np.arange(WIDTH) < counts[..., None]
    if days is None:
        days = np.sort(np.where(real, rng.random(shape), 2), axis=2)
    if model == "common_shock":
        real, z, days = _shocks(terms, names, rates, z, rng)
    elif model == "levy":
        real, z, days = _levy(terms["theta"], rates, years, rng)
    losses = np.exp(mu + sigma * z) * real
    if model == "annual_loss":
        for j, u in enumerate(copula(terms["copula"], rng, (size, years))):
            order = np.argsort(losses[j].sum(axis=1))[np.argsort(np.argsort(u))]
            losses[j], days[j] = losses[j][order], days[j][order]
    recovered, paid = _claims(config.get("insurance", {}).get("policies", {}), names, losses, days, rng)
    return losses.sum(axis=2), (losses - recovered).sum(axis=2), paid


def _shocks(terms, names, rates, z, rng):
    ((_, shock),), (size, years, _) = terms["shocks"].items(), z.shape
    chances, room = np.array([shock["hits"].get(name, 0) for name in names]), 9
    real = np.arange(WIDTH) < rng.poisson((rates - shock["rate"] * chances)[:, None], (size, years))[..., None]
    days = rng.random(z.shape)
    happened = np.arange(room) < rng.poisson(shock["rate"], years)[:, None]
    real[..., -room:] = happened & (rng.random((size, years, room)) < chances[:, None, None])
    days[..., -room:] = rng.random((years, room))
    if "copula" in terms:
        z[..., -room:] = special.ndtri(copula(terms["copula"], rng, (size, years, room)))
    return real, z, days


def _levy(theta, rates, years, rng):
    """The series of Tankov: at theta = 2, points s of a unit Poisson process give rarities s Gamma(3/2) / sqrt(E)."""
    assert theta == 2
    s = np.cumsum(rng.exponential(size=(years, WIDTH)), axis=1)
    assert np.median(s[:, -1]) > 6 * rates.max()
    tails = s * special.gamma(1.5) / np.sqrt(rng.exponential(size=(len(rates), years, WIDTH))) / rates[:, None, None]
    return tails < 1, -special.ndtri(np.minimum(tails, 0.999999)), rng.random((years, WIDTH)) * np.ones(tails.shape)


def _claims(policies, names, losses, days, rng):
    recovered, paid = np.zeros(losses.shape), {}
    for name, policy in policies.items():
        own = [names.index(cell) for cell in policy["cells"]]
        amounts, when, before = (np.hstack(list(array[own])) for array in (losses, days, recovered))
        layer = np.clip(amounts - policy.get("deductible", 0), 0, policy.get("limit", np.inf)) * (
            when < policy.get("term_days", 365) / 365
        )
        order = np.argsort(when + 1e-9 * rng.random(when.shape), axis=1)
        running = np.cumsum(np.take_along_axis(layer, order, 1), axis=1)
        through = np.clip(running - policy.get("aggregate_deductible", 0), 0, policy.get("aggregate_limit", np.inf))
        np.put_along_axis(layer, order, np.diff(through, axis=1, prepend=0), 1)
        claim = layer * policy.get("share", 1) * (rng.random(layer.shape) < policy.get("pay_probability", 1))
        claim = np.minimum(claim, amounts - before)
        recovered[own] += np.array(np.hsplit(claim, len(own)))
        paid[name] = claim.sum(axis=1)
    return recovered, paid
