"""The Lotka-Volterra predator-prey equations, observed as in sbibm."""

import dataclasses
import math

import distrax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import DataError
from .._simulator import NoiseSimulator
from ._ensemble import NUM_CHAINS, sample_ensemble
from ._ode import exponential, runge_kutta
from ._task import Task

# sbibm's values. Counts are clipped to COUNT_RANGE before the noise is applied.
LOG_RATE_MEAN = (-0.125, -3.0, -0.125, -3.0)
LOG_RATE_SD = 0.5
INITIAL_COUNTS = (30.0, 1.0)
NUM_TIMES = 10
INTERVAL = 2.1
COUNT_RANGE = (1e-10, 1e4)
NOISE_SD = 0.1

# Steps of 0.1 keep the solver's error far below the noise at typical rates.
STEPS_PER_INTERVAL = 21


def lotka_volterra() -> Task:
    """Prey X and predators Y with X' = αX - βXY and Y' = δXY - γY, from (30, 1).

    θ = (α, β, γ, δ) has a log-normal prior. The `NoiseSimulator` returns the prey at
    t = 0, 2.1, ..., 18.9 and then the predators, each times log-normal noise. It
    takes fixed Runge-Kutta steps in the log counts, which keeps the counts positive.
    The reference anneals 2,048 MCMC chains from the prior.
    """
    log_rates = distrax.Normal(jnp.array(LOG_RATE_MEAN), LOG_RATE_SD)
    return Task(
        "lotka_volterra",
        distrax.Transformed(log_rates, exponential()),
        NoiseSimulator(_simulate, noise_shape=(2 * NUM_TIMES,)),
        _log_likelihood,
        _sample_posterior,
    )


def plain_lotka_volterra() -> Task:
    """The same task, with a simulator that draws its own noise."""
    return dataclasses.replace(lotka_volterra(), simulator=_simulate_plain)


def _log_counts(theta: Float[Array, "4"]) -> Float[Array, " outputs"]:
    growth = jnp.stack([theta[0], -theta[2]])
    coupling = jnp.stack([-theta[1], theta[3]])

    def slope(state: Array) -> Array:
        return growth + coupling * jnp.exp(state[::-1])

    start = jnp.log(jnp.array(INITIAL_COUNTS, theta.dtype))
    by_species = runge_kutta(slope, start, INTERVAL, STEPS_PER_INTERVAL, NUM_TIMES).T
    return jnp.clip(by_species.ravel(), *map(math.log, COUNT_RANGE))


def _simulate(
    theta: Float[Array, "4"], noise: Float[Array, " outputs"], key: PRNGKeyArray
) -> Float[Array, " outputs"]:
    return jnp.exp(_log_counts(theta) + NOISE_SD * noise)


def _simulate_plain(
    theta: Float[Array, "4"], key: PRNGKeyArray
) -> Float[Array, " outputs"]:
    return _simulate(theta, jr.normal(key, (2 * NUM_TIMES,)), key)


def _log_likelihood(
    theta: Float[Array, "4"], observed: Float[Array, " outputs"]
) -> Float[Array, ""]:
    logs = jnp.log(observed)
    return jnp.sum(norm.logpdf(logs, _log_counts(theta), NOISE_SD) - logs)


def _sample_posterior(
    observed: Float[np.ndarray, " outputs"], rng: np.random.Generator, count: int
) -> Float[np.ndarray, "draws 4"]:
    if (observed <= 0).any():
        raise DataError("Lotka-Volterra counts are positive, but `observed` is not.")
    data, mean = jnp.asarray(observed), jnp.array(LOG_RATE_MEAN)
    log_rates = sample_ensemble(
        lambda logs: norm.logpdf(logs, mean, LOG_RATE_SD).sum(),
        lambda logs: _log_likelihood(jnp.exp(logs), data),
        rng.normal(LOG_RATE_MEAN, LOG_RATE_SD, (NUM_CHAINS, len(LOG_RATE_MEAN))),
        rng,
        count,
    )
    return np.exp(log_rates)
