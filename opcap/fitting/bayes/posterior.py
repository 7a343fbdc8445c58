"""Fits a cell that has beliefs: solves the blocks of its posterior that have them, and summarises."""

from dataclasses import replace

import numpy as np

from opcap.fitting.bayes.block import Block, joint_draws
from opcap.fitting.bayes.chains import GOOD_R_HAT, GOOD_SIZE
from opcap.fitting.bayes.conjugate import closed_form
from opcap.fitting.bayes.floor import with_floor
from opcap.fitting.bayes.solvers import blocks_of, importance_block, solve_block
from opcap.fitting.bayes.summary import details_of, overview, plug_in
from opcap.fitting.bayes.target import Target
from opcap.fitting.estimation.mle import maximum_likelihood, require_enough, respecified
from opcap.fitting.record.likelihood import Likelihood
from opcap.fitting.result import CellFit
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice

_DRAWS, _DIRECT_DRAWS = GOOD_SIZE, 100_000  # behind a summary: from a sampler, and where draws are cheap
# Behind one of the many refits that a fit is compared with: wanted, and the fewest effective ones. Those put a
# posterior mean within a tenth of a standard deviation.
_REFIT_DRAWS, _FEWEST_REFIT_DRAWS = 1500, 100
_MOST_FOR_IMPORTANCE = 6  # coordinates of a believed block: with more, its proposals seldom fit
_COMPARED_DRAWS = 2000  # of those, whose likelihood is evaluated again


def _believed_block(
    target: Target, coordinates: slice, sampler: str, is_refit: bool, rng: np.random.Generator
) -> Block:
    """Return the posterior of a block that has beliefs.

    Under `auto` a closed form is tried first, then importance sampling, and then chains.
    """
    likelihood = target.likelihood
    if sampler == "auto" and coordinates.stop - coordinates.start <= _MOST_FOR_IMPORTANCE:
        if block := closed_form(likelihood, coordinates, likelihood.values(target.mode)):
            return block
        sampled = importance_block(target, coordinates, rng)
        if is_refit:
            sampled.run(_REFIT_DRAWS, rng)
            if sampled.diagnostics["ess"] >= _FEWEST_REFIT_DRAWS and sampled.diagnostics["r_hat"] < np.inf:
                return sampled
        elif sampled.is_reliable:
            sampled.run(_DRAWS, rng)
            if sampled.is_reliable and sampled.diagnostics["r_hat"] <= GOOD_R_HAT:
                return sampled
    return solve_block(target, coordinates, sampler, rng)


def sampler_notices(blocks: tuple[Block, ...]) -> list[Notice]:
    cure = "so the posterior may be wrong. Give firmer priors, or a simpler family."
    return [Notice("mcmc_not_converged", f"{doubt}, {cure}") for block in blocks for doubt in block.doubts]


def fit_posterior(likelihood: Likelihood, sampler: str, rng: np.random.Generator, is_refit: bool = False) -> CellFit:
    """Fit a cell with beliefs or scenarios by its posterior. An independent half with none gets a likelihood fit."""
    require_enough(likelihood)
    if "trials" in likelihood.names:
        raise CalculationError("With beliefs in the cell, a binomial's `trials` must be given.")
    target = Target(likelihood)
    if not target.feasible:
        raise CalculationError("The data is impossible under every value that the priors and bounds allow. Widen them.")
    spec, theta, notices = likelihood.spec, target.mode.copy(), []
    halves = blocks_of(likelihood, theta)
    believed = [half for half in halves if spec.statements or set(likelihood.names[half]) & set(spec.beliefs)]
    covariance, unknown = np.zeros((len(theta), len(theta))), frozenset[str]()
    for half in halves:
        if half not in believed:  # an independent half with no beliefs is an ordinary fit
            held = {name: float(likelihood.values(theta)[name]) for name in likelihood.names[believed[0]]}
            plain = _ordinary_half(likelihood, held, of_severity=half.start == 0 and likelihood.split > 0)
            if plain.likelihood.names != likelihood.names[half]:
                return _with_fallback(likelihood, plain, half, sampler, rng)
            theta[half], covariance[half, half] = plain.theta, plain.covariance
            unknown, notices = plain.unknown, list(plain.notices)
    target.mode = theta.copy()
    solved = tuple(_believed_block(target, half, sampler, is_refit, rng) for half in believed)
    notices += sampler_notices(solved)
    blocks = tuple(with_floor(block, target, rng, notices) for block in solved)
    sampled_draws = _REFIT_DRAWS if is_refit else _DRAWS
    is_sampled = any(block.diagnostics for block in solved)
    draws, _ = joint_draws(theta, blocks, sampled_draws if is_sampled else _DIRECT_DRAWS, rng)
    details, some = details_of(likelihood, blocks, theta, draws), draws[:: max(len(draws) // _COMPARED_DRAWS, 1)]
    for block in blocks:
        covariance[block.coordinates, block.coordinates] = np.cov(draws[:, block.coordinates].T)
    theta, said = plug_in(target, details, blocks, some)
    notices += said
    extras = {"posterior": overview(likelihood, blocks, some)}
    method = " and ".join(dict.fromkeys(block.method for block in blocks))
    return CellFit(likelihood, theta, covariance, unknown, tuple(notices), method, blocks, details, extras=extras)


def _ordinary_half(likelihood: Likelihood, held: dict[str, float], of_severity: bool) -> CellFit:
    spec = likelihood.spec
    if of_severity:
        spec = replace(spec, frequency=spec.frequency.with_fixed(held))
    else:
        spec = replace(spec, severity=spec.severity.with_fixed(held))
    return maximum_likelihood(respecified(likelihood, spec, likelihood.unit))


def _with_fallback(
    likelihood: Likelihood, plain: CellFit, half: slice, sampler: str, rng: np.random.Generator
) -> CellFit:
    """Fit the posterior again, with the family that the half with no beliefs degenerated into."""
    spec, became = likelihood.spec, plain.likelihood.spec
    if half.start == 0 and likelihood.split:
        spec = replace(spec, severity=became.severity)
    else:
        spec = replace(spec, frequency=became.frequency)
    fit = fit_posterior(respecified(likelihood, spec), sampler, rng)
    return replace(fit, notices=(*plain.notices, *fit.notices))
