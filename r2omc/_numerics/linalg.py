"""Linear algebra for one small matrix at a time, written to be vmapped.

Batched LAPACK pays a fixed cost for each matrix, which dwarfs the arithmetic of a tiny
one. Up to `SMALL` rows these routines use plain array operations.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jaxtyping import Array, Float

from .._backend.storing import keep
from .._types import Scalar
from .selecting import where

SMALL = 8
_UNROLLED = 2  # A longer unrolled elimination compiles more slowly than a loop.


def _eliminate(body: Callable, size: int, matrix: Array) -> Array:
    if size > _UNROLLED:
        return jax.lax.fori_loop(0, size, body, matrix)
    for row in range(size):
        matrix = body(row, matrix)
    return matrix


def short_sum(terms: Array, axis: int) -> Array:
    """A sum that is written out if it is short.

    Under a user's own `jit`, XLA hands a sum to a library and stores all of its terms,
    which doubles the time of a repeat call.
    """
    if terms.shape[axis] > SMALL:
        return terms.sum(axis)
    return functools.reduce(jnp.add, jnp.unstack(terms, axis=axis))


def matvec(matrix: Float[Array, "m n"], vector: Float[Array, " n"]) -> Array:
    """`matrix @ vector`, in a form that XLA fuses with its neighbours."""
    return (matrix * vector).sum(axis=1)


def gram(matrix: Float[Array, "m n"]) -> Float[Array, "n n"]:
    if matrix.shape[1] > SMALL // 2:
        return matrix.T @ matrix
    return (matrix[:, :, None] * matrix[:, None, :]).sum(axis=0)


def outer_sums(
    left: Float[Array, "*batch m n"], right: Float[Array, "*batch k n"]
) -> Float[Array, "*batch m k"]:
    """`left @ right.mT`, which a library computes slowly for a few long rows."""
    if left.shape[-2] > SMALL:
        return left @ right.mT
    return (left[..., None, :] * right[..., None, :, :]).sum(axis=-1)


def whitener(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse W of the Cholesky factor: W A Wᵀ = I. NaN if A is not positive."""
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size > SMALL:
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jsl.solve_triangular(factor, identity, lower=True)
    index = jnp.arange(size)

    def body(row: int | Array, rows: Array) -> Array:
        products = matvec(matrix, rows[row])
        pivot = products[row]
        below = rows - where(index > row, products / pivot, 0)[:, None] * rows[row]
        return below * where(index == row, jax.lax.rsqrt(pivot), 1)[:, None]

    return _eliminate(body, size, identity)


def solve_positive(
    matrix: Float[Array, "n n"], vector: Float[Array, " n"]
) -> Float[Array, " n"]:
    """A⁻¹ b for a positive definite A."""
    if len(matrix) > SMALL:
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jsl.cho_solve((factor, True), vector)
    index = jnp.arange(len(matrix))

    def body(row: int | Array, both: Array) -> Array:
        scaled = both[row] / both[row, row]
        return where(
            (index == row)[:, None], scaled, both - both[:, row, None] * scaled
        )

    return _eliminate(body, len(matrix), jnp.column_stack([matrix, vector]))[:, -1]


def orthonormalise(
    rows: Float[Array, "m n"], carried: Float[Array, "m k"]
) -> tuple[Float[Array, "m n"], Float[Array, "m k"]]:
    """Gram-Schmidt: Q and L⁻¹ `carried`, where rows = L Q. Zero rows stay zero."""
    size, width = rows.shape
    index = jnp.arange(size)

    def body(row: int | Array, both: Array) -> Array:
        products = matvec(both[:, :width], both[row, :width])
        pivot = where(products[row] > 0, products[row], 1)
        below = both - where(index > row, products / pivot, 0)[:, None] * both[row]
        return below * where(index == row, jax.lax.rsqrt(pivot), 1)[:, None]

    both = _eliminate(body, size, jnp.hstack([rows, carried]))
    return both[:, :width], both[:, width:]


def solve(
    matrix: Float[Array, "n n"], vector: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Scalar]:
    """A⁻¹ b and log |det A|, which is -inf if A is singular."""
    if len(matrix) > SMALL:
        # A recursion's Jacobian is lower triangular, so its transpose needs no pivoting
        # and stays accurate however fast the entries grow.
        factors = jsl.lu_factor(matrix.T)
        log_det = jnp.log(jnp.abs(jnp.diagonal(factors[0]))).sum()
        return jsl.lu_solve(factors, vector, trans=1), log_det
    if len(matrix) == 2:
        cofactors = matrix[::-1, ::-1] * np.array([[1, -1], [-1, 1]], np.int8)
        det = (matrix[0] * cofactors[0]).sum()
        inverse, det = keep((cofactors.T / where(det == 0, 1, det), det))
        return matvec(inverse, vector), jnp.log(jnp.abs(det))
    basis, solved = orthonormalise(matrix, vector[:, None])
    log_det = jnp.log(jnp.abs((basis * matrix).sum(axis=1))).sum()
    return matvec(basis.T, solved[:, 0]), log_det


def linearise(
    fn: Callable, point: Float[Array, " n"], forward: bool
) -> tuple[Float[Array, " m"], Float[Array, "m n"]]:
    """The value of `fn` and its Jacobian, from one evaluation."""

    def twice(x: Array) -> tuple[Array, Array]:
        value = fn(x)
        return value, value

    differentiate = jax.jacfwd if forward else jax.jacrev
    jacobian, value = differentiate(twice, has_aux=True)(point)
    return value, jacobian
