"""What the tasks with differential equations share: a solver, and positive rates."""

import functools
from collections.abc import Callable

import distrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


@functools.cache
def exponential() -> distrax.Lambda:
    """Made once: each `Lambda` holds new closures, which would compile again."""
    return distrax.Lambda(jnp.exp)


def runge_kutta(
    slope: Callable[[Array], Array],
    start: Float[Array, " state"],
    interval: float,
    steps_per_interval: int,
    num_times: int,
) -> Float[Array, "times state"]:
    """The state at evenly spaced times, from `start` on, by fixed fourth-order steps."""
    dt = interval / steps_per_interval

    def step(_: Array | int, state: Array) -> Array:
        k1 = slope(state)
        k2 = slope(state + dt / 2 * k1)
        k3 = slope(state + dt / 2 * k2)
        k4 = slope(state + dt * k3)
        return state + dt / 6 * (k1 + 2 * (k2 + k3) + k4)

    def advance(state: Array, _: None) -> tuple[Array, Array]:
        state = jax.lax.fori_loop(0, steps_per_interval, step, state)
        return state, state

    _, later = jax.lax.scan(advance, start, length=num_times - 1)
    return jnp.concatenate([start[None], later])
