"""The SIR epidemic, observed as in sbibm."""

import math

import distrax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import DataError
from ._ensemble import NUM_CHAINS, sample_ensemble
from ._ode import exponential, runge_kutta
from ._task import Task

# sbibm's values.
LOG_RATE_MEAN = (math.log(0.4), math.log(0.125))
LOG_RATE_SD = (0.5, 0.2)
POPULATION = 1e6
NUM_TESTED = 1000
NUM_TIMES = 10
INTERVAL = 17.0

# In the logs, steps of a day keep the solver's error far below the noise.
STEPS_PER_INTERVAL = 17


def sir() -> Task:
    """Shares S and I with S' = -βSI and I' = βSI - γI, from one case in a million.

    θ = (β, γ) has a log-normal prior. The simulator returns how many of 1,000 people are
    infected on days 0, 17, ..., 153, as binomial draws. It takes fixed Runge-Kutta steps
    in the log shares. The reference anneals 2,048 MCMC chains from the prior.
    """
    log_rates = distrax.Normal(jnp.array(LOG_RATE_MEAN), jnp.array(LOG_RATE_SD))
    prior = distrax.Transformed(log_rates, exponential())
    return Task("sir", prior, _simulate, _log_likelihood, _sample_posterior)


def _log_infected(theta: Float[Array, "2"]) -> Float[Array, " times"]:
    def slope(state: Array) -> Array:
        susceptible, infected = jnp.exp(state)
        return jnp.stack([-theta[0] * infected, theta[0] * susceptible - theta[1]])

    logs = math.log1p(-1 / POPULATION), -math.log(POPULATION)
    start = jnp.array(logs, theta.dtype)
    return runge_kutta(slope, start, INTERVAL, STEPS_PER_INTERVAL, NUM_TIMES)[:, 1]


def _simulate(theta: Float[Array, "2"], key: PRNGKeyArray) -> Float[Array, " times"]:
    return jr.binomial(key, NUM_TESTED, jnp.exp(_log_infected(theta)))


def _log_likelihood(
    theta: Float[Array, "2"], observed: Float[Array, " times"]
) -> Float[Array, ""]:
    log_share, healthy = _log_infected(theta), NUM_TESTED - observed
    ways = math.lgamma(NUM_TESTED + 1) - gammaln(observed + 1) - gammaln(healthy + 1)
    each = observed * log_share + healthy * jnp.log1p(-jnp.exp(log_share))
    return jnp.sum(ways + each)


def _sample_posterior(
    observed: Float[np.ndarray, " times"], rng: np.random.Generator, count: int
) -> Float[np.ndarray, "draws 2"]:
    if not np.isin(observed, np.arange(NUM_TESTED + 1)).all():
        raise DataError(
            f"SIR counts are whole numbers from 0 to {NUM_TESTED}, but `observed` holds "
            "other values."
        )
    data, mean, sd = map(jnp.asarray, (observed, LOG_RATE_MEAN, LOG_RATE_SD))
    log_rates = sample_ensemble(
        lambda logs: norm.logpdf(logs, mean, sd).sum(),
        lambda logs: _log_likelihood(jnp.exp(logs), data),
        rng.normal(LOG_RATE_MEAN, LOG_RATE_SD, (NUM_CHAINS, len(LOG_RATE_MEAN))),
        rng,
        count,
    )
    return np.exp(log_rates)
