"""Give values a derivative of our own, or refuse them one.

Both are primitives, for what `jax.custom_jvp` cannot do. Under `vmap` it turns each `cond`
of its rule into a select that reverse mode cannot transpose, and a rule that raises does so
even if the derivative is never used.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, PyTree

from .._errors import SettingError
from .control import is_tracing
from .promotion import standard_promotion

Values = TypeVar("Values")


def _zero(value: Array) -> ad.Zero:
    return ad.Zero(jax.typeof(value).to_tangent_aval())


def _jvp(
    operands: Sequence, tangents: Sequence, *, rule: Callable, count: int
) -> tuple:
    # Bound again, so that a higher derivative sees the values move.
    values = _attach.bind(*operands, rule=rule, count=count)
    moving = [None if type(x) is ad.Zero else x for x in tangents[count:]]
    pairs = zip(rule([*values, *operands[count:]], moving), values, strict=True)
    return values, [_zero(x) if t is None else t for t, x in pairs]


def _one_by_one(
    operands: Sequence, axes: Sequence, *, rule: Callable, count: int
) -> tuple:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    mapped = [i < count or axis is not None for i, axis in enumerate(axes)]

    def in_turn(operands: list, tangents: list) -> list:
        each, shared = eqx.partition((operands, tangents), (mapped, mapped[count:]))
        return jax.lax.map(lambda one: rule(*eqx.combine(one, shared)), each)

    operands = [
        batching.bdim_at_front(x, axis, size) if mapped[i] else x
        for i, (x, axis) in enumerate(pairs)
    ]
    return _attach.bind(*operands, rule=in_turn, count=count), [0] * count


def _values(*operands: PyTree, rule: Callable, count: int) -> Sequence:
    return operands[:count]


_attach = Primitive("r2omc_with_derivative")
_attach.multiple_results = True
_attach.def_impl(_values)
_attach.def_abstract_eval(_values)
ad.primitive_jvps[_attach] = _jvp
batching.primitive_batchers[_attach] = _one_by_one
mlir.register_lowering(
    _attach, lambda _, *operands, **params: _values(*operands, **params)
)


def with_derivative(rule: Callable, values: Values, inputs: PyTree) -> Values:
    """`values`, whose tangents are `rule(values, inputs, tangents of the inputs)`.

    A tangent that is known to be zero is `None`. The rule closes over no array. It is
    traced only for a derivative, and under `vmap` it runs on one element at a time.
    """
    if not is_tracing():
        return values
    results, structure = jax.tree.flatten(values)
    leaves, of_inputs = jax.tree.flatten(inputs)
    arrays, static = eqx.partition(leaves, eqx.is_array)
    arrays, of_arrays = jax.tree.flatten(arrays)
    count = len(results)

    @standard_promotion
    def flat_rule(operands: list, tangents: list) -> list:
        leaves = eqx.combine(of_arrays.unflatten(operands[count:]), static)
        found = rule(
            structure.unflatten(operands[:count]),
            of_inputs.unflatten(leaves),
            of_inputs.unflatten(of_arrays.unflatten(tangents)),
        )
        return structure.flatten_up_to(found)

    return structure.unflatten(
        _attach.bind(*results, *arrays, rule=flat_rule, count=count)
    )


def _spoil(tangent: ArrayLike, when: ArrayLike, *, reason: str) -> Array:
    if reason:
        raise SettingError(reason)
    return jnp.where(when & (tangent != 0), jnp.nan, jnp.zeros_like(tangent))


def _transposed(
    cotangent: ArrayLike | ad.Zero, _: object, when: ArrayLike, *, reason: str
) -> tuple:
    if isinstance(cotangent, ad.Zero):
        return None, None
    if reason:
        raise SettingError(reason)
    return _refuse.bind(cotangent, when, reason=reason), None


def _batched(operands: Sequence, axes: Sequence, *, reason: str) -> tuple:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return _refuse.bind(
        *(batching.bdim_at_front(*x, size) for x in pairs), reason=reason
    ), 0


_refuse = Primitive("r2omc_refuse")
_refuse.def_impl(_spoil)
_refuse.def_abstract_eval(lambda tangent, when, reason: tangent)
ad.defjvp(
    _refuse, lambda t, _, when, reason: _refuse.bind(t, when, reason=reason), None
)
ad.primitive_transposes[_refuse] = _transposed
batching.primitive_batchers[_refuse] = _batched
mlir.register_lowering(_refuse, mlir.lower_fun(_spoil, multiple_results=False))


def _refused(tangents: PyTree, when: ArrayLike, reason: str) -> Array:
    spoilt = (
        _refuse.bind(x, jnp.broadcast_to(when, x.shape), reason=reason).sum()
        for x in jax.tree.leaves(tangents)
    )
    return sum(spoilt, jnp.zeros(())).astype(float)


def nan_tangent(tangents: PyTree, when: ArrayLike) -> Array:
    """A scalar tangent: NaN `when` a derivative in these is used, and otherwise zero."""
    return _refused(tangents, when, "")


def refused_tangents(reason: str, values: Values, tangents: PyTree) -> Values:
    """Tangents of the values that raise a `SettingError` if they are used."""
    refused = _refused(tangents, True, reason)
    return jax.tree.map(
        lambda x: jnp.full_like(x, refused) if eqx.is_inexact_array(x) else None, values
    )


def without_derivative(reason: str, values: Values, inputs: PyTree) -> Values:
    """The values, whose derivative in the inputs raises a `SettingError` if it is used."""
    return with_derivative(
        lambda values, _, tangents: refused_tangents(reason, values, tangents),
        values,
        inputs,
    )


def refusing(reason: str) -> Callable[[Callable], Callable]:
    """Make a function have no derivative in its arguments."""

    def decorate(fn: Callable) -> Callable:
        @functools.wraps(fn)
        def run(*arguments: PyTree) -> PyTree:
            if not is_tracing():
                return fn(*arguments)
            arrays, static = eqx.partition(arguments, eqx.is_inexact_array)
            still = eqx.combine(jax.lax.stop_gradient(arrays), static)
            return without_derivative(reason, fn(*still), arrays)

        return run

    return decorate
