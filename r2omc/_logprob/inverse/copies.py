"""How far apart two copies of one value can lie in a simulator's output.

XLA may compute a value twice, and round it differently. That is a few floating-point
steps, unless a sum cancels: the error is then that of its terms, however small the sum is.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._numerics.statistics import finite_or
from ..analysis.dependence import is_real
from ..ir.def_use import Part
from ..ir.graph import ELEMENTWISE
from .events import slack
from .values import Values

_DEPTH = 6  # Operations to look back through.
_MOST_ERROR = 0.01  # Relative. Values that differ by more are not taken for copies.


def _error(values: Values, part: Part, depth: int) -> ArrayLike:
    """Sums and switches keep an absolute error, and other operations a relative one."""
    part = values.def_use.aliases(part, lambda _: False)[-1]
    node = values.def_use.producer.get(part.var)
    if not (depth and node and node.kind in ELEMENTWISE and is_real(part.var)):
        return 0.0
    operands = [x for x in part.operands(node) if is_real(x.var)]
    if node.kind in ("add", "sub"):
        errors = [
            _error(values, x, depth - 1) + slack(values.read(x)) for x in operands
        ]
    elif node.kind in ("select_n", "max", "min", "clamp"):
        errors = [_error(values, x, depth - 1) for x in operands]
    else:
        return _relative(values, operands, depth - 1) * jnp.abs(values.read(part))
    return functools.reduce(jnp.fmax, errors)


def _relative(values: Values, parts: list[Part], depth: int) -> ArrayLike:
    each = (jnp.divide(_error(values, x, depth), abs(values.read(x))) for x in parts)
    return functools.reduce(jnp.fmax, (finite_or(x, 0) for x in each), 0.0)


def copy_margin(values: Values, reads: tuple[Part, ...], datum: Array) -> Array:
    """The error of a datum that may be a copy of one of these values, or a map of one."""
    share = _relative(values, [x for x in reads if is_real(x.var)], _DEPTH)
    return jax.lax.stop_gradient(jnp.minimum(share, _MOST_ERROR) * jnp.abs(datum))
