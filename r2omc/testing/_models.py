"""A family of models with known posteriors, and Hypothesis strategies that draw them."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._errors import import_extra
from .._pipeline.r2omc import R2OMC
from .._prior.common import TruncatedNormal
from .._simulator import NoiseSimulator

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy
else:  # Annotations are evaluated on import, which must not need Hypothesis.

    class SearchStrategy:
        def __class_getitem__(cls, _):
            return object


class LinearModel(eqx.Module):
    """y = matrix θ + noise_scale u, then one distractor, with θ and u standard normal."""

    matrix: Float[Array, "params params"]
    noise_scale: Float[Array, ""]
    observed: Float[Array, " outputs"]
    key: PRNGKeyArray

    @classmethod
    def from_seed(cls, seed: int = 0, dim: int = 2) -> "LinearModel":
        """A model with a random, well-conditioned matrix and plausible data."""
        random = np.random.default_rng(seed)
        rotations = np.linalg.qr(random.normal(size=(2, dim, dim)))[0]
        matrix = rotations[0] * random.uniform(0.7, 2, dim) @ rotations[1]
        observed = np.append(matrix @ random.uniform(-1, 1, dim), random.normal())
        noise_scale = jnp.asarray(random.uniform(0.2, 0.5), float)
        return cls(
            jnp.asarray(matrix), noise_scale, jnp.asarray(observed), jr.key(seed)
        )

    def __call__(self, theta: Array, noise: Array, key: PRNGKeyArray) -> Array:
        return jnp.append(
            self.matrix @ theta + self.noise_scale * noise[:-1], noise[-1]
        )

    def pipeline(self, **options: Any) -> R2OMC:
        """A pipeline for this model, with any of its parts replaced."""
        dim = len(self.matrix)
        simulator, prior = (
            NoiseSimulator(self, dim + 1),
            TruncatedNormal(jnp.zeros(dim)),
        )
        options.setdefault("key", self.key)
        return R2OMC(simulator, prior, **options)

    def exact(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The posterior's mean and covariance, and the log evidence."""
        matrix, data = (
            np.asarray(self.matrix, float),
            np.asarray(self.observed[:-1], float),
        )
        spread = matrix @ matrix.T + float(self.noise_scale) ** 2 * np.eye(len(data))
        gain = matrix.T @ np.linalg.inv(spread)
        squares = data @ np.linalg.solve(spread, data)
        log_evidence = -0.5 * (squares + np.linalg.slogdet(2 * np.pi * spread)[1])
        return gain @ data, np.eye(len(data)) - gain @ matrix, float(log_evidence)


def _seeds() -> SearchStrategy[int]:
    return import_extra("hypothesis.strategies", "testing").integers(0, 2**31 - 1)


def keys() -> SearchStrategy[PRNGKeyArray]:
    """A Hypothesis strategy for random keys."""
    return _seeds().map(jr.key)


def linear_models(dim: int = 2) -> SearchStrategy[LinearModel]:
    """A Hypothesis strategy for a `LinearModel` with `dim` parameters."""
    return _seeds().map(lambda seed: LinearModel.from_seed(seed, dim))


def require(holds: ArrayLike, law: str) -> None:
    """Not `assert`, which `python -O` would remove."""
    if not np.all(holds):
        raise AssertionError(f"Broken law: {law}.")
