"""The paper's Gaussian benchmark: any dimension, one or two modes, distractors."""

import math
from dataclasses import dataclass

import distrax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm, uniform
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import softmax

from .._errors import SettingError, check_count
from .._types import checks_arguments
from ._task import Task
from ._truncated import log_mass, truncated_normal

# The paper's values. BOUND limits both the prior and the distractors.
BOUND = 3.0
NOISE_SD = 0.2
SHIFTS = (1.0, -1.0)


@checks_arguments
def gaussian(dim: int = 2, *, modes: int = 1, distractors: int = 0) -> Task:
    """y = θ + s + 0.2 u under θ ~ U(-3, 3), as a key-only simulator.

    The paper observes zeros, and uses 0 or 18 distractors. The reference is exact:
    a mixture of truncated normals.

    Args:
        dim: The number of parameters.
        modes: With 1, the shift s is +1. With 2, it is +1 or -1 with equal chance,
            the same for all coordinates.
        distractors: The number of U(-3, 3) outputs appended to y.
    """
    check_count("dim", dim)
    check_count("modes", modes)
    check_count("distractors", distractors, least=0)
    if modes > len(SHIFTS):
        raise SettingError(f"`modes` must be 1 or 2, but is {modes}.")
    model = _Gaussian(dim, SHIFTS[:modes], distractors)
    prior = distrax.Uniform(jnp.full(dim, -BOUND), jnp.full(dim, BOUND))
    return Task("gaussian", prior, model, model.log_likelihood, model.sample_posterior)


# Compared by value, so that a second task of the same size compiles nothing anew.
@dataclass(frozen=True)
class _Gaussian:
    dim: int
    shifts: tuple[float, ...]
    distractors: int

    def __call__(
        self, theta: Float[Array, " dim"], key: PRNGKeyArray
    ) -> Float[Array, " outputs"]:
        shift_key, noise_key, distractor_key = jr.split(key, 3)
        shift = jnp.where(jr.bernoulli(shift_key), self.shifts[0], self.shifts[-1])
        signal = theta + shift + NOISE_SD * jr.normal(noise_key, theta.shape)
        if not self.distractors:
            return signal
        rest = jr.uniform(distractor_key, (self.distractors,), float, -BOUND, BOUND)
        return jnp.concatenate([signal, rest])

    def log_likelihood(
        self, theta: Float[Array, " dim"], observed: Float[Array, " outputs"]
    ) -> Float[Array, ""]:
        means = theta + jnp.array(self.shifts)[:, None]
        by_mode = norm.logpdf(observed[: self.dim], means, NOISE_SD).sum(axis=1)
        rest = uniform.logpdf(observed[self.dim :], -BOUND, 2 * BOUND).sum()
        return logsumexp(by_mode) - math.log(len(self.shifts)) + rest

    def sample_posterior(
        self,
        observed: Float[np.ndarray, " outputs"],
        rng: np.random.Generator,
        count: int,
    ) -> Float[np.ndarray, "draws dim"]:
        centres = observed[: self.dim] - np.array(self.shifts)[:, None]
        # A mode weighs as much as the part of it that lies inside the prior.
        weights = softmax(log_mass(centres, NOISE_SD, -BOUND, BOUND).sum(axis=1))
        chosen = rng.choice(centres, count, p=weights)
        return truncated_normal(rng, chosen, NOISE_SD, -BOUND, BOUND)
