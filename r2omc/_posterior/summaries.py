"""Compiled statistics of weighted particles."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, PyTree

from .._backend.compiling import summarising
from .._backend.control import is_tracing
from .._backend.derivatives import refused_tangents, refusing, with_derivative
from .._backend.keys import wrap_key
from .._jaxpr.partial_eval import stage
from .._numerics.selecting import take, where
from .._numerics.statistics import resample, weighted_quantile
from .._types import KeyData, LogWeights

NO_DERIVATIVE = (
    "{} has no derivative in the data or the model. Differentiate `mean`, `std`, "
    "`expectation` or `log_evidence`, or apply jax.lax.stop_gradient to the posterior."
)
_STEP = (
    "This posterior's particles move with the data or the model, so a derivative would miss "
    "those that cross the steps of this function. Smooth it, as with a sigmoid, or keep the "
    "particles still with weighter=r2omc.TracedLikelihood() and a prior with fixed bounds."
)


def _average(values: Array, log_weights: LogWeights) -> Array:
    values = jnp.asarray(values, jnp.result_type(values, float))
    # Summing differences keeps the digits of values with a large offset.
    origin = jax.lax.stop_gradient(jnp.nan_to_num(values[0], posinf=0, neginf=0))
    return origin + jnp.tensordot(jnp.exp(log_weights), values - origin, axes=1)


def _refuse_steps(zeros: list[Array], inputs: tuple, tangents: tuple) -> list:
    """Refuse each result that depends on moving particles, and yet has no derivative."""
    fn, theta = inputs

    def is_step(index: int) -> bool:
        value = stage(lambda at: fn(at)[index], theta)
        slope = stage(lambda at, step: jax.jvp(value, (at,), (step,))[1], theta, theta)
        return value.uses(0) and not slope.uses(1)

    moves = bool(jax.tree.leaves(tangents[1]))
    return [
        refused_tangents(_STEP, zero, tangents[1]) if moves and is_step(i) else None
        for i, zero in enumerate(zeros)
    ]


def expectation(
    fn: Callable[[PyTree], PyTree], particles: PyTree, log_weights: LogWeights
) -> PyTree:
    means = jax.tree.map(lambda x: _average(x, log_weights), jax.vmap(fn)(particles))
    if not is_tracing():
        return means
    real, rest = eqx.partition(take(particles, 0), eqx.is_inexact_array)

    def results(real: PyTree) -> list[Array]:
        return [
            jnp.asarray(x, float) for x in jax.tree.leaves(fn(eqx.combine(real, rest)))
        ]

    means, structure = jax.tree.flatten(means)
    zeros, inputs = list(map(jnp.zeros_like, means)), (stage(results, real), real)
    return structure.unflatten(
        map(jnp.add, means, with_derivative(_refuse_steps, zeros, inputs))
    )


@summarising
def mean(particles: PyTree, log_weights: LogWeights) -> PyTree:
    return jax.tree.map(lambda x: _average(x, log_weights), particles)


@summarising
def std(particles: PyTree, log_weights: LogWeights) -> PyTree:
    def one(values: Array) -> Array:
        centred = values - _average(values, log_weights)
        # Squares of very small or very large values leave the floating-point range.
        unit = jax.lax.stop_gradient(jnp.abs(centred).max(axis=0))
        unit = where(unit == 0, 1, unit)
        return unit * jnp.sqrt(
            jnp.tensordot(jnp.exp(log_weights), (centred / unit) ** 2, 1)
        )

    return jax.tree.map(one, particles)


def _least_reaching(values: Array, weights: Array, q: Array) -> Array:
    """The least value whose cumulative weight reaches q, which is one that occurs."""
    values = values.astype(float)
    order = jnp.argsort(where(weights > 0, values, jnp.inf))
    index = jnp.searchsorted(jnp.cumsum(weights[order]), q)
    return values[order][jnp.minimum(index, (weights > 0).sum() - 1)]


@refusing(NO_DERIVATIVE.format("A quantile"))
@summarising
def quantile(particles: PyTree, log_weights: LogWeights, q: Array) -> PyTree:
    def one(values: Array) -> Array:
        continuous = jnp.issubdtype(values.dtype, jnp.floating)
        rule = weighted_quantile if continuous else _least_reaching
        each = jax.vmap(rule, (1, None, None), -1)
        flat = each(values.reshape(len(values), -1), jnp.exp(log_weights), q)
        known = (q >= 0) & (q <= 1) & ~jnp.isnan(log_weights[0])
        flat = where(known[..., None], flat, jnp.nan)
        return flat.reshape(q.shape + values.shape[1:])

    return jax.tree.map(one, particles)


@refusing(NO_DERIVATIVE.format("A draw from the posterior"))
@summarising
def sample(
    particles: PyTree, log_weights: LogWeights, key_data: KeyData, count: int
) -> PyTree:
    pick_key, order_key = jr.split(wrap_key(key_data))
    picked = resample(log_weights, count, pick_key)
    return take(particles, jr.permutation(order_key, picked))
