"""sbibm's three tasks whose output is θ plus noise."""

import math

import distrax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import softmax

from .._types import checks_arguments
from ._task import Task, check_flag
from ._truncated import log_mass, truncated_normal

# sbibm's values. The linear task's normal prior is as wide as its noise.
LINEAR_DIM = 10
LINEAR_SD = math.sqrt(0.1)
LINEAR_BOUND = 1.0
MIXTURE_DIM = 2
MIXTURE_SDS = (1.0, 0.1)
MIXTURE_BOUND = 10.0


@checks_arguments
def gaussian_linear(*, uniform: bool = False) -> Task:
    """y ~ N(θ, 0.1 I) in ten dimensions, under θ ~ N(0, 0.1 I). The reference is exact.

    Args:
        uniform: Whether the prior is U(-1, 1) instead.
    """
    check_flag("uniform", uniform)
    model = _simulate_linear, _log_likelihood_linear
    if uniform:
        prior = _box(LINEAR_BOUND, LINEAR_DIM)
        return Task("gaussian_linear_uniform", prior, *model, _sample_truncated)
    prior = distrax.Normal(jnp.zeros(LINEAR_DIM), LINEAR_SD)
    return Task("gaussian_linear", prior, *model, _sample_conjugate)


def gaussian_mixture() -> Task:
    """y ~ N(θ, I) or N(θ, 0.01 I) with equal chance, in two dimensions.

    The prior is U(-10, 10). The reference is exact: a mixture of truncated normals.
    """
    return Task(
        "gaussian_mixture",
        _box(MIXTURE_BOUND, MIXTURE_DIM),
        _simulate_mixture,
        _log_likelihood_mixture,
        _sample_mixture,
    )


def _box(bound: float, dim: int) -> distrax.Uniform:
    return distrax.Uniform(jnp.full(dim, -bound), jnp.full(dim, bound))


def _simulate_linear(
    theta: Float[Array, "10"], key: PRNGKeyArray
) -> Float[Array, "10"]:
    return theta + LINEAR_SD * jr.normal(key, theta.shape)


def _log_likelihood_linear(
    theta: Float[Array, "10"], observed: Float[Array, "10"]
) -> Float[Array, ""]:
    return norm.logpdf(observed, theta, LINEAR_SD).sum()


def _sample_conjugate(
    observed: Float[np.ndarray, "10"], rng: np.random.Generator, count: int
) -> Float[np.ndarray, "draws 10"]:
    return rng.normal(observed / 2, LINEAR_SD / math.sqrt(2), (count, LINEAR_DIM))


def _sample_truncated(
    observed: Float[np.ndarray, "10"], rng: np.random.Generator, count: int
) -> Float[np.ndarray, "draws 10"]:
    means = np.tile(observed, (count, 1))
    return truncated_normal(rng, means, LINEAR_SD, -LINEAR_BOUND, LINEAR_BOUND)


def _simulate_mixture(theta: Float[Array, "2"], key: PRNGKeyArray) -> Float[Array, "2"]:
    width_key, noise_key = jr.split(key)
    sd = jnp.where(jr.bernoulli(width_key), *MIXTURE_SDS)
    return theta + sd * jr.normal(noise_key, theta.shape)


def _log_likelihood_mixture(
    theta: Float[Array, "2"], observed: Float[Array, "2"]
) -> Float[Array, ""]:
    by_width = [norm.logpdf(observed, theta, sd).sum() for sd in MIXTURE_SDS]
    return logsumexp(jnp.stack(by_width)) - math.log(len(MIXTURE_SDS))


def _sample_mixture(
    observed: Float[np.ndarray, "2"], rng: np.random.Generator, count: int
) -> Float[np.ndarray, "draws 2"]:
    bounds = -MIXTURE_BOUND, MIXTURE_BOUND
    # A component weighs as much as the part of it that lies inside the prior.
    weights = softmax([log_mass(observed, sd, *bounds).sum() for sd in MIXTURE_SDS])
    sds = rng.choice(MIXTURE_SDS, (count, 1), p=weights)
    return truncated_normal(rng, np.tile(observed, (count, 1)), sds, *bounds)
