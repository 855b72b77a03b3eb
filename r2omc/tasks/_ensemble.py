"""Many-chain MCMC on an exact likelihood, for posteriors with no closed form.

The chains start as prior draws and are annealed to the posterior, with resampling,
so that none is left behind in a minor mode. They then run on at the posterior.
Each move is a Metropolis step along the difference of two other chains
(differential evolution), which needs no tuning to the posterior's shape.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.special import softmax

from .._errors import DataError

# Enough chains that the narrow main mode of Lotka-Volterra is found while annealing.
NUM_CHAINS = 2048
# A stage keeps this share of the effective sample size: slow annealing loses no mode.
ESS_KEPT = 0.7
# Enough accepted moves to separate the copies that resampling makes.
MOVES_PER_STAGE = 15
# Several autocorrelation times of SLCP, which mixes slowest.
MOVES_PER_DRAW = 300
# The differences are scaled log-uniformly, to suit both a funnel's neck and its mouth.
LOG_STEP_RANGE = (math.log(0.03), math.log(1.2))
# Data that the model can produce take a few dozen stages.
MAX_STAGES = 500
# Candidate rises of the inverse temperature, as shares of what is left to climb.
RISES = np.geomspace(1.0, 1e-30, 600)


def sample_ensemble(
    log_prior: Callable[[Array], Array],
    log_likelihood: Callable[[Array], Array],
    prior_draws: Float[np.ndarray, "chains dim"],
    rng: np.random.Generator,
    count: int,
) -> Float[np.ndarray, "draws dim"]:
    """Draw from prior × likelihood, with one chain for each prior draw."""
    both = jax.jit(jax.vmap(lambda theta: (log_prior(theta), log_likelihood(theta))))

    def evaluate(points: np.ndarray) -> np.ndarray:
        terms = np.stack(both(points), axis=1, dtype=float)
        return np.where(np.isnan(terms), -np.inf, terms)

    points, terms = _anneal(evaluate, prior_draws, rng)
    draws = []
    for _ in range(math.ceil(count / len(points))):
        for _ in range(MOVES_PER_DRAW):
            points, terms = _move(evaluate, points, terms, 1.0, rng)
        draws.append(points)
    return rng.permutation(np.concatenate(draws))[:count]


def _anneal(
    evaluate: Callable, points: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    terms, power = evaluate(points), 0.0
    for _ in range(MAX_STAGES):
        possible = np.isfinite(terms[:, 1])
        if not possible.any():
            break
        for rise in RISES:
            weights = softmax(rise * (1 - power) * terms[:, 1])
            if 1 / np.sum(weights**2) >= ESS_KEPT * possible.sum():
                break
        else:
            break
        power = 1.0 if rise == 1 else power + rise * (1 - power)
        kept = rng.choice(len(points), len(points), p=weights)
        points, terms = points[kept], terms[kept]
        if power == 1:
            return points, terms
        for _ in range(MOVES_PER_STAGE):
            points, terms = _move(evaluate, points, terms, power, rng)
    raise DataError(
        "The reference sampler cannot reach the posterior: `observed` is far from "
        "anything that this model produces. Check its units and its layout."
    )


def _move(
    evaluate: Callable,
    points: np.ndarray,
    terms: np.ndarray,
    power: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Move every chain once. Each half steers by the other, which keeps balance."""
    points, terms = points.copy(), terms.copy()
    halves = np.array_split(rng.permutation(len(points)), 2)
    for moving, resting in (halves, halves[::-1]):
        start, end = points[rng.choice(resting, (2, len(moving)))]
        step = np.exp(rng.uniform(*LOG_STEP_RANGE, (len(moving), 1)))
        proposed = points[moving] + step * (end - start)
        proposed_terms = evaluate(proposed)
        gain = ((proposed_terms - terms[moving]) * [1.0, power]).sum(axis=1)
        accepted = gain > -rng.exponential(size=len(moving))
        points[moving[accepted]] = proposed[accepted]
        terms[moving[accepted]] = proposed_terms[accepted]
    return points, terms
