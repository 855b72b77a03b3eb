"""Random keys, and their conversion to and from key data, which is two integers."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Key, PRNGKeyArray, PyTree, UInt32

from .._errors import SettingError
from .generator import GENERATOR


def to_key_data(key: object) -> UInt32[Array, " 2"]:
    """The key data of a user's key, old-style or typed."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            typed = cast(Array, key)
            data = jr.key_data(typed)
            return data if data.shape == (2,) else jr.bits(typed, (2,), jnp.uint32)
    elif dtype == jnp.uint32 and shape == (2,):
        return jnp.asarray(key)
    raise SettingError(
        f"`key` must be one JAX random key, such as jax.random.key(0), but is {key!r}. "
        "To run with several keys, use jax.vmap."
    )


def wrap_key(key_data: UInt32[Array, "*batch 2"]) -> Key[Array, "*batch"]:
    return jr.wrap_key_data(key_data, impl=GENERATOR)  # pyright: ignore[reportArgumentType]


def is_our_key(value: object) -> bool:
    return isinstance(value, jax.Array) and value.dtype == example_key().dtype


def as_our_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """For a program that was traced with our keys, and is called with a user's."""
    return key if is_our_key(key) else wrap_key(to_key_data(key))


def as_threefry(key: PRNGKeyArray) -> PRNGKeyArray:
    """For samplers such as `jax.random.poisson`, which take no other kind of key."""
    return jr.wrap_key_data(jr.key_data(key), impl="threefry2x32")  # pyright: ignore[reportArgumentType]


def call_with_key(fn: Callable, *arguments: PyTree) -> PyTree:
    """Call a user's function, whose last argument is one of our keys."""
    try:
        return fn(*arguments)
    except NotImplementedError:
        return fn(*arguments[:-1], as_threefry(arguments[-1]))


@functools.cache
def example_key() -> jax.ShapeDtypeStruct:
    return jax.eval_shape(wrap_key, jax.ShapeDtypeStruct((2,), jnp.uint32))
