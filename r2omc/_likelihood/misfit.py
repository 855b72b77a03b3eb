"""Whether data are too far from a model to have come from it."""

import jax.numpy as jnp
from jaxtyping import Array

from .._types import Flag

_UNUSUAL = 4.5  # Standard scores beyond this happen a few times in a million.
_INFLATED = 1.5  # With much data, a smaller excess of variance is no gross misfit.


def is_misfit(squares: Array, worst: Array, count: Array) -> Flag:
    """Whether `count` standardised residuals are too large to be standard normal."""
    ratio, variance = squares / count, 2 / (9 * count)
    score = (jnp.cbrt(ratio) - 1 + variance) / jnp.sqrt(variance)  # Wilson-Hilferty.
    outlier = worst**2 > 2 * jnp.log(count) + (_UNUSUAL + 0.5) ** 2
    return ((score > _UNUSUAL) & (ratio > _INFLATED)) | outlier
