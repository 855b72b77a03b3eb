"""sbibm's Bernoulli GLM: a neuron that spikes in response to a filtered stimulus."""

import functools

import distrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.linalg import block_diag, toeplitz

from .._errors import DataError
from .._types import checks_arguments
from ._ensemble import NUM_CHAINS, sample_ensemble
from ._task import Task, check_flag

# sbibm's values. Its stimulus is white noise from NumPy's legacy generator.
NUM_BINS = 100
NUM_LAGS = 9
STIMULUS_SEED = 42
OFFSET_PRECISION = 0.5


@checks_arguments
def bernoulli_glm(*, raw: bool = False) -> Task:
    """Spikes z ~ Bernoulli(sigmoid(Xθ)) in 100 bins, summarised as Xᵀz.

    θ is an offset and a filter of nine lags, under a normal prior that favours smooth
    filters. X holds ones and the lagged stimulus, so the summary is the number of spikes
    and the spike-triggered sums, and is sufficient. The reference anneals 2,048 MCMC
    chains from the prior.

    Args:
        raw: Whether to return the spikes themselves, as zeros and ones.
    """
    check_flag("raw", raw)
    root = jnp.asarray(np.linalg.cholesky(np.linalg.inv(_precision())))
    prior = distrax.MultivariateNormalTri(jnp.zeros(1 + NUM_LAGS), root)
    if raw:
        model = _simulate_spikes, _log_likelihood_of_spikes, _sample_given_spikes
        return Task("bernoulli_glm_raw", prior, *model)
    return Task("bernoulli_glm", prior, _simulate, _log_likelihood, _sample_posterior)


@functools.cache
def _design() -> Float[np.ndarray, "bins 10"]:
    stimulus = np.random.RandomState(STIMULUS_SEED).standard_normal(NUM_BINS)
    lagged = toeplitz(stimulus, np.zeros(NUM_LAGS))
    return np.column_stack([np.ones(NUM_BINS), lagged]).astype(np.float32)


def _precision() -> Float[np.ndarray, "10 10"]:
    """Penalises the filter's second differences, and its size at long lags."""
    second_differences = np.diff(np.eye(NUM_LAGS + 2, NUM_LAGS, -2), 2, axis=0)
    penalty = second_differences + np.diag(np.sqrt(np.arange(NUM_LAGS) / NUM_LAGS))
    return np.asarray(block_diag(OFFSET_PRECISION, penalty.T @ penalty))


def _simulate_spikes(
    theta: Float[Array, "10"], key: PRNGKeyArray
) -> Float[Array, " bins"]:
    return jr.bernoulli(key, jax.nn.sigmoid(_design() @ theta)).astype(float)


def _simulate(theta: Float[Array, "10"], key: PRNGKeyArray) -> Float[Array, "10"]:
    return _simulate_spikes(theta, key) @ _design()


def _log_likelihood(
    theta: Float[Array, "10"], observed: Float[Array, "10"]
) -> Float[Array, ""]:
    """The probability of the one spike train that has this summary."""
    return observed @ theta - jax.nn.softplus(_design() @ theta).sum()


def _log_likelihood_of_spikes(
    theta: Float[Array, "10"], observed: Float[Array, " bins"]
) -> Float[Array, ""]:
    return _log_likelihood(theta, observed @ _design())


def _sample_posterior(
    observed: Float[np.ndarray, "10"], rng: np.random.Generator, count: int
) -> Float[np.ndarray, "draws 10"]:
    if not 0 <= observed[0] <= NUM_BINS:
        raise DataError(
            f"`observed` starts with the number of spikes, from 0 to {NUM_BINS}, but "
            f"that is {observed[0]:g}."
        )
    data, precision = jnp.asarray(observed), _precision()
    covariance = np.linalg.inv(precision)
    return sample_ensemble(
        lambda theta: -(theta @ precision @ theta) / 2,
        lambda theta: _log_likelihood(theta, data),
        rng.multivariate_normal(np.zeros(len(covariance)), covariance, NUM_CHAINS),
        rng,
        count,
    )


def _sample_given_spikes(
    observed: Float[np.ndarray, " bins"], rng: np.random.Generator, count: int
) -> Float[np.ndarray, "draws 10"]:
    if not np.isin(observed, (0, 1)).all():
        raise DataError("Spikes are zeros and ones, but `observed` holds other values.")
    return _sample_posterior(observed @ _design(), rng, count)
