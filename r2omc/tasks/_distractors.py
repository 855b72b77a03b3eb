"""SLCP among sbibm's own distractors, in sbibm's own order."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from . import _slcp
from ._task import Task

# sbibm's values. It draws the mixture and the order from NumPy's legacy generator.
SEED = 42
NUM_COMPONENTS = 20
NUM_DISTRACTORS = 92
CENTRE_SD = 15.0
ROOT_SCALE = 3.0
# Where that order puts SLCP's eight informative values.
SIGNAL_COLUMNS = np.array([22, 33, 23, 67, 42, 21, 16, 90])


class _Mixture(NamedTuple):
    centres: Float[np.ndarray, "components distractors"]
    roots: Float[np.ndarray, "components distractors distractors"]
    order: Int[np.ndarray, " outputs"]


def slcp_among_distractors() -> Task:
    """SLCP's four draws, shuffled among a draw from a mixture of 20 multivariate t's."""
    prior = _slcp.slcp().prior
    return Task(
        "slcp_distractors", prior, _simulate, _log_likelihood, _sample_posterior
    )


@functools.cache
def _mixture() -> _Mixture:
    rng, size = np.random.RandomState(SEED), NUM_DISTRACTORS
    centres = rng.normal(0, CENTRE_SD, (NUM_COMPONENTS, size))
    roots = np.empty((NUM_COMPONENTS, size, size))
    for root in roots:
        root[:] = np.tril(rng.standard_normal(root.shape))
        root[np.diag_indices(size)] += rng.lognormal(size=size)
    order = rng.permutation(len(SIGNAL_COLUMNS) + size)
    return _Mixture(centres, ROOT_SCALE * roots, order)


def _distractors(key: PRNGKeyArray) -> Float[Array, " distractors"]:
    mixture = _mixture()
    component_key, normal_key, width_key = jr.split(key, 3)
    component = jr.randint(component_key, (), 0, NUM_COMPONENTS)
    root = jnp.asarray(mixture.roots)[component]
    normal = root @ jr.normal(normal_key, (NUM_DISTRACTORS,))
    # With two degrees of freedom, χ²/2 is a standard exponential.
    student = normal / jnp.sqrt(jr.exponential(width_key))
    return jnp.asarray(mixture.centres)[component] + student


def _simulate(theta: Float[Array, "5"], key: PRNGKeyArray) -> Float[Array, "100"]:
    signal_key, rest_key = jr.split(key)
    keys = jr.split(signal_key, _slcp.NUM_OBSERVATIONS)
    signal = jax.vmap(_slcp.simulate_plain, (None, 0))(theta, keys)
    return jnp.concatenate([signal.ravel(), _distractors(rest_key)])[_mixture().order]


def _log_likelihood(
    theta: Float[Array, "5"], observed: Float[Array, "100"]
) -> Float[Array, ""]:
    # The roots are too ill-conditioned for the distractors' density to be computed.
    return _slcp.log_likelihood(theta, observed[SIGNAL_COLUMNS].reshape(-1, 2))


def _sample_posterior(
    observed: Float[np.ndarray, "100"], rng: np.random.Generator, count: int
) -> Float[np.ndarray, "draws 5"]:
    return _slcp.sample_posterior(observed[SIGNAL_COLUMNS].reshape(-1, 2), rng, count)
