"""Splits a posterior into independent blocks, and solves each by a closed form, importance sampling or chains."""

import numpy as np

from opcap.fitting.bayes.block import Block, NormalBlock
from opcap.fitting.bayes.chains import FOR_A_FIGURE, Chains, Effort
from opcap.fitting.bayes.conjugate import closed_form
from opcap.fitting.bayes.importance_block import ImportanceBlock
from opcap.fitting.bayes.target import VAGUE, Target
from opcap.fitting.estimation.newton import maximise
from opcap.fitting.estimation.search import holding
from opcap.fitting.record.likelihood import Likelihood
from opcap.numeric.arrays import Floats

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


def importance_block(target: Target, coordinates: slice, rng: np.random.Generator) -> ImportanceBlock:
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
    likelihood: Likelihood,
    theta: Floats,
    known: tuple[Block, ...],
    sampler: str,
    rng: np.random.Generator,
    effort: Effort,
) -> tuple[Block, ...]:
    """Return the whole posterior around the estimate `theta`: the `known` blocks, and the others under vague priors.

    Under `auto` a closed form is tried first, and then importance sampling. If that fails its own test, chains run.
    """
    if not len(theta):
        return ()
    target, blocks = Target(likelihood, theta), list(known)
    for coordinates in blocks_of(likelihood, theta):
        if any(block.coordinates == coordinates for block in known):
            continue
        block = closed_form(likelihood, coordinates, likelihood.values(theta)) if sampler == "auto" else None
        if block is None and sampler == "auto":
            sampled = importance_block(target, coordinates, rng)
            block = sampled if sampled.is_reliable else None
        blocks.append(block or solve_block(target, coordinates, sampler, rng, effort))
    return tuple(blocks)
