"""Robust and weighted statistics. Few of them sort, which XLA does slowly."""

import math

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._backend.storing import beside
from .._types import Count, LogWeights, Scalar
from .selecting import where

# exp E log |X - X'| for independent standard normals.
_NORMAL_GAP = 0.7493
_WHOLE_WIDTH = 2.0**30  # Leaves an int32 room for the rounding of the weights' sum.


def _log_scaled(total: Array, log_scale: Array) -> Array:
    return where(total > 0, jnp.log(where(total > 0, total, 1)) + log_scale, -jnp.inf)


def log_total(terms: Array, axis: int | None = None) -> Array:
    """log Σ exp, in fewer kernels than `jax.nn.logsumexp` and with no NaN gradient."""
    lowest = jnp.finfo(terms.dtype).min
    top = jax.lax.stop_gradient(jnp.max(terms, axis, keepdims=True, initial=lowest))
    parts = jnp.exp(terms - top).sum(axis), top.squeeze(axis)
    return beside(_log_scaled, *parts) if parts[0].ndim else _log_scaled(*parts)


def finite_or(values: Array, otherwise: ArrayLike) -> Array:
    return where(jnp.isfinite(values), values, otherwise)


def typical(values: Array, axis: int = 0, otherwise: float = 0.0) -> Array:
    """Geometric mean of the magnitudes that are finite and not zero."""
    logs = jnp.log(jnp.abs(values))
    count = jnp.isfinite(logs).sum(axis)
    mean = finite_or(logs, 0).sum(axis) / jnp.maximum(count, 1)
    return where(count > 0, jnp.exp(mean), otherwise)


def robust_scale(draws: Array, otherwise: float = 0.0) -> Array:
    """A standard deviation along axis 0 that heavy tails and NaN do not upset."""
    return typical((draws[1:] - draws[:-1]) / _NORMAL_GAP, 0, otherwise)


def effective_size(log_weights: LogWeights) -> Scalar:
    weights = jnp.exp(log_weights - log_weights.max())
    return finite_or(weights.sum() ** 2 / (weights**2).sum(), 0)


def _count_at_most(ascending: Int[Array, " n"], levels: Array) -> Array:
    """For levels below the last entry. It compiles sooner than `jnp.searchsorted`."""
    bits = len(ascending).bit_length()

    def refine(index: Count, found: Array) -> Array:
        further = found + (2 ** (bits - 1) >> index).astype(found.dtype)
        entry = ascending.at[further - 1].get(mode="clip", wrap_negative_indices=False)
        return where(entry <= levels, further, found)

    return jax.lax.fori_loop(0, bits, refine, jnp.zeros_like(levels))


def resample(log_weights: Float[Array, " n"], count: int, key: PRNGKeyArray) -> Array:
    """Systematic resampling: ascending indices, with as few repeats as possible."""
    weights = finite_or(jnp.exp(log_weights - log_weights.max()), 0)
    # In integers, since uneven rounding in the sum could give a weightless entry width.
    widths = weights * (_WHOLE_WIDTH / jnp.maximum(weights.sum(), 1))
    totals = jax.lax.cumsum(widths.astype(jnp.int32))
    levels = (jnp.arange(count) + jr.uniform(key)) / count * totals[-1]
    return _count_at_most(totals, jnp.minimum(levels.astype(jnp.int32), totals[-1] - 1))


def weighted_quantile(
    values: Float[Array, " n"], weights: Float[Array, " n"], q: Array
) -> Array:
    order = jnp.argsort(where(weights > 0, values, jnp.inf))
    values, weights = values[order], weights[order]
    values = where(weights > 0, values, values[(weights > 0).sum() - 1])
    return jnp.interp(q, jnp.cumsum(weights) - weights / 2, values)


def spread_out(
    points: Float[Array, "n params"], valid: Bool[Array, " n"], count: int
) -> Int[Array, " count"]:
    """Indices of valid points, each the farthest from those before it."""

    def pick(gaps: Array, _: None) -> tuple[Array, Count]:
        index = jnp.argmax(gaps)
        return jnp.fmin(gaps, ((points - points[index]) ** 2).sum(axis=1)), index

    return jax.lax.scan(pick, where(valid, jnp.inf, -1.0), length=count)[1]


def log_ball_volume(dimension: int | Array) -> Array | float:
    """Log volume of the unit ball."""
    half = dimension / 2
    log_gamma = math.lgamma if isinstance(half, float) else jax.lax.lgamma
    return half * math.log(math.pi) - log_gamma(half + 1)  # pyright: ignore[reportArgumentType]
