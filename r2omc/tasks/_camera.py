"""Two noisy cameras, whose parameters are the pixels of the clean image."""

import itertools
import math

import distrax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import check_count
from .._simulator import NoiseSimulator
from ._task import Task
from ._truncated import truncated_normal

# The paper's values.
MNIST_SIDE = 28
NOISE_SD = 0.1

# The paper leaves these open. They map the prior's range to [0.1, 0.9].
CONTRAST = 0.8
BRIGHTNESS = 0.1

# The filter is FILTER_WIDTH pixels wide, so pixels that far apart share no output and
# Gibbs sampling can update them together.
FILTER_WIDTH = 3
# The slowest pixels forget their value in about a hundred sweeps.
NUM_CHAINS = 20
BURN_IN_SWEEPS = 1000
SWEEPS_PER_DRAW = 50


def pixelwise_camera(side: int = MNIST_SIDE) -> Task:
    """y = 0.8 θ + 0.1 + 0.1 u for each pixel of a square image θ ~ U(0, 1).

    Photograph an image of your own with `task.simulate(image, key)`. The reference
    is exact: independent truncated normals.
    """
    return Task(
        "pixelwise_camera",
        _prior(side),
        NoiseSimulator(_simulate_pixelwise, noise_shape=(side, side)),
        _pixelwise_log_likelihood,
        _sample_pixelwise,
    )


def checkerboard_camera(side: int = MNIST_SIDE) -> Task:
    """y = K * θ + 0.1 u for a square image θ ~ U(0, 1), padded with zeros.

    K is the 3×3 checkerboard of ±1 with +1 in its centre and corners. The reference
    is a long Gibbs run of 20 chains, so successive draws are somewhat correlated.
    """
    return Task(
        "checkerboard_camera",
        _prior(side),
        NoiseSimulator(_simulate_checkerboard, noise_shape=(side, side)),
        _checkerboard_log_likelihood,
        _sample_checkerboard,
    )


def _prior(side: int) -> distrax.Uniform:
    check_count("side", side, least=FILTER_WIDTH)
    return distrax.Uniform(jnp.zeros((side, side)), jnp.ones((side, side)))


def _simulate_pixelwise(
    theta: Float[Array, "side side"],
    noise: Float[Array, "side side"],
    key: PRNGKeyArray,
) -> Float[Array, "side side"]:
    return CONTRAST * theta + BRIGHTNESS + NOISE_SD * noise


def _pixelwise_log_likelihood(
    theta: Float[Array, "side side"], observed: Float[Array, "side side"]
) -> Float[Array, ""]:
    return norm.logpdf(observed, CONTRAST * theta + BRIGHTNESS, NOISE_SD).sum()


def _sample_pixelwise(
    observed: Float[np.ndarray, "side side"], rng: np.random.Generator, count: int
) -> Float[np.ndarray, "draws side side"]:
    means = np.broadcast_to(
        (observed - BRIGHTNESS) / CONTRAST, (count, *observed.shape)
    )
    return truncated_normal(rng, means, NOISE_SD / CONTRAST, 0.0, 1.0)


def _filter(image: Float[Array, "side side"]) -> Float[Array, "side side"]:
    """The checkerboard is separable: (1, -1, 1) down the columns, then along rows."""
    padded = jnp.pad(image, 1)
    down = padded[:-2] - padded[1:-1] + padded[2:]
    return down[:, :-2] - down[:, 1:-1] + down[:, 2:]


def _simulate_checkerboard(
    theta: Float[Array, "side side"],
    noise: Float[Array, "side side"],
    key: PRNGKeyArray,
) -> Float[Array, "side side"]:
    return _filter(theta) + NOISE_SD * noise


def _checkerboard_log_likelihood(
    theta: Float[Array, "side side"], observed: Float[Array, "side side"]
) -> Float[Array, ""]:
    return norm.logpdf(observed, _filter(theta), NOISE_SD).sum()


def _sample_checkerboard(
    observed: Float[np.ndarray, "side side"], rng: np.random.Generator, count: int
) -> Float[np.ndarray, "draws side side"]:
    """Gibbs sampling. The filter is θ -> B θ B, so the precision is B² ⊗ B² / σ²."""
    side = len(observed)
    band = np.eye(side, k=-1) - np.eye(side) + np.eye(side, k=1)
    gram, target = band @ band, band @ observed @ band
    curvature = np.outer(gram.diagonal(), gram.diagonal())
    strides = [slice(first, None, FILTER_WIDTH) for first in range(FILTER_WIDTH)]
    images = rng.random((NUM_CHAINS, side, side))

    def advance(sweeps: int) -> np.ndarray:
        for _, rows, columns in itertools.product(range(sweeps), strides, strides):
            pull = target[rows, columns] - gram[rows] @ images @ gram[columns].T
            stiffness = curvature[rows, columns]
            means = images[:, rows, columns] + pull / stiffness
            sd = NOISE_SD / np.sqrt(stiffness)
            images[:, rows, columns] = truncated_normal(rng, means, sd, 0.0, 1.0)
        return images.copy()

    advance(BURN_IN_SWEEPS)
    draws = [advance(SWEEPS_PER_DRAW) for _ in range(math.ceil(count / NUM_CHAINS))]
    return rng.permutation(np.concatenate(draws))[:count]
