"""Two noisy cameras, whose parameters are the pixels of the clean image."""

import itertools
import math
from dataclasses import dataclass

import distrax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import DataError, check_count
from .._simulator import NoiseSimulator
from .._types import Scalar, checks_arguments
from ._task import Task, check_flag
from ._truncated import truncated_normal

Image = Float[Array, "side side"]
HostImage = Float[np.ndarray, "side side"]
HostImages = Float[np.ndarray, "draws side side"]

# The paper's values.
MNIST_SIDE = 28
NOISE_SD = 0.1
BOUNDS = (0.0, 1.0)

# Those of the authors' scripts.
SCRIPTED_NOISE_SD = 0.01
SCRIPTED_BOUNDS = (-5.0, 5.0)
# Rejection sampling gives up if fewer than one exact solution in this many is allowed.
MAX_ROUNDS = 100
LEAST_BATCH = 100

# The filter is FILTER_WIDTH pixels wide, so pixels that far apart share no output and
# Gibbs sampling can update them together.
FILTER_WIDTH = 3
# The slowest pixels forget their value in about a hundred sweeps.
NUM_CHAINS = 20
BURN_IN_SWEEPS = 1000
SWEEPS_PER_DRAW = 50


@dataclass(frozen=True)
class _Pixelwise:
    contrast: float
    brightness: float
    noise_sd: float
    bounds: tuple[float, float]

    def simulate(self, theta: Image, noise: Image, key: PRNGKeyArray) -> Image:
        return self.contrast * theta + self.brightness + self.noise_sd * noise

    def log_likelihood(self, theta: Image, observed: Image) -> Scalar:
        mean = self.contrast * theta + self.brightness
        return norm.logpdf(observed, mean, self.noise_sd).sum()

    def sample(
        self, observed: HostImage, rng: np.random.Generator, count: int
    ) -> HostImages:
        mean = (observed - self.brightness) / self.contrast
        means = np.broadcast_to(mean, (count, *observed.shape))
        return truncated_normal(rng, means, self.noise_sd / self.contrast, *self.bounds)


# The paper leaves contrast and brightness open. These map its prior to [0.1, 0.9].
_PRINTED = _Pixelwise(0.8, 0.1, NOISE_SD, BOUNDS)
_SCRIPTED = _Pixelwise(0.1, 0.5, SCRIPTED_NOISE_SD, SCRIPTED_BOUNDS)


@checks_arguments
def pixelwise_camera(side: int = MNIST_SIDE, *, scripted: bool = False) -> Task:
    """y = 0.8 θ + 0.1 + 0.1 u for each pixel of a square image θ ~ U(0, 1).

    Photograph an image of your own with `task.simulate(image, key)`. The reference
    is exact: independent truncated normals.

    Args:
        side: The image's width and height.
        scripted: Whether to take the model of the authors' script instead:
            y = 0.1 θ + 0.5 + 0.01 u, with θ ~ U(-5, 5).
    """
    prior, camera = _prior(side, scripted), _SCRIPTED if scripted else _PRINTED
    simulator = NoiseSimulator(camera.simulate, noise_shape=(side, side))
    return Task(
        "pixelwise_camera", prior, simulator, camera.log_likelihood, camera.sample
    )


@checks_arguments
def checkerboard_camera(side: int = MNIST_SIDE, *, scripted: bool = False) -> Task:
    """y = K * θ + 0.1 u for a square image θ ~ U(0, 1), padded with zeros.

    K is the 3×3 checkerboard of ±1 with +1 in its centre and corners. The reference
    is a long Gibbs run of 20 chains, so successive draws are somewhat correlated.

    Args:
        side: The image's width and height.
        scripted: Whether to take the model of the authors' script instead: a 2×2
            checkerboard of ±1/2, noise of 0.01 and θ ~ U(-5, 5). Its reference is
            exact, and needs an image well inside the prior, such as a digit.
    """
    prior = _prior(side, scripted)
    simulate, log_likelihood, sample = (
        (_simulate_differences, _differences_log_likelihood, _sample_differences)
        if scripted
        else (
            _simulate_checkerboard,
            _checkerboard_log_likelihood,
            _sample_checkerboard,
        )
    )
    simulator = NoiseSimulator(simulate, noise_shape=(side, side))
    return Task("checkerboard_camera", prior, simulator, log_likelihood, sample)


@checks_arguments
def _prior(side: int, scripted: bool) -> distrax.Uniform:
    check_count("side", side, least=FILTER_WIDTH)
    check_flag("scripted", scripted)
    low, high = SCRIPTED_BOUNDS if scripted else BOUNDS
    return distrax.Uniform(jnp.full((side, side), low), jnp.full((side, side), high))


def _differences(image: Image) -> Image:
    """The 2×2 checkerboard: half the difference down the columns and along the rows."""
    return jnp.diff(jnp.diff(jnp.pad(image, (1, 0)), axis=0), axis=1) / 2


def _simulate_differences(theta: Image, noise: Image, key: PRNGKeyArray) -> Image:
    return _differences(theta) + SCRIPTED_NOISE_SD * noise


def _differences_log_likelihood(theta: Image, observed: Image) -> Scalar:
    return norm.logpdf(observed, _differences(theta), SCRIPTED_NOISE_SD).sum()


def _sample_differences(
    observed: HostImage, rng: np.random.Generator, count: int
) -> HostImages:
    """Running sums undo the filter. Images that the prior rules out are rejected."""
    (low, high), found = SCRIPTED_BOUNDS, []
    shape = max(count, LEAST_BATCH), *observed.shape
    for _ in range(MAX_ROUNDS):
        filtered = observed - SCRIPTED_NOISE_SD * rng.normal(size=shape)
        images = 2 * filtered.cumsum(axis=1).cumsum(axis=2)
        found.extend(images[((images >= low) & (images <= high)).all(axis=(1, 2))])
        if len(found) >= count:
            return np.stack(found[:count])
    raise DataError(
        f"The reference needs an image whose pixels lie well inside ({low:g}, {high:g}). "
        "Photograph one with `task.simulate(image, key)`."
    )


def _filter(image: Image) -> Image:
    """The checkerboard is separable: (1, -1, 1) down the columns, then along rows."""
    padded = jnp.pad(image, 1)
    down = padded[:-2] - padded[1:-1] + padded[2:]
    return down[:, :-2] - down[:, 1:-1] + down[:, 2:]


def _simulate_checkerboard(theta: Image, noise: Image, key: PRNGKeyArray) -> Image:
    return _filter(theta) + NOISE_SD * noise


def _checkerboard_log_likelihood(theta: Image, observed: Image) -> Scalar:
    return norm.logpdf(observed, _filter(theta), NOISE_SD).sum()


def _sample_checkerboard(
    observed: HostImage, rng: np.random.Generator, count: int
) -> HostImages:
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
            images[:, rows, columns] = truncated_normal(rng, means, sd, *BOUNDS)
        return images.copy()

    advance(BURN_IN_SWEEPS)
    draws = [advance(SWEEPS_PER_DRAW) for _ in range(math.ceil(count / NUM_CHAINS))]
    return rng.permutation(np.concatenate(draws))[:count]
