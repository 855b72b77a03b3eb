"""Whether data are too far from a model to have come from it."""

import jax.numpy as jnp
from jaxtyping import Array

from .._types import Flag

_UNUSUAL = 4.5  # Standard scores beyond this happen a few times in a million.
_INFLATED = 1.5  # With much data, a smaller excess of variance is no gross misfit.
# The posterior of a parameter whose true value is on the prior's edge lies to one side
# of it. That raises its residual's mean square from 1 to -∫ u² φ(u) log Φ(u) du = 1.6.
_EDGE_EXCESS = 0.6


def is_misfit(
    squares: Array, worst: Array, count: Array, num_parameters: int | None = None
) -> Flag:
    """Whether `count` standardised residuals at posterior draws are too large.

    Each parameter may lie on the prior's edge and inflate one of them. Without
    `num_parameters`, that is allowed of them all, which makes the test more lenient.
    """
    inflated = count if num_parameters is None else jnp.minimum(count, num_parameters)
    ratio, variance = (squares - _EDGE_EXCESS * inflated) / count, 2 / (9 * count)
    score = (jnp.cbrt(ratio) - 1 + variance) / jnp.sqrt(variance)  # Wilson-Hilferty.
    outlier = worst**2 > 2 * jnp.log(count) + (_UNUSUAL + 0.5) ** 2
    return ((score > _UNUSUAL) & (ratio > _INFLATED)) | outlier
