"""Two moons: a posterior of two thin crescents."""

import math

import distrax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import DataError
from ._task import Task

# sbibm's values.
BOUND = 1.0
RADIUS_MEAN = 0.1
RADIUS_SD = 0.01
ARC_OFFSET = 0.25

# Rejection gives up on data that fewer than about one noise draw in a million explain.
BATCH_SIZE = 100_000
MAX_EMPTY_BATCHES = 20


def two_moons() -> Task:
    """A noisy half circle, moved by (-|θ₁ + θ₂|, θ₂ - θ₁) / √2, under θ ~ U(-1, 1).

    The simulator is key-only. The reference is exact: it solves for θ at each draw
    of the noise and rejects what falls outside the prior.
    """
    prior = distrax.Uniform(jnp.full(2, -BOUND), jnp.full(2, BOUND))
    return Task("two_moons", prior, _simulate, _log_likelihood, _sample_posterior)


def _centre(theta: Float[Array, "2"]) -> Float[Array, "2"]:
    along, across = theta[0] + theta[1], theta[1] - theta[0]
    return jnp.stack([ARC_OFFSET - abs(along) / math.sqrt(2), across / math.sqrt(2)])


def _simulate(theta: Float[Array, "2"], key: PRNGKeyArray) -> Float[Array, "2"]:
    radius_key, angle_key = jr.split(key)
    radius = RADIUS_MEAN + RADIUS_SD * jr.normal(radius_key)
    angle = math.pi * (jr.uniform(angle_key) - 0.5)
    return _centre(theta) + radius * jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def _log_likelihood(
    theta: Float[Array, "2"], observed: Float[Array, "2"]
) -> Float[Array, ""]:
    x, y = observed - _centre(theta)
    radius = jnp.hypot(x, y)
    # The density of the radius is spread along a half circle of length π r.
    on_arc = norm.logpdf(radius, RADIUS_MEAN, RADIUS_SD) - jnp.log(math.pi * radius)
    return jnp.where(x > 0, on_arc, -jnp.inf)


def _sample_posterior(
    observed: Float[np.ndarray, "2"], rng: np.random.Generator, count: int
) -> Float[np.ndarray, "draws 2"]:
    batches, empty = [], 0
    while sum(map(len, batches)) < count:
        batches.append(_solve_batch(observed, rng))
        empty = 0 if len(batches[-1]) else empty + 1
        if empty == MAX_EMPTY_BATCHES:
            raise DataError(
                f"No parameters inside the prior of two moons produce {observed}."
            )
    return np.concatenate(batches)[:count]


def _solve_batch(
    observed: Float[np.ndarray, "2"], rng: np.random.Generator
) -> Float[np.ndarray, "draws 2"]:
    """Both roots have |det J| = 1, so every solution has the same weight."""
    radius = rng.normal(RADIUS_MEAN, RADIUS_SD, BATCH_SIZE)
    angle = rng.uniform(-math.pi / 2, math.pi / 2, BATCH_SIZE)
    distance = ARC_OFFSET + radius * np.cos(angle) - observed[0]
    across = observed[1] - radius * np.sin(angle)
    along = distance * rng.choice([-1.0, 1.0], BATCH_SIZE)
    theta = np.stack([along - across, along + across], axis=1) / math.sqrt(2)
    return theta[(distance >= 0) & (np.abs(theta) <= BOUND).all(axis=1)]
