"""Choose between values, in ways that are quick to trace."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree


def where(condition: ArrayLike, chosen: ArrayLike, otherwise: ArrayLike) -> Array:
    """`jnp.where`, less its inner `jit`, which is traced and lowered for each shape."""
    with jax.disable_jit():
        return jnp.where(condition, chosen, otherwise)


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`where` over PyTrees, with `condition` along the leading axes."""

    def pick(a: ArrayLike, b: ArrayLike) -> Array:
        extra = max(jnp.ndim(a), jnp.ndim(b)) - condition.ndim
        return where(condition.reshape(condition.shape + (1,) * extra), a, b)

    return jax.tree.map(pick, chosen, otherwise)


def branch(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`select` for one condition. A branch compiles no kernel for each leaf."""
    return jax.lax.cond(condition, lambda: chosen, lambda: otherwise)


def take(tree: PyTree, index: ArrayLike | slice | tuple | None) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def batched_as(value: Array, state: PyTree) -> PyTree:
    """The same state, which `vmap` sees as batched wherever `value` is.

    Otherwise `vmap` traces a loop's body again and again, to find that out.
    """
    either = value.ravel()[0] > 0
    return jax.tree.map(lambda leaf: jax.lax.select_n(either, leaf, leaf), state)
