"""Philox-4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), for several devices.

JAX's own Philox uses an operation that XLA cannot compile once a program is sharded.
This one gives the same bits from 16-bit products, a little more slowly.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)
_ROUNDS = 10


def _multiply(factor: int, x: Array) -> tuple[Array, Array]:
    """The high and the low word of a 64-bit product."""
    high, low = map(np.uint32, divmod(factor, 2**16))
    middle = (x >> 16) * low + (((x & 0xFFFF) * low) >> 16)
    carry = (x & 0xFFFF) * high + (middle & 0xFFFF)
    return (x >> 16) * high + (middle >> 16) + (carry >> 16), x * np.uint32(factor)


@jax.jit
def _hash(key: Array, second: Array, fourth: Array) -> tuple[Array, ...]:
    """The block for the counter (0, second, 0, fourth)."""

    def one_round(index: Array, words: tuple) -> tuple:
        offset = key + index.astype(jnp.uint32) * _KEY_STEPS
        high_a, low_a = _multiply(_MULTIPLIERS[0], words[0])
        high_b, low_b = _multiply(_MULTIPLIERS[1], words[2])
        return (
            high_b ^ words[1] ^ offset[0],
            low_b,
            high_a ^ words[3] ^ offset[1],
            low_a,
        )

    zeros = jnp.zeros_like(second)
    return jax.lax.fori_loop(0, _ROUNDS, one_round, (zeros, second, zeros, fourth))


def _counter(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _derive(key: Array, index: Array) -> Array:
    index = jnp.asarray(index, jnp.uint32)
    return jnp.stack(_hash(key, jnp.zeros_like(index), index)[:2], axis=-1)


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    a, b, c, d = _hash(key, _counter(shape), jnp.zeros(shape, jnp.uint32))
    if width == 64:
        return (a.astype(jnp.uint64) << 32) | b.astype(jnp.uint64)
    return (a ^ b ^ c ^ d).astype(f"uint{width}")


PORTABLE_PHILOX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _derive(jnp.zeros(2, jnp.uint32), seed),
    split=lambda key, shape: _derive(key, _counter(shape)),
    random_bits=_bits,
    fold_in=_derive,
    name="r2omc_philox",
    tag="r2omc",
)
