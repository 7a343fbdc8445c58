"""Fits a cell that has beliefs: splits its posterior into independent blocks, solves each, and summarises."""

from dataclasses import replace

import numpy as np

from opcap.fitting.bayes.block import Block, NormalBlock, joint_draws
from opcap.fitting.bayes.chains import FOR_A_FIGURE, GOOD_R_HAT, GOOD_SIZE, Chains, Effort
from opcap.fitting.bayes.conjugate import closed_form
from opcap.fitting.bayes.floor import with_floor
from opcap.fitting.bayes.importance_block import ImportanceBlock
from opcap.fitting.bayes.summary import details_of, overview, plug_in
from opcap.fitting.bayes.target import VAGUE, Target
from opcap.fitting.estimation.mle import maximum_likelihood, require_enough, respecified
from opcap.fitting.estimation.newton import maximise
from opcap.fitting.estimation.search import holding
from opcap.fitting.record.likelihood import Likelihood
from opcap.fitting.result import CellFit
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats

_DRAWS, _DIRECT_DRAWS = GOOD_SIZE, 100_000  # behind a summary: from a sampler, and where draws are cheap
# Behind one of the many refits that a fit is compared with: wanted, and the fewest effective ones. Those put a
# posterior mean within a tenth of a standard deviation.
_REFIT_DRAWS, _FEWEST_REFIT_DRAWS = 1500, 100
_MOST_FOR_IMPORTANCE = 6  # coordinates of a believed block: with more, its proposals seldom fit
_COMPARED_DRAWS = 2000  # of those, whose likelihood is evaluated again
_LAPLACE_GUARD = 1e-3  # where the approximation is the answer, and not only a start, the guard must not narrow it


def blocks_of(likelihood: Likelihood, theta: Floats) -> list[slice]:
    """Return the coordinates in independent groups: the severity's and the frequency's, or all together."""
    split, count = likelihood.split, len(theta)
    together = not likelihood.independent_halves(likelihood.values(theta))
    halves = [slice(0, count)] if together else [slice(0, split), slice(split, count)]
    return [half for half in halves if half.stop > half.start]


def solve_block(
    target: Target, coordinates: slice, sampler: str, rng: np.random.Generator, effort: Effort = FOR_A_FIGURE
) -> Block:
    """Return a block's posterior by Markov chains, or by the Laplace approximation.

    `sampler` is `auto` (the adaptive move), a move's name, or `laplace`.
    """
    if sampler == "laplace":
        return NormalBlock(coordinates, *laplace(target, coordinates, _LAPLACE_GUARD), target.allowed)
    density = holding(target, target.mode, coordinates)
    box = target.low[coordinates], target.high[coordinates]
    move = "adaptive" if sampler == "auto" else sampler
    return Chains(coordinates, density, laplace(target, coordinates), box, move, target.likelihood.work, rng, effort)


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
        sampled = _importance_block(target, coordinates, rng)
        if is_refit:
            sampled.run(_REFIT_DRAWS, rng)
            if sampled.diagnostics["ess"] >= _FEWEST_REFIT_DRAWS and sampled.diagnostics["r_hat"] < np.inf:
                return sampled
        elif sampled.is_reliable:
            sampled.run(_DRAWS, rng)
            if sampled.is_reliable and sampled.diagnostics["r_hat"] <= GOOD_R_HAT:
                return sampled
    return solve_block(target, coordinates, sampler, rng)


def _importance_block(target: Target, coordinates: slice, rng: np.random.Generator) -> ImportanceBlock:
    work = len(target.likelihood.sample) * target.likelihood.parameterisation.cost
    density = holding(target, target.mode, coordinates)
    return ImportanceBlock(coordinates, density, laplace(target, coordinates), work, rng)


def laplace(target: Target, coordinates: slice, guard: float = 1.0) -> tuple[Floats, Floats]:
    """Return the posterior's mode, and the inverse of its Hessian there.

    `guard` times the precision of the coordinates' own ranges is added, so that a flat direction has a finite spread.
    """
    low, high = (ends[coordinates] for ends in target.inner_box)
    starts = np.vstack([target.mode, target.start])[:, coordinates]
    peak = maximise(holding(target, target.mode, coordinates), starts, low, high)
    eigenvalues, eigenvectors = peak.curvatures()
    hessian = (eigenvectors * eigenvalues) @ eigenvectors.T
    widths = np.minimum((high - low) / 3, VAGUE)
    return peak.at, np.linalg.inv(hessian + guard * np.diag(widths**-2))


def posterior_blocks(
    fit: CellFit, sampler: str, rng: np.random.Generator, effort: Effort = FOR_A_FIGURE
) -> tuple[Block, ...]:
    """Return the whole posterior of a fit: the blocks that its beliefs needed, and the others under vague priors.

    Under `auto` a closed form is tried first, and then importance sampling. If that fails its own test, chains run.
    """
    likelihood, blocks = fit.likelihood, list(fit.posterior)
    if not len(fit.theta):
        return ()
    target = Target(likelihood, fit.theta)
    for coordinates in blocks_of(likelihood, fit.theta):
        if any(block.coordinates == coordinates for block in fit.posterior):
            continue
        block = closed_form(likelihood, coordinates, fit.values) if sampler == "auto" else None
        if block is None and sampler == "auto":
            sampled = _importance_block(target, coordinates, rng)
            block = sampled if sampled.is_reliable else None
        blocks.append(block or solve_block(target, coordinates, sampler, rng, effort))
    return tuple(blocks)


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
