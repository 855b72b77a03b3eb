"""SLCP: a simple likelihood with a complex posterior."""

import dataclasses

import distrax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.stats import norm, t
from jaxtyping import Array, Float, PRNGKeyArray

from .._simulator import NoiseSimulator
from ._ensemble import NUM_CHAINS, sample_ensemble
from ._task import Task

# sbibm's values. The floor keeps the covariance invertible where a scale is zero.
BOUND = 3.0
DIM = 5
NUM_OBSERVATIONS = 4
VARIANCE_FLOOR = 1e-6
NUM_DISTRACTORS = 23

# Heavy-tailed and far wider than the signal, like sbibm's mixture of Student's t.
DISTRACTOR_DF = 2.0
DISTRACTOR_SCALE = 15.0

# The likelihood ignores the signs of these parameters, hence the four modes.
SCALES = slice(2, 4)


def slcp(*, distractors: bool = False) -> Task:
    """Four draws of a bivariate normal, as a `NoiseSimulator`, under θ ~ U(-3, 3).

    The mean is (θ₁, θ₂), the standard deviations are θ₃² and θ₄², and the
    correlation is tanh θ₅. The reference runs MCMC in one of the four mirror-image
    modes and then draws the signs, so the modes have exactly equal weight.

    Args:
        distractors: Whether to append 23 Student's t outputs to each draw. They
            are not sbibm's own mixture, which `sbibm_task` has, but no choice of them
            alters the posterior.
    """
    name = "slcp_distractors" if distractors else "slcp"
    simulate = _simulate_with_distractors if distractors else _simulate
    return Task(
        name,
        distrax.Uniform(jnp.full(DIM, -BOUND), jnp.full(DIM, BOUND)),
        NoiseSimulator(simulate, noise_shape=(2,)),
        log_likelihood,
        sample_posterior,
        NUM_OBSERVATIONS,
    )


def plain_slcp() -> Task:
    """The same task, with a simulator that draws its own noise."""
    return dataclasses.replace(slcp(), simulator=simulate_plain)


def _cholesky(
    theta: Float[Array, "5"],
) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, ""]]:
    """The entries (1, 1), (2, 1) and (2, 2) of the covariance's Cholesky factor."""
    sd = jnp.sqrt(theta[SCALES] ** 4 + VARIANCE_FLOOR)
    return sd[0], sd[1] * jnp.tanh(theta[4]), sd[1] / jnp.cosh(theta[4])


def _simulate(
    theta: Float[Array, "5"], noise: Float[Array, "2"], key: PRNGKeyArray
) -> Float[Array, "2"]:
    first, shared, own = _cholesky(theta)
    return theta[:2] + jnp.stack([first * noise[0], shared * noise[0] + own * noise[1]])


def simulate_plain(theta: Float[Array, "5"], key: PRNGKeyArray) -> Float[Array, "2"]:
    return _simulate(theta, jr.normal(key, (2,)), key)


def _simulate_with_distractors(
    theta: Float[Array, "5"], noise: Float[Array, "2"], key: PRNGKeyArray
) -> Float[Array, " outputs"]:
    # Two degrees of freedom have a closed-form quantile, which spares every trace of
    # the simulator the rejection loop inside `jr.t`.
    level = jr.uniform(key, (NUM_DISTRACTORS,), minval=jnp.finfo(noise.dtype).eps)
    student = (2 * level - 1) / jnp.sqrt(2 * level * (1 - level))
    return jnp.concatenate([_simulate(theta, noise, key), DISTRACTOR_SCALE * student])


def log_likelihood(
    theta: Float[Array, "5"], observed: Float[Array, "observations outputs"]
) -> Float[Array, ""]:
    first, shared, own = _cholesky(theta)
    x, y = (observed[:, :2] - theta[:2]).T
    signal = norm.logpdf(x, 0.0, first) + norm.logpdf(y, shared * x / first, own)
    rest = t.logpdf(observed[:, 2:], DISTRACTOR_DF, scale=DISTRACTOR_SCALE)
    return signal.sum() + rest.sum()


def sample_posterior(
    observed: Float[np.ndarray, "observations outputs"],
    rng: np.random.Generator,
    count: int,
) -> Float[np.ndarray, "draws 5"]:
    signal = jnp.asarray(observed[:, :2])
    low = np.full(DIM, -BOUND)
    low[SCALES] = 0.0
    draws = sample_ensemble(
        lambda theta: jnp.where(((theta >= low) & (theta <= BOUND)).all(), 0, -jnp.inf),
        lambda theta: log_likelihood(theta, signal),
        rng.uniform(low, BOUND, (NUM_CHAINS, DIM)),
        rng,
        count,
    )
    draws[:, SCALES] *= rng.choice([-1.0, 1.0], (count, 2))
    return draws
